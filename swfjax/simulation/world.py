"""What the simulator knows and the learner does not: true means, draws and the optimum."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from swfjax._base import checks as check
from swfjax._base.derivative_rules import DualArguments, require_derivative, with_derivative
from swfjax._base.pytree import Pytree, holds_only_arrays
from swfjax._base.types import Count, Key, Mask, Scalar, Vector
from swfjax._numerics.random import fold_in
from swfjax.allocator import Choice
from swfjax.oracles.exact import exact_policy, has_exact_oracle
from swfjax.oracles.optimum import Oracle
from swfjax.oracles.problem import LimitsLike, Problem
from swfjax.populations import Population
from swfjax.populations.protocol import PopulationExtras, changes, evolves, in_round, responds
from swfjax.simulation.regret import Optimum
from swfjax.welfare import Welfare


class WorldState(NamedTuple):
    """The parts that respond or evolve, as they now are, and whom a response has brought in."""

    parts: dict[str, Any]
    joined: Mask | None = None

    def after(self, world: "World", choice: Choice, key: Key | None = None) -> "WorldState":
        """That of the next round. Both parts evolve by one key, so they can share their states."""
        parts = {}
        for role, part in self.parts.items():
            if responds(part):
                part = check.checked_state(role, part, part, choice.effect(part.after), "after")
            if evolves(part):
                part = check.checked_state(role, part, part, part.evolve(key), "evolve")
            parts[role] = part
        return WorldState(parts, world.joined)


class World(Pytree):
    """Utilities with the resource and, if there is a baseline, without it.

    If the population responds and has `present`, welfare is that of the `counted`: those who would
    be there without the response, and those who ever `joined` by it. So to leave is to go unserved.
    """

    swf: Welfare
    population: Population
    baseline: Population | None
    counted: Mask | None = None
    joined: Mask | None = None
    count_dtype = jnp.int32

    def __init__(self, swf: Welfare, population: Population, baseline: Population | None) -> None:
        self._set(swf=swf, population=population, baseline=baseline)
        for role, part in self.parts.items():
            check.fits(role, part, Population, "populations.Bernoulli(probs)")
            check.shaped(f"the means of {check.named(role, part)}", part.means, (None,))
            if (responds(part) or evolves(part)) and not holds_only_arrays(part):
                raise ValueError(
                    f"{check.named(role, part)} responds or evolves, so it must be a pytree of "
                    "arrays and numbers alone, as a run carries it from round to round"
                )
        Problem.checked(swf, population.means, 0, self.baseline_means, present=self.present)

    @property
    def parts(self) -> dict[str, Population]:
        without = {} if self.baseline is None else {"baseline": self.baseline}
        return {"population": self.population, **without}

    @property
    def responds(self) -> bool:
        return any(map(responds, self.parts.values()))

    @property
    def evolves(self) -> bool:
        return any(map(evolves, self.parts.values()))

    @property
    def is_steady(self) -> bool:
        return not (self.responds or self.evolves or any(map(changes, self.parts.values())))

    @property
    def has_wide_jumps(self) -> bool:
        """Whether a share can jump between 0 and 1, however curved welfare is between them."""
        return self.baseline is not None

    def start(self) -> WorldState:
        parts = {role: part for role, part in self.parts.items() if responds(part) or evolves(part)}
        can_leave = responds(self.population) and self.at(0).present is not None
        return WorldState(parts, jnp.zeros(self.n, bool) if can_leave else None)

    def at(self, t: Count | int, state: WorldState | None = None) -> Self:
        """The world of round t: with the parts of `state`, and the others as they began."""
        if self.is_steady:
            return self
        parts = self.parts | ({} if state is None else state.parts)
        population, baseline = in_round(parts["population"], t), in_round(parts.get("baseline"), t)
        world = type(self)(self.swf, population, baseline)
        if state is None or state.joined is None:
            return world
        expected = jnp.asarray(in_round(self.population, t).present, bool)
        joined = state.joined | (jnp.asarray(world.present, bool) & ~expected)
        if baseline is not None:
            name = "the baseline's means, which count for those who have left too,"
            check.require(name, jnp.where(expected | joined, baseline.means, 0), check.NON_NEGATIVE)
        return world._set(counted=expected | joined, joined=joined)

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
        counted = None if self.present is None else jnp.asarray(self.present, bool)
        if counted is not None and self.counted is not None:
            means, counted = jnp.where(counted, means, 0), self.counted
        return Problem(self.swf, means, policy.sum(), self.baseline_means).among(counted)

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


class Budget(NamedTuple):
    """A constant k or a schedule, and the best welfare that it allows.

    `optima` are solved before the run if k and the world are constant. The gradient oracle is
    slow, so for a schedule of more than n rounds it solves each k beforehand too.
    """

    k: Array
    world: World
    oracle: Oracle
    limits: LimitsLike | None
    optima: Optimum | None = None

    def solved(self) -> "Budget":
        is_moving = any(changes(part) or _only_evolves(part) for part in self.world.parts.values())
        is_cheap = has_exact_oracle(self.world.swf, self.limits) or self.k.size <= self.world.n
        if is_moving or (self.k.ndim and is_cheap):
            return self
        if self.k.ndim == 0:
            return self._replace(optima=self._optimum(self.world, self.k))
        every_k = jnp.arange(self.world.n + 1, dtype=self.k.dtype)
        return self._replace(optima=lax.map(lambda k: self._optimum(self.world, k), every_k))

    def at(self, t: Count, state: WorldState | None = None) -> tuple[Scalar, Optimum]:
        """Round t's k and optimum. No policy can move it: a part that responds is as it began."""
        k = self.k[t] if self.k.ndim else self.k
        if self.optima is None:
            parts = {} if state is None else state.parts
            by_chance = {role: part for role, part in parts.items() if _only_evolves(part)}
            return k, self._optimum(self.world.at(t, WorldState(by_chance)), k)
        return k, Optimum(self.optima.welfare[k.astype(jnp.int32)]) if self.k.ndim else self.optima

    def _optimum(self, world: World, k: Scalar) -> Optimum:
        problem = world.problem(k, self.limits)
        if not has_exact_oracle(world.swf, self.limits):
            return Optimum(self.oracle.optimum(problem))

        oracle = self.oracle  # a derivative's rule outlives the trace, so it must not hold `self`

        def solved(problem: Problem) -> Optimum:
            return Optimum.at(problem, exact_policy(problem, oracle.method))

        def derivative(dual: DualArguments) -> tuple[Optimum, Optimum]:
            (given,) = dual.arguments()
            best = solved(given)
            if dual.has_tangent(given._replace(swf=None)):
                return dual.jvp(lambda moved: best._replace(welfare=oracle.optimum(moved)))
            # By the envelope theorem the policy can be held, which is far less to compile.
            return dual.jvp(lambda moved: best._replace(welfare=moved.welfare(best.policy)))

        return with_derivative(solved, derivative, problem)


def _only_evolves(part: Population) -> bool:
    return evolves(part) and not responds(part)
