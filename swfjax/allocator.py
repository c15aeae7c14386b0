"""The algorithm: choose whom to serve, and learn from what follows."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from swfjax import _cpu
from swfjax._base import checks as check
from swfjax._base import varying
from swfjax._base.explicit_mesh import automatic_inside
from swfjax._base.observations import checked_observations, is_pair, realised, tracked_observations
from swfjax._base.pytree import Pytree
from swfjax._base.types import Key, Mask, Numbers, Scalar, Vector
from swfjax._derivatives.sampling import (
    SamplingRecord,
    sampled_effect,
    sampled_policy,
    sampled_update,
)
from swfjax._numerics.random import fold_in
from swfjax.learners import UCB, Learner
from swfjax.learners.protocol import LearnerExtras
from swfjax.oracles.gradient.warm_start import WarmStart, WarmStartedSolver
from swfjax.oracles.optimum import Oracle, OracleChoice, resolve_oracle
from swfjax.oracles.problem import LimitsLike, Problem
from swfjax.quotas import has_groups
from swfjax.serving import SERVINGS, Lottery
from swfjax.warm_up import WarmUp
from swfjax.welfare import Welfare

Result = TypeVar("Result")

_WHOLE_K = (
    "a run has no derivative in k, which is a whole number. Take differences between runs at k and "
    "k + 1, or differentiate optimal_welfare for the price of a resource."
)


class Choice(NamedTuple):
    """One round's decision.

    Attributes:
        policy: shape (n,), each individual's share of the round's resources.
        served: shape (n,), a mask of those who get one.
    """

    policy: Vector
    served: Mask

    def effect(self, after: Callable[[Mask], Result]) -> Result:
        """`after(served)`, for an environment that responds to who is served.

        A mask has no derivative, so `jax.grad` would miss that a parameter changes whom `after`
        is told of. This includes it, if the result is floats in one row for each individual.
        """
        return sampled_effect(after, self.policy, self.served)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class State:
    """What an allocator carries from round to round. Only `learner` is public."""

    learner: Any
    serving: Any
    warm_up: WarmUp
    warm_starts: tuple[WarmStart, ...]  # of the gradient oracle, one for each call in a round
    present: Mask  # from `choose` until `observe`
    for_derivatives: SamplingRecord  # the plain algorithm never reads it
    n: int = dataclasses.field(metadata={"static": True})


class Allocator(Pytree, static=("oracle", "serving", "has_baseline", "_is_checked")):
    """The paper's Algorithm 1, as pure functions to call from a loop or `lax.scan` of your own.

    Args:
        swf: the welfare function, built in or any monotone concave JAX function.
        learner: by default the paper's, `UCB(Stitched(delta=0.1))`.
        oracle: what finds the best policy for the learner's means. "exact", or "auto", is exact
            wherever `swf` allows, and else uses gradients. "sort" and "search" are the methods
            of `allocate`, of which Gini above n = 256 always searches. "gradient" starts from the
            last round's answer, and fails unless it proves its own within 0.01%. It may also
            be a function `(swf, means, k, baseline) -> policy`.
        serving: "lottery" draws afresh in every round. "even" serves those who are furthest
            behind the sum of their probabilities, so that nobody waits long by bad luck.
        has_baseline: whether those who are not served have utilities too. The learner then
            tracks 2n means: first with the resource, then without it.
        limits: `(floor, cap)`, each a scalar or of shape (n,): the least and the most probability
            that each individual has in every round, in the warm-up too. Or `Quotas`, which limit
            groups as well, and need the lottery.

    A loop of `choose` and `observe` can be differentiated wherever `simulate` can. The mean over
    seeds of the derivative of a smooth function of the policies estimates that of its expectation.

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
    _is_checked: bool = False  # whether `simulate` has already said which derivatives it allows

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
        check.fits("learner", learner, Learner, "sj.learners.Guarded()")
        if serving not in tuple(SERVINGS):
            raise ValueError(f'serving must be "lottery" or "even", got {serving!r}')
        self._set(swf=swf, learner=learner, oracle=resolve_oracle(oracle, swf, limits))
        self._set(serving=SERVINGS[serving], has_baseline=bool(has_baseline))
        self._set(limits=_as_arrays(limits))
        if has_groups(limits):
            if serving == "even":
                raise ValueError(
                    'serving="even" cannot go with quotas, which it would break in some rounds; '
                    'use serving="lottery"'
                )
            self._set(serving=Lottery(self.limits.groups))

    def init(self, n: int) -> State:
        """The state of n individuals before the first round. Its `.learner` is the learner's."""
        return varying.everywhere(self._first_state(n))

    @automatic_inside
    def choose(
        self,
        key: Key | tuple[Key, Key],
        state: State,
        k: Numbers,
        *,
        present: Numbers | None = None,
    ) -> tuple[State, Choice]:
        """The next state, and this round's `.policy` and who is `.served`, each of shape (n,).

        Args:
            key: a fresh random key; or a pair, one for the learner and one for the serving.
            state: from `init`, or from the last round.
            k: the whole number of resources in this round, from 0 to n.
            present: shape (n,), a mask of who takes part in this round, as in `allocate`. The
                absent are not served, and the next `observe` learns nothing from them.
        """
        choosing, rounding = key if isinstance(key, tuple) else (fold_in(key, 0), fold_in(key, 1))
        problem = self._problem(state.n, k, present)
        policy, probed, warm_starts = self._after_warm_up(choosing, state, problem)
        serving, served = self.serving.serve(rounding, state.serving, policy, problem.present)
        state = dataclasses.replace(
            state,
            serving=serving,
            warm_up=state.warm_up.after(problem, served),
            warm_starts=warm_starts,
            present=_next_present(state, problem.present),
            for_derivatives=state.for_derivatives.chosen(policy, probed, served, problem.present),
        )
        return state, Choice(policy, served)

    @automatic_inside
    def observe(self, state: State, served: Numbers, utilities: Numbers) -> State:
        """The state after learning from a round.

        Args:
            state: from `choose`.
            served: shape (n,), a mask of those who were in fact served, even if expected absent.
            utilities: shape (n,). Those of the others are ignored, even NaN, unless there is a
                baseline: then they are what each had without the resource. They may then be a
                pair too: everyone's with the resource, and everyone's without. A derivative does
                read those of the others, as what they would have had if served.
        """
        learned, record = sampled_update(
            Allocator._updated,
            self,
            state.learner,
            state.for_derivatives,
            served,
            utilities,
            state.present,
        )
        everyone = _next_present(state, None)
        return dataclasses.replace(state, learner=learned, present=everyone, for_derivatives=record)

    def _first_state(self, n: int) -> State:
        n = check.whole("n", n)
        rows = 2 * n if self.has_baseline else n
        learned = self.learner.init(rows)
        needs_probes = LearnerExtras.get(self.learner, "needs_probes")
        return State(
            learner=learned,
            serving=self.serving.init(n),
            warm_up=WarmUp.start(n, LearnerExtras.get(self.learner, "warm_up")),
            warm_starts=self._warm_starts(learned, n),
            present=jnp.ones(n, bool),
            for_derivatives=SamplingRecord.start(learned, n, rows, needs_probes),
            n=n,
        )

    def _warm_starts(self, learned: Any, n: int) -> tuple[WarmStart, ...]:
        if (start := self.oracle.warm_start(n)) is None:
            return ()
        calls = []

        def count(problem: Problem) -> Vector:
            calls.append(start)
            return problem.means

        def one_round(key: Key, zeros: Vector) -> Vector:
            problem = Problem(self.swf, zeros, zeros[0], zeros if self.has_baseline else None)
            return self._policy(learned, key, problem, count)

        jax.eval_shape(one_round, jax.random.key(0), jnp.zeros(n))
        return tuple(calls)

    def _problem(self, n: int, k: Numbers, present: Numbers | None) -> Problem:
        """The round's problem, with zeros where the learner's means will go."""
        unknown = np.zeros(n)
        baseline = unknown if self.has_baseline else None
        k = check.as_floats("k", k)
        whole = check.scalar("k", k, check.budget(n), check.WHOLE)
        k = check.forbid_derivative(whole, _WHOLE_K) if check.is_traced(k) else k
        return Problem.checked(self.swf, unknown, k, baseline, self.limits, present)

    @_cpu.stage
    def _after_warm_up(self, key: Key, state: State, problem: Problem) -> tuple[Vector, Array, Any]:
        """The policy, its probes, which only a derivative reads, and the next warm starts."""
        unmoved = jnp.zeros_like(state.for_derivatives.probes.policy)
        warming, in_turn = state.warm_up.goes_on(problem), state.warm_up.policy(problem)
        if not check.is_traced(warming) and warming:
            # A learner that has not seen everyone may have no valid answer.
            return in_turn, unmoved, state.warm_starts
        if state.warm_starts:
            solve = WarmStartedSolver(state.warm_starts, wanted=~warming)
            policy = self._policy(state.learner, key, problem, solve)
            return jnp.where(warming, in_turn, policy), unmoved, tuple(solve.starts)
        policy, probed = self._learned(key, state, problem)
        return jnp.where(warming, in_turn, policy), jnp.where(warming, unmoved, probed), ()

    def _learned(self, key: Key, state: State, problem: Problem) -> tuple[Vector, Array]:
        record = state.for_derivatives
        return sampled_policy(Allocator._policy, self, state.learner, record, key, problem)

    def _policy(
        self, learned: Any, key: Key, problem: Problem, solve: Callable[[Problem], Vector]
    ) -> Vector:
        """The learner's policy, if `solve` finds the best one for the means that it asks about."""
        oracle = _LearnersOracle(problem, solve)
        with check.blaming("learner", self.learner):
            policy = self.learner.policy(key, learned, oracle)
        if any(policy is answer for answer in oracle.answers):
            return policy  # an oracle's answer is feasible, and checks take time
        return problem.checked_policy(check.named("learner", self.learner), policy)

    def _updated(
        self, learned: Any, served: Any, utilities: Any, present: Mask, unseen: float = np.nan
    ) -> Any:
        """The learner's next state. It is given `unseen` for the utilities that it may not see."""
        if self.has_baseline and is_pair(utilities):
            utilities = realised(served, utilities, len(present))
        with jax.debug_nans(False):  # the utilities of those not served are NaN on purpose
            served, utilities = checked_observations(served, utilities, len(present))
            seen, values = tracked_observations(served, utilities, self.has_baseline, present)
            values = values if np.isnan(unseen) else jnp.where(seen, values, unseen)
            with check.blaming("learner", self.learner):
                after = self.learner.update(learned, seen, values)
        return check.checked_state("learner", self.learner, learned, after)


