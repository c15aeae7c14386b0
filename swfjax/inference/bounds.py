"""Bounds on the welfare of a policy or of the optimum, and the tests that follow from them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from swfjax._base import checks as check
from swfjax._base.explicit_mesh import automatic_inside
from swfjax._base.observations import as_means
from swfjax._base.types import Count, Flag, Numbers, Scalar, Vector
from swfjax.confidence import ConfidenceSequence, Region
from swfjax.confidence.protocol import SequenceExtras
from swfjax.inference import over_region
from swfjax.inference.lagrange_dual import is_empty
from swfjax.inference.over_region import Guarantee
from swfjax.inference.separable_forms import Forms, forms_of
from swfjax.oracles.optimum import Oracle, resolve_oracle
from swfjax.oracles.problem import LimitsLike, Problem, checked_limits, split_means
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


class _Searchable(NamedTuple):
    """A region, and the forms by which welfare can be bounded over it."""

    forms: Forms
    region: Region


class _Known(NamedTuple):
    """What a sequence knows of the means: a box, and perhaps a region."""

    lower: Vector
    upper: Vector
    searchable: _Searchable | None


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
    known = _consult(swf, cs, state)
    return _policy_bounds(swf, known, _policy("policy", policy, known, has_baseline), has_baseline)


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

    With `limits=(floor, cap)`, as in `allocate`, they bound the best welfare within those limits,
    and both policies keep to them.

    `oracle` is as in `Allocator`. Whatever it may fall short by is added to the upper bound,
    except that your own oracle for your own welfare function is taken to be exact.
    """
    known, oracle = _consult(swf, cs, state), resolve_oracle(oracle, swf)
    limits = checked_limits(limits, _individuals(known, has_baseline), k, has_baseline)

    def maximise(ends: Vector) -> tuple[Vector, Scalar | float]:
        means, without = split_means(as_means(ends), has_baseline)
        return oracle.certified(Problem.checked(swf, means, k, without, limits))

    (pessimistic, _), (optimistic, gap) = maximise(known.lower), maximise(known.upper)
    box = _lift(swf, known, pessimistic, optimistic, has_baseline)
    box = box._replace(upper=box.upper + gap)
    if known.searchable is None:
        return box
    box, (forms, region) = check.forbid_derivative(box, _NO_DERIVATIVE), known.searchable
    k, level = check.scalar("k", k), box.upper
    guarantee = over_region.floor_of_optimum(
        forms, region, k, limits, optimistic, level, oracle=oracle, has_baseline=has_baseline
    )
    ceiling = over_region.ceiling_of_optimum(
        forms, region, k, limits, optimistic, level, has_baseline=has_baseline
    )
    return _narrowed(box, region, guarantee, ceiling)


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
    known = _consult(swf, cs, state)
    first = _policy("first", first, known, has_baseline)
    second = _policy("second", second, known, has_baseline)
    a, b = (_policy_bounds(swf, known, policy, has_baseline) for policy in (first, second))

    def beats(ours: Bounds, theirs: Bounds) -> Flag:
        apart = ours.lower > theirs.upper
        if known.searchable is None:
            return apart
        forms, region = known.searchable
        ahead = over_region.is_better(
            forms,
            region,
            ours.pessimistic,
            theirs.pessimistic,
            level=theirs.upper,
            has_baseline=has_baseline,
        )
        return apart | (ahead & ~jnp.isnan(ours.lower + theirs.upper))

    return _verdict(beats(a, b), beats(b, a), a.contradicted)


def _consult(swf: Welfare, cs: ConfidenceSequence, state: Any) -> _Known:
    sequence, forms = check.named("confidence sequence", cs), forms_of(swf)
    build_region = SequenceExtras.get(cs, "region")
    if build_region is None or forms is None:
        return _Known(*_box(sequence, cs.bounds(state)), None)
    region = build_region(state)
    lower, upper = _box(sequence, (region.lower, region.upper))
    n = len(lower)
    knots = len(check.shaped(f"the knots of {sequence}", region.knots, (None, n)))
    sides = check.shaped(f"the allowances of {sequence}", region.allowances, (2, None)).shape
    check.shaped(f"the costs of {sequence}", region.costs, (knots, *sides, n))
    check.shaped(f"the estimate of {sequence}", region.estimate, (n,))
    return _Known(lower, upper, _Searchable(forms, region))


