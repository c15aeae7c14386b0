"""Populations that change by chance, against stationary distributions worked out by hand."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import swfjax as sj
from swfjax.populations import Markov, Tiring

KEY = jax.random.key(0)
ALONE, VISITED = np.array([[0.7, 0.3], [0.1, 0.9]]), np.array([[0.9, 0.1], [0.6, 0.4]])
MEANS = np.array([[0.8, 0.2], [0.6, 0.1], [0.9, 0.5]])


def test_three_states_settle_where_the_flows_balance(dtype):
    """A birth and death chain has π₁/π₀ = 0.5/0.25 and π₂/π₁ = 0.25/0.5. The other is a cycle."""
    line = [[0.5, 0.5, 0], [0.25, 0.5, 0.25], [0, 0.5, 0.5]]
    cycle = [[0, 1, 0], [0, 0.5, 0.5], [0.25, 0, 0.75]]  # stays of 1, 2 and 4 rounds

    def step(people, key):
        return people.evolve(key), people.means

    people = Markov([[0, 1, 2]] * 2, [line, cycle], scales=0, start=[2, 0])
    states = np.array(jax.lax.scan(step, people, jax.random.split(KEY, 40_000))[1], int)
    shares = [np.bincount(each) / len(each) for each in states.T]
    np.testing.assert_allclose(shares, [[1 / 4, 1 / 2, 1 / 4], [1 / 7, 2 / 7, 4 / 7]], atol=0.012)
    assert states[0].tolist() == [2, 0] and abs(np.diff(states[:, 0])).max() == 1


def test_welfare_under_a_rota_is_that_of_the_stationary_distribution():
    policy, without = np.array([0.0, 0.25, 0.75]), MEANS / 2
    parts = [Markov(means, ALONE, if_served=VISITED) for means in (MEANS, without)]
    options = {"baseline": parts[1], "learner": sj.learners.Fixed(policy), "rounds": [100]}

    def run(key):
        return sj.simulate(key, sj.WPM([1, 1, 1], 1), parts[0], 1, 2100, **options).welfare

    falls, rises = 0.3 - 0.2 * policy, 0.1 + 0.5 * policy
    stationary = np.stack([rises, falls], 1) / (rises + falls)[:, None]
    expected = np.mean((stationary * MEANS).sum(1) * (policy + (1 - policy) / 2))
    late = np.diff(jax.vmap(run)(jax.random.split(KEY, 32)))[:, 0] / 2000
    assert late.std() > 1e-3 and abs(late.mean() - expected) < 3.5 * late.std() / 32**0.5


def test_a_baseline_with_the_same_transitions_shares_the_states():
    """The two means sum to 1 in either state, and not if the states differ."""
    parts = [Markov([means] * 2, ALONE, if_served=VISITED) for means in ([1, 0], [0, 1])]
    options = {"baseline": parts[1], "learner": sj.learners.Fixed([0.5, 0.5])}
    run = sj.simulate(KEY, sj.WPM([1, 1], -2), parts[0], 1, 200, **options)
    np.testing.assert_allclose(run.welfare, np.array(run.rounds) / 2, rtol=1e-5)


class Wandering(NamedTuple):
    means: jax.Array

    def sample(self, key):
        return self.means

    @property
    def variances(self):
        return 0 * self.means

    def evolve(self, key):
        return Wandering(self.means * jax.random.uniform(key, (3,), minval=0.5, maxval=1.6))


class Doubling(Wandering):
    def after(self, served):
        return Doubling(self.means + served.astype(float))

    def evolve(self, key):
        return Doubling(2 * self.means)


@pytest.mark.parametrize("relaxed", [False, True])
def test_with_no_response_regret_is_against_each_rounds_own_optimum(relaxed):
    policy, people, means = np.array([0.5, 0.25, 0.25]), Wandering(jnp.asarray(MEANS[:, 0])), []
    options = {"learner": sj.learners.Fixed(policy), "relaxed": relaxed}
    run = sj.simulate(KEY, sj.WPM([1, 1, 1], 1), people, 1, 12, **options)
    for t in range(12):
        means.append(np.array(people.means) / 3)
        people = people.evolve(jax.random.fold_in(jax.random.fold_in(KEY, 3), t))
    np.testing.assert_allclose(run.welfare, np.cumsum(means @ policy), rtol=1e-5)
    np.testing.assert_allclose(run.regret, np.cumsum(np.max(means, 1) - means @ policy), rtol=1e-5)


def test_evolve_comes_after_after():
    run = sj.simulate(
        KEY, sj.WPM([1], 1), Doubling(np.ones(1)), 1, 3, learner=sj.learners.Fixed([1])
    )
    assert run.welfare.tolist() == [1, 1 + 4, 1 + 4 + 10]


def test_a_bad_traced_value_gives_nan():
    def means(stay, start):
        return Markov(MEANS, jnp.array([[stay, 0.5], [0, 1]]), start=start).evolve(KEY).means

    found = jax.vmap(means)(np.array([0.5, 0.6, 0.5, 0.5]), np.array([1, 1, 2, 0.5]))
    assert np.isnan(found).all(1).tolist() == [False, True, True, True]


def simulate(population=None, **options):
    return sj.simulate(
        KEY, sj.WPM([1, 1, 1], 1), population or Markov(MEANS, ALONE), 1, 5, **options
    )


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Markov([0.1, 0.2], ALONE), r"means must have shape \(n, states\)"),
        (lambda: Markov(2 * MEANS, ALONE), r"\[0, 1\] unless `scales` is given, got 1.6"),
        (lambda: Markov(MEANS, ALONE.T), "each row of transitions must be 1, got 0.8 at index 0"),
        (lambda: Markov(MEANS, ALONE, if_served=np.eye(3)), r"shape \(2, 2\) or \(3, 2, 2\)"),
        (lambda: Markov(MEANS, ALONE, start=[0, 1, 2]), "a state from 0 to 1, got 2.0 at index 2"),
        (lambda: Tiring(Markov(MEANS, ALONE), 0.5, 0.5), "neither `after` nor `evolve`"),
        (lambda: simulate(leap=0.1), "`leap` cannot go with a population that changes, evolves"),
        (lambda: simulate(monitor=sj.inference.Monitor(sj.confidence.Stitched())), "evolves"),
        (lambda: simulate(Markov(MEANS, ALONE, if_served=VISITED), relaxed=True), "responds"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
