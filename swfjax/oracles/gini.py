"""Gini: buy utility in horizontal layers, at the price that spends exactly k.

A layer that lifts m individuals gains its height times the m last weights, and costs its height
times the sum of their 1/gain. At a given price each layer picks its best set by itself. A plan is
the utility that each individual then reaches.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from swfjax import _cpu
from swfjax._base.safe_arithmetic import inverse, mixture
from swfjax._base.types import Flag, Mask, Scalar, Vector
from swfjax._numerics import elementary
from swfjax.oracles.problem import Limits, Problem
from swfjax.welfare import Gini

# The plain forms hold n × n matrices: at this n, 256 kB each for a run in float32.
LOOP_FREE_UP_TO = 256


def policy(problem: Problem, useful: Mask, method: str) -> Vector:
    """The policy for those who are `useful`. The rest have their floor, or 0."""
    gain, k = problem.gain, problem.k
    weights = lax.stop_gradient(weights_by_rank(problem))
    method = method if len(gain) <= LOOP_FREE_UP_TO else "search"
    # A plan that costs k to rounding error counts as under it: the next resource sets the price.
    budget = lax.stop_gradient(k + jnp.minimum(8 * jnp.finfo(k.dtype).eps * k, 1e-3))
    useful_gain = jnp.where(useful, gain, 0)
    if not problem.has_baseline and problem.limits is None:
        best, *plans = _policy_and_plans(useful_gain, weights, k, budget, method=method)
        under, over = (_policy_for(plan, useful_gain) for plan in plans)
        return _as_mixture_of(under, over, k, best)

    floor, cap = problem.shares
    ranges = Limits(floor, jnp.where(useful, cap, floor))
    low, high = _ends_of(ranges, problem)
    left = budget - floor.sum()
    aims = _aims_around(low, high, useful_gain, ranges.room, weights, left, method=method)
    if problem.limits is not None:
        ranges = _pinned_to_one_limit(ranges, *lax.stop_gradient((problem, aims)))
    return _policy_for_aims(ranges, problem, aims)


def weights_by_rank(problem: Problem) -> Vector:
    """An oracle sees the absent at a utility of 0, so the ranks of no weight are the lowest."""
    weights = problem.swf.weights
    if problem.present is None:
        return weights
    return jnp.roll(weights, jnp.sum(~problem.present, dtype=jnp.int32))


def adds_welfare(swf: Gini, gain: Vector) -> Mask:
    """Whom it can pay to serve."""
    return gain > 0


def is_nearly_linear(swf: Gini, means: Vector) -> Flag:
    return jnp.array(False)


@_cpu.replaced_by(_cpu.search_price, results=3)
def _policy_and_plans(
    means: Vector, weights: Vector, k: Scalar, budget: Scalar
) -> tuple[Vector, Vector, Vector]:
    """The best policy for k, and the plans on either side of `budget` that it mixes.

    Each layer goes to a suffix of the ascending means.
    """
    heights = jnp.sort(means)
    gains, costs = (
        lax.cumsum(jnp.pad(terms, (0, 1)), reverse=True) for terms in (weights, inverse(heights))
    )

    # A suffix is lifted to the mean of its first member at any price at which it beats all
    # shorter suffixes. Splitting equal means never gains anything, so none starts among them.
    is_shorter = jnp.arange(len(gains))[None] > jnp.arange(len(means))[:, None]
    break_even = (gains[:-1, None] - gains[None]) / (costs[:-1, None] - costs[None])
    is_first = jnp.diff(heights, prepend=0.0) > 0
    prices = jnp.where(is_first[:, None], jnp.where(is_shorter, break_even, jnp.inf), -jnp.inf).min(
        1
    )

    plans = lax.cummax(jnp.where(prices[None] >= prices[:, None], heights[None], 0), axis=1)
    spent = jnp.sum(plans * inverse(heights)[None], axis=1)
    # The plan that serves everyone is always the upper of the two.
    price = jnp.where((spent > budget) | (spent == spent.max()), prices, -jnp.inf).max()

    takes_ties = np.array([False, True])[:, None, None]  # the lower plan, and the upper
    lifted = jnp.where(takes_ties, (prices >= price)[None, None], (prices > price)[None, None])
    is_within_reach = (heights[None] <= means[:, None])[None]
    plans_around = jnp.where(lifted & is_within_reach, heights[None, None], 0).max(2)
    under, over = (_policy_for(each, means) for each in plans_around)
    return mixture(under, over, under.sum(), over.sum(), k), plans_around[0], plans_around[1]


@_cpu.replaced_by(_cpu.search_staircase, results=2)
def _aims_around(
    low: Vector, high: Vector, gain: Vector, room: Vector, weights: Vector, k: Scalar
) -> tuple[Vector, Vector]:
    """The plans on either side of k, from a table of every layer and every individual.

    With a baseline, or floors and caps, each utility has a range of its own, and the order of the
    means no longer fixes that of the utilities. The ends of the ranges cut 2n layers, and each goes
    to the cheapest of those whose range covers it. So a plan gives each individual an aim, which is
    no higher for a dearer one, and their utility is the nearest to it in their range.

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

    under, over = _cpu.aims_around_k(
        best_aims, low[:, None], high[:, None], room[:, None], weights[:, None], k[None]
    )
    back = jnp.argsort(order)
    return under[back, 0], over[back, 0]


