"""Sums that keep their rounding error, so that float32 can carry them."""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from swfjax._base.types import Vector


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


def exact_suffix_sums(terms: Vector) -> Vector:
    """Each term plus all after it, at twice the precision, so that large terms may cancel."""
    # This window is how `lax.cumsum` itself is written, and XLA turns both into the same scan.
    n, zero = len(terms), np.zeros((), terms.dtype)
    pairs = terms, jnp.zeros_like(terms)
    return lax.reduce_window(pairs, (zero, zero), _add_pairs, (n,), (1,), [(0, n - 1)])[0]


def _add_pairs(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
    """Knuth's two-sum, for numbers that are each held as a float and its rounding error."""
    high = a[0] + b[0]
    part = high - a[0]
    error = (a[0] - (high - part)) + (b[0] - part) + a[1] + b[1]
    total = high + error
    return total, error - (total - high)
