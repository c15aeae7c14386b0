"""What `oracle=` means. The learner, the monitor and the optimum all ask the object made here."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from swfjax._base import checks as check
from swfjax._base.types import Scalar, Vector
from swfjax.oracles.exact import has_exact_oracle
from swfjax.oracles.gradient import solver
from swfjax.oracles.optimum import Method, allocate, is_exact, optimal_welfare
from swfjax.oracles.problem import checked_policy, checked_problem, policy_welfare
from swfjax.welfare import Welfare

ORACLES = ("exact", "auto", "sort", "search", "gradient")
_STEPS_A_ROUND = 500


@dataclasses.dataclass(frozen=True)
class Oracle:
    """An exact oracle. Each method takes `swf`, and then means, k and a baseline or None."""

    method: Method = "auto"

    def policy(self, swf: Welfare, *problem: Any) -> Vector:
        """A feasible policy, as good as a round has time for."""
        return allocate(swf, *problem, method=self.method)

    def certified(self, swf: Welfare, *problem: Any) -> tuple[Vector, Scalar | float]:
        """A feasible policy, and the most by which its welfare falls short of the optimum."""
        return self.policy(swf, *problem), 0.0

    def optimum(self, swf: Welfare, *problem: Any) -> Scalar:
        """The best welfare. It is exact wherever it can be, so a poor oracle shows as regret."""
        return optimal_welfare(swf, *problem, method=self.method)


class _Gradient(Oracle):
    def policy(self, swf: Welfare, *problem: Any) -> Vector:
        return solver.solve(swf, *checked_problem(swf, *problem), max_steps=_STEPS_A_ROUND).policy

    def certified(self, swf: Welfare, *problem: Any) -> tuple[Vector, Scalar]:
        found = solver.projected_gradient(swf, *problem)
        return found.policy, found.gap


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Given(Oracle):
    """A user's function. Where no exact oracle can check it, it is taken to be exact."""

    function: Callable[..., Vector]

    def policy(self, swf: Welfare, *problem: Any) -> Vector:
        means, k, baseline = checked_problem(swf, *problem)
        policy = self.function(swf, means, k, baseline)
        return checked_policy(check.named("oracle", self.function), policy, len(means), k)

    def certified(self, swf: Welfare, *problem: Any) -> tuple[Vector, Scalar | float]:
        policy, (means, _, baseline) = self.policy(swf, *problem), checked_problem(swf, *problem)
        if not has_exact_oracle(swf):
            return policy, 0.0
        shortfall = self.optimum(swf, *problem) - policy_welfare(swf, policy, means, baseline)
        return policy, jnp.maximum(shortfall, 0)

    def optimum(self, swf: Welfare, *problem: Any) -> Scalar:
        if has_exact_oracle(swf):
            return super().optimum(swf, *problem)
        means, _, baseline = checked_problem(swf, *problem)
        return policy_welfare(swf, self.policy(swf, *problem), means, baseline)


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
    method: Any = choice if choice in ("sort", "search") else "auto"
    return Oracle(method) if choice != "gradient" and is_exact(swf, method) else _Gradient()
