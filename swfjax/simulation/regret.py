"""One round's regret, to full precision however small it is.

Late in a run it is under the rounding error of a welfare, which has the same sign in every round.
So it is worked out from the difference of the two policies, and never as that of their welfares.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from swfjax import _cpu
from swfjax._base import checks as check
from swfjax._base.safe_arithmetic import inverse
from swfjax._base.types import Scalar, Vector
from swfjax._numerics import elementary
from swfjax.oracles.problem import Problem
from swfjax.rounding import sum_tolerance
from swfjax.welfare import WPM, Gini, family_of

_HUGE = 1e18  # stands for infinity, and float32 can hold its square


class Optimum(NamedTuple):
    """A round's best welfare. For a built-in family it also has the policy, and what follows.

    Attributes:
        importance: the weights with which changes in utility add up at the optimum. They are
            relative changes for WPM.
        origin: the utilities from which those changes are measured.
        log_importance: it is kept apart, as it still matters where `importance` underflows.
        ranked: for Gini, the utilities in ascending order.
        price: the welfare that a resource buys, or 0 if no share is between its limits.
        in_groups: with quotas, the groups and the two sums whose ratio is each one's own price.
    """

    welfare: Scalar
    policy: Any = None
    means: Any = None
    origin: Any = None
    importance: Any = None
    log_importance: Any = None
    ranked: Any = None
    price: Any = None
    in_groups: Any = None

    @classmethod
    def at(cls, problem: Problem, policy: Vector) -> "Optimum":
        """The optimum of a built-in family, whose best policy is `policy`."""
        swf, welfare = problem.swf, problem.welfare(policy)
        is_free = (policy > problem.shares.floor) & (policy < problem.shares.cap)
        cost = jnp.where(is_free, inverse(problem.gain), 0)  # of a unit of utility
        origin, log_importance, ranked = problem.utilities(policy), None, None
        if family_of(swf) == Gini.exact_family:
            if problem.present is not None:  # the absent must rank last under any policy
                origin = jnp.where(problem.present, origin, _HUGE)
            order = elementary.argsort(origin)
            ranks = elementary.argsort(order.astype(origin.dtype))
            importance, ranked = swf.weights[ranks], origin[order]
        else:
            has_term, offsets = jnp.ones(problem.n, bool), origin - welfare
            if family_of(swf) == WPM.exact_family:
                has_term, unit = origin > 0, jnp.where(welfare > 0, welfare, 1)
                origin = jnp.where(has_term, origin, unit)
                offsets, cost = elementary.log(origin / unit), cost * origin / unit
            # The minimum is over everyone, whatever their weight.
            logs = jnp.log(jnp.where(swf.q == -jnp.inf, 1, swf.weights)) + _finite(swf.q) * offsets
            logs -= jnp.max(jnp.where(has_term, logs, -_HUGE))
            terms = jnp.where(has_term, jnp.exp(jnp.minimum(logs, 0)), 0)
            total = jnp.maximum(terms.sum(), 1)
            importance, log_importance = terms / total, logs - jnp.log(total)
        worth, in_groups = jnp.where(is_free, importance, 0), None
        price = worth.sum() * inverse(cost.sum())
        if problem.quotas is not None:
            groups = problem.quotas.groups
            in_groups = groups, groups.sums(worth), groups.sums(cost)
        return cls(
            welfare,
            policy,
            problem.tracked_means,
            origin,
            importance,
            log_importance,
            ranked,
            price,
            in_groups,
        )

    def shortfall(self, problem: Problem, policy: Vector) -> Scalar:
        """The best welfare less that of `policy`, at least 0. The problem's k is not read."""
        if self.policy is None:
            return jnp.maximum(self.welfare - problem.welfare(policy), 0)
        moved, eps = policy - self.policy, jnp.finfo(policy.dtype).eps
        if family_of(problem.swf) == Gini.exact_family:
            changes = problem.gain * moved
            utilities = self.origin + changes
            by_rank = problem.swf.weights * (elementary.sort(utilities) - self.ranked)
            lost_digits = changes - (utilities - self.origin)
            terms = by_rank + self.importance * lost_digits
            change, overspent, distance = elementary.sums(terms, moved, abs(moved))
        elif family_of(problem.swf) == WPM.exact_family:
            logs = self._log_ratios(problem, policy)
            change, overspent, distance = self._kolm_mean(logs, problem.swf.q, moved)
            change = jnp.where(self.welfare == 0, 0, self.welfare * jnp.expm1(change))
        else:
            changes = problem.gain * moved
            change, overspent, distance = self._kolm_mean(changes, problem.swf.q, moved)
        # A sum that misses k by rounding error still serves k. One that misses it by more pays.
        is_rounding = abs(overspent) <= sum_tolerance(self.policy.sum())
        shortfall = jnp.where(is_rounding, self.price * overspent, 0) - change
        if self.in_groups is not None:
            shortfall = self._worth_of_rounding(moved) - change
        # Between two policies that are equally good, only rounding error is left.
        shortfall = jnp.where(shortfall < 16 * eps * self.price * distance, 0, shortfall)
        return check.nan_unless(~jnp.isnan(distance + self.welfare), shortfall)

    def _worth_of_rounding(self, moved: Vector) -> Scalar:
        """A group that a quota holds in place has its own price. The others share one."""
        groups, worth, cost = self.in_groups
        overspent, totals = groups.sums(moved), groups.sums(self.policy)
        is_held = abs(overspent) <= sum_tolerance(totals)
        of_held = jnp.where(is_held, worth * inverse(cost) * overspent, 0).sum()
        worth, cost, overspent = (jnp.where(is_held, 0, x).sum() for x in (worth, cost, overspent))
        is_rounding = abs(overspent) <= sum_tolerance(totals.sum())
        return of_held + jnp.where(is_rounding, worth * inverse(cost) * overspent, 0)

    def _kolm_mean(self, changes: Vector, q: Scalar, moved: Vector) -> tuple[Scalar, ...]:
        """log(Σ importance·exp(q·changes)) / q, which keeps its digits where they are small.

        The sums of `moved` and of its sizes follow, as they cost nothing in the same two passes.
        """
        q, floats = _finite(q), jnp.finfo(changes.dtype)
        over_q = 1 / jnp.where(q == 0, 1, q)
        # Beyond this ceiling the largest terms drown the importances, so all may be scaled down.
        exponents, ceiling = self.log_importance + q * changes, np.log(floats.max) / 3
        largest, overspent = elementary.reductions(("max", exponents), ("sum", moved))
        shift = jnp.maximum(largest - ceiling, 0)
        terms = jnp.exp(jnp.minimum(exponents - shift, ceiling))
        is_small = (abs(q * changes) < elementary.SERIES_RADIUS) & (self.importance > 0)
        series = changes * elementary.exprel_near_zero(q * changes)
        rises = jnp.where(is_small, self.importance * series, (terms - self.importance) * over_q)
        rise, distance = elementary.reductions(("sum", rises), ("sum", abs(moved)))
        mean = shift * over_q + rise * elementary.logrel(jnp.maximum(q * rise, floats.eps - 1))
        return mean, overspent, distance

    @_cpu.stage
    def _log_ratios(self, problem: Problem, policy: Vector) -> Vector:
        """The logarithm of each utility over its origin."""
        per_origin = 1 / self.origin
        changes = problem.gain * (policy - self.policy) * per_origin
        is_near = (abs(changes) < 0.25) & (self.importance > 0)
        ratios = jnp.where(is_near, 1 + changes, problem.utilities(policy) * per_origin)
        lost_digits = jnp.where(is_near, changes - (ratios - 1), 0)
        return jnp.where(ratios > 0, elementary.fused_log(ratios) + lost_digits, -_HUGE)


def _finite(q: Scalar) -> Scalar:
    return jnp.maximum(q, -_HUGE)