@_cpu.stage
def _policy_for(plan: Vector, means: Vector) -> Vector:
    plan = _as_entries_of(means, plan)
    return jnp.where((plan >= means) & (means > 0), 1, plan * inverse(means))


def _ends_of(ranges: Limits, problem: Problem) -> tuple[Vector, Vector]:
    """The least and the most utility that each can have."""
    base = jnp.zeros_like(problem.gain) if problem.baseline is None else problem.baseline
    return base + problem.gain * ranges.floor, base + problem.gain * ranges.cap


def _policy_for_aims(ranges: Limits, problem: Problem, aims: tuple[Vector, Vector]) -> Vector:
    """The mixture of two plans that spends k."""
    under, over = map(ranges.policy, _fractions_for(aims, *_ends_of(ranges, problem)))
    best = jnp.clip(mixture(under, over, under.sum(), over.sum(), problem.k), *ranges)
    return _as_mixture_of(under, over, problem.k, lax.stop_gradient(best))


@jax.custom_jvp
def _pinned_to_one_limit(ranges: Limits, problem: Problem, aims: tuple[Vector, Vector]) -> Limits:
    """`ranges`. Where a floor equals its cap, both have the derivative of the one that binds.

    The aims cannot tell which that is, as the layer between the two has no height. It is the cap
    if raising both would raise welfare.
    """
    return ranges


@_pinned_to_one_limit.defjvp
def _pinned_to_one_limit_jvp(primals: tuple, tangents: tuple) -> tuple[Limits, Limits]:
    (ranges, problem, aims), moves = primals, tangents[0]

    def welfare(ranges: Limits) -> Scalar:
        shares = _policy_for_aims(ranges, problem, aims)
        return problem.welfare(just_above_zero(shares, problem.shares.cap))

    rates = jax.grad(welfare)(ranges)
    binding = jnp.where(rates.floor + rates.cap > 0, moves.cap, moves.floor)
    return ranges, Limits(*(jnp.where(ranges.room == 0, binding, each) for each in moves))


def just_above_zero(shares: Array, caps: Array | int) -> Array:
    """Welfare has no gradient where some are tied at 0, so look from just above, if caps allow."""
    return shares + jnp.where((shares == 0) & (caps > 0), jnp.finfo(shares.dtype).eps ** 2, 0)


def _fractions_for(aims: tuple[Vector, Vector], low: Vector, high: Vector) -> tuple[Vector, Vector]:
    """How far up their ranges two plans take each individual.

    An aim is the end of someone's range, and moves with it. Those who are at the same end of their
    own range in both plans stay there.
    """
    under, over = aims
    is_held = (jnp.maximum(under, over) <= low) | (jnp.minimum(under, over) >= high)

    def fractions(aim: Vector) -> Vector:
        utility = _as_entries_of(jnp.concatenate([low, high]), jnp.clip(aim, low, high))
        between = jnp.where(is_held, 0, (utility - low) * inverse(high - low))
        # The value is exactly 0 or 1 at the ends, and the derivative is that of `between`.
        exact = jnp.where(aim <= low, 0, jnp.where(aim >= high, 1, jnp.minimum(between, 1)))
        return lax.stop_gradient(exact) + (between - lax.stop_gradient(between))

    return fractions(under), fractions(over)


@jax.custom_jvp
def _as_entries_of(means: Vector, copies: Vector) -> Vector:
    """`copies`, each 0 or one of the means, with the derivatives of those means."""
    return copies


@_as_entries_of.defjvp
def _as_entries_of_jvp(primals: tuple[Vector, Vector], tangents: tuple[Vector, Vector]) -> tuple:
    means, copies = primals
    order = elementary.argsort(means)
    moved = tangents[0][order[jnp.searchsorted(means[order], copies, method="scan_unrolled")]]
    return _as_entries_of(means, copies), jnp.where(copies > 0, moved, 0)


@jax.custom_jvp
def _as_mixture_of(under: Vector, over: Vector, k: Scalar, best: Vector) -> Vector:
    """`best`, with the derivatives of the point that spends k on the line through two policies.

    The line goes on beyond them, so the derivatives stay one-sided where `best` is one of the two.
    """
    return best


@_as_mixture_of.defjvp
def _as_mixture_of_jvp(primals: tuple, tangents: tuple) -> tuple[Vector, Vector]:
    def on_the_line(under: Vector, over: Vector, k: Scalar) -> Vector:
        return under + (k - under.sum()) * inverse(jnp.sum(over - under)) * (over - under)

    return _as_mixture_of(*primals), jax.jvp(on_the_line, primals[:3], tangents[:3])[1]
