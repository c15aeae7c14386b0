"""What a learner is."""

from collections.abc import Callable
from typing import Any, Protocol

from swfjax._base import checks as check
from swfjax._base.types import Key, Mask, Vector

Oracle = Callable[[Vector], Vector]
# The parameters in which a derivative is right, each with the settings in which it is not.
Measured = dict[str, tuple[str, ...]]
BASELINE, RESPONSE = "a baseline", "a population that may respond"
KOLM_AND_MORE = "Kolm welfare and either limits or even service"


class Learner(Protocol):
    """What `simulate` needs of a learner. Its state is any pytree of arrays.

    `simulate` first serves everyone in turn, unless the learner's class sets `warm_up = False`.

    With a baseline a learner tracks 2n means, first with the resource and then without it. The
    oracle then maps 2n means to n probabilities. It tells a learner of the round's problem through
    its attributes `has_baseline`, `swf`, `k` and `present`, a mask or None.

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
