"""Gini when each utility has a range of its own, as with a baseline, or with floors and caps.

The order of the means no longer fixes that of the utilities. The ends of the ranges cut 2n layers,
and each layer goes to the cheapest of those whose range covers it. So a plan gives each individual
an aim, which is no higher for a dearer one, and their utility is the nearest to it in their range.
"""

import jax.numpy as jnp
from jaxtyping import Array

from swfjax import _cpu
from swfjax._base.types import Scalar, Vector
from swfjax.oracles.safe_arithmetic import inverse
from swfjax.oracles.search.staircase import aims_around_k, search_staircase


@_cpu.replaced_by(search_staircase, results=2)
def aims_around(
    low: Vector, high: Vector, gain: Vector, room: Vector, weights: Vector, k: Scalar
) -> tuple[Vector, Vector]:
    """The plans on either side of k, from a table of every layer and every individual.

    Raising a utility from `low` to `high` costs `room`, which is 1 / `gain` for each unit.
    """
    order = jnp.argsort(-gain)
    low, high, cost, room = low[order], high[order], inverse(gain[order]), room[order]
    levels = jnp.sort(jnp.concatenate([low, high]))
    bottom, top = levels[:-1, None], levels[1:, None]
    covers = (low[None] <= bottom) & (high[None] > bottom)
    # The rank from the best off that each takes in a layer, if all who are cheaper are in it too.
    held = jnp.sum(low[None] > bottom, axis=1, keepdims=True)
    rank = held + jnp.cumsum(covers, axis=1)
    worth = weights[::-1][jnp.maximum(rank - 1, 0)]

    def best_aims(price: Array) -> Array:
        charge = (price * cost)[None]
        profit = jnp.cumsum(jnp.where(covers, worth - charge, 0), axis=1)
        lifted = jnp.argmax(jnp.pad(profit, ((0, 0), (1, 0))), axis=1, keepdims=True)
        # All aim above a layer who would pay their way in the place of the last whom it lifts.
        marginal = jnp.take_along_axis(worth, jnp.maximum(lifted - 1, 0), axis=1)
        return jnp.where(marginal > charge, top, -jnp.inf).max(0)[:, None]

    under, over = aims_around_k(
        best_aims, low[:, None], high[:, None], room[:, None], weights[:, None], k[None]
    )
    back = jnp.argsort(order)
    return under[back, 0], over[back, 0]
