"""The best policy for a learner's means, with a derivative that allows for its jumps.

A policy jumps under Gini welfare and under a weighted mean. With resources to spare it jumps in any
family, where someone's gain over their baseline crosses 0. Its own derivative misses those jumps,
and is useless close to them, where one observation crosses a whole steep slope.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from swfjax._base import checks as check
from swfjax._base.derivative_rules import scaled_tangent, tangent_only
from swfjax._base.safe_arithmetic import inverse
from swfjax._base.types import Scalar, Vector
from swfjax._numerics import elementary
from swfjax._numerics.elementary import finite_log
from swfjax.oracles.gini import weights_by_rank
from swfjax.oracles.optimum import Oracle
from swfjax.oracles.problem import Problem
from swfjax.welfare import WPM, Gini, family_of

SECOND_ORDER = (
    "a run has no second derivative: the estimate of the first is right only to first order. "
    "Take finite differences of the gradient."
)


class _UtilityRanges(NamedTuple):
    """Each individual's utility at their floor, under the policy, and at their cap.

    `gain` is what a whole resource adds, and `gain_step` about what one observation moves that by.
    Of all these, only `gain` has a tangent.
    """

    low: Vector
    now: Vector
    high: Vector
    gain: Vector
    gain_step: Vector


def policy_with_slopes(oracle: Oracle, problem: Problem, gain_step: Vector) -> Vector:
    """`oracle.policy`. `gain_step` is about how far one more observation moves each one's gain."""
    swf, k, gain = problem.swf, problem.k, problem.gain
    is_gini = family_of(swf) == Gini.exact_family
    # Gini's own derivative is right between its jumps. The others' is replaced.
    policy = oracle.policy(problem if is_gini else lax.stop_gradient(problem))

    floor, cap = problem.shares
    base = jnp.zeros_like(gain) if problem.baseline is None else problem.baseline
    low, now, high = (lax.stop_gradient(base + gain * share) for share in (floor, policy, cap))
    ranges = _UtilityRanges(low, now, jnp.maximum(high, low), gain, gain_step)

    if is_gini:
        moved = _gini_jumps(weights_by_rank(problem), ranges)
    else:
        is_low, is_high = policy <= floor, policy >= cap
        with_limits = tangent_only(jnp.where(is_low, floor, jnp.where(is_high, cap, 0)))
        spare = tangent_only(k) - with_limits.sum()
        moved = _along_the_level(swf, ranges, base, policy, ~is_low & ~is_high, spare)
        policy += with_limits
    if problem.has_baseline:
        # Whoever begins to gain takes what the others leave, up to their own cap.
        wanted = jnp.where(gain > 0, cap, floor)
        jump = jnp.clip(k - (wanted.sum() - wanted) - floor, 0, cap - floor)
        moved += _in_window(gain, gain_step) * lax.stop_gradient(jump) * tangent_only(gain)
    return to_first_order(policy + moved)


@jax.custom_jvp
def to_first_order(policy: Vector) -> Vector:
    """The identity, which refuses a second derivative."""
    return policy


@to_first_order.defjvp
def _to_first_order_jvp(primals: tuple[Vector], tangents: tuple[Vector]) -> tuple[Vector, Vector]:
    return check.forbid_derivative(primals[0], SECOND_ORDER), tangents[0]


def _along_the_level(
    swf: Any, ranges: _UtilityRanges, base: Vector, policy: Vector, is_free: Vector, spare: Any
) -> Vector:
    """Zero, with the derivative of the policy of WPM or Kolm, whose free shares have one price.

    The log of someone's price is ln(w·gain) − aversion·u(v), with u = ln for WPM and the identity
    for Kolm. If their whole range moves it less than their window, they jump at its middle.
    """
    low, now, high, gain, gain_step = ranges
    is_power = family_of(swf) == WPM.exact_family
    aversion = 1 - swf.q if is_power else -swf.q
    # Dividing by max(1, aversion) makes the minimum an ordinary case.
    is_mild = aversion < 1
    on_utility, on_priority = (
        jnp.where(is_mild, aversion, 1),
        inverse(jnp.where(is_mild, 1, aversion)),
    )
    priority = on_priority * (finite_log(swf.weights) + finite_log(gain))

    def price_at(utilities: Vector) -> Vector:
        return priority - on_utility * (finite_log(utilities) if is_power else utilities)

    def fall_at(utilities: Vector) -> Vector:
        """How fast the price falls as the share grows."""
        return on_utility * gain * (inverse(utilities) if is_power else 1)

    window, room = lax.stop_gradient(
        (on_priority * gain_step * inverse(gain), (high - low) * inverse(gain))
    )
    counts = (room > 0) & ((swf.weights > 0) | (on_priority == 0))
    level = lax.stop_gradient(
        _margin(price_at(now), window, (now - low) * inverse(high - low), counts)
    )

    middle = lax.stop_gradient((low + high) / 2)
    # Windows are even in the price itself, whose log is far from even as a gain nears 0.
    offset = -on_priority * jnp.expm1((level - price_at(middle)) * inverse(on_priority))
    sudden_rate = room * _in_window(offset, window)
    smooth_rate = inverse(jnp.maximum(fall_at(now), window * inverse(room)))
    # WPM's price is infinite at a utility of 0, so the very bottom of the range is left out.
    whole_fall = price_at(low + (high - low) / 20) - price_at(high)
    is_sudden = (whole_fall < window) & (sudden_rate > 0)
    rate = jnp.where(is_sudden, sudden_rate, jnp.where(is_free, smooth_rate, 0))
    share = lax.stop_gradient(jnp.where(is_sudden, (middle - base) * inverse(gain), policy))
    moves = tangent_only(price_at(base + gain * share))
    moved = _rebalanced(lax.stop_gradient(jnp.where(counts, rate, 0)), moves, 1, spare)
    # At its end, q also turns the jumps into slopes, and no window accounts for that.
    return moved + scaled_tangent(swf.q, jnp.where(aversion == 0, jnp.nan, jnp.zeros_like(swf.q)))


