"""What `oracle=` means. The learner, the monitor and the optimum all ask the object made here."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from swfjax._base import checks as check
from swfjax._base.types import Numbers, Scalar, Vector
from swfjax.oracles.exact import has_exact_oracle
from swfjax.oracles.gradient import solver
from swfjax.oracles.limits import LimitsLike
from swfjax.oracles.optimum import Method, best_policy, best_welfare, is_exact
from swfjax.oracles.problem import Problem, checked_policy, policy_welfare
from swfjax.welfare import Welfare

ORACLES = ("exact", "auto", "sort", "search", "gradient")
_STEPS_A_ROUND = 500


@dataclasses.dataclass(frozen=True)
class Oracle:
    """An exact oracle. Its methods take the arguments of `allocate`."""

    method: Method = "auto"

    def policy(
        self,
        swf: Welfare,
        means: Numbers,
        k: Numbers,
        baseline: Numbers | None,
        *,
        limits: LimitsLike | None = None,
    ) -> Vector:
        """A feasible policy, as good as a round has time for."""
        return self._policy(swf, Problem.checked(swf, means, k, baseline, limits))

    def certified(
        self,
        swf: Welfare,
        means: Numbers,
        k: Numbers,
        baseline: Numbers | None,
        *,
        limits: LimitsLike | None = None,
    ) -> tuple[Vector, Scalar | float]:
        """A feasible policy, and the most by which its welfare falls short of the optimum."""
        return self._certified(swf, Problem.checked(swf, means, k, baseline, limits))

    def optimum(
        self,
        swf: Welfare,
        means: Numbers,
        k: Numbers,
        baseline: Numbers | None,
        *,
        limits: LimitsLike | None = None,
    ) -> Scalar:
        """The best welfare. It is exact wherever it can be, so a poor oracle shows as regret."""
        return self._optimum(swf, Problem.checked(swf, means, k, baseline, limits))

    def _policy(self, swf: Welfare, problem: Problem) -> Vector:
        return best_policy(swf, problem, self.method)

    def _certified(self, swf: Welfare, problem: Problem) -> tuple[Vector, Scalar | float]:
        return self._policy(swf, problem), 0.0

    def _optimum(self, swf: Welfare, problem: Problem) -> Scalar:
        return best_welfare(swf, problem, self.method)


class _Gradient(Oracle):
    def _policy(self, swf: Welfare, problem: Problem) -> Vector:
        return solver.solve(swf, **problem._asdict(), max_steps=_STEPS_A_ROUND).policy

    def _certified(self, swf: Welfare, problem: Problem) -> tuple[Vector, Scalar]:
        found = solver.projected_gradient(swf, **problem._asdict())
        return found.policy, found.gap


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Given(Oracle):
    """A user's function. Where no exact oracle can check it, it is taken to be exact.

    It is not told of any limits, but its policy must keep to them.
    """

    function: Callable[..., Vector]

    def _policy(self, swf: Welfare, problem: Problem) -> Vector:
        means, k, baseline, limits = problem
        policy = self.function(swf, means, k, baseline)
        author = check.named("oracle", self.function)
        return checked_policy(author, policy, len(means), k, limits=limits)

    def _certified(self, swf: Welfare, problem: Problem) -> tuple[Vector, Scalar | float]:
        policy = self._policy(swf, problem)
        if not has_exact_oracle(swf):
            return policy, 0.0
        reached = policy_welfare(swf, policy, problem.means, problem.baseline)
        return policy, jnp.maximum(self._optimum(swf, problem) - reached, 0)

    def _optimum(self, swf: Welfare, problem: Problem) -> Scalar:
        if has_exact_oracle(swf):
            return super()._optimum(swf, problem)
        return policy_welfare(swf, self._policy(swf, problem), problem.means, problem.baseline)


def resolve_oracle(choice: Any, swf: Welfare) -> Oracle:
    """The oracle for None, one of `ORACLES`, or a function `(swf, means, k, baseline)`."""
    if isinstance(choice, Oracle):
        return choice
    if callable(choice):
        return _Given(function=choice)
    if choice is not None and choice not in ORACLES:
        raise ValueError(
            f"oracle must be one of {', '.join(ORACLES)} or a function, got {choice!r}"
        )
    method: Method = choice if choice in ("sort", "search") else "auto"
    return Oracle(method) if choice != "gradient" and is_exact(swf, method) else _Gradient()
