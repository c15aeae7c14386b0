"""Bounds on the welfare of a policy or of the optimum, and the tests that follow from them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from swfjax._base import checks as check
from swfjax._base.observations import as_means
from swfjax._base.types import Count, Flag, Numbers, Scalar, Vector
from swfjax.confidence import ConfidenceSequence, Region
from swfjax.inference.over_region import floors_and_ceilings
from swfjax.inference.over_region.lagrange_dual import is_empty
from swfjax.inference.over_region.separable_forms import family_of
from swfjax.oracles.by_name import resolve_oracle
from swfjax.oracles.problem import policy_welfare, split_means
from swfjax.welfare import Welfare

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


class _Known(NamedTuple):
    """What a sequence knows of the means: a box, and a region if it has one that is of use."""

    lower: Vector
    upper: Vector
    region: Region | None


def policy_bounds(
    swf: Welfare, cs: ConfidenceSequence, state: Any, policy: Numbers, *, has_baseline: bool = False
) -> Bounds:
    """Bounds on the welfare of `policy`, of shape (n,), whichever policy gathered the data.

    >>> import swfjax as sj
    >>> cs = sj.confidence.EmpiricalBernstein()
    >>> found = policy_bounds(sj.WPM([1, 1], q=1), cs, cs.init(2), [0.5, 0.5])
    >>> print(f"{found.lower:.2f} {found.upper:.2f}")
    0.00 0.50
    """
    known = _consult(swf, cs, state)
    return _policy_bounds(swf, known, _policy("policy", policy, known, has_baseline), has_baseline)


def optimal_bounds(
    swf: Welfare,
    cs: ConfidenceSequence,
    state: Any,
    k: Numbers,
    *,
    has_baseline: bool = False,
    oracle: Any = None,
) -> Bounds:
    """Bounds on the best welfare that k resources can give, with the policies behind them.

    `oracle` is as in `Allocator`. Whatever it may fall short by is added to the upper bound,
    except that your own oracle for your own welfare function is taken to be exact.
    """
    known, oracle = _consult(swf, cs, state), resolve_oracle(oracle, swf)

    def maximise(ends: Vector) -> tuple[Vector, Scalar | float]:
        means, without = split_means(as_means(ends), has_baseline)
        return oracle.certified(swf, means, k, without)

    (pessimistic, _), (optimistic, gap) = maximise(known.lower), maximise(known.upper)
    box = _lift(swf, known, pessimistic, optimistic, has_baseline)
    box = box._replace(upper=box.upper + gap)
    if known.region is None:
        return box
    box = check.forbid_derivative(box, _NO_DERIVATIVE)
    problem = (swf, known.region, check.scalar("k", k), optimistic, box.upper)
    floor, policy = floors_and_ceilings.floor_of_optimum(
        *problem, oracle=oracle, has_baseline=has_baseline
    )
    ceiling = floors_and_ceilings.ceiling_of_optimum(*problem, has_baseline=has_baseline)
    return _narrowed(box, known.region, floor, policy, ceiling)


def threshold_test(bounds: Bounds, threshold: Numbers) -> Count:
    """+1 if welfare is certainly above `threshold`, −1 if certainly below, and else 0.

    It may be asked at every round, of a policy or of the optimum. Contradicted bounds give 0.
    """
    threshold = check.scalar("threshold", threshold, check.FINITE)
    return _verdict(bounds.lower > threshold, bounds.upper < threshold, bounds.contradicted)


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
    known = _consult(swf, cs, state)
    first = _policy("first", first, known, has_baseline)
    second = _policy("second", second, known, has_baseline)
    a, b = (_policy_bounds(swf, known, policy, has_baseline) for policy in (first, second))

    def beats(ours: Bounds, theirs: Bounds) -> Flag:
        apart = ours.lower > theirs.upper
        if known.region is None:
            return apart
        rivals = (ours.pessimistic, theirs.pessimistic, theirs.upper)
        ahead = floors_and_ceilings.is_better(swf, known.region, *rivals, has_baseline=has_baseline)
        return apart | (ahead & ~jnp.isnan(ours.lower + theirs.upper))

    return _verdict(beats(a, b), beats(b, a), a.contradicted)


def _consult(swf: Welfare, cs: Any, state: Any) -> _Known:
    sequence = check.named("confidence sequence", cs)
    if not hasattr(cs, "region") or family_of(swf) is None:
        return _Known(*_box(sequence, cs.bounds(state)), None)
    region = cs.region(state)
    lower, upper = _box(sequence, (region.lower, region.upper))
    n = len(lower)
    knots = len(check.shaped(f"the knots of {sequence}", region.knots, (None, n)))
    sides = check.shaped(f"the allowances of {sequence}", region.allowances, (2, None)).shape
    check.shaped(f"the costs of {sequence}", region.costs, (knots, *sides, n))
    check.shaped(f"the estimate of {sequence}", region.estimate, (n,))
    return _Known(lower, upper, region)


def _box(sequence: str, ends: Any) -> tuple[Vector, Vector]:
    try:
        lower, upper = ends
    except (TypeError, ValueError):
        raise ValueError(f"the bounds of {sequence} must be a pair (lower, upper)") from None
    lower = check.shaped(f"the lower bounds of {sequence}", lower, (None,))
    upper = check.shaped(f"the upper bounds of {sequence}", upper, lower.shape)
    return jnp.asarray(lower), jnp.asarray(upper)


def _policy(name: str, policy: Numbers, known: _Known, has_baseline: bool) -> Vector:
    n = len(split_means(known.lower, has_baseline)[0])
    return check.vector(name, policy, check.PROBABILITY, n=n)


def _policy_bounds(swf: Welfare, known: _Known, policy: Vector, has_baseline: bool) -> Bounds:
    box = _lift(swf, known, policy, policy, has_baseline)
    if known.region is None:
        return box
    box = check.forbid_derivative(box, _NO_DERIVATIVE)
    floor, ceiling = (
        search(swf, known.region, policy, box.upper, has_baseline=has_baseline)
        for search in (floors_and_ceilings.floor_of_policy, floors_and_ceilings.ceiling_of_policy)
    )
    return _narrowed(box, known.region, floor, policy, ceiling)


def _lift(
    swf: Welfare, known: _Known, pessimistic: Vector, optimistic: Vector, has_baseline: bool
) -> Bounds:
    """The bounds that the box gives alone: welfare at its two corners."""
    least, most = (
        policy_welfare(swf, policy, *split_means(as_means(ends), has_baseline))
        for policy, ends in ((pessimistic, known.lower), (optimistic, known.upper))
    )
    used = jnp.concatenate([optimistic, 1 - optimistic]) if has_baseline else optimistic
    most = jnp.where(jnp.any((known.upper == jnp.inf) & (used > 0)), most + jnp.inf, most)
    return Bounds(
        jnp.asarray(least), most, pessimistic, optimistic, jnp.any(known.lower > known.upper)
    )


@jax.jit
def _narrowed(
    box: Bounds, region: Region, floor: Scalar, policy: Vector, ceiling: Scalar
) -> Bounds:
    """The better of each end. A comparison with NaN is false, so the box's NaN stands."""
    raised, lowered = floor > box.lower, ceiling < box.upper
    lower, upper = jnp.where(raised, floor, box.lower), jnp.where(lowered, ceiling, box.upper)
    # Constraints that can each be met may still have no point in common.
    empty = box.contradicted | is_empty(region) | ((raised | lowered) & (lower > upper))
    return Bounds(lower, upper, jnp.where(raised, policy, box.pessimistic), box.optimistic, empty)


def _verdict(above: Flag, below: Flag, contradicted: Flag) -> Count:
    return jnp.where(contradicted, 0, above.astype(jnp.int32) - below.astype(jnp.int32))
