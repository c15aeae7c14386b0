import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import swfjax as sj
from swfjax.learners import EmpiricalBayes, Tracking, tracking

KEY, LEARNER = jax.random.key(0), Tracking()
RATES = np.array(tracking._RATES)


@jax.jit
def after(learner, outcomes):
    """The state after rows of outcomes, with NaN for those not served."""

    def one_round(state, row):
        return learner.update(state, ~jnp.isnan(row), row), None

    return jax.lax.scan(one_round, learner.init(outcomes.shape[1]), outcomes)[0]


def beliefs(learner, state):
    """The likely and the hopeful means."""
    asked = []
    learner.policy(KEY, state, lambda means: asked.append(means) or jnp.zeros(len(means)))
    return np.array(asked)


def walks(rate):
    """True means, and noisy outcomes of which half are seen, for 300 rounds and 40 individuals."""
    random = np.random.default_rng(0)
    means = random.uniform(20, 24, 40) + random.normal(0, rate**0.5, (300, 40)).cumsum(0)
    return means, np.where(random.random(means.shape) < 0.5, random.normal(means), np.nan)


def test_each_filter_gives_the_posterior_of_its_random_walk(dtype):
    outcomes = walks(0.01)[1]
    state = after(LEARNER, outcomes)
    (seen,), now = np.nonzero(~np.isnan(outcomes[:, 0])), len(outcomes)
    own = outcomes[seen, 0]
    for column, rate in enumerate(RATES):
        # The best linear unbiased forecast, from the covariance of the walk back from now.
        covariance = rate * (now - np.maximum.outer(seen, seen)) + np.eye(len(seen))
        weights = np.linalg.solve(covariance, np.ones(len(seen)))
        expected = weights.sum(), weights @ own / weights.sum()
        found = state.worth[0, column], state.mean[0, column]
        np.testing.assert_allclose(found, expected, rtol=3e-5 if dtype == np.float32 else 1e-10)


def test_the_record_of_forecasts_is_their_normal_likelihood():
    state = after(LEARNER, np.array([[1.0], [np.nan], [np.nan], [1.7]]))
    variances = 2 + 3 * RATES  # two outcomes' noise, and three steps
    twice_the_surprise = -2 * stats.norm.logpdf(0.7, scale=variances**0.5) - np.log(2 * np.pi)
    found = (state.squared_errors + state.log_widths)[0] / state.forecasts[0]
    np.testing.assert_allclose(found, [twice_the_surprise] * 2, rtol=1e-5)


@pytest.mark.parametrize("column", [0, 4, 6])
def test_it_finds_the_rate_at_which_means_move(column):
    chances = tracking._chance_of_each_rate(after(LEARNER, walks(RATES[column])[1]))
    assert chances.argmax() == column


def test_it_settles_only_after_long_and_only_while_means_are_steady():
    def chances(outcomes):
        """Of any rate but 0 in each round: as it is, and if the run had only begun."""

        def one_round(state, row):
            state = LEARNER.update(state, jnp.ones(3, bool), row)
            young = state._replace(rounds=0 * state.rounds)
            return state, [tracking._chance_of_each_rate(each)[1:].sum() for each in (state, young)]

        return np.array(jax.lax.scan(one_round, LEARNER.init(3), outcomes)[1])

    outcomes = np.random.default_rng(0).normal(size=(60_000, 3))
    outcomes[50_000:, 0] += 0.5
    settled, unsettled = chances(outcomes)
    np.testing.assert_allclose(settled[:10_000], unsettled[:10_000], rtol=1e-5)
    assert settled[40_000:50_000].mean() < unsettled[40_000:50_000].mean() / 20
    np.testing.assert_allclose(settled[51_000:], unsettled[51_000:], rtol=1e-5)


@pytest.mark.slow
@pytest.mark.optimised(False)
def test_it_agrees_with_bayes_on_steady_means_and_is_closer_on_moving_ones():
    def errors(rate):
        means, outcomes = walks(rate)
        likely = [beliefs(each, after(each, outcomes))[0] for each in (LEARNER, EmpiricalBayes())]
        return np.mean((likely - means[-1]) ** 2, axis=1)

    np.testing.assert_allclose(*errors(0), rtol=0.05)
    ours, theirs = errors(0.02)
    assert ours < theirs / 5


@pytest.mark.slow
@pytest.mark.optimised(False)
@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_it_is_blind_to_the_unit_of_utility(dtype, unit):
    plain, scaled = (beliefs(LEARNER, after(LEARNER, u * walks(0.01)[1])) for u in (1, unit))
    np.testing.assert_allclose(scaled, unit * plain, rtol=1e-4)


def test_an_individuals_row_depends_on_their_outcomes_alone():
    outcomes = walks(0.01)[1]
    others_changed = np.where(np.arange(40) == 0, outcomes, outcomes[::-1] * 3)
    states = (jax.tree.leaves(after(LEARNER, each)) for each in (outcomes, others_changed))
    for one, other in zip(*states, strict=True):
        np.testing.assert_array_equal(one[0], other[0])


@pytest.mark.parametrize("outcome", [np.nan, 0.0, 0.3])
def test_no_data_or_no_noise_gives_means_above_zero(outcome):
    found = beliefs(LEARNER, after(LEARNER, np.full((300, 40), outcome)))
    assert np.isfinite(found).all()
    assert (found > 0).all()
    if outcome > 0:
        np.testing.assert_allclose(found[0], outcome, rtol=1e-4)


def test_a_bad_utility_is_refused_or_if_traced_gives_nan():
    with pytest.raises(ValueError, match="utilities must be finite where served, got inf"):
        LEARNER.update(LEARNER.init(2), [True, True], [1, np.inf])
    outcomes = walks(0)[1]
    outcomes[5, 5] = np.inf
    assert np.isnan(beliefs(LEARNER, after(LEARNER, outcomes))).all()


@pytest.mark.slow
@pytest.mark.optimised(False)
@pytest.mark.parametrize("has_baseline", [False, True])
def test_it_recovers_from_a_switch_that_bayes_is_slow_to_see(has_baseline):
    means = np.linspace(0.3, 0.9, 12)
    population = sj.populations.Changing([means, means[::-1]], 0.15, period=600)
    baseline = sj.populations.Gaussian(np.full(12, 0.1), 0.15) if has_baseline else None

    def regret(learner):
        def run(key, q):
            options = {"learner": learner, "baseline": baseline}
            return sj.simulate(key, sj.WPM(np.ones(12), q), population, 4, 1200, **options)

        runs = jax.vmap(run)(jax.random.split(KEY, 8), jnp.repeat(jnp.array([-2.0, 1.0]), 4))
        return runs.regret[:, -1].reshape(2, 4).mean(1)

    assert (regret(LEARNER) < regret(EmpiricalBayes()) / 3).all()
