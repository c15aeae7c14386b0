"""Runs in which individuals come and go."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import swfjax as sj
from swfjax.learners import EmpiricalBayes, Fixed, Greedy
from swfjax.serving import Even

pytestmark = pytest.mark.optimised(False)  # the runs are short, so compiling is all their cost

KEY = jax.random.key(0)
MEANS, WEIGHTS = np.array([0.3, 0.5, 0.7, 0.9, 0.4]), np.array([5.0, 4, 3, 2, 1])
SWF, HORIZON = sj.WPM(WEIGHTS, -2), 60


class Sure(NamedTuple):
    """Its outcomes have no noise, so they do not depend on anyone's place in the list."""

    means: jax.Array
    present: jax.Array | None = None

    def sample(self, key):
        return self.means


class Register(NamedTuple):
    means: jax.Array
    table: jax.Array

    def sample(self, key):
        return self.means

    def at(self, t):
        return Sure(self.means, self.table[t])


def comings_and_goings():
    """The last joins in round 20, the first leaves in round 40, and rounds 30 to 32 are thin."""
    table = np.ones((HORIZON, 5), bool)
    table[:20, 4] = table[40:, 0] = table[30:33] = False
    table[31, 1] = True
    return table


@pytest.mark.parametrize(
    "options",
    [
        {},
        pytest.param({"serving": "even", "limits": (0.1, 0.9)}, marks=pytest.mark.slow),
        pytest.param({"learner": EmpiricalBayes(), "serving": "even"}, marks=pytest.mark.slow),
    ],
    ids=["plain", "even within limits", "bayes"],
)
def test_the_absent_are_never_served_and_regret_is_among_those_present(options):
    table = comings_and_goings()
    run = sj.simulate(KEY, SWF, Register(MEANS, table), 2, HORIZON, trajectory=True, **options)
    policies, served = np.asarray(run.policies), np.asarray(run.served)
    assert not policies[~table].any() and not served[~table].any()
    assert served[20:23, 4].any() and served[table.sum(1) > 2].sum(1).tolist() == [2] * 57

    limits = options.get("limits")

    def shortfall(policy, present):
        weights, means = WEIGHTS[present] / WEIGHTS[present].sum(), MEANS[present]
        if len(means) < 2:
            return 0
        best = float(sj.optimal_welfare(sj.WPM(weights, -2), means, 2, limits=limits))
        with np.errstate(divide="ignore"):
            return best - (weights @ (means * policy[present]) ** -2.0) ** -0.5

    assert float(run.regret[-1]) == pytest.approx(sum(map(shortfall, policies, table)), rel=1e-4)


@pytest.mark.slow
def test_the_warm_up_and_what_follows_are_those_of_the_smaller_problem():
    present = np.array([True, False, True, False, True])
    options = {"learner": Greedy(), "trajectory": True}
    whole = sj.simulate(KEY, SWF, Sure(MEANS, present), 2, 9, **options)
    smaller = sj.simulate(KEY, sj.WPM(WEIGHTS[present], -2), Sure(MEANS[present]), 2, 9, **options)
    np.testing.assert_allclose(whole.policies[:, present], smaller.policies, atol=1e-6)
    np.testing.assert_allclose(whole.regret, smaller.regret, 1e-5)


def test_the_absent_teach_nothing_of_their_baseline():
    allocator = sj.Allocator(sj.WPM([1, 1, 1], -2), Greedy(), has_baseline=True)
    state, choice = allocator.choose(KEY, allocator.init(3), 1, present=[False, True, True])
    state = allocator.observe(state, choice.served, [np.nan, 0.5, 0.25])
    assert state.learner.count.tolist() == [0, 1, 0, 0, 0, 1]
    state = allocator.observe(state, choice.served, [0.5, 0.5, 0.25])
    assert state.learner.count.tolist() == [0, 2, 0, 1, 0, 2]


def test_even_service_passes_over_whoever_is_owed_nothing_when_the_others_are_in_debt():
    even, present = Even(), np.array([True, True, False, True])
    state = even.init(4)._replace(credit=jnp.array([-0.75, -0.75, 1.5, 0]))
    _, served = even.serve(KEY, state, jnp.array([0.5, 0.5, 0, 0]), present)
    assert served[:2].sum() == 1 and not served[2:].any()


def test_a_schedule_need_not_cover_the_floors_of_those_who_are_away():
    register = Register(MEANS, np.array([[True] * 5, [False] * 5]))
    jax.eval_shape(lambda: sj.simulate(KEY, SWF, register, np.array([2, 0]), 2, limits=(0.1, 1)))
    with pytest.raises(ValueError, match=r"the floors sum to 0\.5"):
        sj.simulate(KEY, SWF, register, np.array([0, 2]), 2, limits=(0.1, 1))


def test_a_fixed_policy_passes_over_the_absent():
    allocator = sj.Allocator(sj.WPM([1, 1, 1], -2), Fixed([1, 0.5, 0.5]))
    _, choice = allocator.choose(KEY, allocator.init(3), 2, present=[False, True, True])
    assert choice.policy.tolist() == [0, 0.5, 0.5]


def test_a_learners_oracle_tells_it_of_the_round():
    told = {}

    class Curious(Greedy):
        warm_up = False

        def policy(self, key, state, oracle):
            told.update(q=oracle.swf.q, k=oracle.k, present=oracle.present.tolist())
            return jnp.zeros(3)

    allocator = sj.Allocator(sj.WPM([1, 1, 1], -2), Curious())
    allocator.choose(KEY, allocator.init(3), 2, present=[False, True, True])
    assert told == {"q": -2, "k": 2, "present": [False, True, True]}


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"monitor": sj.inference.Monitor(sj.confidence.Stitched())}, "monitor .* `present`"),
        ({"oracle": sj.allocate}, "the oracle allocate cannot go with `present`"),
        ({"baseline": Sure(MEANS / 2, MEANS > 0)}, "the baseline cannot have it"),
    ],
)
def test_a_part_that_cannot_say_what_absence_means_is_refused(options, reason):
    with pytest.raises(ValueError, match=reason):
        sj.simulate(KEY, SWF, Sure(MEANS, MEANS > 0.3), 2, HORIZON, **options)
