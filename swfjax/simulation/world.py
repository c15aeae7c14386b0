"""What the simulator knows and the learner does not: true means, draws and the optimum."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from swfjax._base import checks as check
from swfjax._base.derivative_rules import require_derivative, with_stand_in
from swfjax._base.pytree import Pytree, holds_only_arrays
from swfjax._base.types import Count, Key, Mask, Scalar, Vector
from swfjax._numerics.random import fold_in
from swfjax.allocator import Choice
from swfjax.oracles.exact import exact_policy, has_exact_oracle
from swfjax.oracles.optimum import Oracle
from swfjax.oracles.problem import LimitsLike, Problem
from swfjax.populations import Population
from swfjax.populations.protocol import PopulationExtras, changes, in_round, responds
from swfjax.simulation.regret import Optimum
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
            if responds(part) and not holds_only_arrays(part):
                raise ValueError(
                    f"{check.named(role, part)} responds to service, so it must be a pytree of "
                    "arrays and numbers alone, as a run carries it from round to round"
                )
        Problem.checked(swf, population.means, 0, self.baseline_means, present=self.present)

    @property
    def parts(self) -> dict[str, Population]:
        without = {} if self.baseline is None else {"baseline": self.baseline}
        return {"population": self.population, **without}

    @property
    def changes(self) -> bool:
        return any(changes(part) for part in self.parts.values())

    @property
    def responds(self) -> bool:
        return bool(self.responding)

    @property
    def responding(self) -> dict[str, Population]:
        """The parts that respond to service, which a run must carry from round to round."""
        return {role: part for role, part in self.parts.items() if responds(part)}

    @property
    def has_wide_jumps(self) -> bool:
        """Whether a share can jump between 0 and 1, however curved welfare is between them."""
        return self.baseline is not None

    def at(self, t: Count | int, responding: dict[str, Population] | None = None) -> Self:
        """The world of round t: with the `responding` parts as given, or else as they began."""
        if not self.changes and not responding:
            return self
        parts = self.parts | (responding or {})
        return type(self)(
            self.swf, in_round(parts["population"], t), in_round(parts.get("baseline"), t)
        )

    @property
    def n(self) -> int:
        return len(self.population.means)

    @property
    def baseline_means(self) -> Vector | None:
        return None if self.baseline is None else jnp.asarray(self.baseline.means, float)

    @property
    def present(self) -> Mask | None:
        if PopulationExtras.get(self.baseline, "present") is not None:
            raise ValueError("`present` belongs to the population, and the baseline cannot have it")
        return PopulationExtras.get(self.population, "present")

    def problem(self, k: Scalar, limits: LimitsLike | None) -> Problem:
        """What someone who knew the means would solve."""
        # Under vmap these means are batched with k, like a learner's, so both share their code.
        means = jnp.asarray(self.population.means, float) + 0 * k
        return Problem.checked(self.swf, means, k, self.baseline_means, limits, self.present)

    def spending(self, policy: Vector) -> Problem:
        """The problem in which to score a policy. The means are not checked again."""
        means = jnp.asarray(self.population.means, float)
        present = None if self.present is None else jnp.asarray(self.present, bool)
        return Problem(self.swf, means, policy.sum(), self.baseline_means).among(present)

    def welfare(self, policy: Vector) -> Scalar:
        return self.spending(policy).welfare(policy)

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
            f"by populations.Bernoulli or populations.Beta. {check.USE_DIFFERENCES}",
        )


def after_service(responding: dict[str, Any], choice: Choice) -> dict[str, Any]:
    """The responding parts of the next round."""
    after = {role: choice.effect(part.after) for role, part in responding.items()}
    for role, part in responding.items():
        check.checked_state(role, part, part, after[role], method="after")
    return after


class Budget(NamedTuple):
    """A constant k or a schedule, and the best welfare that it allows.

    `optima` are solved before the run if k and the world are constant. The gradient oracle is
    slow, so it solves a schedule beforehand too: each round or each k, whichever are fewer.
    """

    k: Array
    world: World
    oracle: Oracle
    limits: LimitsLike | None
    optima: Optimum | None = None

    def solved(self) -> "Budget":
        if self.world.changes or (self.k.ndim and has_exact_oracle(self.world.swf)):
            return self
        if self.k.ndim == 0:
            return self._replace(optima=self._optimum(self.world, self.k))
        every_k = jnp.arange(self.world.n + 1, dtype=self.k.dtype)
        budgets = self.k if len(self.k) <= self.world.n else every_k
        return self._replace(optima=lax.map(lambda k: self._optimum(self.world, k), budgets))

    def at(self, t: Count) -> tuple[Scalar, Optimum]:
        """Round t's k and optimum."""
        k = self.k[t] if self.k.ndim else self.k
        if self.optima is None:
            return k, self._optimum(self.world.at(t), k)
        if self.k.ndim == 0:
            return k, self.optima
        place = t if len(self.k) <= self.world.n else k.astype(jnp.int32)
        return k, Optimum(self.optima.welfare[place])

    def _optimum(self, world: World, k: Scalar) -> Optimum:
        problem = world.problem(k, self.limits)
        if not has_exact_oracle(world.swf):
            return Optimum(self.oracle.optimum(problem))

        oracle = self.oracle  # a derivative's rule outlives the trace, so it must not hold `self`

        def solved(problem: Problem) -> Optimum:
            return Optimum.at(problem, exact_policy(problem, oracle.method))

        def with_slope(problem: Problem) -> Optimum:
            return solved(lax.stop_gradient(problem))._replace(welfare=oracle.optimum(problem))

        return with_stand_in(solved, with_slope, problem)
