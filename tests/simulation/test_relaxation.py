import jax
import jax.numpy as jnp
import numpy as np
import pytest
import references as ref

import swfjax as sj
from swfjax._base.checks import NoDerivative

KEY = jax.random.key(0)
MEANS, WEIGHTS = ref.standard_problem()
BASELINE = sj.populations.Gaussian([0.1, 0.1, 0.1], 0.2)


def regret_after_warm_up(key, q, relaxed):
    swf, population = sj.WPM(WEIGHTS.tolist(), q), sj.populations.standard()
    return jnp.diff(
        sj.simulate(key, swf, population, 5, 2000, relaxed=relaxed, rounds=[10]).regret
    )[0]


@pytest.mark.slow
def test_the_gradient_in_q_tracks_finite_differences_of_the_real_simulator():
    sampled = jax.jit(jax.vmap(lambda key, q: regret_after_warm_up(key, q, False), (0, None)))
    slope = jax.grad(lambda key, q: regret_after_warm_up(key, q, True), argnums=1)
    relaxed = jax.jit(jax.vmap(slope, (0, None)))
    many, few = jax.random.split(KEY, 256), jax.random.split(KEY, 32)
    for q, step in [(-2.0, 0.2), (-0.5, 0.05), (0.5, 0.02), (0.8, 0.02)]:
        differences = (sampled(many, q + step) - sampled(many, q - step)) / (2 * step)
        slopes = relaxed(few, q)
        error = np.hypot(differences.std() / 16, slopes.std() / 32**0.5)
        assert abs(slopes.mean() - differences.mean()) < 0.15 * abs(differences.mean()) + 2 * error


@pytest.mark.slow
def test_it_differentiates_in_weights_means_and_delta(float64):
    def regret(x):
        swf = sj.Kolm(x[:3], -4)
        population, learner = (
            sj.populations.Gaussian(x[3:6], 0.3),
            sj.learners.UCB(sj.confidence.Stitched(x[6])),
        )
        # A prime horizon leaves a remainder after the checkpointed blocks.
        return sj.simulate(KEY, swf, population, 1, 53, learner=learner, relaxed=True).regret[-1]

    x, both = np.array([0.7, 0.2, 0.1, 0.4, 0.55, 0.8, 0.1]), jax.jit(jax.value_and_grad(regret))
    differences = [(both(x + h)[0] - both(x - h)[0]) / 2e-7 for h in 1e-7 * np.eye(7)]
    np.testing.assert_allclose(both(x)[1], differences, rtol=1e-5)
    assert np.all(both(x)[1] != 0)


def short(swf, k=1, **options):
    population = sj.populations.Gaussian([0.3, 0.6, 0.9], 0.2)
    return sj.simulate(KEY, swf, population, k, 6, relaxed=True, **options).regret[-1]


@pytest.mark.parametrize(
    ("regret", "reason"),
    [
        (lambda x: short(sj.Gini([x, 0.5, 0.1])), "miss the jumps.*differences="),
        (lambda x: short(sj.WPM([1] * 3, -x), baseline=BASELINE), "miss the jumps"),
        (lambda x: short(sj.WPM([1] * 3, -x), learner=sj.learners.Greedy()), "Greedy has no"),
        (lambda k: short(sj.WPM([1] * 3, -2), k), "no derivative in k"),
        pytest.param(
            jax.jacfwd(lambda x: short(sj.WPM([1] * 3, -x))), "no second", marks=pytest.mark.slow
        ),
    ],
)
def test_a_derivative_that_would_miss_jumps_is_refused(regret, reason):
    with pytest.raises(NoDerivative, match=reason):
        jax.eval_shape(jax.jacfwd(regret), 1.0)


@pytest.mark.slow
@pytest.mark.optimised(False)
def test_under_a_weighted_mean_the_slope_is_nan_if_q_is_traced_and_otherwise_refused():
    def with_slope(q):
        return jax.jvp(lambda x: short(sj.WPM([x, 1, 1], q)), (1.5,), (1.0,))

    values, slopes = jax.jit(jax.vmap(with_slope))(jnp.array([0.5, 1]))
    assert np.isfinite(values).all() and np.isnan(slopes).tolist() == [False, True]
    with pytest.raises(NoDerivative, match="under a weighted mean"):
        with_slope(1)
