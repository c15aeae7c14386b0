"""Gini's aims by bisection, in O(n) memory where the plain form holds a table of 2n² entries.

With the individuals in order of cost, their aims descend like a staircase. Deciding one layer
splits them into those who aim above it and those who aim below, and each group then decides a
layer of its own. All groups do so at once, and after log₂ 2n steps every aim is known.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from swfjax._base import loops
from swfjax._cpu import store
from swfjax._numerics.batches import larger, on_columns, shift, smaller
from swfjax._numerics.bitonic_sort import argsort_columns, sort_columns
from swfjax._numerics.folds import accumulate, fold
from swfjax.oracles.safe_arithmetic import inverse
from swfjax.oracles.search.batch_columns import pick
from swfjax.oracles.search.corners import corners_around
from swfjax.oracles.search.layers import Layers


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
    found = corners_around(k, best_aims, cost_and_welfare, nothing, everything)
    return found.under, found.over


@on_columns
def search_staircase(
    low: Array, high: Array, gain: Array, room: Array, weights: Array, k: Array
) -> tuple[Array, Array]:
    """The aims on either side of k."""
    by_cost = argsort_columns(-gain)
    low, high, gain, room = (pick(each, by_cost) for each in (low, high, gain, room))
    layers, cost = Layers.between(low, high), store(inverse(gain))
    from_the_best_off = store(weights[::-1])

    def best_aims(price: Array) -> Array:
        return _best_aims(layers, from_the_best_off, store(price[None] * cost))

    under, over = aims_around_k(best_aims, low, high, room, weights, k)
    back = argsort_columns(by_cost.astype(gain.dtype))
    return pick(under, back), pick(over, back)


def _best_aims(layers: Layers, weights: Array, charge: Array) -> Array:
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
