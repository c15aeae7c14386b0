"""Gini's aims by bisection, in O(n) memory where the plain form holds a table of 2n² entries.

With the individuals in order of cost, their aims descend like a staircase. Deciding one layer
splits them into those who aim above it and those who aim below, and each group then decides a
layer of its own. All groups do so at once, and after log₂ 2n steps every aim is known.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from swfjax._base import loops
from swfjax._cpu import store
from swfjax._numerics.batches import larger, on_columns, shift, smaller, take
from swfjax._numerics.bitonic_sort import locate, sort_columns
from swfjax.oracles.safe_arithmetic import inverse
from swfjax.oracles.search.corners import corners_around
from swfjax.oracles.search.folds import accumulate, fold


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
    return corners_around(k, best_aims, cost_and_welfare, nothing, everything)


@on_columns
def search_staircase(
    low: Array, high: Array, gain: Array, room: Array, weights: Array, k: Array
) -> tuple[Array, Array]:
    """The aims on either side of k."""
    n, runs = low.shape
    place = lax.broadcasted_iota(jnp.uint32, (n, runs), 0) * runs
    run = lax.broadcasted_iota(jnp.uint32, (n, runs), 1)
    order = lax.sort((-gain, place + run), dimension=0, num_keys=1)[1]
    low, high, gain, room = (store(take(x.ravel(), order)) for x in (low, high, gain, room))
    cost = store(inverse(gain))
    depths = sort_columns(-jnp.concatenate([low, high]))
    top, bottom = store(locate(depths, -high)), store(locate(depths, -low))
    last = (2 * n - 1) * runs + run
    falling = store(weights[::-1]).ravel()

    def best_aims(price: Array) -> Array:
        def decide(aim: Array, half: Array) -> tuple[Array, None]:
            layer = aim + half
            covers = (top < layer) & (layer <= bottom)
            at = store(larger(top, smaller(layer, bottom)))
            counts = jnp.zeros(2 * n * runs, jnp.int32).at[at].add(1, mode="promise_in_bounds")
            above = shift(accumulate(jnp.add, counts.reshape(-1, runs), 1), 1)
            held = store(take(store(above).ravel(), smaller(layer, last)))
            count = accumulate(jnp.add, covers.astype(jnp.int32), 1)
            before = accumulate(larger, jnp.where(aim != shift(aim, 1), shift(count, 1), 0), 1)
            rank = store(jnp.maximum(held + count - before - 1, 0).astype(jnp.uint32) * runs + run)
            margin = store(store(take(falling, rank)) - price[None] * cost)
            gains = jnp.where(covers, margin, 0)
            ahead = _best_run(gains, aim == shift(aim, -1))
            rises = (margin > 0) | (ahead > 0) | (layer > last)
            return accumulate(larger, jnp.where(rises, aim, layer), 1), None

        halves = np.array([runs << b for b in reversed(range((2 * n - 1).bit_length()))], np.uint32)
        aim = loops.scan(decide, run, jnp.asarray(halves))[0]
        return store(-take(depths.ravel(), smaller(aim, last)))

    under, over = aims_around_k(best_aims, low, high, room, weights, k)
    back = jnp.zeros(n * runs, jnp.uint32).at[order].set(place + run, mode="promise_in_bounds")
    return take(under.ravel(), back).reshape(n, runs), take(over.ravel(), back).reshape(n, runs)


def _best_run(gains: Array, goes_on: Array) -> Array:
    best = store(larger(gains, jnp.zeros_like(gains)))
    total = store(jnp.where(goes_on, gains, -jnp.inf))
    step = 1
    while step < len(gains):
        reach = [-step * j for j in range(4) if step * j < len(gains)]
        further = shift(best, reach[-1])
        for by in reach[-2::-1]:
            further = larger(shift(best, by), shift(total, by) + further)
        best, total = store(further), store(sum((shift(total, by) for by in reach[1:]), total))
        step *= 4
    return best
