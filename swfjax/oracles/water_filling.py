"""Water-filling: p = clip((level − start) / width, 0, 1), at the level where Σp = k."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from swfjax import _cpu
from swfjax._base.types import Mask, Scalar, Vector
from swfjax._numerics.summation import exact_suffix_sums
from swfjax.oracles.search.newton import newton_fill


def water_fill(start: Vector, width: Vector, k: Scalar, method: str = "auto") -> Vector:
    """Pour k into vessels that begin to fill at `start` and are full `width` higher.

    A width of 0 fills at once, and equal starts then share equally. A start of +inf never fills.
    """
    return _water_fill(start, width, jnp.asarray(k, start.dtype), method)


@_cpu.replaced_by(newton_fill)
def _fill(start: Vector, width: Vector, k: Scalar) -> Vector:
    """Sort the levels at which a vessel opens or is full. Between them the mass is linear."""
    full = start + width
    rate = jnp.where(full > start, 1 / (full - start), 0)
    is_sudden = (full == start) & (start < jnp.inf)
    events = jnp.stack([start, full]), jnp.stack([-rate, jnp.where(is_sudden, jnp.inf, rate)])
    levels, changes = lax.sort(tuple(map(jnp.ravel, events)), is_stable=False)

    # Summed from the top, the huge rates of narrow vessels come last and cannot drown the others.
    slopes = exact_suffix_sums(jnp.where(jnp.isinf(changes), 0, changes))
    poured = jnp.where(slopes > 0, slopes * jnp.diff(levels, prepend=levels[:1]), 0)
    masses = jnp.cumsum(jnp.where(jnp.isinf(changes), poured + 1, poured))
    piece = jnp.sum(masses < k, dtype=jnp.int32)

    # The sums only find the piece. Its ends are evaluated afresh, each just below and just above
    # its level, and so are levels further off, in case rounding error has missed it.
    offsets = np.array([-len(levels), -32, -1, 0, 1, 32, len(levels)], np.int32).repeat(2)
    level = levels[jnp.clip(piece + offsets, 0, len(levels) - 1)][:, None]
    is_above = np.resize([False, True], level.shape)
    start, full, rate, is_sudden = start[None], full[None], rate[None], is_sudden[None]
    is_full = jnp.where(is_above & is_sudden, level >= full, (level >= full) & (level > start))
    return _mix(jnp.where(is_full, 1, jnp.where(level > start, (level - start) * rate, 0)), k)


def _mix(policies: Array, k: Scalar) -> Vector:
    """Of policies that rise from nothing, the mixture of two neighbours that sums to k."""
    masses = policies.sum(1, keepdims=True)
    under, over, low, high = policies[:-1], policies[1:], masses[:-1], masses[1:]
    mixtures = under + (k - low) / (high - low) * (over - under)
    # Any level is optimal for the mass that it holds, so one this close to k needs no mixing.
    slack = jnp.minimum(4 * jnp.finfo(k.dtype).eps * k, 1e-3)
    reached = jnp.where(high <= k + slack, over, jnp.where(low < k - slack, mixtures, 0))
    return jnp.minimum(reached.max(0), 1)


@functools.partial(jax.custom_jvp, nondiff_argnums=(3,))
def _water_fill(start: Vector, width: Vector, k: Scalar, method: str) -> Vector:
    return _fill(start, width, k, method=method)


@_water_fill.defjvp
def _water_fill_jvp(method: str, primals: Any, tangents: Any) -> tuple[Vector, Vector]:
    """Vessels that are partly full share one level and a fixed sum; the others do not move."""
    (start, width, k), (d_start, d_width, d_k) = primals, tangents
    policy = _water_fill(start, width, k, method)
    partial = (policy > 0) & (policy < 1)
    is_whole = jnp.where(partial, policy, 0).sum() <= 16 * jnp.finfo(k.dtype).eps * k
    moving = partial | (is_whole & _marginal(start, width, policy, partial))

    sloped = moving & (width > jnp.finfo(k.dtype).tiny ** 0.25)
    steep = moving & ~sloped
    rate = jnp.where(sloped & ~steep.any(), 1 / jnp.where(sloped, width, 1), steep.astype(k.dtype))
    share = rate / jnp.where(moving.any(), rate.sum(), 1)
    drift = jnp.where(sloped & ~steep.any() & ~is_whole, d_start + policy * d_width, 0)
    # Measured from the narrowest vessel, a huge rate multiplies an exact zero.
    narrowest = jnp.argmax(rate)
    drift = (drift - drift[narrowest]).at[narrowest].set(0)
    return policy, share * d_k + rate * (jnp.sum(share * drift) - drift)


def _marginal(start: Vector, width: Vector, policy: Vector, partial: Mask) -> Mask:
    """Who absorbs a change in k when every share is 0 or 1 to rounding error.

    It is the next to start. If there is none, or others hold traces, it is the last to fill.
    """
    waiting = jnp.where(policy == 0, start, jnp.inf)
    filled = jnp.where(policy == 1, start + width, -jnp.inf)
    has_next = (waiting.min() < jnp.inf) & ~partial.any()
    return jnp.where(has_next, waiting == waiting.min(), (filled == filled.max()) & (policy == 1))
