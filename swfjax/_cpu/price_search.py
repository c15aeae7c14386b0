"""Gini's price by a search. Every array has the runs on its last axis."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from swfjax._base import loops
from swfjax._base.safe_arithmetic import inverse, mixture
from swfjax._cpu.columns import (
    accumulate,
    fold,
    larger,
    on_columns,
    pack,
    pick,
    shift,
    smaller,
    sums_by_row,
)
from swfjax._cpu.primitives import is_on, store
from swfjax._cpu.sorting import argsort_columns, rows_of, sort_columns

_MAX_PASSES = 128


class _Corners(NamedTuple):
    """The plan that costs at most k, and the next that costs more."""

    under: Array
    over: Array
    under_cost: Array
    over_cost: Array


class _PlansSoFar(NamedTuple):
    """Two plans, and their `totals`: the cost and welfare of the one, then of the other."""

    under: Array
    over: Array
    totals: Array
    has_moved: Array
    passes: Array


def _corners_around(
    k: Array,
    best_plan: Callable[[Array], Array],
    cost_and_welfare: Callable[[Array], list[Array]],
    nothing: Array,
    everything: Array,
) -> _Corners:
    """The plans at adjacent corners of the curve of welfare against cost, either side of k.

    The slope between two corners is a price, and the best plan at that price is a corner between
    them, if there is one. Cost and welfare count from the plan `nothing`.
    """

    def improve(known: _PlansSoFar) -> _PlansSoFar:
        low_cost, low_welfare, high_cost, high_welfare = known.totals
        plan = best_plan(store((high_welfare - low_welfare) / (high_cost - low_cost)))
        cost, welfare = cost_and_welfare(plan)
        is_new = (low_cost < cost) & (cost < high_cost)
        side = store(jnp.where(is_new, jnp.where(cost <= k, -1, 1), 0).astype(jnp.int32))
        is_under, is_over = side < 0, side > 0
        totals = pack(
            jnp.where(is_under, cost, low_cost),
            jnp.where(is_under, welfare, low_welfare),
            jnp.where(is_over, cost, high_cost),
            jnp.where(is_over, welfare, high_welfare),
        )
        under, over = _replaced(is_under, known.under, plan), _replaced(is_over, known.over, plan)
        return _PlansSoFar(under, over, totals, (side != 0).any(), known.passes + 1)

    totals = pack(jnp.zeros_like(k), jnp.zeros_like(k), *cost_and_welfare(everything))
    first = _PlansSoFar(nothing, everything, totals, jnp.array(True), jnp.int32(0))
    last = loops.while_loop(lambda b: b.has_moved & (b.passes < _MAX_PASSES), improve, first)
    return _Corners(last.under, last.over, last.totals[0], last.totals[2])


def _replaced(where: Array, old: Array, new: Array) -> Array:
    """`jnp.where`, which would become a masked store. Some CPUs take ten times as long over one."""
    where = where[None]
    return larger(jnp.where(where, new, -jnp.inf), jnp.where(where, -jnp.inf, old))


@on_columns
def search_price(means: Array, weights: Array, k: Array, budget: Array) -> tuple[Array, ...]:
    """The best policy for k, and the plans around `budget` that it mixes, in O(n log n) a pass."""
    heights = sort_columns(means)
    unit_costs = store(jnp.where(heights > 0, 1 / heights, 0))
    # Splitting equal means never gains anything, so no suffix may start among them.
    gains = store(jnp.where(heights > shift(heights, 1), accumulate(jnp.add, weights, -1), -1))
    costs = accumulate(jnp.add, unit_costs, -1)

    def best_plan(price: Array) -> Array:
        profit = store(larger(gains - price[None] * costs, jnp.zeros_like(gains)))
        # A suffix that beats 0 and all shorter ones is lifted to the mean of its first member.
        is_lifted = profit > shift(accumulate(larger, profit, -1), -1)
        return accumulate(larger, jnp.where(is_lifted, heights, 0), 1)

    def cost_and_welfare(plan: Array) -> list[Array]:
        return fold(("sum", plan * unit_costs), ("sum", plan * weights))

    def policy_for(plan: Array) -> Array:
        return jnp.where((plan >= heights) & (heights > 0), 1, plan * unit_costs)

    found = _corners_around(budget, best_plan, cost_and_welfare, jnp.zeros_like(heights), heights)
    # Mixed while still in order, so that only the policy need be put back if no plan is asked for.
    costs_around = found.under_cost[None], found.over_cost[None]
    policy = mixture(policy_for(found.under), policy_for(found.over), *costs_around, k[None])
    rows = rows_of(heights, means)
    return tuple(pick(each, rows) for each in (policy, found.under, found.over))


# The layers that the ends of n ranges cut, and the rank of each individual in each of them.
# Individuals are in order of cost. One's rank in a layer is the number whose utility reaches
# through it, if it lifts this one and all who are cheaper, as far as their ranges allow.

_TABLE_UP_TO = 127  # each entry is then a byte


class _Layers(NamedTuple):
    """The 2n ends as `levels`, from the highest down. Layer d lies just above level d.

    A range runs from the level `top` down to the level `bottom`. For a small n, `table` holds every
    rank, by individual, layer and run.
    """

    levels: Array
    top: Array
    bottom: Array
    table: Array | None

    @classmethod
    def between(cls, low: Array, high: Array) -> "_Layers":
        n = len(low)
        has_table = n <= _TABLE_UP_TO and is_on("rank_table")
        # The fewer bytes, the faster each step. Counting needs room to add two layers' numbers.
        integer = np.min_scalar_type(2 * n if has_table else 4 * n)
        negated = sort_columns(-jnp.concatenate([low, high]))
        top, bottom = store([rows_of(negated, -end).astype(integer) for end in (high, low)])
        return store(cls(-negated, top, bottom, _all_ranks(top, bottom) if has_table else None))

    def covers(self, layer: Array) -> Array:
        """Whether each one's range takes in the layer that is given for them."""
        return _covers(self.top, self.bottom, layer)

    def ranks(self, layer: Array, bit: Array) -> Array:
        """Each one's rank in the layer that is given for them, at this `bit` of a bisection.

        The layers are odd multiples of 2^bit, and never lower for one who is cheaper.
        """
        if self.table is None:
            return self._counted_ranks(layer, bit)
        layer = store(jnp.minimum(layer, len(self.levels) - 1))[:, None]
        return store(jnp.take_along_axis(self.table, layer, 1, mode="promise_in_bounds"))[:, 0]

    def _counted_ranks(self, layer: Array, bit: Array) -> Array:
        """Those whose range misses their layer rest at an end of it. The others are in order."""
        n, covers = len(layer), self.covers(layer)
        rests_at = jnp.clip(layer, self.top, self.bottom)
        # The layers of this step are numbered 0, 1, 2 and so on, from the highest.
        own, first_below = layer >> (bit + 1), (rests_at + (1 << bit)) >> (bit + 1)
        counts = (~covers & (first_below < n)).astype(layer.dtype)
        resting_above = accumulate(jnp.add, sums_by_row(jnp.minimum(first_below, n - 1), counts), 1)
        return pick(resting_above, own) + accumulate(jnp.add, covers.astype(layer.dtype), 1)


