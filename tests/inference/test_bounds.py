from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import swfjax as sj
from swfjax import inference
from swfjax.confidence import EmpiricalBernstein, Stitched

MINIMUM = sj.WPM([1, 1], -np.inf)


class Given(NamedTuple):
    """A sequence whose state is its bounds."""

    def bounds(self, state):
        return jnp.asarray(state[0], float), jnp.asarray(state[1], float)


STATE = ([0.2, 0.6], [0.5, 1.0])


@pytest.mark.slow
@pytest.mark.optimised(False)
def test_the_lifting_theorem_in_closed_form(dtype):
    minimum = sj.WPM([1, 1], -np.inf)
    found = inference.optimal_bounds(minimum, Given(), STATE, 1)
    assert [found.lower, found.upper] == pytest.approx([0.15, 1 / 3])
    np.testing.assert_allclose(found[2:4], [[0.75, 0.25], [2 / 3, 1 / 3]], 1e-6)
    fixed = inference.policy_bounds(minimum, Given(), STATE, [0.5, 0.5])
    assert [fixed.lower, fixed.upper] == pytest.approx([0.1, 0.25])


def test_a_baseline_takes_the_same_end_of_both_intervals():
    state = ([0.6, 0.2, 0.1, 0.5], [0.8, 0.3, 0.2, 0.7])
    swf = sj.WPM([1, 1], 1)
    fixed = inference.policy_bounds(swf, Given(), state, [0.5, 0.5], has_baseline=True)
    assert [fixed.lower, fixed.upper] == pytest.approx([0.35, 0.5])
    best = inference.optimal_bounds(swf, Given(), state, 2, has_baseline=True)
    assert [best.lower, best.upper, *best.pessimistic] == pytest.approx([0.55, 0.75, 1, 0])


@pytest.mark.slow
@pytest.mark.optimised(False)
def test_a_custom_welfare_gets_bounds_that_allow_for_its_gap():
    found = inference.optimal_bounds(lambda v: jnp.sqrt(v).sum(), Given(), STATE, 1)
    assert [found.lower, found.upper] == pytest.approx(np.sqrt([0.8, 1.5]), rel=1e-4)
    assert found.upper >= np.sqrt(1.5)


@pytest.mark.parametrize(
    ("answer", "words"),
    [
        ((0.1, 0.9), r"lower bounds of the confidence sequence Own must have shape \(n,\)"),
        (
            ([0.1, 0.1], [0.9]),
            r"upper bounds of the confidence sequence Own must have shape \(2,\)",
        ),
        (0.5, r"bounds of the confidence sequence Own must be a pair"),
    ],
)
def test_bounds_of_the_wrong_shape_name_the_sequence(answer, words):
    class Own:
        def bounds(self, state):
            return answer

    with pytest.raises(ValueError, match=words):
        jax.eval_shape(lambda: inference.policy_bounds(MINIMUM, Own(), None, [0.5, 0.5]))


def test_no_data_gives_no_upper_bound():
    found = inference.optimal_bounds(MINIMUM, Stitched(), Stitched().init(2), 1)
    assert (found.lower, found.upper, found.optimistic.sum()) == (0, np.inf, 1)


@pytest.mark.slow
@pytest.mark.optimised(False)
def test_tests_and_comparisons_go_both_ways_under_vmap():
    bounds = inference.optimal_bounds(MINIMUM, Given(), STATE, 1)
    verdicts = jax.vmap(inference.threshold_test, (None, 0))(bounds, jnp.array([0.1, 0.2, 0.4]))
    assert verdicts.tolist() == [1, 0, -1]
    policies = jnp.array([[0.75, 0.25], [0.5, 0.5], [0.1, 0.9]])

    def against_all(first):
        return jax.vmap(lambda p: inference.compare_policies(MINIMUM, Given(), STATE, first, p))(
            policies
        )

    assert jax.vmap(against_all)(policies).tolist() == [[0, 0, 1], [0, 0, 1], [-1, -1, 0]]


def test_an_empty_interval_is_reported_and_decides_nothing():
    bounds = inference.optimal_bounds(MINIMUM, Given(), ([0.6, 0.6], [0.5, 1.0]), 1)
    assert bounds.contradicted and inference.threshold_test(bounds, 0.01) == 0
    stop = inference.stop_when_certain(bounds, 0.01, 1)
    assert (stop.round, stop.welfare) == (-1, -np.inf)


def test_stopping_keeps_the_first_certified_round_and_its_policy():
    stop = None
    for round, lower in enumerate([[0.1, 0.1], [0.2, 0.6], [0.5, 0.5]], 1):
        bounds = inference.optimal_bounds(MINIMUM, Given(), (lower, STATE[1]), 1)
        stop = inference.stop_when_certain(bounds, 0.12, round, stop)
        assert stop.round == (-1 if round == 1 else 2)
    assert [*stop.policy, stop.welfare] == pytest.approx([0.75, 0.25, 0.15])


@pytest.mark.slow
@pytest.mark.parametrize("policy", [None, np.array([0.5, 0.5, 0.7, 0.3])])
def test_a_monitored_simulation_errs_less_than_delta_and_has_power(policy):
    population, swf = sj.populations.Bernoulli([0.3, 0.5, 0.7, 0.9]), sj.WPM([4, 3, 2, 1], -2)
    means = population.means
    truth = sj.optimal_welfare(swf, means, 2) if policy is None else swf(means * policy)

    @jax.jit
    def runs(share):
        monitor = inference.Monitor(EmpiricalBernstein(), threshold=share * truth, policy=policy)
        keys = jax.random.split(jax.random.key(0), 300)
        options = {"monitor": monitor, "rounds": range(1, 1001)}
        return jax.vmap(lambda key: sj.simulate(key, swf, population, 2, 1000, **options))(
            keys
        ).evidence

    at_truth, low, high = (jax.tree.map(np.asarray, runs(share)) for share in (1.0, 0.6, 1.5))
    np.testing.assert_allclose(at_truth.truth, truth, 1e-6)
    assert np.mean((at_truth.above_at > 0) | (at_truth.below_at > 0)) <= 0.1
    inside = (low.lower <= float(truth)) & (float(truth) <= low.upper)
    assert (low.covered == inside.all(1)).all() and low.covered.mean() >= 0.9
    trusted = ~low.contradicted
    assert (low.above_at == 1 + np.argmax(low.lower > 0.6 * truth, 1))[trusted].all()
    assert (high.below_at == 1 + np.argmax(high.upper < 1.5 * truth, 1))[trusted].all()
    assert np.mean(low.above_at > 0) > 0.95 and np.mean(high.below_at > 0) > 0.95
    assert np.mean(low.deployed_welfare > 0.6 * truth) >= 0.9


def test_bounds_within_limits_are_the_optima_at_the_corners_of_the_box():
    class Known:
        def bounds(self, state):
            return np.array([0.8, 0.3]), np.array([0.9, 0.5])

    swf = sj.WPM([1, 1], 1)
    found = inference.optimal_bounds(swf, Known(), None, 1, limits=(0.25, 1))
    assert [found.lower, found.upper] == pytest.approx([0.675 / 2, 0.8 / 2])
    assert found.pessimistic == pytest.approx([0.75, 0.25])
    with pytest.raises(ValueError, match="the floors sum to"):
        inference.optimal_bounds(swf, Known(), None, 1, limits=(0.75, 1))
