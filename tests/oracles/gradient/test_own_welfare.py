from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import swfjax as sj
from swfjax.oracles.gradient import kink_ascent

WEIGHTS, MEANS = np.array([0.4, 0.3, 0.2, 0.1]), np.array([0.3, 0.5, 0.9, 0.7])
BASELINE = np.array([0.05, 0.1, 0.02, 0.8])


class PowerMean(NamedTuple):
    weights: jax.Array
    q: jax.Array

    def __call__(self, utilities):
        return jnp.sum(self.weights / self.weights.sum() * utilities**self.q) ** (1 / self.q)


def closure(weights, q):
    return lambda utilities: PowerMean(weights, q)(utilities)


def copies(*arguments):
    """JAX 0.12 may keep a NumPy array's float32 form, and use that in a later float64 test."""
    return map(np.array, arguments)


def slopes(family, *arguments):
    def best(weights, q, means, k, baseline=None):
        return sj.optimal_welfare(family(weights, q), means, k, baseline)

    return jax.value_and_grad(best, range(len(arguments)))(*copies(*arguments))


@pytest.mark.slow
def test_it_is_allocated_as_its_closed_form_says():
    policy = sj.allocate(PowerMean(np.ones(2), 0.5), [0.2, 0.6], 1)
    assert policy == pytest.approx([0.25, 0.75], abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "baseline"),
    [(closure, ()), (PowerMean, (BASELINE,))],
)
def test_the_envelope_gives_the_derivatives_of_the_exact_oracle(family, baseline, dtype):
    arguments = WEIGHTS, -2.0, MEANS, 2.0, *baseline
    own, exact = (jax.tree.leaves(slopes(each, *arguments)) for each in (family, sj.WPM))
    tolerance = 1e-5 if dtype is np.float64 else 2e-4
    np.testing.assert_allclose(np.hstack(own), np.hstack(exact), atol=tolerance)


@pytest.mark.slow
def test_at_a_kink_the_derivative_mixes_everyone_who_is_tied(float64):
    def best(needs, means, k):
        return sj.optimal_welfare(lambda v: jnp.min(v / needs), means, k)

    def closed_form(needs, means, k):
        return k / jnp.sum(needs / means)

    own, exact = (jax.grad(f, (0, 1, 2))(*copies(WEIGHTS, MEANS, 1.0)) for f in (best, closed_form))
    np.testing.assert_allclose(np.hstack(own), np.hstack(exact), rtol=1e-5)


@pytest.mark.slow
def test_it_composes_with_jit_vmap_and_forward_mode():
    def best(q, k, first):
        def swf(v):
            return PowerMean(jnp.roll(WEIGHTS, first), q)(v)

        return sj.optimal_welfare(swf, MEANS, k)

    def exact(q, k, first):
        return sj.optimal_welfare(sj.WPM(jnp.roll(WEIGHTS, first), q), MEANS, k)

    grid = jnp.array([-3.0, 0.5]), jnp.array([1.0, 2.5]), jnp.array([0, 1])
    wanted = jax.vmap(jax.grad(exact))(*grid)
    for derivative in (jax.grad(jax.jit(best)), jax.jacfwd(best)):
        np.testing.assert_allclose(jax.jit(jax.vmap(derivative))(*grid), wanted, atol=1e-4)


def test_derivatives_that_it_lacks_are_refused():
    def best(q):
        return sj.optimal_welfare(closure(WEIGHTS, q), MEANS, 2)

    def first(q):
        return sj.allocate(closure(WEIGHTS, q), MEANS, 2)[0]

    for derivative in (jax.grad(jax.grad(best)), jax.grad(first)):
        with pytest.raises(TypeError, match="cannot be differentiated"):
            jax.eval_shape(derivative, -2.0)


class Squares(NamedTuple):
    def __call__(self, utilities):
        return jnp.sum(utilities**2)


@pytest.mark.slow
@pytest.mark.parametrize("means", [MEANS, np.ones(4)], ids=["unequal", "flat at the start"])
def test_welfare_that_is_not_concave_is_named(means):
    for solve in (sj.projected_gradient, sj.allocate, sj.optimal_welfare):
        with pytest.raises(ValueError, match="swf must be concave"):
            solve(Squares(), means, 1)


def counted(utilities):
    """Welfare with no gradient, so that only its own oracle can solve it."""
    return jax.lax.stop_gradient(utilities).sum()


def best_first(swf, means, k, baseline):
    return (jnp.argsort(jnp.argsort(-means)).astype(k.dtype) < k).astype(k.dtype)


@pytest.mark.slow
def test_the_monitor_and_the_optimum_follow_the_users_oracle():
    monitor = sj.inference.Monitor(sj.confidence.Stitched(0.1, (0, 1)))
    population = sj.populations.Gaussian(MEANS, 0)
    options = {"oracle": best_first, "monitor": monitor, "learner": sj.learners.Greedy()}
    found = sj.simulate(jax.random.key(0), counted, population, 1, 2000, **options).evidence
    assert found.truth == pytest.approx(0.9) and found.covered
    assert found.deployed.tolist() == [0, 0, 1, 0]


@pytest.mark.slow
def test_a_poor_oracle_cannot_lower_the_upper_bound():
    cs, swf = sj.confidence.Stitched(0.1, (0, 1)), sj.WPM(WEIGHTS, 1)
    poor = sj.inference.optimal_bounds(swf, cs, cs.init(4), 1, oracle=lambda *_: np.full(4, 0.25))
    assert poor.optimistic.tolist() == [0.25] * 4 and poor.upper == pytest.approx(0.4)


@pytest.mark.slow
def test_an_answer_that_is_not_proved_close_to_the_best_is_refused(monkeypatch):
    monkeypatch.setattr(kink_ascent, "MOST_INDIVIDUALS", 3)
    with pytest.raises(ValueError, match="short of the best, as on kinked welfare above n = 3"):
        sj.allocate(jnp.min, np.linspace(0.1, 1, 100), 10)
