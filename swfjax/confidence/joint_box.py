"""The state of `Joint`, and the interval that it gives for each mean by itself."""

import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from swfjax._base import loops
from swfjax._base.types import Count, Scalar, Vector
from swfjax._numerics.running_sums import Sum, Tally


def rounding(like: Array) -> float:
    """The relative error allowed for in each step. It is always spent on widening a bound."""
    return max(100 * float(jnp.finfo(like.dtype).eps), 1e-9)


class TwoPoints(NamedTuple):
    """Data at two values only: `behind` short of the mean, and `ahead` past it."""

    mean: Vector
    behind: Vector
    ahead: Vector
    count_behind: Vector
    count_ahead: Vector


class Summaries(NamedTuple):
    """Each individual's count, sum, sum of squares and extremes, on a scale from 0 to 1."""

    tally: Tally
    squares: Sum
    least: Vector
    most: Vector

    @classmethod
    def empty(cls, n: int) -> Self:
        return cls(Tally.empty(n), Sum.zeros(n), jnp.ones(n), jnp.zeros(n))

    @jax.jit
    def add(
        self, count: Array, total: Vector, squares: Vector, least: Vector, most: Vector
    ) -> "Summaries":
        return Summaries(
            self.tally.add_sums(count, total),
            self.squares.add(squares),
            jnp.minimum(self.least, least),
            jnp.maximum(self.most, most),
        )

    def summary(self) -> tuple[Vector, Vector, Vector]:
        """Counts, means and variances. The variances are rounded up."""
        count = self.tally.count.astype(self.least.dtype)
        divisor = jnp.where(count > 0, count, 1)
        mean, square = self.tally.total.value / divisor, self.squares.value / divisor
        variance = jnp.maximum(square - mean**2, 0) + rounding(mean) * square
        return count, mean, variance + jnp.finfo(mean.dtype).tiny

    def worst_case(self, sign: int) -> TwoPoints:
        """Of all data with these moments, that on which a bet in this direction wins least.

        It has one point at the extreme that the gambler fears. For data with one or two distinct
        values it is the data itself.
        """
        count, mean, variance = self.summary()
        against_the_bet = 1 - sign * rounding(mean)
        mean = jnp.minimum(mean * against_the_bet, 1)
        feared = jnp.minimum((self.least if sign > 0 else self.most) * against_the_bet, 1)
        behind = jnp.maximum(sign * (mean - feared), 0)
        ahead = jnp.minimum(variance / behind, 1 - mean if sign > 0 else mean)
        span = behind + ahead
        count_behind = count * jnp.where(span > 0, ahead / span, 1)
        count_ahead = count * jnp.where(span > 0, behind / span, 0)
        return TwoPoints(mean, behind, ahead, count_behind, count_ahead)


# One interval for each mean, from that individual's own bets. It needs no independence.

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
    best = jnp.nan_to_num(jnp.round(jnp.log(_BOLDEST * caution) / math.log(_RATIO)))
    first = jnp.clip(best - _CONSULTED // 2, 0, _GAMBLERS - _CONSULTED).astype(jnp.int32)
    ranks = first[None] + jnp.arange(_CONSULTED, dtype=jnp.int32)[:, None]
    fractions, shares = jnp.asarray(_FRACTIONS, room.dtype)[ranks], log_share(ranks, 4)
    log_ratios = jnp.log1p(jnp.maximum(gaps, -1))

    def log_wealth(t: Vector) -> tuple[Vector, Vector]:
        returns = jnp.expm1(t[None] + log_ratios)[:, None]
        gains = counts[:, None] * jnp.log1p(fractions[None] * returns)
        error = rounding(t) * (jnp.abs(gains).sum(0).max(0) + risk)
        return jax.nn.logsumexp(gains.sum(0) + shares, 0), error

    def step(_: Count, newton: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
        t, proved = newton  # the next to try, and the least at which the gamblers were rich
        wealth, slope, error = jax.jvp(log_wealth, (t,), (jnp.ones_like(t),), has_aux=True)
        is_rich = (wealth - error >= risk) & (wealth < jnp.inf)
        after = t - (wealth - 2 * error - risk) / slope
        proved = jnp.where(is_rich, jnp.minimum(proved, t), proved)
        return jnp.minimum(after, 4 * t), proved

    guess = jnp.sqrt(2 * risk * variance / count) + risk / count
    return loops.fori_loop(0, _NEWTON_STEPS, step, (guess, jnp.full_like(room, jnp.inf)))[1]
