"""What the two sequences of Waudby-Smith and Ramdas share: bets on utilities scaled to [0, 1]."""

from typing import NamedTuple, Protocol

import jax.numpy as jnp

from swfjax._base import checks as check
from swfjax._base.observations import checked_observations
from swfjax._base.types import Mask, Numbers, Scalar, Vector
from swfjax._numerics.elementary import log
from swfjax._numerics.running_sums import Tally
from swfjax.confidence.protocol import Support


class BoundedSequence(Protocol):
    delta: Scalar
    support: Support


class Scaled(NamedTuple):
    """Who was served, their utilities in [0, 1], and ln(1/α) for one side of one individual."""

    served: Mask
    utilities: Vector
    risk: Scalar


class Bets(NamedTuple):
    """Running moments of utilities scaled to [0, 1], from which the next bet is sized."""

    tally: Tally
    squares: Vector

    @classmethod
    def empty(cls, n: int) -> "Bets":
        return cls(Tally.empty(check.whole("n", n)), jnp.zeros(n))

    def size(self, risk: Scalar) -> Vector:
        """√(2·risk / (variance·t·ln(1 + t))) for observation t, from a prior variance of 1/4."""
        t = (self.tally.count + 1).astype(self.squares.dtype)
        return jnp.sqrt(2 * risk / ((0.25 + self.squares) * log(1 + t)))

    def add(self, served: Mask, scaled: Vector) -> "Bets":
        tally = self.tally.add(served, scaled)
        centre = (0.5 + tally.total.value) / (tally.count + 1).astype(scaled.dtype)
        return Bets(tally, self.squares + jnp.where(served, (scaled - centre) ** 2, 0))


def scaled_observations(
    cs: BoundedSequence, bets: Bets, served: Numbers, utilities: Numbers
) -> Scaled:
    n, (low, high) = len(bets.squares), cs.support
    served, utilities = checked_observations(served, utilities, n, cs.support)
    scaled = jnp.where(served, (utilities - low) / (high - low), 0)
    return Scaled(served, scaled, risk=jnp.log(2 * n / cs.delta))


def unscaled(
    cs: BoundedSequence, bets: Bets, lower: Vector, upper: Vector
) -> tuple[Vector, Vector]:
    low, high = cs.support
    valid = ~jnp.isnan(bets.squares + cs.delta)
    return check.nan_unless(valid, (low + (high - low) * lower, high - (high - low) * (1 - upper)))
