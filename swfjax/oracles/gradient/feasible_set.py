"""The policies among which the gradient oracle looks, and the steps that stay among them."""

from typing import NamedTuple, Self

import jax.numpy as jnp

from swfjax._base.types import Mask, Scalar, Vector
from swfjax.oracles.problem import Limits
from swfjax.oracles.water_filling import water_fill


class Feasible(NamedTuple):
    """The policies worth trying: by monotonicity, those that serve all they can of who gains.

    Whoever is not `eligible` stays at their floor, and the probabilities sum to `k`.
    """

    eligible: Mask
    k: Scalar
    limits: Limits | None

    @classmethod
    def of(cls, means: Vector, k: Scalar, baseline: Vector | None, limits: Limits | None) -> Self:
        eligible = jnp.ones(len(means), bool) if baseline is None else means > baseline
        return cls(eligible, jnp.minimum(k, cls(eligible, k, limits).cap.sum()), limits)

    @property
    def floor(self) -> Vector:
        return jnp.zeros(len(self.eligible)) if self.limits is None else self.limits.floor

    @property
    def cap(self) -> Vector:
        return jnp.where(self.eligible, 1 if self.limits is None else self.limits.cap, self.floor)

    @property
    def centre(self) -> Vector:
        """The policy that takes everyone the same share of the way from floor to cap."""
        room, spare = self.cap - self.floor, jnp.maximum(self.k - self.floor.sum(), 0)
        share = jnp.minimum(spare / jnp.where(room.sum() > 0, room.sum(), 1), 1)
        return jnp.minimum(self.floor + share * room, self.cap)

    def rooms(self, policy: Vector) -> tuple[Vector, Vector]:
        """How far each probability is above its floor, and below its cap."""
        return jnp.maximum(policy - self.floor, 0), jnp.maximum(self.cap - policy, 0)

    def corner(self, slope: Vector) -> Vector:
        """The policy that is furthest along `slope`."""
        return self._fill(-slope, jnp.zeros_like(slope))

    def nearest(self, point: Vector, change: Vector) -> Vector:
        """The policy nearest to point·(1 + change), with distances relative to `point`."""
        return self._fill(-(1 + change), 1 / jnp.maximum(point, jnp.finfo(point.dtype).eps ** 3))

    def _fill(self, start: Vector, width: Vector) -> Vector:
        start = jnp.where(self.eligible, start, jnp.inf)
        return water_fill(start, width, self.k, limits=self.limits)
