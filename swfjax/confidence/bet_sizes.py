"""What the two sequences of Waudby-Smith and Ramdas share: bets on utilities scaled to [0, 1]."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from swfjax._base import checks as check
from swfjax._base.observations import checked_observations
from swfjax._base.types import Mask, Numbers, Scalar, Vector
from swfjax._numerics.elementary import log
from swfjax._numerics.running_sums import Sum, Tally


class Bets(NamedTuple):
    """Running moments of utilities scaled to [0, 1], from which the next bet is sized."""

    tally: Tally
    squares: Sum

    @classmethod
    def empty(cls, n: int) -> "Bets":
        return cls(Tally.empty(check.whole("n", n)), Sum.zeros(n))

    @property
    def number(self) -> Vector:
        """Of each individual's observations, as floats."""
        return self.tally.count.astype(self.squares.value.dtype)

    def size(self, risk: Scalar) -> Vector:
        """√(2·risk / (variance·t·ln(1 + t))) for observation t, from a prior variance of 1/4."""
        t = self.number + 1
        return jnp.sqrt(2 * risk / ((0.25 + self.squares.value) * log(1 + t)))

    def add(self, served: Mask, scaled: Vector) -> "Bets":
        tally = self.tally.add(served, scaled)
        centre = (0.5 + tally.total.value) / (tally.count + 1).astype(scaled.dtype)
        return Bets(tally, self.squares.add(jnp.where(served, (scaled - centre) ** 2, 0)))


def scaled_observations(
    cs: Any, bets: Bets, served: Numbers, utilities: Numbers
) -> tuple[Mask, Vector, Scalar]:
    """Who was served, their utilities in [0, 1], and ln(1/α) for one side of one individual."""
    n, (low, high) = len(bets.number), cs.support
    served, utilities = checked_observations(served, utilities, n, cs.support)
    scaled = jnp.where(served, (utilities - low) / (high - low), 0)
    return served, scaled, jnp.log(2 * n / cs.delta)


def unscaled(cs: Any, bets: Bets, lower: Vector, upper: Vector) -> tuple[Vector, Vector]:
    """Bounds on the scale of the support, rounded outwards."""
    low, high = cs.support
    # On a range from 0 to 1, nothing is rounded.
    eps = jnp.where((low == 0) & (high == 1), 0, jnp.finfo(lower.dtype).eps).astype(lower.dtype)

    def end(share: Vector, outwards: int) -> Vector:
        above = (high - low) * share
        return low + (above + outwards * eps * (abs(low) + 4 * above))

    bounds = jnp.maximum(end(lower, -1), low), jnp.minimum(end(upper, 1), high)
    return check.nan_unless(~jnp.isnan(bets.squares.value + cs.delta), bounds)
