"""What the gradient oracle is asked to maximise."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jaxtyping import Array

from swfjax._base.types import Scalar, Vector
from swfjax.oracles.gradient.feasible_set import Feasible
from swfjax.oracles.problem import Limits, Problem

# Those of welfare's own parameters in which a derivative is wanted. Usually there are none.
Parameters: TypeAlias = dict[int, Array]


class Objective(NamedTuple):
    """`function(policy, parameters)` is the welfare of a policy, and `tolerance` a relative gap."""

    function: Callable[[Vector, Parameters], Scalar]
    parameters: Parameters
    means: Vector
    k: Scalar
    baseline: Vector | None
    limits: Limits | None
    tolerance: Scalar | float

    @property
    def feasible(self) -> Feasible:
        return Feasible.of(self.means, self.k, self.baseline, self.limits)

    def welfare(self, policy: Vector) -> Scalar:
        return jnp.asarray(self.function(policy, self.parameters))

    def held_fixed(self) -> "Objective":
        """The same, with no derivative wanted in any parameter."""
        return self._replace(function=lambda policy, _: self.welfare(policy), parameters={})


def default_tolerance() -> float:
    return 1e-5 if jnp.result_type(float) == jnp.float32 else 1e-7


def constraints_of(problem: Problem) -> tuple[Vector, Scalar, Vector | None, Limits | None]:
    """The absent are those whose cap is 0."""
    limits = problem.limits if problem.present is None else problem.shares
    return problem.means, problem.k, problem.baseline, limits
