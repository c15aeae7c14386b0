"""One round's observations, checked, and the running tally that every learner keeps."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Num

from swfjax import _checks as check
from swfjax._summation import Sum
from swfjax._types import Mask, Numbers, Scalar, Vector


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
        return total / jnp.maximum(self.count, 1).astype(total.dtype)


def checked_observations(
    served: Numbers, utilities: Numbers, n: int, support: tuple[Scalar, Scalar] | None = None
) -> tuple[Mask, Vector]:
    """A mask and the utilities, which must be finite and within `support` where served."""
    mask: Any = jnp.asarray(served) if check.is_traced(served) else np.asarray(served)
    if mask.shape != (n,):
        raise ValueError(f"served must have shape ({n},), got shape {mask.shape}")
    if mask.dtype != bool:
        marks = check.vector("served", mask, ("be True or False", lambda s: (s == 0) | (s == 1)))
        mask = marks != 0
        utilities = check.nan_unless(~jnp.isnan(marks), check.as_floats("utilities", utilities))

    if support is None:
        words, holds = check.FINITE
    elif check.is_traced(support):
        words, holds = "lie in the support", lambda u: (u >= support[0]) & (u <= support[1])
    else:
        low, high = np.asarray(support)
        words, holds = f"lie in the support [{low:g}, {high:g}]", lambda u: (u >= low) & (u <= high)
    rule = (f"{words} where served", lambda u: holds(u) | ~mask)
    return jnp.asarray(mask), check.vector("utilities", utilities, rule, n=n)


def as_means(estimates: Vector) -> Vector:
    """Estimates as the oracles take them: at least 0, and huge in place of unbounded."""
    huge = jnp.finfo(estimates.dtype).eps ** -2
    return jnp.where(estimates < 0, 0, jnp.where(estimates == jnp.inf, huge, estimates))
