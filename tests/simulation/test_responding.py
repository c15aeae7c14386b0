"""Populations that respond to service, against closed forms, plain loops and differences."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import swfjax as sj
from swfjax.populations import Bernoulli, Changing, Gaussian, Tiring

KEY = jax.random.key(0)
MEANS, WEIGHTS = np.array([0.3, 0.5, 0.7, 0.9]), np.array([4.0, 3, 2, 1])
SWF = sj.WPM(WEIGHTS, -2)


class Practising(NamedTuple):
    """Each serving adds to a mean for good."""

    means: jax.Array

    def sample(self, key):
        return self.means

    def after(self, served):
        return Practising(self.means + jnp.where(served, 0.125, 0))


def test_regret_is_from_the_optimum_without_the_response_and_may_be_negative():
    everyone = sj.learners.Fixed([1, 1])
    run = sj.simulate(KEY, sj.WPM([1, 1], 1), Practising(np.ones(2)), 2, 5, learner=everyone)
    assert run.regret[-1] == pytest.approx(-0.125 * (0 + 1 + 2 + 3 + 4))
    assert run.welfare[-1] == pytest.approx(5 + 0.125 * (0 + 1 + 2 + 3 + 4))


class Leaving(NamedTuple):
    """Whoever goes unserved leaves. The third arrives in round 2, and the last never comes."""

    present: jax.Array = np.array([True, True, False, False])
    rounds: jax.Array = np.int32(0)

    @property
    def means(self):
        return jnp.where(self.present, MEANS, jnp.nan)

    def sample(self, key):
        return self.means

    def after(self, served):
        return Leaving(served.at[2].set(self.rounds == 0), self.rounds + 1)


@pytest.mark.parametrize("without", [None, np.array([0.1, 0.2, 0.3, np.nan])])
def test_whoever_is_driven_away_still_counts_as_unserved(without):
    baseline = None if without is None else Constant(without)
    options = {"learner": sj.learners.Fixed([0, 1, 0, 0]), "baseline": baseline}
    run = sj.simulate(KEY, sj.WPM(np.ones(4), 1), Leaving(), 1, 4, **options)
    first, _, third, _ = np.zeros(4) if without is None else without
    attained = [(first + 0.5) / 2] + [(first + 0.5 + third) / 3] * 3
    np.testing.assert_allclose(run.welfare, np.cumsum(attained), rtol=1e-6)
    np.testing.assert_allclose(run.regret, np.cumsum(attained[0] - np.array(attained)), atol=1e-6)


class Constant(NamedTuple):
    means: jax.Array

    def sample(self, key):
        return self.means


def test_tiring_on_top_of_change_matches_a_plain_loop(dtype):
    table, depth, pace = np.array([MEANS, MEANS[::-1]]), 0.6, 0.3
    population = Tiring(Changing(table, 0.1, period=7), depth, pace)
    run = sj.simulate(KEY, sj.WPM(WEIGHTS, 1), population, 2, 30, trajectory=True)

    fatigue, regret, weights = np.zeros(4), 0, WEIGHTS / WEIGHTS.sum()
    for t, (policy, served) in enumerate(
        zip(*map(np.asarray, (run.policies, run.served)), strict=True)
    ):
        worth = weights * table[t // 7 % 2]
        regret += np.sort(worth)[-2:].sum() - np.sum(worth * (1 - depth * fatigue) * policy)
        fatigue = np.where(served, 1, (1 - pace) * fatigue)
    assert run.regret[-1] == pytest.approx(regret, rel=1e-5)


def test_tiring_draws_have_its_means_and_keep_to_its_support():
    tired = Tiring(sj.populations.Beta([2, 5], 2, low=0.5), 0.5, 0.5).after([True, False])
    draws = np.asarray(jax.vmap(tired.sample)(jax.random.split(KEY, 4000)))
    np.testing.assert_allclose(draws.mean(0), tired.means, 0.01)
    assert tired.support[0] == 0.25 <= draws.min() < 0.5 and draws.max() <= tired.support[1]


class Growing(Practising):
    def after(self, served):
        return Practising(jnp.append(self.means, 1.0))


class Plain:
    means = MEANS

    def sample(self, key):
        return self.means


TIRING = Tiring(Bernoulli(MEANS), 0.5, 0.5)


@pytest.mark.parametrize(
    ("population", "options", "reason"),
    [
        (TIRING, {"monitor": sj.inference.Monitor(sj.confidence.Stitched())}, "responds"),
        (TIRING, {"relaxed": True}, "responds"),
        (Tiring(Plain(), 0.5, 0.5), {}, "Tiring responds or evolves, so it must be a pytree of"),
        (Growing(MEANS), {}, "must keep the structure and shapes of its state in after"),
    ],
)
def test_what_cannot_go_with_a_response_is_refused(population, options, reason):
    with pytest.raises(ValueError, match=reason):
        sj.simulate(KEY, SWF, population, 2, 30, **options)


class Pooled(NamedTuple):
    """Its state is one number for everyone."""

    wear: jax.Array

    @property
    def means(self):
        return MEANS / (1 + self.wear)

    def sample(self, key):
        return self.means

    def after(self, served):
        return Pooled(self.wear + served[0].astype(float))


def test_a_state_that_is_not_in_rows_runs_but_has_no_derivative():
    def regret(q):
        return sj.simulate(KEY, sj.WPM(WEIGHTS, q), Pooled(jnp.zeros(())), 2, 30).regret[-1]

    assert jax.eval_shape(regret, -2.0).shape == ()
    with pytest.raises(TypeError, match=r"state\.wear of the population is float32\[\]"):
        jax.eval_shape(jax.grad(regret), -2.0)


def simulated(key, x):
    population = Tiring(Gaussian(MEANS, 0.1), x[1], x[2])
    return sj.simulate(key, sj.WPM(WEIGHTS, x[0]), population, 2, 60).regret[-1]


def own_loop(key, x):
    swf = sj.WPM(WEIGHTS, x[0])
    allocator, best = sj.Allocator(swf), sj.optimal_welfare(swf, MEANS, 2)

    def one_round(carry, t):
        state, population = carry
        keys = [jax.random.fold_in(jax.random.fold_in(key, use), t) for use in range(3)]
        state, choice = allocator.choose((keys[0], keys[1]), state, 2)
        state = allocator.observe(state, choice.served, population.sample(keys[2]))
        shortfall = best - swf(population.means * choice.policy)
        return (state, choice.effect(population.after)), shortfall

    start = allocator.init(4), Tiring(Gaussian(MEANS, 0.1), x[1], x[2])
    return jax.lax.scan(one_round, start, jnp.arange(60))[1].sum()


@pytest.mark.slow
def test_the_gradient_includes_the_response_in_simulate_and_in_a_loop_of_ones_own():
    x, keys = np.array([0.7, 0.8, 0.2], np.float32), jax.random.split(KEY, 4096)
    value = jax.jit(jax.vmap(simulated, (0, None)))
    steps = 0.02 * np.eye(3, dtype=np.float32)
    differences = [np.mean(value(keys, x + h) - value(keys, x - h)) / 0.04 for h in steps]
    slopes = jax.jit(jax.vmap(jax.grad(simulated, 1), (0, None)))(keys[:512], x)
    np.testing.assert_allclose(slopes.mean(0), differences, rtol=0.05)
    np.testing.assert_allclose(jax.jit(jax.grad(own_loop, 1))(keys[0], x), slopes[0], rtol=1e-3)
