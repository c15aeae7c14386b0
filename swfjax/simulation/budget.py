"""Each round's number of resources, with the best welfare that it allows."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from swfjax._base import checks as check
from swfjax._base.types import Count, Numbers, Scalar
from swfjax.oracles.by_name import Oracle
from swfjax.oracles.limits import LimitsLike
from swfjax.simulation.world import World


def checked_budgets(k: Numbers, n: int, horizon: int) -> Array:
    budgets = check.as_floats("k", k)
    if budgets.shape not in ((), (horizon,)):
        raise ValueError(
            f"k must be a scalar or a schedule of shape ({horizon},), got shape {budgets.shape}; "
            "batch with jax.vmap"
        )
    return check.require("k", budgets, check.budget(n), check.WHOLE)


class Budget(NamedTuple):
    """A constant k or a schedule, and the best welfare that it allows.

    `optima` are solved before the run: for each round or for each k, whichever are fewer. A world
    that changes has none, and is solved as the rounds come.
    """

    k: Array
    world: World
    oracle: Oracle
    limits: LimitsLike | None
    optima: Array | None = None

    def solved(self) -> "Budget":
        if self.world.changes:
            return self
        optimum = functools.partial(self._optimum, self.world)
        if self.k.ndim == 0:
            return self._replace(optima=optimum(self.k))
        every_k = jnp.arange(self.world.n + 1, dtype=self.k.dtype)
        return self._replace(optima=lax.map(optimum, self.k if self._is_short else every_k))

    def at(self, t: Count) -> tuple[Scalar, Scalar]:
        """Round t's k and optimal welfare."""
        k = self.k[t] if self.k.ndim else self.k
        if self.optima is None:
            return k, self._optimum(self.world.at(t), k)
        if self.k.ndim == 0:
            return k, self.optima
        return k, self.optima[t if self._is_short else k.astype(jnp.int32)]

    @property
    def _is_short(self) -> bool:
        return len(self.k) <= self.world.n

    def _optimum(self, world: World, k: Scalar) -> Scalar:
        # Under vmap these means are batched with k, like a learner's, so both share their code.
        means = jnp.asarray(world.population.means, float) + 0 * k
        return self.oracle.optimum(
            world.swf,
            means,
            k,
            world.baseline_means,
            limits=self.limits,
        )