# The margin is the price at which k runs out. A jump is spread across it over a window, which is
# about as wide as one more observation moves the price. With a narrower one a derivative would
# overshoot, by more in every round. A wider one would move those who are not at the margin.

# A share of a purchase that is smaller than this is rounding error.
_TRACE = 1e-4


def _margin(price: Array, window: Array, bought: Array, among: Array) -> Scalar:
    """A price between the last thing that is bought and the first that is left.

    It puts those two in their windows together, for just as long as makes one whole jump.
    """
    last, last_window = _lowest(price, window, among & (bought > _TRACE))
    negated, next_window = _lowest(-price, window, among & (bought < 1 - _TRACE))
    return (last * next_window - negated * last_window) / (next_window + last_window)


def _in_window(offset: Array, window: Array) -> Array:
    """The density of a jump that is spread evenly over a window."""
    return lax.stop_gradient(jnp.where(abs(offset) < window / 2, inverse(window), 0))


def _rebalanced(rate: Array, moves: Array, cost: Array | float, spare: Array | float = 0) -> Array:
    """How shares follow their prices' `moves`, as the margin moves so that they spend `spare`."""
    per_rate = inverse(jnp.sum(rate * cost))
    return rate * (moves - jnp.sum(rate * cost * per_rate * moves) + spare * per_rate)


def _lowest(price: Array, window: Array, among: Array) -> tuple[Scalar, Scalar]:
    lowest = jnp.where(among, price, jnp.inf).min()
    return lowest, jnp.where(among & (price == lowest), window, 0).max()


def _gini_jumps(weights: Vector, ranges: _UtilityRanges) -> Vector:
    """Zero, with the derivative of the jumps of Gini's policy, with no baseline or limits.

    That policy buys lifts from the best price down, until k is spent. A lift raises a group of
    neighbours in the order of means to the least of those means. It jumps where two prices cross.
    """
    order = elementary.argsort(ranges.high)
    _, now, heights, gain, gain_step = jax.tree.map(lambda x: x[order], ranges)
    groups = _groups(weights, gain, gain_step)
    start = jnp.pad(heights, (1, 0))[groups.below]
    rise = heights - start
    price, window, cost = lax.stop_gradient((groups.price, groups.window, rise * groups.cost))
    offset = price - _margin(price, window, (now - start) * inverse(rise), among=cost > 0)
    rate = jnp.where(cost > 0, _in_window(offset, window), 0)
    lifted = rise * _rebalanced(rate, tangent_only(groups.price), cost)
    # Each individual rises with all the groups that they are in.
    moved = jnp.cumsum(lifted.at[groups.end].add(-lifted, mode="drop")) * inverse(heights)
    return jnp.zeros_like(moved).at[order].set(moved, unique_indices=True)


class _Groups(NamedTuple):
    """For each individual, the group that Gini lifts with them, from themselves to before `end`.

    `cost` is that of a unit of utility for them all. `below` is the place, counted from 1, of the
    nearest earlier individual whose group is bought sooner, or 0.
    """

    price: Vector
    window: Vector
    cost: Vector
    end: Array
    below: Array


def _groups(weights: Vector, gain: Vector, gain_step: Vector) -> _Groups:
    """`gain` ascends, but for zeros, which take no part."""
    n, unit_costs = len(gain), inverse(gain)
    terms = jnp.stack([weights, unit_costs, lax.stop_gradient(gain_step * unit_costs**2)])
    suffix_sums = lax.cumsum(jnp.pad(terms, ((0, 0), (0, 1))), axis=1, reverse=True)

    # A suffix is lifted at any price at which it beats all the shorter ones.
    worth, cost, _ = lax.stop_gradient(suffix_sums)
    own, other = jnp.arange(n, dtype=jnp.int32)[:, None], jnp.arange(n + 1, dtype=jnp.int32)[None]
    break_even = (worth[:-1, None] - worth[None]) / (cost[:-1, None] - cost[None])
    price = jnp.where(gain > 0, jnp.where(other > own, break_even, jnp.inf).min(1), -1)
    own_price, other_price = price[:, None], jnp.append(price, jnp.inf)[None]
    end = jnp.where((other > own) & (other_price > own_price), other, n).min(1)
    below = jnp.where((other < own) & (other_price >= own_price), other + 1, 0).max(1)

    worth, cost, cost_step = suffix_sums[:, :-1] - suffix_sums[:, end]
    price = worth * inverse(cost)
    return _Groups(price, price * cost_step * inverse(cost), cost, end, below)
