import jax
import jax.numpy as jnp
import numpy as np
import pytest
import references as ref
from scipy import stats

from swfjax._base.jax_names import enable_x64
from swfjax._numerics import elementary, random
from swfjax._numerics.running_sums import Sum
from swfjax.oracles.water_filling import _suffix_sums


def test_fold_in_is_jaxs_own():
    for seed, number in [(0, 0), (7, 1), (2**31 - 1, 2**31 - 1)]:
        key = jax.random.key(seed)
        assert random.fold_in(key, number) == jax.random.fold_in(key, number)


@pytest.mark.slow
def test_uniforms_are_independent_across_indices_and_neighbouring_seeds(dtype):
    keys = jax.vmap(jax.random.key)(np.arange(20_000))
    values = np.asarray(jax.vmap(lambda key: random.uniform(key, 64))(keys))
    assert values.dtype == dtype and values.min() >= 0 and values.max() < 1
    assert stats.kstest(values.ravel(), "uniform").pvalue > 0.002
    correlations = np.corrcoef(values.T)[np.triu_indices(64, 1)]
    assert stats.kstest(correlations * np.sqrt(20_000), "norm").pvalue > 0.002
    for digits in (16, 2**23):
        cells = (values * digits).astype(int) % 16
        for triples in (cells[:, :63].reshape(-1, 3), cells[:19_998].T.reshape(-1, 3)):
            assert stats.chisquare(np.bincount(triples @ [256, 16, 1])).pvalue > 0.002


def test_both_precisions_draw_the_same_numbers():
    narrow = random.uniform(jax.random.key(3), 50)
    with enable_x64(True):
        np.testing.assert_allclose(random.uniform(jax.random.key(3), 50), narrow, atol=2**-23)


@pytest.mark.parametrize(
    ("ours", "exact", "points"),
    [
        (elementary.exprel_near_zero, lambda x: ref.mp.expm1(x) / x, [-0.25, -1e-9, 1e-3, 0.25]),
        (elementary.logrel, lambda x: ref.mp.log1p(x) / x, [-0.5, -0.063, -0.062, 1e-9, 0.07, 30]),
    ],
)
def test_series_and_their_slopes_match_high_precision(ours, exact, points, dtype):
    eps = float(np.finfo(dtype).eps)
    for x in np.array(points, dtype):
        value, slope = jax.value_and_grad(ours)(jnp.asarray(x))
        assert float(value) == pytest.approx(float(exact(*ref.precise([x]))), rel=100 * eps)
        assert float(slope) == pytest.approx(ref.derivative(exact, x), rel=3000 * eps)


def test_a_compensated_sum_outlasts_float32():
    def add(_, running):
        return running.add(jnp.float32(0.1))

    running = jax.lax.fori_loop(0, 10_000_000, add, Sum.zeros())
    assert running.value == pytest.approx(1e6, rel=1e-7)


def test_small_terms_survive_large_ones_that_cancel(dtype):
    large = 1 / np.finfo(dtype).eps
    terms = np.array([0.25, -large, 0.125, large, 0.0625], dtype)
    assert jax.jit(_suffix_sums)((terms, 0 * terms))[0][:2].tolist() == [0.4375, 0.1875]


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["threefry2x32", "rbg", "unsafe_rbg"])
def test_vmap_gives_the_draws_that_a_loop_gives(kind):
    keys = jax.random.split(jax.random.key(0, impl=kind), 3)
    draw = jax.jit(lambda key: random.uniform(key, 4))
    np.testing.assert_array_equal(jax.vmap(draw)(keys), [draw(key) for key in keys])
