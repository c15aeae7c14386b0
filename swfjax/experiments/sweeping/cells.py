"""One run of a sweep as a pure function of its cell, and a batch of them under vmap."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
from jaxtyping import Array

import swfjax as sj
from swfjax._base.pytree import with_code_unwrapped, with_code_wrapped
from swfjax._common import catalogue
from swfjax.confidence import ConfidenceSequence
from swfjax.experiments.sweeping.averages import over_rounds
from swfjax.learners import Learner
from swfjax.oracles.optimum import resolve_oracle
from swfjax.oracles.problem import Limits, Problem
from swfjax.populations import Population
from swfjax.welfare import Welfare

# A built-in family's name, or a function from (weights, q) to a welfare function.
FamilyChoice: TypeAlias = str | Callable[[Any, Any], Welfare]


@jax.tree_util.register_static
class Name(str):
    """A built-in's name. It passes through jit where a user's own pytree could."""


def as_part(choice: Any) -> Any:
    """A part or its name, in a form that passes through jit."""
    return Name(choice) if isinstance(choice, str) else choice


class Cells(NamedTuple):
    """What differs between the runs of a block. Each field has a leading axis of runs."""

    weights: Array
    delta: Array
    q: Array
    k: Array
    seed: Array


_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Setting:
    """What the runs of a block share. Arrays are arguments, so new data needs no compilation.

    Welfare comes from a `family`, given each cell's weights and q, or else is the one `swf`.
    """

    family: FamilyChoice | None = dataclasses.field(metadata=_STATIC)
    horizon: int = dataclasses.field(metadata=_STATIC)
    rounds: tuple[int, ...] = dataclasses.field(metadata=_STATIC)
    oracle: Any = dataclasses.field(metadata=_STATIC)
    serving: Any = dataclasses.field(metadata=_STATIC)
    swf: Any
    support: catalogue.Support
    population: Population
    baseline: Population | None
    learner: Learner | str | None
    monitor: ConfidenceSequence | str | None
    policy: Any
    threshold: Any
    threshold_share: Any
    limits: Limits | None

    def for_jit(self) -> "Setting":
        """With any code in its parts wrapped. Each such wrapping is compiled anew."""
        parts = ("swf", "population", "baseline", "learner", "monitor")
        wrapped = {name: with_code_wrapped(getattr(self, name)) for name in parts}
        return dataclasses.replace(self, **wrapped)

    def welfare_function(self, weights: Any, q: Any) -> Welfare:
        if self.family is None:
            return self.swf
        if callable(self.family):
            return self.family(weights, q)
        return catalogue.welfare(self.family, weights, None if self.family == "gini" else q)

    def make_learner(self, k: Any, delta: Any) -> Any:
        if not isinstance(self.learner, str):
            return self.learner
        n = len(self.population.means)
        return catalogue.learner(str(self.learner), n=n, k=k, delta=delta, support=self.support)

    def sequence(self, delta: Any) -> ConfidenceSequence | None:
        if not isinstance(self.monitor, str):
            return self.monitor
        return catalogue.confidence(str(self.monitor), delta, self.support)


def simulate_cell(setting: Setting, cell: Cells) -> dict[str, Array]:
    """The variables that a sweep keeps of one run."""
    setting = with_code_unwrapped(setting)
    swf = setting.welfare_function(cell.weights, cell.q)
    optimum = _optimal_welfare(setting, swf, cell.k.max())
    threshold = setting.threshold
    if setting.threshold_share is not None:
        threshold = setting.threshold_share * optimum
    monitor = None
    if (sequence := setting.sequence(cell.delta)) is not None:
        monitor = sj.inference.Monitor(sequence, threshold=threshold, policy=setting.policy)

    run = sj.simulate(
        jax.random.key(cell.seed, impl="threefry2x32"),
        swf,
        setting.population,
        cell.k,
        setting.horizon,
        learner=setting.make_learner(cell.k, cell.delta),
        baseline=setting.baseline,
        oracle=setting.oracle,
        serving=setting.serving,
        monitor=monitor,
        rounds=setting.rounds,
        limits=setting.limits,
    )
    kept = {"regret": run.regret, "counts": run.counts, "optimal_welfare": optimum}
    if monitor is not None:
        kept |= _fields(run.evidence, "lower", "upper", "truth", "covered", "contradicted")
    if threshold is not None:
        kept |= _fields(run.evidence, "above_at", "below_at", "deployed", "deployed_welfare")
        kept["threshold"] = threshold
    return kept


simulate_cells = jax.jit(jax.vmap(simulate_cell, in_axes=(None, 0)))


def _optimal_welfare(setting: Setting, swf: Welfare, k: Array) -> Array:
    oracle = resolve_oracle(setting.oracle, swf)

    def optimum(population: Population, baseline: Population | None) -> Array:
        without = None if baseline is None else baseline.means
        return oracle.optimum(Problem.checked(swf, population.means, k, without, setting.limits))

    return over_rounds(optimum, (setting.population, setting.baseline), setting.horizon)


def _fields(record: Any, *names: str) -> dict[str, Array]:
    return {name: getattr(record, name) for name in names}
