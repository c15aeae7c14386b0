"""Counts, sums and variances that grow by one round at a time, and keep their digits in float32."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, Num

from swfjax._base import checks as check
from swfjax._base.observations import checked_observations
from swfjax._base.types import Mask, Numbers, Vector


class Sum(NamedTuple):
    """A Kahan sum: `value`, and half the rounding error that the next addition makes good."""

    value: Array
    half_error: Array

    @classmethod
    def zeros(cls, *shape: int) -> Self:
        return cls(jnp.zeros(shape), jnp.zeros(shape))

    def add(self, term: Array) -> "Sum":
        half = term / 2 - self.half_error
        value = self.value + 2 * half
        return Sum(value, (value - self.value) / 2 - half)


def rounding(count: Array) -> Array:
    """The most that rounding moves a ratio of two `Sum`s of `count` terms, as a share of it.

    Each is off by 2u + count·u²/2 of its terms' sizes, for u = eps/2. The rest allows for a few
    operations on each term, and on the ratio.
    """
    eps = float(jnp.finfo(count.dtype).eps)
    return 6 * eps + eps**2 / 4 * count


class Tally(NamedTuple):
    """Each individual's number of observations and their sum."""

    count: Num[Array, " n"]  # type: ignore[assignment]
    total: Sum

    @classmethod
    def empty(cls, n: int) -> Self:
        return cls(jnp.zeros(n, jnp.int32), Sum.zeros(n))

    def add(self, served: Mask, utilities: Vector) -> "Tally":
        return self.add_sums(served, jnp.where(served, utilities, 0))

    def add_sums(self, count: Array, total: Vector) -> "Tally":
        return Tally(self.count + count.astype(self.count.dtype), self.total.add(total))

    def mean(self) -> Vector:
        """The sample means, 0 before any observation."""
        total = self.total.value
        return total / at_least_one(self.count).astype(total.dtype)


def at_least_one(count: Array) -> Array:
    """`jnp.maximum(count, 1)`, which would halve the derivative at a count of exactly 1."""
    return jnp.where(count < 1, 1, count)


class Moments(NamedTuple):
    """A tally, and the sum of squared deviations from each sample mean."""

    tally: Tally
    squares: Sum

    @classmethod
    def empty(cls, n: int) -> "Moments":
        tally = Tally.empty(check.whole("n", n))
        return cls(tally, Sum.zeros(len(tally.count)))

    @property
    def squared_deviations(self) -> Vector:
        return self.squares.value

    def add(self, served: Numbers, utilities: Numbers) -> "Moments":
        """Welford's update, which does not cancel as a sum of squares would."""
        served, utilities = checked_observations(served, utilities, len(self.tally.count))
        tally = self.tally.add(served, utilities)
        welford = (utilities - self.tally.mean()) * (utilities - tally.mean())
        return Moments(tally, self.squares.add(jnp.where(served, welford.clip(0), 0)))

    def add_sums(self, counts: Vector, totals: Vector, squares: Vector) -> "Moments":
        """Add fractional observations, whose `squares` are measured from the true means."""
        tally = self.tally.add_sums(counts, totals)
        # Measured from the sample mean, the first whole observation deviates by nothing.
        beyond_first = jnp.clip(tally.count - 1, 0, 1)
        return Moments(tally, self.squares.add(beyond_first * squares))
