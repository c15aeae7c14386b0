"""Asking a learner for its policy and teaching it: plainly, and when a derivative is taken."""

import functools
from collections.abc import Callable
from typing import Any, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from swfjax._base import checks as check
from swfjax._base.observations import checked_observations, is_pair, realised
from swfjax._base.stand_ins import Moving, require_derivative, with_derivative
from swfjax._base.types import Key, Scalar, Vector
from swfjax._derivatives.being_served import updated_with_chance
from swfjax._derivatives.policy_slopes import policy_with_slopes
from swfjax._derivatives.trail import Trail
from swfjax.learners import Learner
from swfjax.oracles.by_name import Oracle
from swfjax.oracles.limits import Limits, checked_limits
from swfjax.oracles.problem import Problem, checked_policy, observations, split_means
from swfjax.welfare import Welfare

Result = TypeVar("Result")


class LearningParts(Protocol):
    """What these steps read of an `Allocator`."""

    swf: Welfare
    learner: Learner
    oracle: Oracle
    has_baseline: bool
    limits: Any


def learned_policy(
    allocator: LearningParts, key: Key, learned: Any, n: int, k: Scalar, trail: Trail | None = None
) -> Vector:
    """The policy of an allocator's learner in the state `learned`, with no warm-up.

    With a `trail`, its derivative allows for the oracle's jumps.
    """
    limits = checked_limits(allocator.limits, n, k, allocator.has_baseline)
    oracle = _RoundOracle(allocator, n, k, limits, trail)
    with check.blaming("learner", allocator.learner):
        policy = allocator.learner.policy(key, learned, oracle)
    if any(policy is answer for answer in oracle.answers):
        return policy  # an oracle's answer is feasible, and checks take time
    return checked_policy(check.named("learner", allocator.learner), policy, n, k, limits=limits)


class _RoundOracle:
    """The oracle as a learner sees it: from the means that it tracks to the best policy."""

    def __init__(
        self,
        allocator: LearningParts,
        n: int,
        k: Scalar,
        limits: Limits | None,
        trail: Trail | None,
    ) -> None:
        self._allocator, self._n, self._k = allocator, n, k
        self._limits, self._trail = limits, trail
        self.has_baseline = allocator.has_baseline
        self.answers: list[Vector] = []

    def __call__(self, estimates: Vector) -> Vector:
        tracked = 2 * self._n if self.has_baseline else self._n
        estimates = check.shaped("the means given to the oracle", estimates, (tracked,))
        means, baseline = split_means(estimates, self.has_baseline)
        oracle, swf = self._allocator.oracle, self._allocator.swf
        if self._trail is None:
            policy = oracle.policy(swf, means, self._k, baseline, limits=self._limits)
        else:
            problem = Problem.checked(swf, means, self._k, baseline, self._limits)
            policy = policy_with_slopes(oracle, swf, problem, self._trail.blur(estimates))
        self.answers.append(policy)
        return policy


def next_policy(
    allocator: LearningParts, key: Key, learned: Any, trail: Trail, k: Scalar
) -> Vector:
    """`learned_policy`, with the derivative of a sampled run."""
    return _sampled(_policy, _policy_with_slopes, trail, allocator, key, learned, k)


def _sampled(
    step: Callable[..., Result], with_chance: Callable[..., Result], trail: Trail, *args: Any
) -> Result:
    """`step(trail, *args)`. Its derivative is that of `with_chance` once a past policy has one.

    Until then nothing has changed who was served, so the step's own derivative is the true one.
    """

    def derivative(moving: Moving) -> tuple[Result, Result]:
        trail, *_ = moving.arguments()
        return moving.jvp(with_chance if moving.has_tangent(trail.policy) else step)

    return with_derivative(step, derivative, trail, *args)


def _policy(trail: Trail, allocator: LearningParts, key: Key, learned: Any, k: Scalar) -> Vector:
    return learned_policy(allocator, key, learned, trail.n, k)


def _policy_with_slopes(
    trail: Trail, allocator: LearningParts, key: Key, learned: Any, k: Scalar
) -> Vector:
    learned = trail.as_fractional(learned)
    policy = learned_policy(allocator, key, learned, trail.n, k, trail)
    learner = check.named("learner", allocator.learner)
    return require_derivative(
        policy,
        (allocator.learner, learned),
        f"the policy of {learner} has no slope in what it has learnt. If it moves in jumps, as a "
        "ranking does, a derivative would miss them. Make it smooth, or take differences.",
    )


def taught(
    allocator: LearningParts, learned: Any, trail: Trail, served: Any, utilities: Any
) -> tuple[Any, Trail]:
    """The learner's state after a round, and the trail, with the derivative of a sampled run."""
    learned, after = _sampled(
        _taught, _taught_with_chance, trail, allocator, learned, served, utilities
    )
    # Whatever a rule returns has a tangent, and the policy must not gain one by passing through.
    return learned, after._replace(policy=trail.policy)


def _taught(
    trail: Trail, allocator: LearningParts, learned: Any, served: Any, utilities: Any
) -> tuple[Any, Trail]:
    return _updated(allocator, trail.n, utilities, learned, served), trail


def _taught_with_chance(
    trail: Trail, allocator: LearningParts, learned: Any, served: Any, utilities: Any
) -> tuple[Any, Trail]:
    if allocator.has_baseline and not is_pair(utilities):
        raise TypeError(
            "with a baseline, a derivative needs what each individual would have had either way: "
            "give observe the pair (utilities with the resource, utilities without)"
        )
    update = functools.partial(_updated, allocator, trail.n, utilities)
    who = check.named("learner", allocator.learner)
    learned, trail = updated_with_chance(update, learned, trail, jnp.asarray(served, bool), who)
    return learned, trail.drawn(jnp.asarray(utilities, float).ravel())


def _updated(
    allocator: LearningParts,
    n: int,
    utilities: Any,
    learned: Any,
    served: Any,
    unseen: float = np.nan,
) -> Any:
    if allocator.has_baseline and is_pair(utilities):
        utilities = realised(served, utilities, n)
    with jax.debug_nans(False):  # the utilities of those not served are NaN on purpose
        served, utilities = checked_observations(served, utilities, n)
        seen, values = observations(served, utilities, allocator.has_baseline)
        values = values if np.isnan(unseen) else jnp.where(seen, values, unseen)
        with check.blaming("learner", allocator.learner):
            after = allocator.learner.update(learned, seen, values)
    return check.checked_state("learner", allocator.learner, learned, after)
