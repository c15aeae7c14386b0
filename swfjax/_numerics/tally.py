"""The running count and sum that every learner keeps of each individual."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, Num

from swfjax._base.types import Mask, Vector
from swfjax._numerics.summation import Sum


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
