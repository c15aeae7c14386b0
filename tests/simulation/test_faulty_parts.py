import re
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import swfjax as sj

pytestmark = pytest.mark.optimised(False)  # the runs are short, so compiling is all their cost

KEY = jax.random.key(0)
MEANS = np.array([0.3, 0.6, 0.9])


class Wayward(NamedTuple):
    """It follows the oracle until round 7."""

    change: Callable
    warm_up = False

    def init(self, n):
        return jnp.zeros(())

    def policy(self, key, rounds, oracle):
        policy = oracle(MEANS)
        return jnp.where(rounds < 6, policy, self.change(policy))

    def update(self, rounds, served, utilities):
        return rounds + 1


class Unmasked(sj.learners.Greedy):
    def init(self, n):
        return jnp.ones(n)

    def policy(self, key, state, oracle):
        return oracle(state)

    def update(self, state, served, utilities):
        return state + utilities


class Negative(Unmasked):
    def update(self, state, served, utilities):
        return state - 0.3


class Drawn(NamedTuple):
    sample: Callable
    means = MEANS


def roots(utilities):
    return jnp.sqrt(utilities).sum()


def in_proportion(swf, means, k, baseline):
    """The best policy for `roots`, in a form that compiles quickly."""
    return k * means / means.sum()


def simulate(swf=roots, population=None, oracle=in_proportion, **options):
    population = population or Drawn(lambda key: jnp.asarray(MEANS))
    return sj.simulate(KEY, swf, population, 1, 20, oracle=oracle, **options).regret


def greedy_for_all(swf, means, k, baseline):
    return jnp.ones_like(means)


def slow(*case):
    return pytest.param(*case, marks=pytest.mark.slow)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"learner": Wayward(lambda p: p + 0.3)},
            "round 7: the policy of the learner Wayward must sum to at most k = 1, got a sum of",
        ),
        slow(
            {"learner": Wayward(lambda p: p + jnp.array([-0.4, 0, 0.4]))},
            "round 7: the policy of the learner Wayward must lie in [0, 1]",
        ),
        slow({"learner": Unmasked()}, "round 1: the learner Unmasked put NaN in its state"),
        slow({"learner": Negative()}, "round 5: in the learner Negative, means must be finite"),
        slow({"oracle": greedy_for_all}, "the policy of the oracle greedy_for_all must sum to at"),
        slow(
            {"population": Drawn(lambda key: jnp.array([0.5, jnp.inf, 0.5]))},
            "round 2: a sample of the population Drawn must be finite, got inf at index 1",
        ),
        slow(
            {"swf": lambda v: jnp.log(v).sum()},
            "round 1: the welfare function <lambda> must be finite, even where a utility is 0",
        ),
        slow(
            {"monitor": sj.inference.Monitor(sj.confidence.Stitched(0.1, (2, 3)))},
            "round 1: in the monitor's sequence Stitched, utilities must lie in the support",
        ),
        slow({"swf": lambda v: jnp.sum(v**2), "oracle": None}, "swf must be concave"),
    ],
)
def test_a_failed_run_names_the_part_and_the_round(options, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        simulate(**options)


@pytest.mark.slow
def test_overspending_gives_nan_under_vmap_and_rounding_error_does_not():
    def regret(extra):
        return simulate(learner=Wayward(lambda p: p + extra))[-1]

    exact, rounded, over, under = jax.vmap(regret)(jnp.array([0, 1e-5, 0.3, -0.1]))
    assert exact < 1e-5 and rounded < 1e-4 and np.isnan(over) and under > 0.5


class Scalar(Unmasked):
    def policy(self, key, state, oracle):
        return oracle(state).mean()


class Short(Unmasked):
    def policy(self, key, state, oracle):
        return oracle(state[1:])


class Growing(Unmasked):
    def update(self, state, served, utilities):
        return jnp.tile(state, 2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"population": Drawn(lambda key: 0.5)}, "of the population Drawn must have shape (3,)"),
        ({"baseline": Drawn(lambda key: jnp.ones(2))}, "the baseline Drawn must have shape (3,)"),
        ({"learner": Scalar()}, "the policy of the learner Scalar must have shape (3,)"),
        (
            {"learner": Short()},
            "the means given to the oracle must have shape (3,), got shape (2,)",
        ),
        ({"learner": Growing()}, "the learner Growing must keep the structure and shapes"),
        ({"swf": jnp.sqrt}, "what the welfare function sqrt returns must be a scalar"),
        ({"oracle": lambda *_: jnp.ones(1)}, "of the oracle <lambda> must have shape (3,)"),
    ],
)
def test_a_wrong_shape_names_the_part_while_tracing(options, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        jax.eval_shape(lambda: simulate(**options))
