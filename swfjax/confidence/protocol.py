"""What a confidence sequence is, and the arguments that ours share."""

from collections.abc import Callable
from typing import Any, Protocol

from swfjax._base import checks as check
from swfjax._base.types import Mask, Numbers, Scalar, Vector

Support = tuple[Scalar, Scalar]


class ConfidenceSequence(Protocol):
    """What learners and inference need of a sequence. Its state is any pytree of arrays.

    One that knows more than a box may also have `region(state)`, which returns a `Region`.
    """

    def init(self, n: int) -> Any:
        """The state of n individuals before any observation."""
        ...

    def update(self, state: Any, served: Mask, utilities: Vector) -> Any:
        """Add `utilities` where `served`, both of shape (n,). The rest are ignored, even NaN."""
        ...

    def bounds(self, state: Any) -> tuple[Vector, Vector]:
        """Lower and upper bounds on the means, each of shape (n,)."""
        ...


class SequenceExtras(check.OptionalMembers):
    """The optional members of a confidence sequence."""

    region: Callable[[Any], Any] | None = None
    update_relaxed: Callable[..., Any] | None = None  # as a learner's, for `UCB`
    differentiable: bool = False  # likewise
    support: Support | None = None  # a range that holds its bounds from the start
    is_unscaled: bool = False  # if so, it takes utilities to be 1-sub-Gaussian


def checked_delta(delta: Numbers) -> Scalar:
    return check.scalar("delta", delta, ("lie in (0, 1)", lambda d: (d > 0) & (d < 1)))


def checked_support(support: Numbers) -> Support:
    ends = check.as_floats("support", support)
    if ends.shape != (2,):
        raise ValueError(f"support must be a pair (low, high), got {support!r}")
    ends = check.require("support", ends, check.FINITE, ("have low < high", lambda s: s[0] < s[1]))
    return ends[0], ends[1]
