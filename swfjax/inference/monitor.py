"""What to watch during a simulation, and what was seen."""

from typing import NamedTuple

from jaxtyping import Array, Float

from swfjax._base import checks as check
from swfjax._base.pytree import Pytree
from swfjax._base.types import Count, Flag, Numbers, Scalar, Vector
from swfjax.confidence import ConfidenceSequence


class Monitor(Pytree):
    """Tells `simulate` to bound welfare after every round, and to return `Evidence`.

    A sequence with a `region`, such as `Joint`, is updated in every round but looked at only in
    the recorded ones, as a look costs far more than a round.

    Args:
        cs: the confidence sequence. It sees what the learner sees, and need not be its own.
        threshold: a welfare to test against, in both directions.
        policy: shape (n,), a policy to bound in place of the optimum.
    """

    cs: ConfidenceSequence
    threshold: Scalar | None
    policy: Vector | None

    def __init__(
        self,
        cs: ConfidenceSequence,
        *,
        threshold: Numbers | None = None,
        policy: Numbers | None = None,
    ) -> None:
        check.fits("cs", cs, ConfidenceSequence, "confidence.Betting()")
        if threshold is not None:
            threshold = check.scalar("threshold", threshold, check.FINITE)
        if policy is not None:
            policy = check.vector("policy", policy, check.PROBABILITY)
        self._set(cs=cs, threshold=threshold, policy=policy)


class Evidence(NamedTuple):
    """What a `Monitor` saw in one run.

    Attributes:
        lower, upper: the bounds on welfare at each recorded round.
        truth: the welfare that they bound, in the last round.
        covered: whether the bounds held at every look, recorded or not.
        contradicted: whether an individual's interval, or the region, was ever empty.
        above_at, below_at: the round of the first look at which welfare was certainly above, or
            certainly below, the threshold; −1 if never.
        deployed: shape (n,), the pessimistic policy at `above_at`, or else at the horizon.
        deployed_welfare: its true welfare.
    """

    lower: Float[Array, " recorded"]
    upper: Float[Array, " recorded"]
    truth: Scalar
    covered: Flag
    contradicted: Flag
    above_at: Count
    below_at: Count
    deployed: Vector
    deployed_welfare: Scalar
