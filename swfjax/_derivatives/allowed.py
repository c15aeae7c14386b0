"""Which derivatives of a sampled run are given: those that were measured to be right."""

from typing import Any

from swfjax._base import checks as check
from swfjax._base.derivative_rules import DualArguments
from swfjax.learners.protocol import (
    BASELINE,
    KOLM_AND_MORE,
    RESPONSE,
    LearnerExtras,
    claimed_derivatives,
)
from swfjax.oracles.optimum import Oracle
from swfjax.serving import SERVINGS
from swfjax.welfare import Gini, Kolm, family_of


def require_allowed(dual: DualArguments, allocator: Any, outcomes: Any) -> None:
    """Refuse the tangents that `dual` gives to an allocator and to `outcomes`, unless allowed."""
    if reason := why_never_allowed(allocator):
        raise check.NoDerivative(reason)
    if allocator.has_baseline and allocator._responds is None:
        raise check.NoDerivative(
            "a loop of your own has no derivative with a baseline: a share can jump from 0 to 1, "
            f"and only simulate knows what that does to the result. {check.USE_DIFFERENCES}"
        )
    swf, claim = allocator.swf, claimed_derivatives(allocator.learner)
    if claim is True:
        return
    parameters = {
        "q": getattr(swf, "q", None),
        "the weights": getattr(swf, "weights", None),
        "its own parameters": allocator.learner,
        "the population": outcomes,
        "the limits": allocator.limits,
    }
    is_kolm, is_even = family_of(swf) == Kolm.exact_family, allocator.serving == SERVINGS["even"]
    settings = {
        BASELINE: allocator.has_baseline,
        RESPONSE: allocator._responds is not False and dual.has_tangent(outcomes),
        KOLM_AND_MORE: is_kolm and (is_even or allocator.limits is not None),
    }
    if is_even and settings[RESPONSE]:
        raise check.NoDerivative(
            f"a run with even service has no derivative with {RESPONSE}: the estimate takes the "
            f"service for a lottery. {check.USE_DIFFERENCES}"
        )
    for name, parameter in parameters.items():
        unsuitable = [f" with {setting}" for setting in claim.get(name, ()) if settings[setting]]
        if dual.has_tangent(parameter) and (name not in claim or unsuitable):
            raise check.NoDerivative(
                f"a sampled run of {check.named('learner', allocator.learner)} has no derivative "
                f"in {name}{' and'.join(unsuitable)}: the estimate can be far off. "
                f"{check.USE_DIFFERENCES}"
            )


def why_never_allowed(allocator: Any) -> str | None:
    """Why its runs have no derivative in any parameter, whether they are sampled or relaxed."""
    learner = allocator.learner
    if not claimed_derivatives(learner):
        return (
            f"a run of {check.named('learner', learner)} has no derivative: the estimate can be "
            f"far off, even in sign. {check.USE_DIFFERENCES} If they agree with it for a learner "
            "or sequence of your own, set `differentiable = True` on that."
        )
    if LearnerExtras.get(learner, "fixed_policy") is not None:
        return None
    has_options = allocator.has_baseline or allocator.limits is not None
    if has_options and family_of(allocator.swf) == Gini.exact_family:
        return (
            "a run under Gini welfare with a baseline or limits has no derivative, as it would "
            f"miss the jumps of the policy. {check.USE_DIFFERENCES}"
        )
    if allocator.oracle != Oracle(allocator.oracle.method):
        return (
            "a run can be differentiated only with the exact oracles of WPM, Kolm and Gini: the "
            f"slopes and jumps of another oracle are unknown. {check.USE_DIFFERENCES}"
        )
    return None
