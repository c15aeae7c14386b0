"""The search for a price that Gini's oracles share. Every array has the runs on its last axis."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from swfjax._base import loops
from swfjax._cpu import store
from swfjax._numerics.batches import larger, pack

_MAX_PASSES = 128


class Corners(NamedTuple):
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


def corners_around(
    k: Array,
    best_plan: Callable[[Array], Array],
    cost_and_welfare: Callable[[Array], list[Array]],
    nothing: Array,
    everything: Array,
) -> Corners:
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
    return Corners(last.under, last.over, last.totals[0], last.totals[2])


def _replaced(where: Array, old: Array, new: Array) -> Array:
    """`jnp.where`, which would become a masked store. Some CPUs take ten times as long over one."""
    where = where[None]
    return larger(jnp.where(where, new, -jnp.inf), jnp.where(where, -jnp.inf, old))


def mixture(under: Array, over: Array, least: Array, most: Array, k: Array) -> Array:
    """The policy that spends k, between two that spend `least` and `most`.

    If both are optimal at one price, it is optimal for what it spends.
    """
    part = jnp.where(k > least, (k - least) / (most - least), 0)
    return jnp.minimum(jnp.where(k >= most, over, under + part * (over - under)), 1)
