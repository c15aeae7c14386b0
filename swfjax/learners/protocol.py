"""What a learner is."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, Protocol

from swfjax._base import checks as check
from swfjax._base.types import Key, Mask, Scalar, Vector

Oracle = Callable[[Vector], Vector]
# The parameters in which a derivative is right, each with the settings that together make it wrong.
Measured = dict[str, list[tuple[str, ...]]]
BASELINE, LIMITS, GINI = "a baseline", "limits", "Gini welfare"
RESPONSE = "a population that may respond"


class Learner(Protocol):
    """What `simulate` needs of a learner. Its state is any pytree of arrays.

    **Set `warm_up` on its class.** If it is True, or is not set, everyone is served in turn before
    the learner is first asked. Those rounds count as its regret, and can be most of it.
    `EmpiricalBayes` and `Guarded` have no warm-up, so to compare with them set `warm_up = False`.

    With a baseline a learner tracks 2n means, first with the resource and then without it. The
    oracle then maps 2n means to n probabilities. It tells a learner of the round's problem through
    its attributes `has_baseline`, `swf`, `k` and `present`, a mask or None. Its method
    `welfare(means, policy)` gives the welfare that a policy would have at those means.

    `relaxed=True` and `leap` need the method `update_relaxed(state, counts, totals, squares)`.
    It returns the state after fractional `counts` of observations, whose utilities sum to `totals`
    and whose squared deviations from the true means sum to `squares`. The state's integers are
    floats there.

    `jax.grad` of a run is refused, unless the learner's class sets `differentiable = True`.
    """

    def init(self, n: int) -> Any:
        """The state before any observation of n means."""
        ...

    def policy(self, key: Key, state: Any, oracle: Oracle) -> Vector:
        """The next policy. `oracle` maps means of shape (n,), at least 0, to the best policy."""
        ...

    def update(self, state: Any, served: Mask, utilities: Vector) -> Any:
        """Learn from `utilities` where `served`, both of shape (n,)."""
        ...


class LearnerExtras(check.OptionalMembers):
    """The optional members of a learner."""

    warm_up: bool = True
    forgets: bool = False  # if so, whoever replays a log must keep to its rounds
    fixed_policy: Vector | None = None  # so that it can be held to the budget before round 1
    update_relaxed: Callable[..., Any] | None = None
    differentiable: bool | Measured = False
    needs_probes: bool = True  # whether one observation can move its policy far
    is_as_measured: Any = True  # it may be traced, and where it is False a derivative is NaN

    @classmethod
    def is_stated(cls, learner: Any, member: str) -> bool:
        return hasattr(learner, member)


def warn_of_unequal_warm_up(learners: Sequence[Any]) -> None:
    """Warn if a learner pays for a warm-up that it never asked for, and a rival has none."""
    unasked = [each for each in learners if not LearnerExtras.is_stated(each, "warm_up")]
    spared = [each for each in learners if not LearnerExtras.get(each, "warm_up")]
    if unasked and spared:
        warnings.warn(
            f"the regret of {check.named('learner', unasked[0])} includes a warm-up that serves "
            f"everyone in turn, and that of {type(spared[0]).__name__} does not. Set `warm_up = "
            "False` on its class to compare like with like, or `warm_up = True` if it needs one.",
            stacklevel=3,
        )


def relaxed_update(part: Any) -> Callable[..., Any]:
    """The `update_relaxed` of a learner or a confidence sequence that another learner holds."""
    if (update := LearnerExtras.get(part, "update_relaxed")) is None:
        raise ValueError(
            "each part of a learner must take fractional observations with relaxed=True or "
            f"`leap`: {type(part).__name__} has no update_relaxed. Stitched, EmpiricalBernstein, "
            "EmpiricalBayes, Greedy and Fixed have one."
        )
    return update


def claimed_derivatives(learner: Any) -> Any:
    """Its `differentiable`. What was measured of a built-in class does not pass to a subclass."""
    claim = LearnerExtras.get(learner, "differentiable")
    if isinstance(claim, dict):
        return claim if "differentiable" in vars(type(learner)) else False
    return bool(claim)


class OracleExtras(check.OptionalMembers):
    """What a learner's oracle may say of itself. A plain function says nothing."""

    has_baseline: bool = False
    present: Mask | None = None
    welfare: Callable[[Vector, Vector], Scalar] | None = None
