"""Gini's price by a search, in O(n log n) a pass where the plain form is O(n²)."""

import jax.numpy as jnp
from jaxtyping import Array

from swfjax._cpu import store
from swfjax._numerics.batches import larger, on_columns, shift
from swfjax._numerics.bitonic_sort import rows_of, sort_columns
from swfjax._numerics.folds import accumulate, fold
from swfjax.oracles.search.batch_columns import pick
from swfjax.oracles.search.corners import corners_around, mixture


@on_columns
def search_price(means: Array, weights: Array, k: Array, budget: Array) -> tuple[Array, ...]:
    """The best policy for k, and the plans on either side of `budget` that it mixes."""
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

    def policy_for(plan: Array) -> Array:
        return jnp.where((plan >= heights) & (heights > 0), 1, plan * inverse)

    found = corners_around(budget, best_plan, cost_and_welfare, jnp.zeros_like(heights), heights)
    # Mixed while still in order, so that only the policy need be put back if no plan is asked for.
    costs_around = found.under_cost[None], found.over_cost[None]
    policy = mixture(policy_for(found.under), policy_for(found.over), *costs_around, k[None])
    rows = rows_of(heights, means)
    return tuple(pick(each, rows) for each in (policy, found.under, found.over))
