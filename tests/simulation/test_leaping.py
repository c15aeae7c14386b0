"""Leaping, against the run of every round and against closed forms."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import swfjax as sj
from swfjax.learners import UCB, EmpiricalBayes, Fixed, Greedy, Thompson, Tracking
from swfjax.populations import Bernoulli, Changing, Gaussian, Tiring

KEY = jax.random.key(0)
MEANS, WEIGHTS = np.array([0.3, 0.5, 0.7, 0.9]), np.array([4.0, 3, 2, 1])
SWF, POPULATION = sj.WPM(WEIGHTS, -2), Bernoulli(MEANS)


def batch(seeds, *arguments, **options):
    run = jax.vmap(lambda key: sj.simulate(key, *arguments, **options))
    return jax.tree.map(np.asarray, jax.jit(run)(jax.random.split(KEY, seeds)))


def test_a_fixed_policy_has_its_closed_form_and_the_counts_of_lotteries(float64):
    policy, horizon = np.array([0.9, 0.6 - 3e-12, 0.5, 3e-12]), 10**12
    swf, population = sj.WPM(WEIGHTS, 1), Bernoulli(MEANS)
    run = batch(
        400, swf, population, 2, horizon, learner=Fixed(policy), leap=0.1, rounds=[7, 10**9]
    )

    worth = WEIGHTS / 10 * MEANS
    assert run.rounds[0].tolist() == [7, 10**9, horizon]
    np.testing.assert_allclose(run.regret[0], (0.15 + 0.14 - worth @ policy) * run.rounds[0], 1e-9)
    spread = np.sqrt(horizon * policy * (1 - policy))
    np.testing.assert_array_less(abs(run.counts.mean(0) - horizon * policy), 4 * spread / 20)
    np.testing.assert_allclose(run.counts.std(0), spread, rtol=0.15)
    assert (run.counts[:, 3] % 1 == 0).all(), "rare servings are whole"


@pytest.mark.slow
@pytest.mark.optimised(False)
def test_the_first_leaps_are_the_real_rounds():
    real, leaping = (sj.simulate(KEY, SWF, POPULATION, 2, 40, leap=leap) for leap in (None, 0.02))
    np.testing.assert_allclose(leaping.regret, real.regret, 1e-5)
    np.testing.assert_array_equal(leaping.counts, real.counts)


class SomeAbsent(NamedTuple):
    means: jax.Array
    variances: jax.Array
    present: jax.Array
    kurtosis = np.full(4, 3.0)

    def sample(self, key):
        return Gaussian(self.means, jnp.sqrt(self.variances)).sample(key)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("swf", "options"),
    [
        (SWF, {"learner": EmpiricalBayes()}),
        (sj.Gini(WEIGHTS), {"limits": (0.2, 0.8)}),
        (sj.Kolm(WEIGHTS, -4), {"baseline": Bernoulli([0.1, 0.2, 0.5, 0.1])}),
    ],
    ids=["wpm", "gini", "kolm"],
)
def test_regret_its_spread_and_the_counts_are_those_of_every_round(swf, options):
    population = SomeAbsent(np.where(MEANS == 0.7, np.nan, MEANS), np.full(4, 0.04), MEANS != 0.7)
    real, leaping = (batch(128, swf, population, 1, 2000, leap=s, **options) for s in (None, 0.02))
    ours, theirs = leaping.regret[:, -1], real.regret[:, -1]
    noise = np.hypot(ours.std(), theirs.std()) / 128**0.5
    assert abs(ours.mean() - theirs.mean()) < 0.02 * theirs.mean() + 3 * noise
    assert ours.std() == pytest.approx(theirs.std(), rel=0.3)
    np.testing.assert_allclose(leaping.counts.mean(0), real.counts.mean(0), 0.02)


class Drawing(Greedy):
    def policy(self, key, state, oracle):
        return oracle(jax.random.uniform(key, (4,)))


class Ticking(NamedTuple):
    def init(self, n):
        return jnp.zeros(())

    def policy(self, key, state, oracle):
        return jnp.full(4, 0.5)

    def update(self, state, *_):
        return state + 1

    update_relaxed = update


class Coins(NamedTuple):
    means: jax.Array

    def sample(self, key):
        return self.means


class KnownNoise(Coins):
    variances = np.zeros(4)


@pytest.mark.parametrize(
    ("changed", "reason"),
    [
        ({"learner": Thompson()}, "the learner Thompson: its policy is drawn"),
        ({"learner": Drawing()}, "the learner Drawing: its policy is drawn"),
        ({"learner": Tracking()}, "the learner Tracking: it forgets"),
        ({"learner": Ticking()}, "the learner Ticking: its state changes even with no outcomes"),
        ({"learner": UCB(sj.confidence.Betting())}, "Betting has no update_relaxed"),
        ({"population": Changing([MEANS], 0.1)}, "a population that changes"),
        ({"population": Tiring(POPULATION, 0.5, 0.5)}, "evolves or responds"),
        ({"population": Coins(MEANS)}, "Coins must have .variances"),
        ({"population": KnownNoise(MEANS)}, "KnownNoise must have .kurtosis"),
        ({"k": np.ones(100)}, "a schedule of k"),
        ({"serving": "even"}, "even service"),
        ({"monitor": sj.inference.Monitor(sj.confidence.Stitched())}, "a monitor"),
        ({"trajectory": True}, "trajectory=True"),
        ({"relaxed": True}, "relaxed=True"),
        ({"horizon": 10**8}, "after 16,777,216 rounds.*jax_enable_x64"),
        ({"horizon": 10**10, "leap": None}, "`leap` can go further"),
        ({"leap": 2}, r"leap must lie in \(0, 1\)"),
    ],
)
def test_what_a_leap_would_get_wrong_is_refused(changed, reason):
    given = {"population": POPULATION, "k": 1, "horizon": 100, "leap": 0.02} | changed
    with pytest.raises(ValueError, match=reason):
        sj.simulate(KEY, SWF, **given)


def test_a_derivative_is_refused():
    def regret(q):
        return sj.simulate(KEY, sj.WPM(WEIGHTS, q), POPULATION, 1, 100, leap=0.02).regret[-1]

    with pytest.raises(TypeError, match="`leap` cannot be differentiated"):
        jax.eval_shape(jax.grad(regret), -2.0)


@pytest.mark.slow
def test_a_bad_traced_value_or_a_warm_up_without_end_does_not_stall_a_run(float64):
    def run(q, share, k):
        swf, population = sj.WPM(WEIGHTS, q), Bernoulli(MEANS)
        return sj.simulate(KEY, swf, population, k, 10**12, leap=share).regret[-1]

    found = jax.jit(jax.vmap(run))(
        *np.array([[-2, 0.02, 1], [3, 0.02, 1], [-2, -1, 1], [-2, 0.02, 0]]).T
    )
    assert np.isnan(found).tolist() == [False, True, True, False]


@pytest.mark.slow
@pytest.mark.optimised(False)
def test_rare_outcomes_stay_real_until_a_leap_would_hold_one():
    clicks, swf = Bernoulli(MEANS / 100), sj.WPM(np.ones(4), 0.5)
    run = sj.simulate(KEY, swf, clicks, 1, 8000, learner=EmpiricalBayes(), leap=0.02)
    successes = np.asarray(run.state.tally.total.value)
    assert successes.sum() > 30
    np.testing.assert_allclose(successes, successes.round(), atol=1e-4)
