"""What the simulator knows and the learner does not: true means, and how utilities are drawn."""

from typing import Any, Self

import jax.numpy as jnp

from swfjax._base import checks as check
from swfjax._base.pytree import Pytree
from swfjax._base.stand_ins import require_derivative
from swfjax._base.types import Count, Key, Mask, Scalar, Vector
from swfjax._numerics.random import fold_in
from swfjax.oracles.problem import checked_problem, policy_welfare
from swfjax.populations import Population
from swfjax.populations.population_protocol import changes, in_round
from swfjax.welfare import Welfare


class World(Pytree):
    """Utilities with the resource and, if there is a baseline, without it."""

    swf: Welfare
    population: Population
    baseline: Population | None
    count_dtype = jnp.int32

    def __init__(self, swf: Welfare, population: Population, baseline: Population | None) -> None:
        self._set(swf=swf, population=population, baseline=baseline)
        for role, part in self.parts.items():
            check.fits(role, part, Population, "populations.Bernoulli(probs)")
            check.shaped(f"the means of {check.named(role, part)}", part.means, (None,))
        checked_problem(swf, population.means, 0, self.baseline_means)

    @property
    def parts(self) -> dict[str, Population]:
        without = {} if self.baseline is None else {"baseline": self.baseline}
        return {"population": self.population, **without}

    @property
    def changes(self) -> bool:
        return any(changes(part) for part in self.parts.values())

    @property
    def has_wide_jumps(self) -> bool:
        """Whether a share can jump between 0 and 1, however curved welfare is between them."""
        return self.baseline is not None

    def at(self, t: Count) -> Self:
        """The world of round t."""
        if not self.changes:
            return self
        return type(self)(self.swf, in_round(self.population, t), in_round(self.baseline, t))

    @property
    def n(self) -> int:
        return len(self.population.means)

    @property
    def baseline_means(self) -> Vector | None:
        return None if self.baseline is None else jnp.asarray(self.baseline.means, float)

    def welfare(self, policy: Vector) -> Scalar:
        means = jnp.asarray(self.population.means, float)
        return policy_welfare(self.swf, policy, means, self.baseline_means)

    def draw(self, key: Key, served: Mask) -> Any:
        """Everyone's utility with the resource, in a pair with the baseline's if there is one."""
        utilities = self._sample("population", key, served)
        if self.baseline is None:
            return utilities
        return utilities, self._sample("baseline", fold_in(key, 0), ~served)

    def _sample(self, role: str, key: Key, seen: Mask) -> Vector:
        part = self.parts[role]
        name = f"a sample of {check.named(role, part)}"
        sample = check.shaped(name, part.sample(key), (self.n,))
        if not check.is_traced((sample, seen)):
            check.require(name, jnp.where(seen, sample, 0), check.FINITE)
        return require_derivative(
            sample,
            part.means,
            f"{name} has no slope in what moves its means, so a derivative would miss what that "
            "teaches a learner. Draw it as a smooth function of its parameters and of noise, or "
            "by populations.Bernoulli or populations.Beta.",
        )
