"""The problem that an oracle solves: whose utility is what, and who may get how much."""

import copy
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from swfjax._base import checks as check
from swfjax._base.safe_arithmetic import clip_rounding_error
from swfjax._base.types import Flag, Mask, Numbers, Scalar, Vector
from swfjax.quotas import GroupLimits, Quotas
from swfjax.rounding import sum_tolerance
from swfjax.welfare import Welfare, WelfareExtras, family_of

LimitsLike: TypeAlias = tuple[Numbers, Numbers] | Quotas

# Floors of k / n each must pass, though their sum may round to just over k.
_ROUNDING = 8 * float(np.finfo(np.float32).eps)
_FORGIVEN = 1e-4  # the rounding error that a user's policy may have


class Limits(NamedTuple):
    """Checked limits on a policy p, each of shape (n,): 0 ≤ floor ≤ p ≤ cap ≤ 1."""

    floor: Vector
    cap: Vector

    @property
    def room(self) -> Vector:
        return self.cap - self.floor

    def policy(self, fractions: Vector) -> Vector:
        """The policy that uses these fractions of each one's room. It is exact at 0 and at 1."""
        between = self.floor * (1 - fractions) + self.cap * fractions
        return clip_rounding_error(between, self.floor, self.cap)


class Problem(NamedTuple):
    """Maximise swf(means·p + baseline·(1 − p)) over the policies p that spend k within the limits.

    `checked` builds it once, where a user's arguments come in, and it is then passed whole. An
    option that is not in use is None, so that it adds nothing to a compiled program. With
    `quotas` there are always `limits` too.
    """

    swf: Any  # a `Welfare`
    means: Vector
    k: Scalar
    baseline: Vector | None = None
    limits: Limits | None = None
    present: Mask | None = None
    quotas: GroupLimits | None = None

    @classmethod
    def checked(
        cls,
        swf: Welfare,
        means: Numbers,
        k: Numbers,
        baseline: Numbers | None = None,
        limits: LimitsLike | None = None,
        present: Numbers | None = None,
    ) -> "Problem":
        if isinstance(swf, type) or not callable(swf):
            raise ValueError(
                f"swf must be a welfare function, such as WPM(weights, q), got {swf!r}"
            )
        n = len(swf.weights) if family_of(swf) else None  # type: ignore[attr-defined]
        mask: Any = None
        is_valid: Any = True
        if present is not None:
            mask, is_valid = check.mask("present", present, len(check.vector("means", means, n=n)))
        means = _checked_means("means", means, n, mask)
        n = len(means)
        baseline = None if baseline is None else _checked_means("baseline", baseline, n, mask)
        budget = check.scalar("k", k, check.budget(n))
        if is_valid is not True:
            budget = check.nan_unless(is_valid.all(), budget)
        # The k that was given is still concrete under jit, so it can raise an error.
        limits = checked_limits(limits, n, k, baseline is not None, mask)
        if not isinstance(limits, Quotas):
            return cls(swf, means, budget, baseline, limits).among(mask)
        individual = Limits(jnp.asarray(limits.floor), jnp.asarray(limits.cap))
        problem = cls(swf, means, budget, baseline, individual).among(mask)
        owed, room = map(limits.groups.sums, problem.shares)
        least, most = (_held_between(each, owed, room) for each in (limits.least, limits.most))
        quotas = GroupLimits(limits.groups, jnp.asarray(least), jnp.asarray(most))
        return problem._replace(
            k=jnp.where(problem.k > most.sum(), most.sum(), problem.k), quotas=quotas
        )

    def among(self, present: Mask | None) -> "Problem":
        """The smaller problem of those who are present, in arrays that keep their length.

        The absent have no weight, no floor and a cap of 0, and k is at most what the rest can take.
        """
        if present is None:
            return self
        if (among := WelfareExtras.get(self.swf, "among")) is None:
            raise ValueError(
                f"{check.named('welfare function', self.swf)} cannot go with `present`: it needs "
                "a method among(present) to say what absence means"
            )
        present = jnp.asarray(present)
        means, baseline, limits = jax.tree.map(
            lambda values: jnp.where(present, values, 0), (self.means, self.baseline, self.limits)
        )
        smaller = Problem(among(present), means, self.k, baseline, limits, present)
        most = smaller.shares.cap.sum()
        return smaller._replace(k=jnp.where(self.k > most, most, self.k))

    def with_means(self, tracked: Numbers) -> "Problem":
        """The same for other means. With a baseline there are 2n, the baseline's last."""
        means, baseline = split_means(check.as_floats("means", tracked), self.has_baseline)
        means = _checked_means("means", means, self.n, self.present)
        if baseline is not None:
            baseline = _checked_means("baseline", baseline, self.n, self.present)
        return self._replace(means=means, baseline=baseline)

    @property
    def n(self) -> int:
        return len(self.means)

    @property
    def has_baseline(self) -> bool:
        return self.baseline is not None

    @property
    def tracked_means(self) -> Vector:
        """What `with_means` takes."""
        return self.means if self.baseline is None else jnp.concatenate([self.means, self.baseline])

    @property
    def gain(self) -> Vector:
        """What a whole resource adds to each one's utility."""
        return self.means if self.baseline is None else self.means - self.baseline

    @property
    def eligible(self) -> Mask:
        """Who may have more than their floor: those present, and with a baseline those who gain."""
        if self.baseline is not None:
            return self.gain > 0
        return jnp.ones(self.n, bool) if self.present is None else self.present

    @property
    def shares(self) -> Limits:
        """The least and the most that each may get, whether or not there are limits."""
        if self.limits is not None:
            return self.limits
        cap = jnp.ones_like(self.means) if self.present is None else self.present.astype(float)
        return Limits(jnp.zeros_like(self.means), cap)

    def utilities(self, policy: Vector) -> Vector:
        utilities = expected_utilities(policy, self.means, self.baseline)
        if self.present is None:
            return utilities
        # Above everyone, the absent are never the minimum, and take the ranks of no weight.
        return jnp.where(self.present, utilities, jax.lax.stop_gradient(2 * utilities.max() + 1))

    def welfare(self, policy: Vector) -> Scalar:
        name = f"what {check.named('welfare function', self.swf)} returns"
        # Left to itself, a GPU or a TPU would drop digits from a user's matrix products.
        with jax.default_matmul_precision("highest"):
            welfare = check.shaped(name, self.swf(self.utilities(policy)), ())
        return welfare if self.present is None else jnp.where(self.present.any(), welfare, 0)

    def checked_policy(self, author: str, policy: Any) -> Vector:
        """A policy from a user's part, which must keep to the budget and the limits.

        Rounding error is forgiven, and taken off. So is whatever it gives to the absent.
        """
        name, k, limits = f"the policy of {author}", self.k, self.limits
        policy = check.shaped(name, policy, (self.n,))
        if self.present is not None:
            policy = jnp.where(self.present, policy, 0)
        floor, cap = (0, 1) if limits is None else limits
        rules = [("lie in [0, 1]", lambda p: (p >= -_FORGIVEN) & (p <= 1 + _FORGIVEN))]
        if limits is not None:
            rules.append(("be at least the floor of `limits`", lambda p: floor - _FORGIVEN <= p))
            rules.append(("be at most the cap of `limits`", lambda p: cap + _FORGIVEN >= p))
        policy = check.require(name, policy, *rules)
        policy = jnp.where(policy < floor, floor, jnp.where(policy > cap, cap, policy))

        spent = policy.sum()
        affordable = spent <= k + _FORGIVEN * jnp.maximum(k, 1)
        if _is_known_false(affordable):
            k, spent = check.shown(k), check.shown(spent)
            raise ValueError(f"{name} must sum to at most k = {k:g}, got a sum of {spent:g}")
        over = spent > k + sum_tolerance(k)
        if limits is None:
            return check.nan_unless(affordable, policy * _share_kept(over, k, spent))
        # Only what lies above the floors can be taken off.
        owed = limits.floor.sum()
        kept = _share_kept(over, jnp.maximum(k - owed, 0), spent - owed)
        policy = jnp.where(over, floor + (policy - floor) * kept, policy)
        if self.quotas is not None:
            groups, least, most = self.quotas
            totals = groups.sums(policy)
            affordable &= groups.require(
                (totals >= least - sum_tolerance(least)) & (totals <= most + sum_tolerance(most)),
                name + " must keep to the quotas, but gives {} a total of {}, outside [{}, {}]",
                *(totals, least, most),
            )
        return check.nan_unless(affordable, policy)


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


