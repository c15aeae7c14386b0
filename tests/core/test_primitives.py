import jax
import jax.numpy as jnp
import numpy as np
import pytest
import references as ref
from scipy import stats

from swfjax._compat import enable_x64
from swfjax._primitives import logarithm, ordering, random, series
from swfjax._primitives.fusion import store
from swfjax._primitives.summation import Sum, total


def test_fold_in_is_jaxs_own():
    for seed, number in [(0, 0), (7, 1), (2**31 - 1, 2**31 - 1)]:
        key = jax.random.key(seed)
        assert random.fold_in(key, number) == jax.random.fold_in(key, number)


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


@pytest.mark.parametrize("n", [1, 7, 50, 64, 65, 500, 3000])
def test_ordering_matches_numpy(n, dtype):
    values = np.random.default_rng(n).integers(-n, n, (3, n)).astype(dtype)
    order = np.argsort(values, stable=True)

    def run(function, *arrays):
        return np.asarray(jax.jit(jax.vmap(function))(*arrays))

    assert (run(ordering.ranks, values) == order.argsort()).all()
    assert (run(ordering.ascending, values) == np.sort(values)).all()
    ordered, place = jax.jit(jax.vmap(ordering.sort_and_locate))(values)
    assert (ordered == np.sort(values)).all()
    assert (np.take_along_axis(np.asarray(ordered), np.asarray(place), 1) == values).all()
    assert (run(total, values) == values.sum(1)).all()
    assert (run(ordering.invert, order) == order.argsort()).all()
    assert (run(ordering.running_max, values) == np.maximum.accumulate(values.clip(0), 1)).all()
    assert (run(ordering.suffix_sums, values) == values[:, ::-1].cumsum(1)[:, ::-1]).all()


@pytest.mark.parametrize(
    ("ours", "exact", "points"),
    [
        (series.exprel_near_zero, lambda x: ref.mp.expm1(x) / x, [-0.25, -1e-9, 1e-3, 0.25]),
        (series.logrel, lambda x: ref.mp.log1p(x) / x, [-0.5, -0.063, -0.062, 1e-9, 0.07, 30]),
    ],
)
def test_series_and_their_slopes_match_high_precision(ours, exact, points, dtype):
    eps = float(np.finfo(dtype).eps)
    for x in np.array(points, dtype):
        value, slope = jax.value_and_grad(ours)(jnp.asarray(x))
        assert float(value) == pytest.approx(float(exact(*ref.precise([x]))), rel=100 * eps)
        assert float(slope) == pytest.approx(ref.derivative(exact, x), rel=3000 * eps)


def test_log_matches_numpy(dtype):
    limits, rng = np.finfo(dtype), np.random.default_rng(0)
    wide = np.exp(rng.uniform(np.log(limits.tiny) + 1, np.log(limits.max) - 1, 50_000))
    x = np.concatenate([wide, rng.uniform(0.4, 2.5, 50_000), [1, np.inf, np.nan]]).astype(dtype)
    np.testing.assert_allclose(logarithm.log(x), np.log(x.astype(np.longdouble)), 2.5 * limits.eps)


def test_a_compensated_sum_outlasts_float32():
    def add(_, running):
        return running.add(jnp.float32(0.1))

    running = jax.lax.fori_loop(0, 10_000_000, add, Sum.zeros())
    assert running.value == pytest.approx(1e6, rel=1e-7)


def test_store_is_the_identity_to_every_transformation():
    slopes = jax.jit(jax.vmap(jax.grad(jax.grad(lambda x: store(x**2) * x))))(jnp.array([1.0, 2.0]))
    assert slopes.tolist() == [6, 12]
