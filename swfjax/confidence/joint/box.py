"""One interval for each mean, from that individual's own bets. It needs no independence."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from swfjax._base.types import Scalar, Vector
from swfjax.confidence.joint.summaries import Summaries, TwoPoints, rounding

# Gambler r stakes 1.3 / 1.7^r of their wealth, or 97%. Only a few near the best are consulted.
_BOLDEST, _RATIO, _GAMBLERS, _CONSULTED = 1.3, 1.7, 64, 5
_FRACTIONS = np.minimum(_BOLDEST / _RATIO ** np.arange(_GAMBLERS), 0.97)
_NEWTON_STEPS = 5


def log_share(rank: Int[Array, "..."], half: int) -> Float[Array, "..."]:
    """The logarithm of shares that sum to 1 over all ranks from 0. The first `half` hold half."""
    return jnp.log(half / ((rank + half) * (rank + half + 1)).astype(float))


def box(moments: Summaries, risk: Scalar) -> tuple[Vector, Vector]:
    """Bounds between 0 and 1. Each end is ever wrong with probability at most exp(−risk)."""
    up, down = moments.worst_case(1), moments.worst_case(-1)
    sides = jax.tree.map(lambda *both: jnp.concatenate(both), up, down)
    rooms = jnp.concatenate([up.mean, 1 - down.mean])
    fall, rise = jnp.split(_reach(sides, rooms, risk), 2)
    return up.mean * jnp.exp(-fall), down.mean - (1 - down.mean) * jnp.expm1(-rise)


def _reach(data: TwoPoints, room: Vector, risk: Scalar) -> Vector:
    """A t beyond which the gamblers are rich, against a mean room·exp(−t) from the range's end.

    Their log wealth is convex and rising in t, so Newton's method closes in from the safe side.
    """
    counts = jnp.stack([data.count_behind, data.count_ahead])
    gaps = jnp.stack([-data.behind, data.ahead]) / room[None]
    count, variance = counts.sum(0), -gaps[0] * gaps[1]
    # The inverse of the best stake for normal data, and more if data pile up at the range's end.
    caution = jnp.sqrt(variance * count / (2 * risk)) + variance
    first = (
        jnp.nan_to_num(jnp.round(jnp.log(_BOLDEST * caution) / math.log(_RATIO))) - _CONSULTED // 2
    )
    first = jnp.clip(first, 0, _GAMBLERS - _CONSULTED).astype(jnp.int32)
    ranks = first[None] + jnp.arange(_CONSULTED, dtype=jnp.int32)[:, None]
    fractions, shares = jnp.asarray(_FRACTIONS, room.dtype)[ranks], log_share(ranks, 4)
    log_ratios = jnp.log1p(jnp.maximum(gaps, -1))

    def log_wealth(t: Vector) -> tuple[Vector, Vector]:
        gains = counts[:, None] * jnp.log1p(
            fractions[None] * jnp.expm1(t[None] + log_ratios)[:, None]
        )
        error = rounding(t) * (jnp.abs(gains).sum(0).max(0) + risk)
        return jax.nn.logsumexp(gains.sum(0) + shares, 0), error

    def step(_: Array, carry: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
        t, proved = carry
        wealth, slope, error = jax.jvp(log_wealth, (t,), (jnp.ones_like(t),), has_aux=True)
        rich = (wealth - error >= risk) & (wealth < jnp.inf)
        after = t - (wealth - 2 * error - risk) / slope
        return jnp.minimum(after, 4 * t), jnp.where(rich, jnp.minimum(proved, t), proved)

    guess = jnp.sqrt(2 * risk * variance / count) + risk / count
    return lax.fori_loop(0, _NEWTON_STEPS, step, (guess, jnp.full_like(room, jnp.inf)))[1]
