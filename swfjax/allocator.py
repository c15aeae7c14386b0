"""The algorithm: choose whom to serve, and learn from what follows."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from swfjax import _cpu
from swfjax._base import checks as check
from swfjax._base import varying
from swfjax._base.explicit_mesh import automatic_inside
from swfjax._base.observations import checked_observations, is_pair, realised
from swfjax._base.pytree import Pytree
from swfjax._base.stand_ins import require_derivative, with_stand_in
from swfjax._base.types import Key, Mask, Numbers, Scalar, Vector
from swfjax._derivatives.being_served import updated_with_chance
from swfjax._derivatives.policy_slopes import policy_with_slopes
from swfjax._derivatives.trail import Trail
from swfjax._numerics.random import fold_in
from swfjax.learners import UCB, Learner
from swfjax.oracles.by_name import Oracle, resolve_oracle
from swfjax.oracles.limits import Limits, LimitsLike, checked_limits
from swfjax.oracles.problem import Problem, checked_policy, observations, split_means
from swfjax.serving import SERVINGS
from swfjax.warm_up import RoundRobin, RoundRobinWithinLimits
from swfjax.welfare import Welfare

OracleChoice = Literal["exact", "auto", "sort", "search", "gradient"] | Callable[..., Vector] | None


class Choice(NamedTuple):
    """One round's decision.

    Attributes:
        policy: shape (n,), each individual's share of the round's resources.
        served: shape (n,), a mask of those who get one.
    """

    policy: Vector
    served: Mask


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class State:
    """What an allocator carries from round to round. Only `learner` is public."""

    learner: Any
    serving: Any
    warm_up: Any
    trail: Trail
    n: int = dataclasses.field(metadata={"static": True})


class Allocator(Pytree, static=("oracle", "serving", "has_baseline")):
    """The paper's Algorithm 1, as pure functions to call from a loop or `lax.scan` of your own.

    Args:
        swf: the welfare function, built in or any monotone concave JAX function.
        learner: by default the paper's, `UCB(Stitched(delta=0.1))`.
        oracle: what finds the best policy for the learner's means. "exact", or "auto", is exact
            wherever `swf` allows, and else uses gradients. "sort" and "search" are the methods
            of `allocate`, and "gradient" is `projected_gradient` with up to 500 steps. It may also
            be a function `(swf, means, k, baseline) -> policy`.
        serving: "lottery" draws afresh in every round. "even" serves those who are furthest
            behind the sum of their probabilities, so that nobody waits long by bad luck.
        has_baseline: whether those who are not served have utilities too. The learner then
            tracks 2n means: first with the resource, then without it.
        limits: `(floor, cap)`, each a scalar or of shape (n,): the least and the most probability
            that each individual has in every round, in the warm-up too.

    A loop of `choose` and `observe` can be differentiated, as `simulate` can. The mean over seeds
    of the derivative of any smooth function of the policies estimates that of its expectation.

    >>> import swfjax as sj
    >>> allocator = sj.Allocator(sj.WPM([1, 1, 1], q=-2))
    >>> state = allocator.init(3)
    >>> state, choice = allocator.choose(jax.random.key(0), state, k=2)
    >>> choice.served.tolist()
    [True, True, False]
    >>> state = allocator.observe(state, choice.served, [0.4, 0.9, float("nan")])
    """

    swf: Welfare
    learner: Learner
    oracle: Oracle
    serving: Any
    has_baseline: bool
    limits: Any

    def __init__(
        self,
        swf: Welfare,
        learner: Learner | None = None,
        *,
        oracle: OracleChoice | Oracle = "exact",
        serving: Literal["lottery", "even"] = "lottery",
        has_baseline: bool = False,
        limits: LimitsLike | None = None,
    ) -> None:
        learner = UCB() if learner is None else learner
        check.fits("learner", learner, Learner, "learners.Thompson()")
        if serving not in tuple(SERVINGS):
            raise ValueError(f'serving must be "lottery" or "even", got {serving!r}')
        self._set(swf=swf, learner=learner, oracle=resolve_oracle(oracle, swf))
        self._set(serving=SERVINGS[serving], has_baseline=bool(has_baseline))
        self._set(limits=_as_arrays(limits))

    def init(self, n: int) -> State:
        """The state of n individuals before the first round. Its `.learner` is the learner's."""
        return varying.everywhere(self._first_state(n))

    @automatic_inside
    def choose(self, key: Key | tuple[Key, Key], state: State, k: Numbers) -> tuple[State, Choice]:
        """The next state, and this round's `.policy` and who is `.served`, each of shape (n,).

        Args:
            key: a fresh random key; or a pair, one for the learner and one for the serving.
            state: from `init`, or from the last round.
            k: the whole number of resources in this round, from 0 to n.
        """
        choosing, rounding = key if isinstance(key, tuple) else (fold_in(key, 0), fold_in(key, 1))
        limits = checked_limits(self.limits, state.n, k, self.has_baseline)
        k = check.scalar("k", k, check.budget(state.n), check.WHOLE)
        policy = self._after_warm_up(choosing, state, k, limits)
        serving, served = self.serving.serve(rounding, state.serving, policy)
        warm_up, trail = state.warm_up.after(k, served), state.trail.chosen(policy, served)
        return State(state.learner, serving, warm_up, trail, state.n), Choice(policy, served)

    @automatic_inside
    def observe(self, state: State, served: Numbers, utilities: Numbers) -> State:
        """The state after learning from a round.

        Args:
            state: from `choose`.
            served: shape (n,), a mask of those who were in fact served.
            utilities: shape (n,). Those of the others are ignored, even NaN, unless there is a
                baseline: then they are what each had without the resource. A derivative does read
                the others, as what they would have had if served. With a baseline it needs a
                pair: everyone's utilities with the resource, and everyone's without.
        """
        return with_stand_in(_observed, _observed_with_chance, self, state, served, utilities)

    def _first_state(self, n: int) -> State:
        n = check.whole("n", n)
        rows = 2 * n if self.has_baseline else n
        learned = self.learner.init(rows)
        turns = RoundRobin if self.limits is None else RoundRobinWithinLimits
        warm_up = turns.start(n, getattr(self.learner, "warm_up", True))
        return State(learned, self.serving.init(n), warm_up, Trail.start(learned, n, rows), n)

    @_cpu.stage
    def _after_warm_up(self, key: Key, state: State, k: Scalar, limits: Limits | None) -> Vector:
        warming = state.warm_up.goes_on(state.n, limits)
        in_turn = state.warm_up.policy(state.n, k, limits)
        if not check.is_traced(warming) and warming:
            return in_turn  # a learner that has not seen everyone may have no valid answer
        return jnp.where(warming, in_turn, self._learned(key, state, k))

    def _learned(self, key: Key, state: State, k: Scalar) -> Vector:
        return with_stand_in(_policy, _policy_with_jumps, self, key, state, k)


