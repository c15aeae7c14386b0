"""Gini: buy utility in horizontal layers, at the price that spends exactly k.

A layer that lifts m individuals gains its height times the m last weights, and costs its height
times the sum of their 1/gain. At a given price each layer picks its best set by itself. A plan is
the utility that each individual then reaches.
"""

import jax
import jax.numpy as jnp
from jax import lax

from swfjax import _cpu
from swfjax._base.types import Flag, Mask, Scalar, Vector
from swfjax._cpu import kernels
from swfjax.oracles.gini_ranges import aims_around
from swfjax.oracles.limits import Limits
from swfjax.oracles.safe_arithmetic import inverse
from swfjax.oracles.search.corners import mixture
from swfjax.oracles.search.price import search_price
from swfjax.welfare import Gini

# The plain forms hold n × n matrices: at this n, 256 kB each for a run in float32.
LOOP_FREE_UP_TO = 256


def policy(
    swf: Gini,
    base: Vector | None,
    gain: Vector,
    useful: Mask,
    k: Scalar,
    method: str,
    limits: Limits | None,
) -> Vector:
    """The policy for those who are `useful`. The rest have their floor, or 0."""
    weights = lax.stop_gradient(swf.weights)
    method = method if len(gain) <= LOOP_FREE_UP_TO else "search"
    # A plan that costs k to rounding error counts as under it: the next resource sets the price.
    budget = lax.stop_gradient(k + jnp.minimum(8 * jnp.finfo(k.dtype).eps * k, 1e-3))
    useful_gain = jnp.where(useful, gain, 0)
    if base is None and limits is None:
        best, *plans = _policy_and_plans(useful_gain, weights, k, budget, method=method)
        under, over = (_policy_for(plan, useful_gain) for plan in plans)
        return _as_mixture_of(under, over, k, best)

    base = jnp.zeros_like(gain) if base is None else base
    floor, cap = (jnp.zeros_like(gain), jnp.ones_like(gain)) if limits is None else limits
    ranges = Limits(floor, jnp.where(useful, cap, floor))
    low, high = base + gain * ranges.floor, base + gain * ranges.cap
    left = budget - floor.sum()
    aims = aims_around(low, high, useful_gain, ranges.room, weights, left, method=method)
    under, over = (ranges.policy(each) for each in _fractions_for(aims, low, high))
    best = jnp.clip(mixture(under, over, under.sum(), over.sum(), k), *ranges)
    return _as_mixture_of(under, over, k, lax.stop_gradient(best))


@_cpu.replaced_by(search_price, results=3)
def _policy_and_plans(
    means: Vector, weights: Vector, k: Scalar, budget: Scalar
) -> tuple[Vector, Vector, Vector]:
    """The best policy for k, and the plans on either side of `budget` that it mixes.

    Each layer goes to a suffix of the ascending means.
    """
    heights = jnp.sort(means)
    terms = jnp.pad(jnp.stack([weights, inverse(heights)]), ((0, 0), (0, 1)))
    gains, costs = lax.cumsum(terms, axis=1, reverse=True)

    # A suffix is lifted to the mean of its first member at any price at which it beats all
    # shorter suffixes. Splitting equal means never gains anything, so none starts among them.
    is_shorter = jnp.arange(len(gains))[None] > jnp.arange(len(means))[:, None]
    break_even = (gains[:-1, None] - gains[None]) / (costs[:-1, None] - costs[None])
    prices = jnp.where(is_shorter, break_even, jnp.inf).min(1)
    prices = jnp.where(jnp.diff(heights, prepend=0.0) > 0, prices, -jnp.inf)

    plans = lax.cummax(jnp.where(prices[None] >= prices[:, None], heights[None], 0), axis=1)
    spent = jnp.sum(plans * inverse(heights)[None], axis=1)
    # The plan that serves everyone is always the upper of the two.
    price = jnp.where((spent > budget) | (spent == spent.max()), prices, -jnp.inf).max()

    def plan(lifted: Mask) -> Vector:
        return jnp.where(lifted[None] & (heights[None] <= means[:, None]), heights[None], 0).max(1)

    plans_around = plan(prices > price), plan(prices >= price)
    under, over = (_policy_for(each, means) for each in plans_around)
    return mixture(under, over, under.sum(), over.sum(), k), *plans_around


@_cpu.stage
def _policy_for(plan: Vector, means: Vector) -> Vector:
    plan = _as_entries_of(means, plan)
    return jnp.where((plan >= means) & (means > 0), 1, plan * inverse(means))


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
    order = kernels.argsort(means)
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


def adds_welfare(swf: Gini, gain: Vector) -> Mask:
    """Whom it can pay to serve."""
    return gain > 0


def is_nearly_linear(swf: Gini, means: Vector) -> Flag:
    return jnp.array(False)
