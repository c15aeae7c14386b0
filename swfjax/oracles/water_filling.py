"""Water-filling: p = clip((level − start) / width, floor, cap), at the level where Σp = k."""

from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from swfjax import _cpu
from swfjax._base.safe_arithmetic import clip_rounding_error, sized
from swfjax._base.types import Mask, Scalar, Vector
from swfjax.oracles.problem import Limits

# Where many levels nearly coincide, rounding error in the cumulative masses can point a few pieces
# away from the right one. A probe this many pieces to each side still brackets it closely.
_FAR_PROBE = 32
_BLOCK = 16

_Pair: TypeAlias = tuple[Array, Array]  # numbers, each held as a float and its rounding error


def water_fill(
    start: Vector, width: Vector, k: Scalar, method: str = "auto", *, limits: Limits | None = None
) -> Vector:
    """Pour k into vessels that begin to fill at `start`, and hold 1 at `start + width`.

    A width of 0 fills at once, and equal starts then share equally. A start of +inf never fills.
    With `limits`, each vessel holds its floor whatever the level, and stops at its cap.
    """
    k = jnp.asarray(k, start.dtype)
    if limits is None:
        return _fractions(start, width, k, None, method)
    # The part of each vessel between its floor and its cap is a smaller vessel.
    start, width = start + limits.floor * width, limits.room * width
    left = clip_rounding_error(k - limits.floor.sum(), 0, jnp.inf)
    return limits.policy(_fractions(start, width, left, limits.room, method))


def fill_in_proportion(rates: Vector, k: Scalar, method: str) -> Vector:
    """`water_fill` where all start at 0, and widths are 1 / rates. It has no derivative."""
    shares = _level_from_zero(k, rates, method=method) * lax.stop_gradient(rates)
    return jnp.where(shares > 1 - 4 * jnp.finfo(k.dtype).eps, 1, shares)


@_cpu.replaced_by(_cpu.scale_and_cap)
def _level_from_zero(k: Scalar, rates: Vector) -> Scalar:
    """If the j fastest are full, the others share k − j. The highest such level is right."""
    totals, full = jnp.cumsum(jnp.sort(rates)), jnp.arange(len(rates), dtype=k.dtype)[::-1]
    level = jnp.where(totals > 0, (k - full) / totals, 0).max()
    return jnp.where(k >= jnp.sum(rates > 0, dtype=k.dtype), jnp.finfo(k.dtype).max, level)


def _fractions(
    start: Vector, width: Vector, k: Scalar, sizes: Vector | None, method: str
) -> Vector:
    """How full each vessel is, from 0 to 1. When full it holds its size, or 1 if None."""
    vessels = (start, width, k) if sizes is None else (start, width, k, sizes)
    return with_slopes(_fill(*vessels, method=method), start, width, k, sizes)


@_cpu.replaced_by(_cpu.newton_fill)
def _fill(start: Vector, width: Vector, k: Scalar, sizes: Vector | None = None) -> Vector:
    """Sort the levels at which a vessel opens or is full. Between them the mass is linear."""
    full = start + width
    rate = jnp.where(full > start, 1 / (full - start), 0)
    is_sudden = (full == start) & (start < jnp.inf)
    levels, masses = _masses_at_levels(start, full, rate, is_sudden, sizes)
    piece = jnp.sum(masses < k, dtype=jnp.int32)

    # The sums only find the piece, from level `piece − 1` to level `piece`. Its ends are evaluated
    # afresh, and so are their neighbours, two far probes, and the lowest and the highest level.
    # So two of them always lie on either side of k, whatever the rounding error.
    everything = len(levels)
    probes = np.array([-everything, -_FAR_PROBE, -1, 0, 1, _FAR_PROBE, everything], np.int32)
    # A sudden vessel is empty just below its level and full just above, so each is tried twice.
    level = levels[jnp.clip(piece + probes.repeat(2), 0, len(levels) - 1)][:, None]
    is_above = np.resize([False, True], level.shape)
    start, full, rate, is_sudden = start[None], full[None], rate[None], is_sudden[None]
    is_full = jnp.where(is_above & is_sudden, level >= full, (level >= full) & (level > start))
    fractions = jnp.where(is_full, 1, jnp.where(level > start, (level - start) * rate, 0))
    return _mix(fractions, k, sizes)


def _masses_at_levels(
    start: Vector, full: Vector, rate: Vector, is_sudden: Mask, sizes: Vector | None
) -> tuple[Array, Array]:
    """The 2n levels in ascending order, and the mass that the vessels hold at each."""
    # Going down, the slope of the mass gains a vessel's rate where it is full, and loses it where
    # it opens. An infinite change marks a sudden vessel.
    rate = sized(rate, sizes)
    events = [jnp.stack([start, full]), jnp.stack([-rate, jnp.where(is_sudden, jnp.inf, rate)])]
    if sizes is not None:
        events.append(jnp.stack([sizes, sizes]))
    levels, changes, *sorted_sizes = lax.sort(tuple(map(jnp.ravel, events)), is_stable=False)
    jumps = 1 if sizes is None else sorted_sizes[0]

    # Summed from the top, the huge rates of narrow vessels come last and cannot drown the others.
    slopes, _ = _suffix_sums((jnp.where(jnp.isinf(changes), 0, changes), jnp.zeros_like(changes)))
    poured = jnp.where(slopes > 0, slopes * jnp.diff(levels, prepend=levels[:1]), 0)
    return levels, jnp.cumsum(jnp.where(jnp.isinf(changes), poured + jumps, poured))


