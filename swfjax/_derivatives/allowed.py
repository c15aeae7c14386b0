"""Which derivatives of a run are given: those that `benchmarks/gradients.py` finds to be right."""

from typing import Any

import jax
from jaxtyping import Array

from swfjax._base import checks as check
from swfjax._base.derivative_rules import DualArguments
from swfjax.learners import protocol
from swfjax.learners.protocol import LearnerExtras, claimed_derivatives
from swfjax.oracles.optimum import Oracle
from swfjax.quotas import has_groups
from swfjax.welfare import Gini, family_of

SECOND_ORDER = (
    "a run has no second derivative: the estimate of the first is right only to first order. "
    "Take finite differences of the gradient."
)


def require_allowed(dual: DualArguments, allocator: Any, outcomes: Any, responds: bool) -> None:
    """Refuse the tangents that `dual` gives to an allocator and to `outcomes`, unless allowed."""
    if reason := why_never_allowed(allocator):
        raise check.NoDerivative(f"{reason}. {check.USE_DIFFERENCES}")
    swf, claim = allocator.swf, claimed_derivatives(allocator.learner)
    parameters = {
        "q": getattr(swf, "q", None),
        "the weights": getattr(swf, "weights", None),
        "its own parameters": allocator.learner,
        "the population": outcomes,
        "the limits": allocator.limits,
    }
    holds = {
        protocol.GINI: family_of(swf) == Gini.exact_family,
        protocol.BASELINE: allocator.has_baseline,
        protocol.LIMITS: allocator.limits is not None,
        protocol.RESPONSE: responds,
    }
    if claim is True:  # `jumps` does not follow the limits, whoever the learner
        claim = {name: [] for name in parameters if name != "the limits"}
    for name, parameter in parameters.items():
        failing = [settings for settings in claim.get(name, ()) if all(map(holds.get, settings))]
        if dual.has_tangent(parameter) and (name not in claim or failing):
            where = f" with {' and '.join(failing[0])}" if failing else ""
            raise check.NoDerivative(
                f"a sampled run of {check.named('learner', allocator.learner)} has no derivative "
                f"in {name}{where}: the estimate can be far off. {check.USE_DIFFERENCES}"
            )


def why_never_allowed(allocator: Any) -> str | None:
    """Why its runs have no derivative in any parameter, whether they are sampled or relaxed."""
    learner = allocator.learner
    if not claimed_derivatives(learner):
        return (
            f"a run of {check.named('learner', learner)} has no derivative: the estimate can be "
            "far off, even in sign. If you have checked it for a learner or sequence of your own, "
            "set `differentiable = True` on that"
        )
    if has_groups(allocator.limits):
        return "a run with quotas has no derivative: the estimate assumes one price for a resource"
    asks_oracle = LearnerExtras.get(learner, "fixed_policy") is None
    if asks_oracle and allocator.oracle != Oracle(allocator.oracle.method):
        return (
            "a run can be differentiated only with the exact oracles of WPM, Kolm and Gini: the "
            "slopes and jumps of another oracle are unknown"
        )
    return None


@jax.custom_jvp
def to_first_order(values: Array) -> Array:
    """The identity, which refuses a second derivative."""
    return values


to_first_order.defjvp(lambda at, moves: (check.forbid_derivative(at[0], SECOND_ORDER), moves[0]))