def _covers(top: Array, bottom: Array, layer: Array) -> Array:
    return (top < layer) & (layer <= bottom)


def _all_ranks(top: Array, bottom: Array) -> Array:
    layer = jnp.arange(2 * len(top), dtype=top.dtype)[:, None]

    def lift_next(ranks: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        ranks += _covers(ends[0][None], ends[1][None], layer).astype(ranks.dtype)
        return ranks, ranks

    def count_if_above(count: Array, end: Array) -> tuple[Array, None]:
        return count + (end[None] < layer).astype(count.dtype), None

    wholly_above, _ = loops.scan(count_if_above, jnp.zeros_like(jnp.tile(top, (2, 1))), bottom)
    return loops.scan(lift_next, wholly_above, (top, bottom))[1]


# Gini's aims by bisection, in O(n) memory where the plain form holds a table of 2n² entries.
# With the individuals in order of cost, their aims descend like a staircase. Deciding one layer
# splits them into those who aim above it and those who aim below, and each group then decides a
# layer of its own. All groups do so at once, and after log₂ 2n steps every aim is known.


def aims_around_k(
    best_aims: Callable[[Array], Array],
    low: Array,
    high: Array,
    room: Array,
    weights: Array,
    k: Array,
) -> tuple[Array, Array]:
    """The aims on either side of k, given the `best_aims` at any price."""
    at_rest, per_unit = sort_columns(low), store(room * inverse(high - low))

    def cost_and_welfare(aims: Array) -> list[Array]:
        spent = jnp.where(aims <= low, 0, jnp.where(aims >= high, room, (aims - low) * per_unit))
        utilities = sort_columns(larger(low, smaller(aims, high)))
        return fold(("sum", spent), ("sum", weights * (utilities - at_rest)))

    nothing, everything = jnp.full_like(low, -jnp.inf), jnp.full_like(low, jnp.inf)
    found = _corners_around(k, best_aims, cost_and_welfare, nothing, everything)
    return found.under, found.over


@on_columns
def search_staircase(
    low: Array, high: Array, gain: Array, room: Array, weights: Array, k: Array
) -> tuple[Array, Array]:
    """The aims on either side of k."""
    by_cost = argsort_columns(-gain)
    low, high, gain, room = (pick(each, by_cost) for each in (low, high, gain, room))
    layers, cost = _Layers.between(low, high), store(inverse(gain))
    from_the_best_off = store(weights[::-1])

    def best_aims(price: Array) -> Array:
        return _best_aims(layers, from_the_best_off, store(price[None] * cost))

    under, over = aims_around_k(best_aims, low, high, room, weights, k)
    back = argsort_columns(by_cost.astype(gain.dtype))
    return pick(under, back), pick(over, back)


def _best_aims(layers: _Layers, weights: Array, charge: Array) -> Array:
    """The best aims if a unit of each one's utility costs `charge`, and earns its rank's weight."""
    lowest = len(layers.levels) - 1

    def decide_bit(highest: Array, bit: Array) -> tuple[Array, None]:
        """The number of each one's level is `highest`, but for this bit and the lower ones."""
        layer = highest + (1 << bit)
        covers = layers.covers(layer)
        worth = pick(weights, jnp.maximum(layers.ranks(layer, bit), 1) - 1)
        profit = accumulate(jnp.add, jnp.where(covers, worth - charge, 0), 1)
        best_ahead = _peak_ahead(jnp.where(covers, profit, -jnp.inf), groups=highest)
        # One pays their own way, or leads to dearer ones who more than make up for it.
        rises = (worth > charge) | (best_ahead > shift(profit, 1)) | (layer > lowest)
        # Nobody aims above one who is cheaper.
        return accumulate(larger, jnp.where(rises, highest, layer), 1), None

    bits = np.arange(lowest.bit_length(), dtype=layers.top.dtype)[::-1]
    numbers, _ = loops.scan(decide_bit, jnp.zeros_like(layers.top), jnp.asarray(bits))
    return pick(layers.levels, numbers)


def _peak_ahead(values: Array, groups: Array) -> Array:
    """The largest value from each row to the last of its group. A pass reaches 4 times as far."""
    values, groups = store((values, groups + 1))  # a shift brings in zeros, which are in no group
    step = 1
    while step < len(values):
        peak = values
        for by in range(step, min(4 * step, len(values)), step):
            peak = jnp.where(shift(groups, -by) == groups, larger(peak, shift(values, -by)), peak)
        values, step = store(peak), 4 * step
    return values
