"""What the simulator knows and the learner does not: true means, and how utilities are drawn."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from swfjax._random import fold_in, normal
from swfjax._types import Key, Scalar, Vector
from swfjax.oracles.problem import expected_utilities
from swfjax.populations import Population
from swfjax.welfare import Welfare


class World(NamedTuple):
    """With a baseline there are 2n means to learn: first with the resource, then without it."""

    swf: Welfare
    population: Population
    baseline: Population | None

    @property
    def means(self) -> Vector:
        return jnp.concatenate([jnp.asarray(part.means, float) for part in self._parts])

    def welfare(self, policy: Vector) -> Scalar:
        without = None if self.baseline is None else self.baseline.means
        return self.swf(expected_utilities(policy, self.population.means, without))

    def observe(self, key: Key, served: Array) -> tuple[Array, Vector]:
        """Which means were sampled, and the utilities drawn; the rest are hidden as NaN."""
        keys = (key, fold_in(key, 0))
        draws = [part.sample(own) for part, own in zip(self._parts, keys, strict=False)]
        seen = served if self.baseline is None else jnp.concatenate([served, ~served])
        return seen, jnp.where(seen, jnp.concatenate(draws, dtype=float), jnp.nan)

    def observe_diffusion(self, key: Key, policy: Vector) -> tuple[Vector, Vector]:
        """The relaxation's gain in counts, p, and in sums, p·μ + √p·σ·ξ."""
        seen = policy if self.baseline is None else jnp.concatenate([policy, 1 - policy])
        parts: Any = self._parts
        variances = seen * jnp.concatenate([part.variances for part in parts])
        noisy = variances > jnp.finfo(seen.dtype).eps ** 2  # √ has no slope at 0
        scales = jnp.where(noisy, jnp.sqrt(jnp.where(noisy, variances, 1)), 0)
        return seen, seen * self.means + scales * normal(key, len(seen))

    @property
    def _parts(self) -> list[Population]:
        return [self.population] if self.baseline is None else [self.population, self.baseline]
