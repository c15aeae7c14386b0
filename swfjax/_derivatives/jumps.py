"""The best policy for a learner's means, with a derivative that allows for its jumps.

A policy jumps under Gini welfare and under a weighted mean. With resources to spare it jumps in any
family, where someone's gain over their baseline crosses 0. Its own derivative misses those jumps,
and is useless close to them, where one observation crosses a whole steep slope.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from swfjax import _cpu
from swfjax._base.derivative_rules import scaled_tangent, tangent_only
from swfjax._base.safe_arithmetic import inverse
from swfjax._base.types import Mask, Scalar, Vector
from swfjax._numerics import elementary
from swfjax._numerics.elementary import finite_log
from swfjax.oracles.gini import weights_by_rank
from swfjax.oracles.optimum import Oracle
from swfjax.oracles.problem import Problem, expected_utilities
from swfjax.welfare import WPM, Gini, family_of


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
    is_gini, gain = family_of(problem.swf) == Gini.exact_family, problem.gain
    # Gini's own derivative is right between its jumps. The others' is replaced.
    policy = oracle.policy(problem if is_gini else lax.stop_gradient(problem))

    floor, cap = problem.shares
    base = 0 if problem.baseline is None else problem.baseline
    low, now, high = (lax.stop_gradient(base + gain * share) for share in (floor, policy, cap))
    ranges = _UtilityRanges(low, now, jnp.maximum(high, low), gain, gain_step)
    if not is_gini:
        moved = _at_one_price(problem, policy, ranges)
    elif problem.baseline is None and problem.limits is None:
        moved = _gini_jumps(weights_by_rank(problem), ranges)
    else:
        moved = _gini_jumps_by_layers(weights_by_rank(problem), ranges)
    if problem.has_baseline:
        # Whoever begins to gain takes what the others leave, up to their own cap.
        wanted = jnp.where(gain > 0, cap, floor)
        jump = jnp.clip(problem.k - (wanted.sum() - wanted) - floor, 0, cap - floor)
        moved += scaled_tangent(gain, _in_window(gain, gain_step) * jump)
    return policy + moved


def _at_one_price(problem: Problem, policy: Vector, ranges: _UtilityRanges) -> Vector:
    """Zero, with the derivative of the policy of WPM or Kolm, whose free shares have one price.

    The log of someone's price is ln(w·gain) − aversion·u(v), with u = ln for WPM and the identity
    for Kolm. If their whole range moves it less than their window, they jump at its middle.
    """
    swf, (floor, cap), (low, now, high, gain, gain_step) = problem.swf, problem.shares, ranges
    is_power = family_of(swf) == WPM.exact_family
    aversion = 1 - swf.q if is_power else -swf.q
    # Dividing by max(1, aversion) makes the minimum an ordinary case.
    on_utility = jnp.where(aversion < 1, aversion, 1)
    on_priority = inverse(jnp.where(aversion < 1, 1, aversion))
    moving = on_priority * (finite_log(swf.weights) + finite_log(gain)), on_utility
    held, on_priority, gain = lax.stop_gradient((moving, on_priority, gain))

    def price_at(utilities: Vector, terms: tuple[Vector, Scalar] = held) -> Vector:
        priority, on_utility = terms
        return priority - on_utility * (finite_log(utilities) if is_power else utilities)

    per_gain, middle = _cpu.stage(inverse)(gain), (low + high) / 2
    window, room = on_priority * gain_step * per_gain, (high - low) * per_gain
    counts = (room > 0) & ((swf.weights > 0) | (on_priority == 0))
    margin = _margin(price_at(now), window, now - low, high - low, counts)

    # Windows are even in the price itself, whose log is far from even as a gain nears 0.
    offset = -on_priority * jnp.expm1((margin - price_at(middle)) * inverse(on_priority))
    sudden_rate = room * _in_window(offset, window)
    fall = on_utility * gain * (inverse(now) if is_power else 1)  # of the price, as a share grows
    smooth_rate = inverse(jnp.maximum(fall, window * inverse(room)))
    # WPM's price is infinite at a utility of 0, so the very bottom of the range is left out.
    whole_fall = price_at(low + (high - low) / 20) - price_at(high)
    is_sudden, is_free = (
        (whole_fall < window) & (sudden_rate > 0),
        (floor < policy) & (policy < cap),
    )
    rate = jnp.where(is_sudden, sudden_rate, jnp.where(is_free, smooth_rate, 0))

    share = jnp.where(is_sudden, (floor + cap) / 2, policy)
    moves = price_at(expected_utilities(share, problem.means, problem.baseline), moving)
    moved = _rebalanced(jnp.where(counts, rate, 0), moves, cost=1)
    # At its end, q also turns the jumps into slopes, and no window accounts for that.
    return moved + scaled_tangent(swf.q, jnp.where(aversion == 0, jnp.nan, jnp.zeros_like(swf.q)))


# The margin is the price at which k runs out. A jump is spread across it over a window, which is
# about as wide as one more observation moves the price. With a narrower one a derivative would
# overshoot, by more in every round. A wider one would move those who are not at the margin.

# A share of a purchase that is smaller than this is rounding error.
_TRACE = 1e-4


def _margin(price: Vector, window: Vector, bought: Vector, size: Vector, among: Mask) -> Scalar:
    """A price between the last thing that is bought and the first that is left.

    It puts those two in their windows together, for just as long as makes one whole jump.
    """
    of_bought = jnp.where(among & (bought > _TRACE * size), price, jnp.inf)
    of_left = jnp.where(among & (bought < (1 - _TRACE) * size), price, -jnp.inf)
    negated_last, first = elementary.reductions(("max", -of_bought), ("max", of_left))
    last_window, first_window = elementary.reductions(
        ("max", jnp.where(of_bought == -negated_last, window, 0)),
        ("max", jnp.where(of_left == first, window, 0)),
    )
    return (first * last_window - negated_last * first_window) / (first_window + last_window)


def _in_window(offset: Vector, window: Vector) -> Vector:
    """The density of a jump that is spread evenly over a window."""
    return lax.stop_gradient(jnp.where(abs(offset) < window / 2, inverse(window), 0))


def _rebalanced(rate: Vector, prices: Vector, cost: Vector | float) -> Vector:
    """Zero, with how shares follow their prices, as the margin moves to keep their cost at k."""
    rate, moves = _cpu.stage(lax.stop_gradient)(rate), tangent_only(prices)
    per_rate = inverse(jnp.sum(rate * cost))
    return rate * (moves - jnp.sum(rate * cost * per_rate * moves))


# Gini's policy buys lifts, each of which raises a group of individuals, from the best price down
# until k is spent. It jumps where two prices cross at the margin.


def _gini_jumps(weights: Vector, ranges: _UtilityRanges) -> Vector:
    """With no baseline or limits, a lift raises neighbours in the order of means to the least."""
    order = elementary.argsort(ranges.high)
    _, now, heights, gain, gain_step = jax.tree.map(lambda x: x[order], ranges)
    groups = _groups(weights, gain, gain_step)
    start = jnp.pad(heights, (1, 0))[groups.below]
    moved = _lifted(groups, now - start, heights - start) * inverse(heights)
    return jnp.zeros_like(moved).at[order].set(moved, unique_indices=True)


def _gini_jumps_by_layers(weights: Vector, ranges: _UtilityRanges) -> Vector:
    """Each layer of utility has its own lifts, among those who can reach it. That takes O(n³)."""
    n, order = len(weights), elementary.argsort(ranges.gain)
    low, now, high, gain, gain_step = jax.tree.map(lambda x: x[order], ranges)
    levels = jnp.sort(jnp.concatenate([low, high]))
    bottom, top = levels[:-1, None], levels[1:, None]
    reaches = (low[None] <= bottom) & (high[None] >= top) & (top > bottom)
    above = jnp.sum(low[None] >= top, axis=1, keepdims=True, dtype=jnp.int32)
    ahead = above + lax.cumsum(reaches.astype(jnp.int32), axis=1, reverse=True)
    worths = jnp.where(reaches, weights[(n - ahead).clip(0, n - 1)], 0)
    groups = jax.vmap(_groups, (0, 0, None))(worths, jnp.where(reaches, gain[None], 0), gain_step)
    rise = jnp.where(reaches & (groups.below == 0), top - bottom, 0)
    # The layers are laid end to end, as they all have one margin.
    groups = groups._replace(end=groups.end + n * jnp.arange(2 * n - 1, dtype=jnp.int32)[:, None])
    lifted = _lifted(*jax.tree.map(jnp.ravel, (groups, now[None] - bottom, rise))).reshape(-1, n)
    moved = jnp.where(reaches, lifted, 0).sum(0) * lax.stop_gradient(inverse(gain))
    return jnp.zeros_like(moved).at[order].set(moved, unique_indices=True)


def _lifted(groups: "_Groups", bought: Vector, rise: Vector) -> Vector:
    """Zero, with the derivative of each utility, if so much of each group's `rise` is `bought`."""
    price, window, cost = lax.stop_gradient((groups.price, groups.window, rise * groups.cost))
    offset = price - _margin(price, window, bought, rise, among=cost > 0)
    rate = jnp.where(cost > 0, _in_window(offset, window), 0)
    lifted = rise * _rebalanced(rate, groups.price, cost)
    # Each individual rises with all the groups that they are in.
    return jnp.cumsum(lifted.at[groups.end].add(-lifted, mode="drop"))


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
