"""A single run that is compiled as one function. A mistake here would abort the process."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import swfjax as sj
from swfjax import _cpu
from swfjax._cpu import batch_layout

pytestmark = pytest.mark.skipif(
    jax.__version_info__[:3] != batch_layout._JAX_VERSION,
    reason="only one version of JAX is asked to join a run",
)
LONGEST = batch_layout._LIBRARY_SIZE - 1


def is_joined(function, *arguments):
    return "xla_cpu_small_call" in jax.jit(function).lower(*arguments).as_text()


@pytest.mark.parametrize(
    ("function", "size", "joined"),
    [
        (lambda x: (x.sum(), x.max(), x @ x, x.cumsum()[-1]), LONGEST, True),
        (jnp.sum, LONGEST + 1, False),
        (jnp.sort, 5, False),
        (lambda x: x.at[x.astype(jnp.int32)].add(1), 5, False),
        (lambda x: x.reshape(8, 8) @ x.reshape(8, 8), 64, False),
        (jnp.sum, 0, False),
    ],
    ids=["the longest sums", "a longer one", "a sort", "a scatter", "a matrix product", "nothing"],
)
def test_only_steps_that_need_no_library_are_joined(function, size, joined):
    run, values = jax.jit(_cpu.runs_last(function)), np.random.default_rng(0).random(size)
    assert is_joined(run, values) == joined
    np.testing.assert_allclose(run(values), jax.jit(function)(values), 1e-5)


def test_arguments_may_be_unused_constant_or_equal():
    inner = jax.jit(_cpu.runs_last(lambda unused, one, a, b: one + a * b))

    def outer(x):
        return inner(-x, 1.0, x, x)

    assert is_joined(outer, 3.0) and jax.jit(outer)(3.0) == 10
    assert jax.jit(jax.vmap(jax.vmap(outer)))(np.full((1, 1), 3.0)).tolist() == [[10]]


@pytest.mark.parametrize("swf", [sj.WPM([3, 2, 1], -2), sj.Gini([3, 2, 1])], ids=["wpm", "gini"])
def test_a_plain_simulation_is_joined(swf):
    population = sj.populations.Beta([1, 2, 3], 2)
    assert is_joined(lambda key: sj.simulate(key, swf, population, 1, 5), jax.random.key(0))
