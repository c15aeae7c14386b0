"""What every oracle shares: its checked arguments, and the utilities that a policy gives."""

from swfjax import _checks as check
from swfjax._types import Numbers, Scalar, Vector
from swfjax.welfare import WPM, Gini, Kolm, Welfare


def checked_problem(
    swf: Welfare, means: Numbers, k: Numbers, baseline: Numbers | None
) -> tuple[Vector, Scalar, Vector | None]:
    n = len(swf.weights) if isinstance(swf, WPM | Kolm | Gini) else None
    means = check.vector("means", means, check.NON_NEGATIVE, n=n)
    if baseline is not None:
        baseline = check.vector("baseline", baseline, check.NON_NEGATIVE, n=len(means))
    return means, check.scalar("k", k, check.budget(len(means))), baseline


def expected_utilities(policy: Vector, means: Vector, baseline: Vector | None) -> Vector:
    return means * policy if baseline is None else means * policy + baseline * (1 - policy)


def split_means(means: Vector, has_baseline: bool) -> tuple[Vector, Vector | None]:
    """Means with and without the resource. With a baseline, learners track both in one vector."""
    if not has_baseline:
        return means, None
    n, odd = divmod(len(means), 2)
    if odd:
        raise ValueError(f"with a baseline the state must track 2n means, got {len(means)}")
    return means[:n], means[n:]
