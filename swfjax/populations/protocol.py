"""What a population is."""

from collections.abc import Callable
from typing import Any, Protocol

import jax.numpy as jnp
import numpy as np

from swfjax._base import checks as check
from swfjax._base.types import Count, Key, Mask, Vector


class Population(Protocol):
    """What `simulate` needs of a population.

    It may state its `support`, the least and the greatest utility, or its `variances`. The default
    learner scales itself to them. `relaxed=True` needs `variances`, and `leap` needs `kurtosis`
    too: each individual's fourth central moment over their variance squared, 3 if normal.

    One that changes has a method `at(t)` too, which gives the population of round t. Rounds count
    from 0, and t is traced. Its own `means` and `sample` are then those of round 0.

    If not everyone takes part, it has `present`, a mask of shape (n,). With `at(t)` that may
    differ from round to round.

    One that responds has `after(served)`, which returns the population of the next round as a
    pytree of the same shape. Compare runs by their `.welfare` then. Regret is measured from the
    optimum of the population as it began, so it may be negative. Whoever a response takes out of
    `present` still counts in both, as someone who is not served.

    One that changes by chance has `evolve(key)`, which returns it after one round of that change,
    and is called after `after`. A population and its baseline are given the same key.
    """

    @property
    def means(self) -> Vector:
        """The mean of what `sample` draws, shape (n,), at least 0."""
        ...

    def sample(self, key: Key) -> Vector:
        """One utility for everyone, shape (n,)."""
        ...


class PopulationExtras(check.OptionalMembers):
    """The optional members of a population."""

    at: Callable[[Count], Population] | None = None
    after: Callable[[Mask], Population] | None = None
    evolve: Callable[[Key], Population] | None = None
    present: Mask | None = None
    variances: Vector | None = None
    kurtosis: Vector | None = None
    support: tuple[Any, Any] | None = None


def changes(population: Any) -> bool:
    return callable(PopulationExtras.get(population, "at"))


def responds(population: Any) -> bool:
    return callable(PopulationExtras.get(population, "after"))


def evolves(population: Any) -> bool:
    return callable(PopulationExtras.get(population, "evolve"))


def in_round(population: Any, t: Count | int) -> Any:
    return (
        population.at(np.int32(t) if isinstance(t, int) else t)
        if changes(population)
        else population
    )


def noise_scale(*populations: Any) -> Any:
    """The paper's σ for them: the largest half-range or else standard deviation, and at least 1."""
    scale: Any = 1.0
    for population in populations:
        support = PopulationExtras.get(population, "support")
        variances = PopulationExtras.get(in_round(population, 0), "variances")
        xp = jnp if check.is_traced((scale, support, variances)) else np
        stated: Any = 1.0
        if variances is not None:  # those of the absent may be NaN
            variances = check.as_floats("variances", variances)
            stated = xp.sqrt(xp.where(variances > 1, variances, 1).max())
        if isinstance(support, tuple | list) or getattr(support, "shape", None) == (2,):
            low, high = check.as_floats("support", support)
            stated = xp.where(high - low < np.inf, (high - low) / 2, stated)
        scale = xp.where(stated > scale, stated, scale)
    return scale
