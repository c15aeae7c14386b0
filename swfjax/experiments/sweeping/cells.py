"""One run of a sweep, as a pure function of its cell."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

import swfjax as sj
from swfjax import catalogue
from swfjax._base import loops
from swfjax._base.pytree import with_code_unwrapped, with_code_wrapped
from swfjax._base.types import Count
from swfjax._numerics.running_sums import Sum
from swfjax.confidence import ConfidenceSequence
from swfjax.experiments.sweeping.slopes import with_slopes
from swfjax.oracles.optimum import resolve_oracle
from swfjax.oracles.problem import Limits, Problem
from swfjax.populations import Population
from swfjax.populations.protocol import PopulationExtras, changes, in_round
from swfjax.simulation import Run
from swfjax.welfare import Welfare

# A built-in family's name, or a function from (weights, q) to a welfare function.
FamilyChoice: TypeAlias = str | Callable[[Any, Any], Welfare]

_STATIC = {"static": True}


@jax.tree_util.register_static
class Name(str):
    """A built-in's name. It passes through jit where a user's own pytree could."""


def for_jit(part: Any) -> Any:
    """A part or its name, with any code in it wrapped. Each such wrapping is compiled anew."""
    return Name(part) if isinstance(part, str) else with_code_wrapped(jax.device_get(part))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Setting:
    """What the runs of a sweep share. Arrays are arguments, so new data needs no compilation.

    Welfare comes from a `family`, given each cell's weights and q, or else is the one `swf`.
    `slopes_up_to` is the highest q that the family takes, or None if no slopes are wanted.
    """

    family: FamilyChoice | None = dataclasses.field(metadata=_STATIC)
    rounds: tuple[int, ...] = dataclasses.field(metadata=_STATIC)
    oracle: Any = dataclasses.field(metadata=_STATIC)
    serving: Any = dataclasses.field(metadata=_STATIC)
    leap: float | None = dataclasses.field(metadata=_STATIC)
    slopes_up_to: float | None = dataclasses.field(metadata=_STATIC)
    swf: Any
    support: catalogue.Support
    population: Population
    baseline: Population | None
    monitor: ConfidenceSequence | str | None
    policy: Any
    threshold: Any
    threshold_share: Any
    limits: Limits | None

    @property
    def horizon(self) -> int:
        return self.rounds[-1]

    def welfare_function(self, weights: Any, q: Any) -> Welfare:
        if self.family is None:
            return self.swf
        if callable(self.family):
            return self.family(weights, q)
        return catalogue.welfare(self.family, weights, None if self.family == "gini" else q)

    def learner(self, choice: Any, k: Any, delta: Any) -> Any:
        if not isinstance(choice, str):
            return with_code_unwrapped(choice)
        n = len(self.population.means)
        return catalogue.learner(str(choice), n=n, k=k, delta=delta, support=self.support)

    def sequence(self, delta: Any) -> ConfidenceSequence | None:
        if not isinstance(self.monitor, str):
            return self.monitor
        return catalogue.confidence(str(self.monitor), delta, self.support)


def simulate_cell(setting: Any, static: dict[str, Any], cell: dict[str, Any]) -> dict[str, Array]:
    """The variables that a sweep keeps of one run."""
    setting = with_code_unwrapped(setting)

    def at(q: Array) -> dict[str, Array]:
        return _one_run(setting, static["learner"], cell | {"q": q})

    if setting.slopes_up_to is None:
        return at(cell["q"])
    return with_slopes(at, cell["q"], setting.slopes_up_to)


def _one_run(setting: Setting, learner: Any, cell: dict[str, Any]) -> dict[str, Array]:
    swf = setting.welfare_function(cell["weights"], cell["q"])
    optimum = _optimal_welfare(setting, swf, cell["k"].max())
    threshold = setting.threshold
    if setting.threshold_share is not None:
        threshold = setting.threshold_share * optimum
    monitor = None
    if (sequence := setting.sequence(cell["delta"])) is not None:
        monitor = sj.inference.Monitor(sequence, threshold=threshold, policy=setting.policy)

    run = sj.simulate(
        jax.random.key(cell["seed"], impl="threefry2x32"),
        swf,
        setting.population,
        cell["k"],
        setting.horizon,
        learner=setting.learner(learner, cell["k"], cell["delta"]),
        baseline=setting.baseline,
        oracle=setting.oracle,
        serving=setting.serving,
        monitor=monitor,
        rounds=setting.rounds,
        limits=setting.limits,
        leap=setting.leap,
    )
    kept = {"regret": run.regret, "counts": counts_of(run), "optimal_welfare": optimum}
    evidence: list[str] = []
    if monitor is not None:
        evidence += ["lower", "upper", "truth", "covered", "contradicted"]
    if threshold is not None:
        evidence += ["above_at", "below_at", "deployed", "deployed_welfare"]
        kept["threshold"] = threshold
    return kept | {name: getattr(run.evidence, name) for name in evidence}


def counts_of(run: Run) -> Array:
    """A failed run's fractional counts become -1, since NaN marks a run that was never made."""
    return jnp.nan_to_num(run.counts, nan=-1)


def _optimal_welfare(setting: Setting, swf: Welfare, k: Array) -> Array:
    oracle = resolve_oracle(setting.oracle, swf)

    def optimum(population: Population, baseline: Population | None) -> Array:
        without = None if baseline is None else baseline.means
        present = PopulationExtras.get(population, "present")
        problem = Problem.checked(swf, population.means, k, without, setting.limits, present)
        return oracle.optimum(problem)

    return _over_rounds(optimum, (setting.population, setting.baseline), setting.horizon)


def mean_utilities(population: Population, horizon: int) -> np.ndarray:
    """Shape (n,): each individual's mean, averaged over the rounds."""
    if changes(population):  # a traced round cannot index the NumPy arrays that a setting holds
        population = with_code_unwrapped(jax.device_put(with_code_wrapped(population)))
    return np.array(_over_rounds(lambda each: each.means, (population,), horizon))


def _over_rounds(
    figure: Callable[..., Array], populations: tuple[Population | None, ...], horizon: int
) -> Array:
    """The average of `figure(*populations)` over the rounds, in memory that ignores the horizon."""
    if not any(map(changes, populations)):
        return figure(*populations)

    def in_one_round(t: Count) -> Array:
        return jnp.asarray(figure(*(in_round(each, t) for each in populations)), float)

    nothing = Sum.zeros(*jax.eval_shape(in_one_round, jnp.int32(0)).shape)
    first, last = jnp.int32(0), jnp.int32(horizon)
    total = loops.fori_loop(first, last, lambda t, total: total.add(in_one_round(t)), nothing)
    return total.value / horizon
