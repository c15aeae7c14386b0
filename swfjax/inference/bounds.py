"""Bounds on the welfare of a policy or of the optimum, and the tests that follow from them."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from swfjax._base import checks as check
from swfjax._base.explicit_mesh import automatic_inside
from swfjax._base.observations import as_means
from swfjax._base.types import Count, Flag, Numbers, Scalar, Vector
from swfjax.confidence import ConfidenceSequence, Region
from swfjax.confidence.joint import knots_between
from swfjax.confidence.protocol import SequenceExtras
from swfjax.inference import over_region
from swfjax.oracles.optimum import Oracle, resolve_oracle
from swfjax.oracles.problem import LimitsLike, Problem, split_means
from swfjax.welfare import Welfare, family_of

_NO_DERIVATIVE = (
    "bounds over a joint region come from searches, and have no derivative; "
    "those from EmpiricalBernstein and Stitched have one"
)


class Bounds(NamedTuple):
    """An interval for welfare.

    Attributes:
        lower, upper: scalars. `upper` is inf while the optimistic policy uses an unbounded mean.
        pessimistic: shape (n,), a policy whose true welfare is at least `lower`.
        optimistic: shape (n,), the best policy if every mean were at its upper bound.
        contradicted: whether some individual's interval, or the region, is empty. That is evidence
            against constant means, and the bounds then say nothing.
    """

    lower: Scalar
    upper: Scalar
    pessimistic: Vector
    optimistic: Vector
    contradicted: Flag


class Known(NamedTuple):
    """What is known of the means: a box, and perhaps a region over which welfare can be bounded."""

    lower: Any
    upper: Any
    region: Region | None = None


@automatic_inside
def policy_bounds(
    swf: Welfare, cs: ConfidenceSequence, state: Any, policy: Numbers, *, has_baseline: bool = False
) -> Bounds:
    """Bounds on the welfare of `policy`, of shape (n,), whichever policy gathered the data.

    They are swf(lower·policy) and swf(upper·policy) for the box [lower, upper] of the means, or
    the least and the most over a region. The box's are from Pardeshi, Foubert and Singh (2026).

    >>> import swfjax as sj
    >>> cs = sj.confidence.EmpiricalBernstein()
    >>> found = policy_bounds(sj.WPM([1, 1], q=1), cs, cs.init(2), [0.5, 0.5])
    >>> print(f"{found.lower:.2f} {found.upper:.2f}")
    0.00 0.50
    """
    problem, known = _checked(swf, cs, state, has_baseline)
    policy = check.vector("policy", policy, check.PROBABILITY, n=problem.n)
    return bound_policy(problem, known, policy)


@automatic_inside
def optimal_bounds(
    swf: Welfare,
    cs: ConfidenceSequence,
    state: Any,
    k: Numbers,
    *,
    has_baseline: bool = False,
    oracle: Callable[..., Vector] | Oracle | str | None = None,
    limits: LimitsLike | None = None,
) -> Bounds:
    """Bounds on the best welfare that k resources can give, with the policies behind them.

    With `limits`, as in `allocate`, they bound the best welfare within them, and both policies keep
    to them. Under quotas that cost welfare, a region soon stops narrowing the box's upper bound.

    `oracle` is as in `Allocator`. Whatever it may fall short by is added to the upper bound,
    except that your own oracle for your own welfare function is taken to be exact.
    """
    problem, known = _checked(swf, cs, state, has_baseline, k, limits)
    return bound_optimum(problem, known, resolve_oracle(oracle, swf, limits))


def threshold_test(bounds: Bounds, threshold: Numbers) -> Count:
    """+1 if welfare is certainly above `threshold`, −1 if certainly below, and else 0.

    It may be asked at every round, of a policy or of the optimum. Contradicted bounds give 0.
    """
    threshold = check.scalar("threshold", threshold, check.FINITE)
    return _verdict(bounds.lower > threshold, bounds.upper < threshold, bounds.contradicted)


@automatic_inside
def compare_policies(
    swf: Welfare,
    cs: ConfidenceSequence,
    state: Any,
    first: Numbers,
    second: Numbers,
    *,
    has_baseline: bool = False,
) -> Count:
    """+1 if `first` is certainly better, −1 if `second` is, and else 0. Both have shape (n,).

    With separate intervals the two policies' bounds must part. With a region the difference
    itself is bounded, so errors that the two share cancel.
    """
    problem, known = _checked(swf, cs, state, has_baseline)
    first = check.vector("first", first, check.PROBABILITY, n=problem.n)
    second = check.vector("second", second, check.PROBABILITY, n=problem.n)
    return compare(problem, known, first, second)


class Stop(NamedTuple):
    """When to stop and what to deploy.

    Attributes:
        round: the first round at which the threshold was certified, or −1.
        policy: shape (n,), the pessimistic policy of that round, or else of the latest.
        welfare: what that policy is guaranteed; −inf if the bounds were contradicted.
    """

    round: Count
    policy: Vector
    welfare: Scalar


def stop_when_certain(
    bounds: Bounds, threshold: Numbers, round: Numbers, previous: Stop | None = None
) -> Stop:
    """Optimal stopping: call it each round with its last answer, and stop once `.round` ≥ 0.

    With probability 1 − delta, the true welfare of `.policy` then exceeds `threshold`.
    """
    certain = threshold_test(bounds, threshold) > 0
    if not check.is_traced(round):
        round = check.whole("round", round, least=0)
    guaranteed = jnp.where(bounds.contradicted, -jnp.inf, bounds.lower)
    now = Stop(jnp.where(certain, jnp.int32(round), -1), bounds.pessimistic, guaranteed)
    if previous is None:
        return now
    return jax.tree.map(lambda old, new: jnp.where(previous.round >= 0, old, new), previous, now)


# The same questions, asked of a `Problem`, whose own means are ignored. Only here may some be
# absent. A policy must give them 0.


def bound_policy(problem: Problem, known: Known, policy: Vector) -> Bounds:
    box = _at_corners(problem, known, policy, policy)
    if (region := known.region) is None:
        return box
    box = check.forbid_derivative(box, _NO_DERIVATIVE)
    _, floor = over_region.floor_of_policy(problem, region, policy, box.upper)
    ceiling = over_region.ceiling_of_policy(problem, region, policy, box.upper)
    return _narrowed(box, region, policy, floor, ceiling)


def bound_optimum(problem: Problem, known: Known, oracle: Oracle) -> Bounds:
    pessimistic, _ = oracle.certified(problem.with_means(as_means(known.lower)))
    optimistic, gap = oracle.certified(problem.with_means(as_means(known.upper)))
    box = _at_corners(problem, known, pessimistic, optimistic)
    box = box._replace(upper=box.upper + gap)
    if (region := known.region) is None:
        return box
    box = check.forbid_derivative(box, _NO_DERIVATIVE)
    policy, floor = over_region.floor_of_policy(problem, region, optimistic, box.upper, oracle)
    unbound = problem._replace(quotas=None)  # its optimum is at least as high
    ceiling = over_region.ceiling_of_optimum(unbound, region, optimistic, box.upper)
    return _narrowed(box, region, policy, floor, ceiling)


def compare(problem: Problem, known: Known, first: Vector, second: Vector) -> Count:
    def beats(ours: Bounds, theirs: Bounds) -> Flag:
        apart = ours.lower > theirs.upper
        if known.region is None:
            return apart
        policies = ours.pessimistic, theirs.pessimistic
        ahead = over_region.is_better(problem, known.region, *policies, theirs.upper)
        return apart | (ahead & ~jnp.isnan(ours.lower + theirs.upper))

    a, b = bound_policy(problem, known, first), bound_policy(problem, known, second)
    return _verdict(beats(a, b), beats(b, a), a.contradicted)


def bound_gain(
    problem: Problem, known: Known, best: Bounds, without: Bounds, policies: Iterable[Vector]
) -> tuple[float, float]:
    """Bounds on what the best policy adds to serving nobody, for a built-in family and a baseline.

    Args:
        best, without: the bounds on those two welfares.
        policies: some that keep to k and the limits. The lower bound is the best of theirs.
    """
    region = known.region or _box_as_region(known.lower, known.upper)
    ends = without.lower, without.upper
    floors = [
        float(over_region.floor_of_gain(problem, region, policy, ends, best.upper))
        for policy in policies
    ]
    ceiling = over_region.ceiling_of_gain(problem, region, best.optimistic, ends, best.upper)
    # Where a search fails, the gap between the two intervals still holds.
    floors.append(float(best.lower) - float(without.upper))
    if problem.limits is None or not np.any(problem.limits.floor):
        floors.append(0.0)  # to serve nobody is allowed
    gap = float(best.upper) - float(without.lower)
    return float(np.nanmax(floors)), float(np.fmin(ceiling, gap))


@jax.jit
def _box_as_region(lower: Vector, upper: Vector) -> Region:
    """A region whose one constraint on each side costs nothing."""
    grid = knots_between(lower, upper)
    costs = jnp.zeros((len(grid), 2, 1, len(lower)))
    return Region(lower, upper, grid.mean(0), grid, costs, jnp.ones((2, 1)))


def at_means(problem: Problem, means: Vector) -> Problem:
    """`Problem.with_means`, for means that need no check."""
    served, unserved = split_means(means, problem.has_baseline)
    return problem._replace(means=served, baseline=unserved)


def _at_corners(problem: Problem, known: Known, pessimistic: Vector, optimistic: Vector) -> Bounds:
    """The bounds that the box gives alone: welfare at its two corners."""
    least = jnp.asarray(at_means(problem, as_means(known.lower)).welfare(pessimistic))
    most = at_means(problem, as_means(known.upper)).welfare(optimistic)
    used = jnp.concatenate([optimistic, 1 - optimistic]) if problem.has_baseline else optimistic
    is_unbounded = jnp.any((known.upper == jnp.inf) & (used > 0))
    most = jnp.where(is_unbounded, most + jnp.inf, most)  # a sum, so that NaN stays NaN
    return Bounds(least, most, pessimistic, optimistic, jnp.any(known.lower > known.upper))


@jax.jit
def _narrowed(
    box: Bounds, region: Region, policy: Vector, floor: Scalar, ceiling: Scalar
) -> Bounds:
    """The better of each end. A comparison with NaN is false, so the box's NaN stands."""
    is_raised, is_lowered = floor > box.lower, ceiling < box.upper
    lower = jnp.where(is_raised, floor, box.lower)
    upper = jnp.where(is_lowered, ceiling, box.upper)
    pessimistic = jnp.where(is_raised, policy, box.pessimistic)
    # Constraints that can each be met may still have no point in common.
    has_crossed = (is_raised | is_lowered) & (lower > upper)
    is_empty = jnp.any(region.costs.min(0).sum(2) > region.allowances)
    contradicted = box.contradicted | is_empty | has_crossed
    return Bounds(lower, upper, pessimistic, box.optimistic, contradicted)