class _LearnersOracle:
    """The oracle as a learner sees it: from the means that it tracks to the best policy."""

    def __init__(self, problem: Problem, solve: Callable[[Problem], Vector]) -> None:
        self._problem, self._solve = problem, solve
        self.swf, self.k, self.present = problem.swf, problem.k, problem.present
        self.has_baseline = problem.has_baseline
        self.answers: list[Vector] = []

    def __call__(self, estimates: Vector) -> Vector:
        tracked = 2 * self._problem.n if self.has_baseline else self._problem.n
        estimates = check.shaped("the means given to the oracle", estimates, (tracked,))
        self.answers.append(self._solve(self._problem.with_means(estimates)))
        return self.answers[-1]

    def welfare(self, estimates: Vector, policy: Vector) -> Scalar:
        """The welfare that a policy would have in this round, if these were the means."""
        return self._problem.with_means(estimates).welfare(policy)


def _next_present(state: State, present: Mask | None) -> Mask:
    """The mask, or everyone, with the type that a loop on a mesh needs its carry to keep."""
    mask = jnp.ones(state.n, bool) if present is None else present
    return varying.alike((state.present, mask))[1]


def _as_arrays(limits: Any) -> Any:
    """A pair as two leaves. Anything else is left for `checked_limits` to refuse."""
    if not isinstance(limits, tuple | list):
        return limits
    return tuple(check.as_floats("limits", limit) for limit in limits)
