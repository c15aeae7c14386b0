"""A cell gives what `run` gives by hand, under the label that was typed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

from swfjax.experiments import grid

TABLE = jnp.arange(10.0) ** 2


def draw(seed):
    return jax.random.uniform(jax.random.key(seed))


@pytest.mark.parametrize(
    ("formula", "values"),
    [
        (lambda x: x**2 / 1e10, [100_000, 300_000]),
        (lambda x: 2**x, [-3, -1, 40 // 2]),
        (lambda x: x // 3 + x % 3, [7, 8]),
        (lambda x: TABLE[x + 1] / x, [2, 5]),
        (lambda x: jax.random.uniform(jax.random.key(1000 * x + 7)), range(1000, 1002)),
        (
            lambda x: jax.random.uniform(jax.random.fold_in(jax.random.key(0), x)),
            [2**24, 2**24 + 1],
        ),
        (lambda x: TABLE[x // 10**5] + x**2 / 1e10, [100_000]),
        (lambda x: TABLE[x] + 2**x, [-3, 2]),
        (lambda x: (x * 1_000_003 + 1) % 5, [101]),
        (lambda x: x % 10, [10**12 + 1]),
        (lambda x: jax.lax.fori_loop(x - 2, x, lambda _, y: y + 1 / x**2, 0.0), [50_000]),
        (lambda x: x / 7, [10**10, 10**12]),
        (lambda x: jnp.where(~x, 1, 2) + 10 * x, np.array([False, True])),
    ],
)
def test_a_cell_gives_what_run_gives_by_hand(formula, values, dtype):
    results = grid(lambda key, x: {"y": formula(x)}, {"x": values}, seeds=1)
    for value in values:
        np.testing.assert_allclose(results.y.sel(x=value), formula(value), rtol=1e-6)


@pytest.mark.parametrize("formula", [lambda x: TABLE[x + 1] + x // 2, lambda x: 2**x, draw])
def test_an_index_or_a_key_takes_one_program(formula):
    results = grid(lambda key, x: {"y": formula(x)}, {"x": [1, 2]}, seeds=1)
    assert results.attrs["block_sizes"] == '{"": 1}'


def test_booleans_that_would_add_as_or_are_refused():
    with pytest.raises(ValueError, match=r"the axis 'a' is traced, so \+ would mean"):
        grid(lambda key, a, b: {"y": a + b}, {"a": [False, True], "b": [False, True]})


def test_an_axis_keeps_its_type_as_it_grows(tmp_path):
    def study(values):
        return grid(lambda key, x: {"y": 2**x}, {"x": values}, seeds=1, out=tmp_path)

    study([-1, 2])
    assert study([-1, 0.5, 2]).y.values.ravel() == pytest.approx([0.5, 2**0.5, 4])
    assert study([-(10**8), -1, 0.5, 2]).y.sel(x=-(10**8)) == 0
    assert study([2]).y.sel(x=2) == 4


@pytest.mark.parametrize(
    ("axis", "label", "value"),
    [
        (jnp.array([0.1, 0.2]), 0.1, 0.1),
        (list(np.float32([0.1, 0.3])), 0.3, 0.3),
        (dict.fromkeys(np.float32([0.1, 0.3]), 5), 0.3, 5),
        ([False, True], True, 1),
        ({False: 3, True: 4}, False, 3),
        ({None: 3, 1: 4}, "None", 3),
    ],
)
def test_sel_finds_what_was_typed_in_the_file_too(axis, label, value, tmp_path):
    for seeds in (1, 2):
        results = grid(lambda key, x: {"y": x}, {"x": axis}, seeds=seeds, out=tmp_path)
        xr.testing.assert_identical(xr.load_dataset(tmp_path / "results.nc"), results)
        assert results.y.sel(x=label, seed=0) == pytest.approx(value)