def _verdict(above: Flag, below: Flag, contradicted: Flag) -> Count:
    return jnp.where(contradicted, 0, above.astype(jnp.int32) - below.astype(jnp.int32))


def _checked(
    swf: Welfare, cs: Any, state: Any, has_baseline: bool, k: Numbers = 0, limits: Any = None
) -> tuple[Problem, Known]:
    """A user's arguments. Only the built-in families can be bounded over a region."""
    sequence = check.named("confidence sequence", cs)
    build_region = SequenceExtras.get(cs, "region") if family_of(swf) else None
    region = None if build_region is None else build_region(state)
    ends = cs.bounds(state) if region is None else (region.lower, region.upper)
    try:
        lower, upper = ends
    except (TypeError, ValueError):
        raise ValueError(f"the bounds of {sequence} must be a pair (lower, upper)") from None
    n = len(lower := check.shaped(f"the lower bounds of {sequence}", lower, (None,)))
    upper = check.shaped(f"the upper bounds of {sequence}", upper, (n,))
    if region is not None:
        rows = len(check.shaped(f"the knots of {sequence}", region.knots, (None, n)))
        sides = check.shaped(f"the allowances of {sequence}", region.allowances, (2, None)).shape
        check.shaped(f"the costs of {sequence}", region.costs, (rows, *sides, n))
        check.shaped(f"the estimate of {sequence}", region.estimate, (n,))
    means, baseline = split_means(np.zeros(n), has_baseline)  # type: ignore[arg-type]
    known = Known(jnp.asarray(lower), jnp.asarray(upper), region)
    return Problem.checked(swf, means, k, baseline, limits), known
