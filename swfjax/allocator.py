"""The algorithm: choose whom to serve, and learn from what follows."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp

from swfjax import _cpu
from swfjax._base import checks as check
from swfjax._base import varying
from swfjax._base.explicit_mesh import automatic_inside
from swfjax._base.pytree import Pytree
from swfjax._base.types import Key, Mask, Numbers, Scalar, Vector
from swfjax._derivatives.trail import Trail
from swfjax._learning import next_policy, taught
from swfjax._numerics.random import fold_in
from swfjax.learners import UCB, Learner
from swfjax.oracles.by_name import Oracle, resolve_oracle
from swfjax.oracles.limits import Limits, LimitsLike, checked_limits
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
        learned, trail = taught(self, state.learner, state.trail, served, utilities)
        return dataclasses.replace(state, learner=learned, trail=trail)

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
        return next_policy(self, key, state.learner, state.trail, k)


def _as_arrays(limits: Any) -> Any:
    """A pair as two leaves. Anything else is left for `checked_limits` to refuse."""
    if not isinstance(limits, tuple | list):
        return limits
    return tuple(check.as_floats("limits", limit) for limit in limits)
