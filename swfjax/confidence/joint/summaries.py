"""The state of `Joint`, and the least favourable data that could lie behind it."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array

from swfjax._base.types import Vector
from swfjax._numerics.summation import Sum
from swfjax._numerics.tally import Tally


def rounding(like: Array) -> float:
    """The relative error allowed for in each step. It is always spent on widening a bound."""
    return max(100 * float(jnp.finfo(like.dtype).eps), 1e-9)


class _Moments(NamedTuple):
    counts: Vector
    mean: Vector
    variance: Vector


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

    def summary(self) -> _Moments:
        """Counts, means and variances. The variances are rounded up."""
        count = self.tally.count.astype(self.least.dtype)
        divisor = jnp.where(count > 0, count, 1)
        mean, square = self.tally.total.value / divisor, self.squares.value / divisor
        variance = jnp.maximum(square - mean**2, 0) + rounding(mean) * square
        return _Moments(count, mean, variance + jnp.finfo(mean.dtype).tiny)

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
