"""The algorithm: choose whom to serve, and learn from what follows."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp

from swfjax import _cpu
from swfjax._base import checks as check
from swfjax._base.observations import checked_observations
from swfjax._base.pytree import Pytree
from swfjax._base.types import Count, Key, Mask, Numbers, Scalar, Vector
from swfjax._numerics.random import fold_in
from swfjax.learners import UCB, Learner
from swfjax.oracles.by_name import Oracle, resolve_oracle
from swfjax.oracles.problem import checked_policy, observations, split_means
from swfjax.serving import SERVINGS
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
    warmed: Count  # how many have had their turn in the warm-up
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

    def __init__(
        self,
        swf: Welfare,
        learner: Learner | None = None,
        *,
        oracle: OracleChoice | Oracle = "exact",
        serving: Literal["lottery", "even"] = "lottery",
        has_baseline: bool = False,
    ) -> None:
        learner = UCB() if learner is None else learner
        check.fits("learner", learner, Learner, "learners.Thompson()")
        if serving not in tuple(SERVINGS):
            raise ValueError(f'serving must be "lottery" or "even", got {serving!r}')
        self._set(swf=swf, learner=learner, oracle=resolve_oracle(oracle, swf))
        self._set(serving=SERVINGS[serving], has_baseline=bool(has_baseline))

    def init(self, n: int) -> State:
        """The state of n individuals before the first round. Its `.learner` is the learner's."""
        n = check.whole("n", n)
        learned = self.learner.init(2 * n if self.has_baseline else n)
        warmed = jnp.where(getattr(self.learner, "warm_up", True), 0, n).astype(jnp.int32)
        return State(learned, self.serving.init(n), warmed, n)

    def choose(self, key: Key | tuple[Key, Key], state: State, k: Numbers) -> tuple[State, Choice]:
        """The next state, and this round's `.policy` and who is `.served`, each of shape (n,).

        Args:
            key: a fresh random key; or a pair, one for the learner and one for the serving.
            state: from `init`, or from the last round.
            k: the whole number of resources in this round, from 0 to n.
        """
        choosing, rounding = key if isinstance(key, tuple) else (fold_in(key, 0), fold_in(key, 1))
        k = check.scalar("k", k, check.budget(state.n), check.WHOLE)
        policy = self._after_warm_up(choosing, state, k)
        serving, served = self.serving.serve(rounding, state.serving, policy)
        warmed = jnp.minimum(state.warmed + k.astype(jnp.int32), state.n)
        return dataclasses.replace(state, serving=serving, warmed=warmed), Choice(policy, served)

    def observe(self, state: State, served: Numbers, utilities: Numbers) -> State:
        """The state after learning from a round.

        Args:
            state: from `choose`.
            served: shape (n,), a mask of those who were in fact served.
            utilities: shape (n,). Those of the others are ignored, even NaN, unless there is a
                baseline: then they are what each had without the resource.
        """
        served, utilities = checked_observations(served, utilities, state.n)
        with check.blaming("learner", self.learner):
            seen = observations(served, utilities, self.has_baseline)
            learned = self.learner.update(state.learner, *seen)
        learned = check.checked_state("learner", self.learner, state.learner, learned)
        return dataclasses.replace(state, learner=learned)

    @_cpu.stage
    def _after_warm_up(self, key: Key, state: State, k: Scalar) -> Vector:
        warming, in_turn = state.warmed < state.n, _round_robin(state.warmed, k, state.n)
        if not check.is_traced(warming) and warming:
            return in_turn  # a learner that has not seen everyone may have no valid answer
        policy = learned_policy(self, key, state.learner, state.n, k)
        return jnp.where(warming, in_turn, policy)


def learned_policy(allocator: Allocator, key: Key, learned: Any, n: int, k: Scalar) -> Vector:
    """The policy of an allocator's learner in the state `learned`, with no warm-up."""
    oracle = _RoundOracle(allocator, n, k)
    with check.blaming("learner", allocator.learner):
        policy = allocator.learner.policy(key, learned, oracle)
    if any(policy is answer for answer in oracle.answers):
        return policy  # an oracle's answer is feasible, and checks take time
    return checked_policy(check.named("learner", allocator.learner), policy, n, k)


class _RoundOracle:
    """The oracle as a learner sees it: from the means that it tracks to the best policy."""

    def __init__(self, allocator: Allocator, n: int, k: Scalar) -> None:
        self._allocator, self._n, self._k = allocator, n, k
        self.has_baseline = allocator.has_baseline
        self.answers: list[Vector] = []

    def __call__(self, estimates: Vector) -> Vector:
        tracked = 2 * self._n if self.has_baseline else self._n
        estimates = check.shaped("the means given to the oracle", estimates, (tracked,))
        means, baseline = split_means(estimates, self.has_baseline)
        policy = self._allocator.oracle.policy(self._allocator.swf, means, self._k, baseline)
        self.answers.append(policy)
        return policy


def _round_robin(first: Count, k: Scalar, n: int) -> Vector:
    """The warm-up policy, which serves the k individuals from `first` on, wrapping round."""
    place = jnp.arange(n, dtype=jnp.int32) - first
    in_turn = jnp.where(place < 0, place + n, place).astype(k.dtype) < k
    return in_turn.astype(k.dtype) + 0 * k  # a bad k is NaN
