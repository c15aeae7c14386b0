"""Water-filling: p = clip((level − start) / width, 0, 1), at the level where Σp = k."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from swfjax import _cpu
from swfjax._summation import exact_suffix_sums
from swfjax._types import Mask, Scalar, Vector


def water_fill(start: Vector, width: Vector, k: Scalar, method: str = "auto") -> Vector:
    """Pour k into vessels that begin to fill at `start` and are full `width` higher.

    A width of 0 fills at once, and equal starts then share equally. A start of +inf never fills.
    """
    return _water_fill(start, width, jnp.asarray(k, start.dtype), method)


@_cpu.replaced_by(_cpu.newton_fill)
def _fill(start: Vector, width: Vector, k: Scalar) -> Vector:
    """Sort the levels at which a vessel opens or is full. Between them the mass is linear."""
    full = start + width
    rate = jnp.where(full > start, 1 / (full - start), 0)
    jump = ((start < jnp.inf) & (full == start)).astype(k.dtype)
    events = (start, full), (-rate, rate), (jnp.zeros_like(jump), jump)
    levels, changes, jumps = lax.sort(tuple(map(jnp.concatenate, events)))

    # Summed from the top, the huge rates of narrow vessels come last and cannot drown the others.
    slopes = exact_suffix_sums(changes)[1:]
    poured = jnp.where(slopes > 0, slopes * jnp.diff(levels), 0)
    masses = jnp.cumsum(jnp.pad(poured, (1, 0)) + jumps)
    piece = jnp.sum(masses < k, dtype=jnp.int32)

    # The sums only find the piece. Its ends are evaluated afresh, each just below and just above
    # its level, and so are levels further off, in case rounding error has missed it.
    offsets = jnp.array([-len(levels), -32, -1, 0, 1, 32, len(levels)], jnp.int32).repeat(2)
    level = levels[jnp.clip(piece + offsets, 0, len(levels) - 1)][:, None]
    is_above = (jnp.arange(len(offsets)) % 2 == 1)[:, None]
    start, full, rate, jump = start[None], full[None], rate[None], jump[None]
    shares = jnp.where(level >= full, 1, jnp.minimum((level - start) * rate, 1))
    return _mix(
        jnp.where(level > start, shares, jnp.where(is_above & (level == start), jump, 0)), k
    )


def _mix(policies: Array, k: Scalar) -> Vector:
    """Of policies in rising order, the mixture of two neighbours that sums to k."""
    masses = policies.sum(1)
    # Any level is optimal for the mass that it holds, so one this close to k needs no mixing.
    slack = jnp.minimum(4 * jnp.finfo(k.dtype).eps * k, 1e-3)
    low = jnp.sum(masses <= k + slack, dtype=jnp.int32) - 1
    high = jnp.minimum(low + 1, len(masses) - 1)
    is_short = (masses[low] < k - slack) & (high > low)
    part = jnp.where(is_short, (k - masses[low]) / (masses[high] - masses[low]), 0)
    return jnp.minimum(policies[low] + part * (policies[high] - policies[low]), 1)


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
