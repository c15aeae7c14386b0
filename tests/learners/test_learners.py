import jax
import jax.numpy as jnp
import numpy as np
import pytest

import swfjax as sj
from swfjax.learners import UCB, Fixed, Greedy, Thompson
from swfjax.learners.protocol import warn_of_unequal_warm_up

KEYS = jax.random.split(jax.random.key(0), 32)
OUTCOMES = np.array([[0.2, 0.9, np.nan], [0.4, np.nan, np.nan], [0.9, 0.7, np.nan]])


def estimates(learner, outcomes, key=KEYS[0]):
    """The means that a learner hands to the oracle."""
    state = learner.init(outcomes.shape[1])
    for row in outcomes:
        state = learner.update(state, ~np.isnan(row), row)
    return learner.policy(key, state, lambda means: means)


@pytest.mark.slow
@pytest.mark.optimised(False)
def test_greedy_uses_sample_means_and_ucb_finite_upper_bounds(dtype):
    assert estimates(Greedy(), OUTCOMES).tolist() == pytest.approx([0.5, 0.8, 0])
    upper = estimates(UCB(), OUTCOMES)
    assert 0.5 < upper[0] < upper[1] < upper[2] < np.inf


@pytest.mark.slow
@pytest.mark.optimised(False)
def test_thompson_is_blind_to_the_unit_of_utility(dtype):
    small, large = (estimates(Thompson(), scale * OUTCOMES) for scale in (1e-4, 1e4))
    assert (small > 0).all()
    np.testing.assert_allclose(large, 1e8 * small, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.optimised(False)
def test_thompson_draws_approach_the_sampling_distribution_of_the_mean():
    learner, outcomes = Thompson(), np.random.default_rng(0).normal([2, 3], [0.5, 2], (2000, 2))
    state, _ = jax.lax.scan(
        lambda s, u: (learner.update(s, [1, 1], u), None), learner.init(2), outcomes
    )
    keys = jax.random.split(KEYS[0], 4000)
    draws = jax.vmap(lambda key: learner.policy(key, state, lambda means: means))(keys)
    np.testing.assert_allclose(draws.mean(0), outcomes.mean(0), rtol=2e-3)
    np.testing.assert_allclose(draws.std(0), outcomes.std(0) / np.sqrt(2000), rtol=0.05)


@jax.jit
def regrets(learner):
    population, swf = sj.populations.Bernoulli([0.2, 0.3, 0.5, 0.8]), sj.Kolm([1.3, 1.2, 1.1, 1], 0)
    return jax.vmap(lambda key: sj.simulate(key, swf, population, 1, 4000, learner=learner))(
        KEYS
    ).regret[:, -1]


@pytest.mark.slow
def test_thompson_and_a_tighter_sequence_beat_the_paper_where_greedy_gets_stuck():
    paper = regrets(UCB()).mean()
    assert regrets(UCB(sj.confidence.EmpiricalBernstein())).mean() < paper / 2
    assert regrets(Thompson()).mean() < paper / 2
    assert regrets(Greedy()).mean() > paper


def test_a_fixed_policy_pays_its_shortfall_from_the_first_round():
    shortfall = (0.8 - (1.3 * 0.2 + 0.8) / 2) / 4.6
    np.testing.assert_allclose(regrets(Fixed(jnp.array([0.5, 0, 0, 0.5]))), 4000 * shortfall, 1e-5)


def test_relaxed_updates_add_fractional_counts_and_sums():
    gain = jnp.array([1.5, 2.5]), jnp.array([0.3, 2.0]), jnp.ones(2)
    for learner in (Greedy(), UCB()):
        empty = jax.tree.map(lambda leaf: leaf.astype(float), learner.init(2))
        assert learner.update_relaxed(empty, *gain).mean().tolist() == pytest.approx([0.2, 0.8])
    assert Fixed([1, 0]).update_relaxed((), *gain) == ()
    with pytest.raises(ValueError, match="relaxed=True or `leap`: Betting has no update_relaxed"):
        UCB(sj.confidence.Betting()).update_relaxed(None, *gain)


def test_a_warm_up_that_nobody_asked_for_is_pointed_out_if_a_rival_has_none(recwarn):
    class Unstated:
        pass

    warn_of_unequal_warm_up([Unstated(), UCB(), Greedy()])
    warn_of_unequal_warm_up([UCB(), Greedy(), Thompson()])
    assert not recwarn
    with pytest.warns(UserWarning, match="Unstated includes a warm-up .* of Thompson does not"):
        warn_of_unequal_warm_up([Thompson(), Unstated()])
