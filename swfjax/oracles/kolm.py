"""Kolm: its optimality conditions, as vessels to fill.

Individual i has the utility v = base + gain·p. All with 0 < p < 1 have the same marginal welfare,
so |q|·v − log(w·gain) is level among them.
"""

import jax.numpy as jnp

from swfjax._base.safe_arithmetic import inverse, positive
from swfjax._base.types import Flag, Mask, Vector
from swfjax._numerics.elementary import finite_log
from swfjax.oracles.problem import Problem
from swfjax.oracles.water_filling import water_fill
from swfjax.welfare import Kolm


def policy(problem: Problem, useful: Mask, method: str) -> Vector:
    """The policy for those who are `useful`. The rest have their floor, or 0."""
    swf, base, gain = problem.swf, problem.baseline, problem.gain
    k, limits = problem.k, problem.limits
    # Dividing the level by max(1, |q|) makes the minimum, q = −inf, an ordinary case.
    mild = swf.q > -1
    on_utility, on_priority = jnp.where(mild, -swf.q, 1), inverse(jnp.where(mild, 1, -swf.q))
    start = -on_priority * (finite_log(swf.weights) + finite_log(gain))
    if base is not None:
        start += on_utility * base
    start, width = jnp.where(useful, start, jnp.inf), on_utility * positive(gain)
    return water_fill(start, width, k, method, limits=limits)


def adds_welfare(swf: Kolm, gain: Vector) -> Mask:
    """Whom it can pay to serve. Under the minimum, a mean of 0 counts as a tiny one."""
    return ((swf.weights > 0) & (gain > 0)) | (swf.q == -jnp.inf)


def is_nearly_linear(swf: Kolm, means: Vector) -> Flag:
    return swf.q * means.max() > -1
