"""Gini with a baseline, where the order of the means no longer fixes that of the utilities.

Each of the 2n layers goes to those whom it can reach at least cost. That takes O(n²) for each
price, so the price is searched for, whatever the method.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from swfjax._base.types import Count, Flag, Scalar, Vector
from swfjax.oracles.safe_arithmetic import inverse

_MAX_PASSES = 128


class _Plan(NamedTuple):
    choice: Array
    cost: Scalar
    welfare: Scalar


def policies_around(
    k: Scalar, weights: Vector, base: Vector, gain: Vector
) -> tuple[Vector, Vector]:
    """The policies at the two corners on either side of k."""
    order = jnp.argsort(-gain)
    base, gain = base[order], gain[order]
    top = base + gain
    levels = jnp.sort(jnp.concatenate([base, top]))
    floor, ceiling = levels[:-1, None], levels[1:, None]
    reachable = (base[None] <= floor) & (top[None] >= ceiling) & (gain[None] > 0)
    # What each layer adds to each policy. The layers of one individual sum to 1.
    heights = jnp.where(reachable, ceiling - floor, 0)
    shares = heights * inverse(heights.sum(0))[None]

    held = jnp.sum(base[None] >= ceiling, axis=1, keepdims=True) + jnp.cumsum(reachable, axis=1)
    gains = lax.stop_gradient(heights) * weights[::-1][jnp.clip(held - 1, 0, len(base) - 1)]
    costs = lax.stop_gradient(shares)

    def plan(lifted: Array) -> _Plan:
        return _Plan(lifted, jnp.where(lifted, costs, 0).sum(), jnp.where(lifted, gains, 0).sum())

    def respond(price: Scalar) -> _Plan:
        profit = jnp.cumsum(gains - price * costs, axis=1)
        count = jnp.argmax(jnp.pad(profit, ((0, 0), (1, 0))), axis=1, keepdims=True)
        return plan(reachable & (jnp.arange(len(base))[None] < count))

    def policy(lifted: Array) -> Vector:
        is_full = (gain > 0) & (lifted == reachable).all(0) & lifted.any(0)
        return jnp.where(is_full, 1, jnp.where(lifted, shares, 0).sum(0))[jnp.argsort(order)]

    under, over = _search_price(respond, plan(jnp.zeros_like(reachable)), plan(reachable), k)
    return policy(under), policy(over)


def _search_price(
    respond: Callable[[Scalar], _Plan], nothing: _Plan, everything: _Plan, k: Scalar
) -> tuple[Array, Array]:
    """Adjacent corners of the curve of welfare against cost, one on either side of k."""
    State = tuple[_Plan, _Plan, Flag, Count]

    def improve(state: State) -> State:
        under, over, _, passes = state
        found = respond((over.welfare - under.welfare) / (over.cost - under.cost))
        is_new = (under.cost < found.cost) & (found.cost < over.cost)

        def replace(where: Flag, old: _Plan) -> _Plan:
            return jax.tree.map(lambda a, b: jnp.where(is_new & where, a, b), found, old)

        return replace(found.cost <= k, under), replace(found.cost > k, over), is_new, passes + 1

    first = (nothing, everything, jnp.array(True), jnp.int32(0))
    under, over, _, _ = lax.while_loop(lambda s: s[2] & (s[3] < _MAX_PASSES), improve, first)
    return under.choice, over.choice