def checked_limits(
    limits: LimitsLike | None, n: int, k: Numbers, has_baseline: bool, present: Any = None
) -> Any:
    """The limits for each of n individuals, if some policy for k resources can meet them.

    The floors of those `present` may not sum to more than k. Nor may the caps sum to less, except
    with a baseline or a mask, where resources may go unused. If traced limits are at fault, every
    entry is NaN. A pair comes back as `Limits`, and `Quotas` as themselves.

    >>> checked_limits((0.25, [1, 0.5]), n=2, k=1, has_baseline=False).floor.tolist()
    [0.25, 0.25]
    """
    if limits is None:
        return None
    if isinstance(limits, Quotas):
        return _checked_quotas(limits, n, k, has_baseline, present)
    if not isinstance(limits, tuple | list) or len(limits) != 2:
        raise ValueError(
            f"limits must be a pair (floor, cap), such as (0.1, 1), or Quotas, got {limits!r}"
        )
    floor, cap = _for_everyone("floor", limits[0], n), _for_everyone("cap", limits[1], n)
    budget = check.as_floats("k", k)

    in_order = floor <= cap
    owed = (floor if present is None else _zero_if_absent(floor, present)).sum()
    affordable = owed <= budget * (1 + _ROUNDING)
    roomy = has_baseline or present is not None or cap.sum() >= budget * (1 - _ROUNDING)
    if _is_known_false(in_order):
        who, floor, cap = np.argmin(in_order), check.shown(floor), check.shown(cap)
        raise ValueError(
            f"limits cannot be met: the floor {floor[who]:g} is above the cap {cap[who]:g} "
            f"at index {who}"
        )
    if _is_known_false(affordable):
        raise ValueError(
            f"limits cannot be met: the floors sum to {check.shown(owed):.7g}, and there are "
            f"only k = {check.shown(budget):g} resources a round"
        )
    if _is_known_false(roomy):
        raise ValueError(
            f"limits cannot be met: the caps sum to {check.shown(cap).sum():.7g}, and all "
            f"k = {check.shown(budget):g} resources must be given out in each round"
        )
    checked = Limits(jnp.asarray(floor), jnp.asarray(cap))
    can_be_met = in_order.all() & affordable & roomy
    return check.nan_unless(can_be_met, checked) if check.is_traced(can_be_met) else checked


