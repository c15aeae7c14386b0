"""Each round's number of resources, with the best welfare that it allows."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from swfjax._base import checks as check
from swfjax._base.types import Count, Numbers, Scalar
from swfjax.oracles.by_name import Oracle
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
    """A constant k or a schedule. The optimum is solved for each round or each k, if fewer."""

    k: Array
    optima: Array
    by_round: bool

    @classmethod
    def solved(cls, k: Array, world: World, oracle: Oracle) -> Self:
        def optimum(k: Scalar) -> Scalar:
            # Under vmap these means are batched with k, like a learner's, so both share their code.
            means = jnp.asarray(world.population.means, float) + 0 * k
            return oracle.optimum(world.swf, means, k, world.baseline_means)

        if k.ndim == 0:
            return cls(k, optimum(k), False)
        by_round = len(k) <= world.n
        solved = k if by_round else jnp.arange(world.n + 1, dtype=k.dtype)
        return cls(k, lax.map(optimum, solved), by_round)

    def at(self, t: Count) -> tuple[Scalar, Scalar]:
        if self.k.ndim == 0:
            return self.k, self.optima
        return self.k[t], self.optima[t if self.by_round else self.k[t].astype(jnp.int32)]