def learned_policy(
    allocator: Allocator, key: Key, learned: Any, n: int, k: Scalar, trail: Trail | None = None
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
        self, allocator: Allocator, n: int, k: Scalar, limits: Limits | None, trail: Trail | None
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


def _policy(allocator: Allocator, key: Key, state: State, k: Scalar) -> Vector:
    return learned_policy(allocator, key, state.learner, state.n, k)


def _policy_with_jumps(allocator: Allocator, key: Key, state: State, k: Scalar) -> Vector:
    learned = state.trail.as_fractional(state.learner)
    policy = learned_policy(allocator, key, learned, state.n, k, state.trail)
    learner = check.named("learner", allocator.learner)
    return require_derivative(
        policy,
        (allocator.learner, learned),
        f"the policy of {learner} has no slope in what it has learnt. If it moves in jumps, as a "
        "ranking does, a derivative would miss them. Make it smooth, or take differences.",
    )


def _updated(
    allocator: Allocator, n: int, utilities: Any, learned: Any, served: Any, unseen: float = np.nan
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


def _observed(allocator: Allocator, state: State, served: Numbers, utilities: Numbers) -> State:
    learned = _updated(allocator, state.n, utilities, state.learner, served)
    return dataclasses.replace(state, learner=learned)


def _observed_with_chance(allocator: Allocator, state: State, served: Any, utilities: Any) -> State:
    if allocator.has_baseline and not is_pair(utilities):
        raise TypeError(
            "with a baseline, a derivative needs what each individual would have had either way: "
            "give observe the pair (utilities with the resource, utilities without)"
        )
    learned, trail = updated_with_chance(
        functools.partial(_updated, allocator, state.n, utilities),
        state.learner,
        state.trail,
        jnp.asarray(served, bool),
        who=check.named("learner", allocator.learner),
    )
    trail = trail.drawn(jnp.asarray(utilities, float).ravel())
    return dataclasses.replace(state, learner=learned, trail=trail)


def _as_arrays(limits: Any) -> Any:
    """A pair as two leaves. Anything else is left for `checked_limits` to refuse."""
    if not isinstance(limits, tuple | list):
        return limits
    return tuple(check.as_floats("limits", limit) for limit in limits)
