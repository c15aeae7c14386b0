"""What the sequences that bet on bounded utilities share. They scale them to [0, 1]."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from swfjax._base import checks as check
from swfjax._base.observations import checked_observations
from swfjax._base.pytree import Pytree
from swfjax._base.types import Mask, Numbers, Scalar, Vector
from swfjax._numerics.elementary import log
from swfjax._numerics.running_sums import Sum, Tally
from swfjax.confidence.protocol import Support, checked_delta, checked_support


class Bounded(Pytree):
    delta: Scalar
    support: Support

    def __init__(self, delta: Numbers = 0.1, support: Numbers = (0, 1)) -> None:
        self._set(delta=checked_delta(delta), support=checked_support(support))

    def _scaled(self, utilities: Array) -> Array:
        low, high = self.support
        return (utilities - low) / (high - low)

    def _observed(self, served: Numbers, utilities: Numbers, n: int) -> tuple[Mask, Vector]:
        """Who was served, and their scaled utilities."""
        served, utilities = checked_observations(served, utilities, n, self.support)
        return served, jnp.where(served, self._scaled(utilities), 0)

    def _unscaled(self, lower: Vector, upper: Vector, squares: Sum) -> tuple[Vector, Vector]:
        """Bounds on the scale of the support, rounded outwards. `squares` show a bad utility."""
        low, high = self.support
        # On a range from 0 to 1, nothing is rounded.
        eps = jnp.where((low == 0) & (high == 1), 0, jnp.finfo(lower.dtype).eps).astype(lower.dtype)

        def end(share: Vector, outwards: int) -> Vector:
            above = (high - low) * share
            return low + (above + outwards * eps * (abs(low) + 4 * above))

        bounds = jnp.maximum(end(lower, -1), low), jnp.minimum(end(upper, 1), high)
        return check.nan_unless(~jnp.isnan(squares.value + self.delta), bounds)


class Bets(NamedTuple):
    """Running moments of scaled utilities, from which the next bet is sized."""

    tally: Tally
    squares: Sum

    @classmethod
    def empty(cls, n: int) -> "Bets":
        return cls(Tally.empty(check.whole("n", n)), Sum.zeros(n))

    @property
    def number(self) -> Vector:
        """Of each individual's observations, as floats."""
        return self.tally.count.astype(self.squares.value.dtype)

    def size(self, delta: Scalar) -> Vector:
        """√(2·ln(2n/δ) / (variance·t·ln(1 + t))) for observation t. The prior variance is 1/4."""
        t, risk = self.number + 1, jnp.log(2 * len(self.number) / delta)
        return jnp.sqrt(2 * risk / ((0.25 + self.squares.value) * log(1 + t)))

    def add(self, served: Mask, scaled: Vector) -> "Bets":
        tally = self.tally.add(served, scaled)
        centre = (0.5 + tally.total.value) / (tally.count + 1).astype(scaled.dtype)
        return Bets(tally, self.squares.add(jnp.where(served, (scaled - centre) ** 2, 0)))