def _suffix_sums(terms: _Pair) -> _Pair:
    """Each term plus all after it, at twice the precision, so that large terms may cancel.

    It goes block by block, as a TPU takes time and code in the square of a window's length.
    """
    n, zero = len(terms[0]), np.zeros((), terms[0].dtype)
    size = min(n, _BLOCK)
    blocks = tuple(jnp.pad(part, (0, -n % size)).reshape(-1, size) for part in terms)
    window = (1, size), (1, 1), [(0, 0), (0, size - 1)]
    sums = lax.reduce_window(blocks, (zero, zero), _add_pairs, *window)
    if n > size:
        high, low = (jnp.pad(part[1:, 0], (0, 1)) for part in sums)
        high, low = _suffix_sums((high, low))  # of the later blocks
        sums = _add_pairs(sums, (high[:, None], low[:, None]))
    return sums[0].ravel()[:n], sums[1].ravel()[:n]


def _add_pairs(a: _Pair, b: _Pair) -> _Pair:
    """Knuth's two-sum."""
    high = a[0] + b[0]
    part = high - a[0]
    error = (a[0] - (high - part)) + (b[0] - part) + a[1] + b[1]
    total = high + error
    return total, error - (total - high)


def _mix(fractions: Array, k: Scalar, sizes: Vector | None) -> Vector:
    """Of rows of fractions that rise from nothing, the mixture of two neighbours that holds k."""
    masses = sized(fractions, sizes).sum(1, keepdims=True)
    under, over, low, high = fractions[:-1], fractions[1:], masses[:-1], masses[1:]
    mixtures = under + (k - low) / (high - low) * (over - under)
    # Any level is optimal for the mass that it holds, so one this close to k needs no mixing.
    slack = jnp.minimum(4 * jnp.finfo(k.dtype).eps * k, 1e-3)
    reached = jnp.where(high <= k + slack, over, jnp.where(low < k - slack, mixtures, 0))
    return jnp.minimum(reached.max(0), 1)


@jax.custom_jvp
def with_slopes(
    fractions: Vector, start: Vector, width: Vector, k: Scalar, sizes: Vector | None
) -> Vector:
    """The `fractions` to which k fills these vessels, given their derivative."""
    return fractions


@with_slopes.defjvp
def _with_slopes_jvp(primals: tuple, tangents: tuple) -> tuple[Vector, Vector]:
    """Vessels that are partly full share one level and a fixed sum; the others do not move."""
    (_, start, width, k, sizes), (_, d_start, d_width, d_k, d_sizes) = primals, tangents
    fractions = with_slopes(*primals)
    partial = (fractions > 0) & (fractions < 1)
    if sizes is not None:
        # A vessel of no size can absorb nothing. It holds the same whatever its fraction, which
        # now matters: under the level it follows its cap, and above it its floor.
        partial &= sizes > 0
        level = jnp.where(partial, start + fractions * width, -jnp.inf).max()
        is_under = jnp.where(partial.any(), start < level, fractions > 0.5)
        fractions = jnp.where(sizes > 0, fractions, is_under.astype(k.dtype))
        start = jnp.where(sizes > 0, start, jnp.inf)
        d_k -= jnp.sum(fractions * d_sizes)
    in_partial = sized(jnp.where(partial, fractions, 0), sizes).sum()
    is_whole = in_partial <= 16 * jnp.finfo(k.dtype).eps * k
    moving = partial | (is_whole & _marginal(start, width, fractions, partial))

    # If any vessel that moves is too narrow to have a rate, such vessels alone hold the level.
    sloped = moving & (width > jnp.finfo(k.dtype).tiny ** 0.25)
    steep = moving & ~sloped
    rate = jnp.where(sloped & ~steep.any(), 1 / jnp.where(sloped, width, 1), steep.astype(k.dtype))
    per_unit_poured = rate / jnp.where(moving.any(), sized(rate, sizes).sum(), 1)

    # The drift of a vessel is how far the level must rise to keep its fraction as it is.
    drift = jnp.where(sloped & ~steep.any() & ~is_whole, d_start + fractions * d_width, 0)
    # Measured from the narrowest vessel, a huge rate multiplies an exact zero.
    narrowest = jnp.argmax(rate)
    drift = (drift - drift[narrowest]).at[narrowest].set(0)
    d_level = jnp.sum(sized(per_unit_poured, sizes) * drift)
    return fractions, per_unit_poured * d_k + rate * (d_level - drift)


def _marginal(start: Vector, width: Vector, fractions: Vector, partial: Mask) -> Mask:
    """Who absorbs a change in k when every fraction is 0 or 1 to rounding error.

    It is the next to start. If there is none, or others hold traces, it is the last to fill.
    """
    is_full = (fractions == 1) & (start < jnp.inf)
    waiting = jnp.where(fractions == 0, start, jnp.inf)
    filled = jnp.where(is_full, start + width, -jnp.inf)
    has_next = (waiting.min() < jnp.inf) & ~partial.any()
    return jnp.where(has_next, waiting == waiting.min(), (filled == filled.max()) & is_full)