def _checked_quotas(quotas: Quotas, n: int, k: Numbers, has_baseline: bool, present: Any) -> Quotas:
    groups, least, most, budget = quotas.groups, quotas.least, quotas.most, check.as_floats("k", k)
    if len(groups.of) != n:
        raise ValueError(f"groups must have a label for each of n = {n}, got {len(groups.of)}")
    limits = checked_limits((quotas.floor, quotas.cap), n, k, has_baseline, present)
    floor, cap = _for_everyone("floor", quotas.floor, n), _for_everyone("cap", quotas.cap, n)
    capacity = groups.sums(cap)
    if present is not None:
        floor, cap = _zero_if_absent(floor, present), _zero_if_absent(cap, present)
    owed, room, slack = groups.sums(floor), groups.sums(cap), 1 + _ROUNDING
    can_be_met = True
    for holds, fault, *numbers in (
        ((least >= 0) & (least <= most), "needs 0 ≤ least ≤ most, got {} and {}", least, most),
        (least <= capacity * slack, "is owed {}, and its members can take {}", least, capacity),
        (owed <= most * slack, "may have at most {}, and its floors sum to {}", most, owed),
    ):
        can_be_met &= groups.require(holds, "quotas cannot be met: {} " + fault, *numbers)

    least, most = _held_between(least, owed, room), _held_between(most, owed, room)
    affordable = least.sum() <= budget * slack
    roomy = has_baseline or present is not None or most.sum() * slack >= budget
    for holds, totals, words in ((affordable, least, "are owed"), (roomy, most, "can take only")):
        if _is_known_false(holds):
            each = zip(groups.labels, check.shown(totals), strict=True)
            raise ValueError(
                f"quotas cannot be met: there are k = {check.shown(budget):g} resources a round, "
                f"and the groups {words} {check.shown(totals).sum():.7g}: "
                + ", ".join(f"{label!r} {total:.7g}" for label, total in each if total)
            )
    if check.is_traced(can_be_met := can_be_met & affordable & roomy):
        limits = check.nan_unless(can_be_met, limits)
    return copy.copy(quotas)._set(floor=limits.floor, cap=limits.cap)


def _held_between(values: Any, low: Any, high: Any) -> Any:
    """`clip`. At an end the whole slope is that of `values`, and a NaN in `high` is kept."""
    where = jnp.where if check.is_traced((values, low, high)) else np.where
    return where(values <= high, where(values < low, low, values), high)


def _for_everyone(name: str, limit: Numbers, n: int) -> Any:
    """One limit, of shape (n,). If concrete it stays in NumPy, so that it can raise under jit."""
    name = f"the {name} of limits"
    values = check.as_floats(name, limit)
    if values.shape not in ((), (n,)):
        raise ValueError(
            f"{name} must be a scalar or have shape ({n},), one entry an individual, "
            f"got shape {values.shape}"
        )
    checked = check.require(name, values, check.PROBABILITY)
    return jnp.broadcast_to(checked, (n,)) if check.is_traced(values) else np.full(n, values)


def _is_known_false(holds: Any) -> bool:
    return not check.is_traced(holds) and not np.all(holds)


def _checked_means(name: str, means: Numbers, n: int | None, present: Any) -> Vector:
    """Those of the absent may be anything, even NaN."""
    values = check.as_floats(name, means)
    if present is not None and values.shape == present.shape:
        values = _zero_if_absent(values, present)
    return check.vector(name, values, check.NON_NEGATIVE, n=n)


def _zero_if_absent(values: Any, present: Any) -> Any:
    return (jnp if check.is_traced((values, present)) else np).where(present, values, 0)


def _share_kept(over: Flag, budget: Scalar, spent: Scalar) -> Scalar:
    return jnp.where(over, budget / jnp.where(over, spent, 1), 1)
