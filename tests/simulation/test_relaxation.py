import jax
import jax.numpy as jnp
import numpy as np
import pytest
import references as ref

import swfjax as sj

KEY = jax.random.key(0)
MEANS, WEIGHTS = ref.standard_problem()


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
@pytest.mark.parametrize("family", ["kolm", "gini"])
def test_it_differentiates_in_weights_means_and_delta(family, float64):
    def regret(x):
        swf = sj.Kolm(x[:3], -4) if family == "kolm" else sj.Gini(x[:3])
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


@pytest.mark.slow
def test_the_warm_up_has_no_slope_in_k():
    def regret(k):
        swf, population = sj.WPM([1, 1, 1], 0.5), sj.populations.Bernoulli([0.3, 0.6, 0.9])
        return sj.simulate(KEY, swf, population, k, 6, relaxed=True).regret[-1]

    assert jax.grad(regret)(1.0) == pytest.approx(0.613878, rel=1e-4)  # as 0.1.0 gave
