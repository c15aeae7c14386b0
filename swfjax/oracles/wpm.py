"""WPM: its optimality conditions, as vessels to fill.

Individual i has the utility v = base + gain·p. All with 0 < p < 1 have the same marginal welfare,
so v / (w·gain)^(1/(1−q)) is level among them. At q = 1 they queue by w·gain.
"""

import math

import jax.numpy as jnp
from jax import lax

from swfjax import _cpu
from swfjax._base.safe_arithmetic import inverse
from swfjax._base.types import Flag, Mask, Scalar, Vector
from swfjax._numerics.elementary import finite_log
from swfjax.oracles.problem import Problem
from swfjax.oracles.water_filling import fill_in_proportion, water_fill, with_slopes
from swfjax.welfare import WPM


def policy(problem: Problem, useful: Mask, method: str) -> Vector:
    """The policy for those who are `useful`. The rest have their floor, or 0."""
    swf, base, gain = problem.swf, problem.baseline, problem.gain
    k, limits = problem.k, problem.limits
    linear = swf.q == 1
    top = gain if base is None else jnp.where(useful, base + gain, 1)
    log_priority = finite_log(swf.weights) + finite_log(gain)
    log_full = finite_log(top) - inverse(1 - swf.q) * log_priority

    # With no baseline or limits, shares are in proportion to rates until they are full. Then q = 1
    # is just so steep a case that each in the queue is full before the next has anything.
    floats, is_proportional = jnp.finfo(k.dtype), base is None and limits is None
    queue = jnp.where(linear & is_proportional, -log_priority * floats.eps**-2, log_full)
    queue = jnp.where(useful, queue, jnp.inf)

    # The levels at which vessels are full overflow as q nears 1. Only those near the k-th matter,
    # so measure from there.
    if limits is None:
        pivot = _kth_smallest(k, queue, method=method)
    else:
        # With nothing left to pour, what matters is the first vessel that has room.
        left = jnp.maximum(k - limits.floor.sum(), floats.tiny)
        pivot = _kth_smallest(left, queue, jnp.where(useful, limits.room, 0), method=method)
    pivot, reach = jnp.where(jnp.isfinite(pivot), pivot, 0), math.log(floats.max) / 2
    full = jnp.exp(jnp.clip(log_full - pivot, -reach, reach))
    if base is None:
        start, width = jnp.zeros_like(full), full
    else:
        start, width = full * (base / top), full * (gain / top)
    start, width = jnp.where(linear, -log_priority, start), jnp.where(linear, 0, width)
    start = jnp.where(useful, start, jnp.inf)
    if not is_proportional:
        return water_fill(start, width, k, method, limits=limits)

    rates = jnp.exp(jnp.clip(pivot - queue, -reach, reach))
    rates = jnp.where(queue - pivot < jnp.where(linear, reach, jnp.inf), rates, 0)
    return with_slopes(fill_in_proportion(rates, k, method), start, width, k, None)


@_cpu.replaced_by(_cpu.bisect_pivot)
def _kth_smallest(k: Scalar, values: Vector, sizes: Vector | None = None) -> Scalar:
    """The value at which the count, from the smallest up, reaches k. Each counts as its size."""
    if sizes is None:
        return jnp.sort(values)[jnp.maximum(jnp.ceil(k).astype(jnp.int32) - 1, 0)]
    values, sizes = lax.sort((values, sizes), is_stable=False)
    counts = jnp.cumsum(sizes)
    return jnp.where((counts >= jnp.minimum(k, counts[-1])) & (sizes > 0), values, jnp.inf).min()


def adds_welfare(swf: WPM, gain: Vector) -> Mask:
    """Whom it can pay to serve. A mean of 0 that makes all policies worthless counts as tiny."""
    return ((swf.weights > 0) | (swf.q == -jnp.inf)) & ((gain > 0) | (swf.q <= 0))


def is_nearly_linear(swf: WPM, means: Vector) -> Flag:
    return swf.q > -1
