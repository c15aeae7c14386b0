"""One run of a sweep as a pure function of its cell, and a batch of them under vmap."""

import dataclasses
import uuid
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Array

import swfjax as sj
from swfjax._common import catalogue
from swfjax.confidence import ConfidenceSequence
from swfjax.learners import Learner
from swfjax.oracles.by_name import resolve_oracle
from swfjax.populations import Population
from swfjax.welfare import Welfare

# A built-in family's name, or a function from (weights, q) to a welfare function.
Family: TypeAlias = str | Callable[[Any, Any], Welfare]


@jax.tree_util.register_static
class Name(str):
    """A built-in's name. It passes through jit where a user's own pytree could."""


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Constant:
    """Code that is no pytree of arrays. It may change, so each sweep compiles it anew."""

    value: Any = dataclasses.field(compare=False)
    identity: uuid.UUID = dataclasses.field(default_factory=uuid.uuid4)


def as_part(choice: Any) -> Any:
    """A part or its name, in a form that passes through jit."""
    return Name(choice) if isinstance(choice, str) else choice


def is_array(leaf: object) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.generic | int | float)


class Cells(NamedTuple):
    """What differs between the runs of a block. Each field has a leading axis of runs."""

    weights: Any
    delta: Any
    q: Any
    k: Any
    seed: Any


_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Setting:
    """What the runs of a block share. Arrays are arguments, so new data needs no compilation.

    Welfare comes from a `family`, given each cell's weights and q, or else is the one `swf`.
    """

    family: Family | None = dataclasses.field(metadata=_STATIC)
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

    def welfare_function(self, weights: Any, q: Any) -> Welfare:
        if self.family is None:
            return self.swf.value if isinstance(self.swf, Constant) else self.swf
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
    swf = setting.welfare_function(cell.weights, cell.q)
    oracle = resolve_oracle(setting.oracle, swf)
    without = None if setting.baseline is None else setting.baseline.means
    optimum = oracle.optimum(swf, setting.population.means, cell.k.max(), without)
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
    )
    kept = {"regret": run.regret, "counts": run.counts, "optimal_welfare": optimum}
    if monitor is not None:
        kept |= _fields(run.evidence, "lower", "upper", "truth", "covered", "contradicted")
    if threshold is not None:
        kept |= _fields(run.evidence, "above_at", "below_at", "deployed", "deployed_welfare")
        kept["threshold"] = threshold
    return kept


simulate_cells = jax.jit(jax.vmap(simulate_cell, in_axes=(None, 0)))


def _fields(record: Any, *names: str) -> dict[str, Array]:
    return {name: getattr(record, name) for name in names}