def _box(sequence: str, ends: Any) -> tuple[Vector, Vector]:
    try:
        lower, upper = ends
    except (TypeError, ValueError):
        raise ValueError(f"the bounds of {sequence} must be a pair (lower, upper)") from None
    lower = check.shaped(f"the lower bounds of {sequence}", lower, (None,))
    upper = check.shaped(f"the upper bounds of {sequence}", upper, lower.shape)
    return jnp.asarray(lower), jnp.asarray(upper)


def _individuals(known: _Known, has_baseline: bool) -> int:
    served, _ = split_means(known.lower, has_baseline)
    return len(served)


def _policy(name: str, policy: Numbers, known: _Known, has_baseline: bool) -> Vector:
    return check.vector(name, policy, check.PROBABILITY, n=_individuals(known, has_baseline))


def _policy_bounds(swf: Welfare, known: _Known, policy: Vector, has_baseline: bool) -> Bounds:
    box = _lift(swf, known, policy, policy, has_baseline)
    if known.searchable is None:
        return box
    box, (forms, region) = check.forbid_derivative(box, _NO_DERIVATIVE), known.searchable
    guarantee = over_region.floor_of_policy(
        forms, region, policy, level=box.upper, has_baseline=has_baseline
    )
    ceiling = over_region.ceiling_of_policy(
        forms, region, policy, level=box.upper, has_baseline=has_baseline
    )
    return _narrowed(box, region, guarantee, ceiling)


def _lift(
    swf: Welfare, known: _Known, pessimistic: Vector, optimistic: Vector, has_baseline: bool
) -> Bounds:
    """The bounds that the box gives alone: welfare at its two corners."""

    def welfare_at(corner: Vector, policy: Vector) -> Scalar:
        means, baseline = split_means(as_means(corner), has_baseline)
        return jnp.asarray(Problem(swf, means, jnp.zeros(()), baseline).welfare(policy))

    least, most = welfare_at(known.lower, pessimistic), welfare_at(known.upper, optimistic)
    used = jnp.concatenate([optimistic, 1 - optimistic]) if has_baseline else optimistic
    is_unbounded = jnp.any((known.upper == jnp.inf) & (used > 0))
    most = jnp.where(is_unbounded, most + jnp.inf, most)  # a sum, so that NaN stays NaN
    return Bounds(least, most, pessimistic, optimistic, jnp.any(known.lower > known.upper))


@jax.jit
def _narrowed(box: Bounds, region: Region, guarantee: Guarantee, ceiling: Scalar) -> Bounds:
    """The better of each end. A comparison with NaN is false, so the box's NaN stands."""
    is_raised, is_lowered = guarantee.floor > box.lower, ceiling < box.upper
    lower = jnp.where(is_raised, guarantee.floor, box.lower)
    upper = jnp.where(is_lowered, ceiling, box.upper)
    pessimistic = jnp.where(is_raised, guarantee.policy, box.pessimistic)
    # Constraints that can each be met may still have no point in common.
    has_crossed = (is_raised | is_lowered) & (lower > upper)
    contradicted = box.contradicted | is_empty(region) | has_crossed
    return Bounds(lower, upper, pessimistic, box.optimistic, contradicted)


def _verdict(above: Flag, below: Flag, contradicted: Flag) -> Count:
    return jnp.where(contradicted, 0, above.astype(jnp.int32) - below.astype(jnp.int32))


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
    has_stopped = previous.round >= 0
    return Stop(
        round=jnp.where(has_stopped, previous.round, now.round),
        policy=jnp.where(has_stopped, previous.policy, now.policy),
        welfare=jnp.where(has_stopped, previous.welfare, now.welfare),
    )
