"""Gini's price by a search, in O(n log n) a pass where the plain form is O(n²)."""

import jax.numpy as jnp
from jaxtyping import Array

from swfjax._cpu import store
from swfjax._numerics.batches import larger, on_columns, shift, take_rows
from swfjax._numerics.bitonic_sort import rows_of, sort_columns
from swfjax.oracles.search.corners import corners_around
from swfjax.oracles.search.folds import accumulate, fold


@on_columns
def search_price(means: Array, weights: Array, k: Array) -> tuple[Array, Array]:
    """The plans on either side of k. A plan is the utility that each individual reaches."""
    heights = sort_columns(means)
    inverse = store(jnp.where(heights > 0, 1 / heights, 0))
    # Splitting equal means never gains anything, so no suffix may start among them.
    gains = store(jnp.where(heights > shift(heights, 1), accumulate(jnp.add, weights, -1), -1))
    costs = accumulate(jnp.add, inverse, -1)

    def best_plan(price: Array) -> Array:
        profit = store(larger(gains - price[None] * costs, jnp.zeros_like(gains)))
        # A suffix that beats 0 and all shorter ones is lifted to the mean of its first member.
        is_lifted = profit > shift(accumulate(larger, profit, -1), -1)
        return accumulate(larger, jnp.where(is_lifted, heights, 0), 1)

    def cost_and_welfare(plan: Array) -> list[Array]:
        return fold(("sum", plan * inverse), ("sum", plan * weights))

    under, over = corners_around(k, best_plan, cost_and_welfare, jnp.zeros_like(heights), heights)
    rows = store(rows_of(heights, means))
    return take_rows(under, rows), take_rows(over, rows)
