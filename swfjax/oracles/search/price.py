"""Gini's price by a search, in O(n log n) a pass where the plain form is O(n²)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from swfjax._cpu import store
from swfjax._numerics.batches import larger, on_columns, pack, shift, take
from swfjax._numerics.bitonic_sort import locate, sort_columns
from swfjax.oracles.search.folds import accumulate, any_run, fold

_MAX_PASSES = 128


class _Bracket(NamedTuple):
    """Two plans, and their `totals`: the cost and welfare of the one, then of the other."""

    under: Array
    over: Array
    totals: Array
    has_moved: Array
    passes: Array


@on_columns
def search_price(means: Array, weights: Array, k: Array) -> tuple[Array, Array]:
    """Adjacent corners of the curve of welfare against cost, one on either side of k.

    The slope between two corners is a price, and the best plan at that price is a corner between
    them, if there is one.
    """
    heights = sort_columns(means)
    inverse = store(jnp.where(heights > 0, 1 / heights, 0))
    # Splitting equal means never gains anything, so no suffix may start among them.
    gains = store(jnp.where(heights > shift(heights, 1), accumulate(jnp.add, weights, -1), -1))
    costs = accumulate(jnp.add, inverse, -1)

    def cost_and_welfare(plan: Array) -> list[Array]:
        return fold(("sum", plan * inverse), ("sum", plan * weights))

    def improve(known: _Bracket) -> _Bracket:
        low_cost, low_welfare, high_cost, high_welfare = known.totals
        price = store((high_welfare - low_welfare) / (high_cost - low_cost))
        profit = store(larger(gains - price[None] * costs, jnp.zeros_like(gains)))
        # A suffix that beats 0 and all shorter ones is lifted to the mean of its first member.
        is_lifted = profit > shift(accumulate(larger, profit, -1), -1)
        plan = accumulate(larger, jnp.where(is_lifted, heights, 0), 1)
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
        under = jnp.where(is_under[None], plan, known.under)
        over = jnp.where(is_over[None], plan, known.over)
        return _Bracket(under, over, totals, any_run(side != 0), known.passes + 1)

    totals = pack(jnp.zeros_like(k), jnp.zeros_like(k), *cost_and_welfare(heights))
    first = _Bracket(jnp.zeros_like(heights), heights, totals, jnp.array(True), jnp.int32(0))
    last = lax.while_loop(lambda b: b.has_moved & (b.passes < _MAX_PASSES), improve, first)
    index = store(locate(heights, means))
    return take(last.under.ravel(), index), take(last.over.ravel(), index)
