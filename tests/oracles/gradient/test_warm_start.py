"""A user's welfare in a run, against the exact oracle for the same function."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import swfjax as sj
from swfjax.oracles.gradient import kink_ascent, solver, warm_start
from swfjax.oracles.problem import Problem

N, KEY = 10, jax.random.key(0)
MEANS, FIFTH = np.linspace(0.25, 0.9, N), (np.arange(N) < 2) / 2


class Own(NamedTuple):
    """The mean of the poorest fifth, or the power mean of q = −2."""

    is_kinked: bool

    def __call__(self, utilities):
        smooth = jnp.mean(jnp.maximum(utilities, 1e-9) ** -2) ** -0.5
        return jnp.where(self.is_kinked, jnp.sort(utilities)[:2].mean(), smooth)


@pytest.mark.slow
@pytest.mark.optimised(True)
def test_regret_after_10000_rounds_is_that_of_the_exact_oracle():
    """Outcomes are certain and service is even, so that no luck parts the two runs."""

    @jax.jit
    def regret(swf):
        population = sj.populations.Gaussian(MEANS, 0)
        return sj.simulate(KEY, swf, population, 3, 10_000, serving="even").regret[-1]

    for is_kinked, built_in in (True, sj.Gini(FIFTH)), (False, sj.WPM(np.ones(N), -2)):
        assert float(regret(Own(is_kinked))) == pytest.approx(float(regret(built_in)), rel=0.005)


@pytest.mark.slow
def test_drifting_means_take_few_steps_and_every_round_is_within_its_gap(float64):
    walk = MEANS * np.exp(0.002 * np.random.default_rng(0).standard_normal((60, N)).cumsum(0))
    quotas = sj.Quotas(np.arange(N) % 2, least={0: 1.75})

    @jax.jit
    def rounds(swf):
        def one(start, means):
            problem = Problem.checked(swf, means, 3, limits=quotas)
            found, _, start = warm_start._solve_round(problem, start, jnp.array(True))
            return start, found

        return jax.lax.scan(one, warm_start.WarmStart.cold(N), walk)[1]

    smooth, kinked = jax.device_get([rounds(Own(False)), rounds(Own(True))])
    best = jax.vmap(
        lambda means: sj.optimal_welfare(sj.WPM(np.ones(N), -2), means, 3, limits=quotas)
    )
    np.testing.assert_allclose(smooth.welfare, best(walk), rtol=1e-7)
    assert np.median(smooth.steps) <= 12 and np.median(kinked.steps) <= 2
    assert (kinked.gap <= 1e-6 * kinked.welfare).all()
    assert (np.array([smooth.policy, kinked.policy])[..., ::2].sum(-1) >= 1.75 - 1e-14).all()


class Averaging(sj.learners.Greedy):
    """Asks the oracle twice, once from inside a `vmap` of its own."""

    def policy(self, key, state, oracle):
        scales = jnp.array([[1.0], [2.0]])
        return (oracle(jnp.array(MEANS)) + jax.vmap(oracle)(scales * MEANS[None]).mean(0)) / 2


@pytest.mark.slow
def test_a_round_that_cannot_be_solved_fails_and_says_so(monkeypatch):
    monkeypatch.setattr(kink_ascent, "MOST_INDIVIDUALS", 3)
    monkeypatch.setattr(
        solver.maximise, "__kwdefaults__", solver.maximise.__kwdefaults__ | {"max_steps": 50}
    )

    def run(swf, learner):
        allocator = sj.Allocator(swf, learner)
        state = allocator.init(N)
        state, _ = allocator.choose(KEY, state, N)
        return allocator, allocator.observe(state, np.ones(N, bool), MEANS)

    allocator, state = run(lambda v: jnp.sqrt(v).sum(), Averaging())
    state, choice = jax.jit(allocator.choose)(KEY, state, 1)
    np.testing.assert_allclose(choice.policy, MEANS / MEANS.sum(), rtol=1e-3)
    assert [bool(start.policy.any()) for start in state.warm_starts] == [True, False]

    allocator, state = run(lambda v: v.min(), sj.learners.Greedy())
    assert np.isnan(jax.jit(allocator.choose)(KEY, state, 1)[1].policy).all()
    with pytest.raises(ValueError, match="short of the best, as on kinked welfare above n = 3"):
        allocator.choose(KEY, state, 1)
