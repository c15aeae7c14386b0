"""The primitives, and each kernel against NumPy or the plain function that it stands in for."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from swfjax import _cpu
from swfjax._cpu.columns import accumulate, fold, larger
from swfjax._cpu.sorting import rows_of
from swfjax._numerics import elementary
from swfjax._numerics.random import _fold_in
from swfjax.oracles.water_filling import fill_in_proportion
from swfjax.oracles.wpm import _kth_smallest
from swfjax.rounding import _tournament


def scaled_rows(values, factors, axis):
    return values * jnp.expand_dims(factors, axis)


@_cpu.replaced_by(scaled_rows)
def scaled(values, factor):
    """It differs from its kernel, so that the tests can tell which one ran."""
    return -values * factor


def test_a_kernel_takes_any_nest_of_batches():
    values, factors = np.arange(6.0).reshape(2, 3), np.arange(4.0)
    nest = jax.vmap(jax.vmap(scaled, (1, None)), (None, 0))
    expected = factors[:, None, None] * values.T
    np.testing.assert_array_equal(nest(values, factors), expected)
    assert jax.jit(nest)(values, factors[:0]).shape == (0, 3, 2)
    with jax.disable_jit():
        assert scaled(values[1], 2.0).tolist() == [6, 8, 10]


def test_the_target_picks_the_form_and_only_a_cpu_gets_a_fence():
    traced = jax.jit(_cpu.stage(scaled)).trace(np.ones(3), 2.0)
    cpu, gpu, tpu = (
        traced.lower(lowering_platforms=(p,)).as_text() for p in ("cpu", "cuda", "tpu")
    )
    assert "barrier" in cpu and "negate" not in cpu
    assert all("barrier" not in text and "negate" in text for text in (gpu, tpu))


def test_a_stage_is_the_identity_to_every_transformation():
    square = _cpu.stage(lambda x: x**2)
    slopes = jax.jit(jax.vmap(jax.grad(jax.grad(lambda x: square(x) * x))))(jnp.array([1.0, 2.0]))
    assert slopes.tolist() == [6, 12]


def test_log_matches_numpy(dtype):
    limits, rng = np.finfo(dtype), np.random.default_rng(0)
    wide = np.exp(rng.uniform(np.log(limits.tiny) + 1, np.log(limits.max) - 1, 50_000))
    x = np.concatenate([wide, rng.uniform(0.4, 2.5, 50_000), [1, np.inf, np.nan]]).astype(dtype)
    np.testing.assert_allclose(elementary.log(x), np.log(x.astype(np.longdouble)), 2.5 * limits.eps)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("runs", "n"), [(1, 1), (1, 50), (1, 128), (8, 1), (9, 7), (3, 50), (8, 64), (8, 65), (8, 3000)]
)
def test_sorting_and_locating_match_numpy(runs, n, dtype):
    values = np.random.default_rng(n).integers(-n, n, (runs, n)).astype(dtype)
    ordered = np.asarray(jax.jit(jax.vmap(elementary.sort))(values))
    assert (ordered == np.sort(values)).all()
    order = np.asarray(jax.jit(jax.vmap(elementary.argsort))(values))
    assert (order == np.argsort(values, kind="stable")).all()
    rows = np.asarray(jax.jit(rows_of)(ordered.T, values.T))
    assert (np.take_along_axis(ordered.T, rows, 0) == values.T).all()


@pytest.mark.parametrize("runs", [1, 9])
def test_the_order_of_ties_zeros_and_infinities_is_that_of_jax(runs, dtype):
    odd = [-np.inf, -1, -0.0, 0.0, np.finfo(dtype).tiny, 1, np.inf]
    values = np.random.default_rng(0).choice(odd, (runs, 45)).astype(dtype)
    order = jax.jit(jax.vmap(elementary.argsort))(values)
    np.testing.assert_array_equal(order, jnp.argsort(values))


@pytest.mark.parametrize("n", [1, 16, 53, 500])
def test_folds_and_running_totals_match_numpy(n):
    values = np.random.default_rng(n).integers(1, 10_000, (n, 3)).astype(np.float32)

    @jax.jit
    def ours(x):
        parts = ("sum", x), ("min", x), ("max", -x)
        across = fold(*((kind, terms.T) for kind, terms in parts), axis=1)
        return *fold(*parts), *across, accumulate(jnp.add, x, -1), accumulate(larger, x, 1)

    folded = values.sum(0), values.min(0), -values.min(0)
    running = values[::-1].cumsum(0)[::-1], np.maximum.accumulate(values)
    for found, expected in zip(ours(values), (*folded, *folded, *running), strict=True):
        np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize(
    ("n", "size"), [(1, 1), (2, 2), (3, 4), (5, 8), (13, 16), (50, 64), (200, 256)]
)
def test_both_tournaments_serve_the_same_individuals(n, size):
    rng = np.random.default_rng(n)
    policies = rng.uniform(-0.2, 1.2, (200, n)).clip(0, 1)
    policies[0, 0] = np.nan
    inputs = policies, rng.random((200, size)), np.full(200, 0.01)
    plain, kernel = (
        jax.jit(jax.vmap(partial(_tournament, method=method)))(*inputs)
        for method in ("sort", "search")
    )
    np.testing.assert_array_equal(kernel, plain)
    assert not plain[0].any() and (abs(plain.sum(1) - policies.sum(1))[1:] < 1).all()


def test_both_ciphers_give_the_same_keys():
    words = np.random.default_rng(0).integers(2**32, size=(100, 3), dtype=np.uint32)
    plain, kernel = (
        jax.vmap(partial(_fold_in, method=method))(words[:, :2], words[:, 2])
        for method in ("sort", "search")
    )
    np.testing.assert_array_equal(kernel, plain)


def test_the_pivot_is_just_under_the_kth_smallest_at_any_scale(dtype):
    rng = np.random.default_rng(0)
    values = (rng.integers(-9, 9, (300, 23)) * 10.0 ** rng.integers(-3, 25, (300, 1))).astype(dtype)
    values = np.where(rng.random(values.shape) < 0.3, np.nextafter(values, dtype(np.inf)), values)
    values[abs(values) < 1e-30], values[:, 20:] = 0, np.inf
    k = rng.uniform(0.01, 20, 300).astype(dtype)
    kth = np.sort(values)[np.arange(300), np.ceil(k).astype(int) - 1]
    pivots = np.asarray(jax.vmap(partial(_kth_smallest, method="search"))(k, values))
    assert (pivots <= kth).all() and (kth - pivots <= 16).all()


def test_scaling_and_capping_ends_at_the_shares_of_the_sort(dtype):
    """Steep rates take the most passes. In a batch, the slowest run would hide an early stop."""
    rng = np.random.default_rng(0)
    rates = (rng.uniform(0.2, 1, (300, 1)) ** rng.permutation(23)).astype(dtype)
    rates[:, 0], k = 0, rng.integers(0, 45, 300).astype(dtype) / 2
    by_sort, by_search = (
        np.asarray(jax.lax.map(lambda run, by=method: fill_in_proportion(*run, by), (rates, k)))
        for method in ("sort", "search")
    )
    eps = np.finfo(dtype).eps
    np.testing.assert_allclose(by_search, by_sort, 16 * eps)
    np.testing.assert_allclose(by_search.sum(1), k, 8 * eps)
    assert (by_search[k == 22, 1:] == 1).all() and not by_search[:, 0].any()
