"""The part of a derivative that comes from the jumps of Gini's policy.

That policy buys lifts, each of which raises a group of individuals, from the best price down until
k is spent. It jumps where two prices cross at the margin.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from swfjax._base.stand_ins import tangent_only
from swfjax._base.types import Scalar, Vector
from swfjax._cpu import kernels
from swfjax._derivatives.margin import UtilityRanges, in_window, margin, rebalanced
from swfjax.oracles.safe_arithmetic import inverse


class _Lifts(NamedTuple):
    """Each one's welfare a resource, window of prices and cost, and the share that is bought."""

    price: Array
    window: Array
    cost: Array
    bought: Array


def in_one_order(weights: Vector, ranges: UtilityRanges) -> Vector:
    """With no baseline, a lift raises neighbours in the order of means to the least of them."""
    order = kernels.argsort(ranges.high)
    _, now, heights, gain, blur = jax.tree.map(lambda x: x[order], ranges)
    groups = _groups(weights, gain, blur)
    start = jnp.pad(heights, (1, 0))[groups.below]
    rise = heights - start
    bought = (now - start) * inverse(rise)
    moved = _crossings(_Lifts(groups.price, groups.window, rise * groups.cost, bought))
    return _unsorted(order, _to_members(moved * rise, groups.end) * inverse(heights))


def by_layers(weights: Vector, ranges: UtilityRanges) -> Vector:
    """Each layer of utility has its own lifts, among those who can reach it. That takes O(n³)."""
    order = kernels.argsort(ranges.gain)
    low, now, high, gain, blur = jax.tree.map(lambda x: x[order], ranges)
    levels = jnp.sort(jnp.concatenate([low, high]))

    def lifts_between(bottom: Scalar, top: Scalar) -> tuple[_Lifts, Array]:
        reaches = (low <= bottom) & (high >= top) & (top > bottom)
        ahead = jnp.sum(low >= top) + lax.cumsum(reaches.astype(jnp.int32), reverse=True)
        worths = jnp.where(reaches, weights[(len(low) - ahead).clip(0, len(low) - 1)], 0)
        groups = _groups(worths, jnp.where(reaches, gain, 0), blur)
        cost = jnp.where(reaches & (groups.below == 0), (top - bottom) * groups.cost, 0)
        bought = (now - bottom) * inverse(top - bottom)
        return _Lifts(groups.price, groups.window, cost, bought), groups.end

    lifts, ends = jax.vmap(lifts_between)(levels[:-1], levels[1:])
    reaches = (low[None] <= levels[:-1, None]) & (high[None] >= levels[1:, None])
    raised = jax.vmap(_to_members)(_crossings(lifts) * jnp.diff(levels)[:, None], ends)
    return _unsorted(order, jnp.where(reaches, raised, 0).sum(0) * lax.stop_gradient(inverse(gain)))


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


def _groups(weights: Vector, gain: Vector, blur: Vector) -> _Groups:
    """`gain` ascends, but for zeros, which take no part."""
    n, unit_costs = len(gain), inverse(gain)
    terms = jnp.stack([weights, unit_costs, lax.stop_gradient(blur * unit_costs**2)])
    suffix_sums = lax.cumsum(jnp.pad(terms, ((0, 0), (0, 1))), axis=1, reverse=True)

    # A suffix is lifted at any price at which it beats all the shorter ones.
    worth, cost, _ = lax.stop_gradient(suffix_sums)
    own, other = jnp.arange(n, dtype=jnp.int32)[:, None], jnp.arange(n + 1, dtype=jnp.int32)[None]
    break_even = (worth[:-1, None] - worth[None]) / (cost[:-1, None] - cost[None])
    price = jnp.where(gain > 0, jnp.where(other > own, break_even, jnp.inf).min(1), -1)
    own_price, other_price = price[:, None], jnp.append(price, jnp.inf)[None]
    end = jnp.where((other > own) & (other_price > own_price), other, n).min(1)
    below = jnp.where((other < own) & (other_price >= own_price), other + 1, 0).max(1)

    worth, cost, blurred = suffix_sums[:, :-1] - suffix_sums[:, end]
    price = worth * inverse(cost)
    return _Groups(price, price * blurred * inverse(cost), cost, end, below)


def _crossings(lifts: _Lifts) -> Array:
    """Zero, with the derivative of each lift's bought share."""
    price, window, cost, bought = lax.stop_gradient(lifts)
    offset = price - margin(price, window, bought, among=cost > 0)
    rate = jnp.where(cost > 0, in_window(offset, window), 0)
    return rebalanced(rate, tangent_only(lifts.price), cost)


def _to_members(values: Vector, end: Array) -> Vector:
    """For each individual, the sum of the values of the groups that they are in."""
    return jnp.cumsum(values.at[end].add(-values, mode="drop"))


def _unsorted(order: Array, values: Vector) -> Vector:
    return jnp.zeros_like(values).at[order].set(values, unique_indices=True)
