"""One run of a sweep, as a pure function of its cell."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

import swfjax as sj
from swfjax import catalogue
from swfjax._base import loops
from swfjax._base.checks import NoDerivative
from swfjax._base.types import Count, Key
from swfjax._numerics.running_sums import Sum
from swfjax.confidence import ConfidenceSequence
from swfjax.experiments.differences import with_differences
from swfjax.experiments.study import RunResults
from swfjax.oracles.optimum import resolve_oracle
from swfjax.oracles.problem import Limits, Problem
from swfjax.populations import Population
from swfjax.populations.protocol import PopulationExtras, changes, in_round
from swfjax.welfare import Welfare

# A built-in family's name, or a function from (weights, q) to a welfare function.
FamilyChoice: TypeAlias = str | Callable[[Any, Any], Welfare]

# Welfare bends on the scale of q's distance from its highest value, so a step is a share of that.
_STEP_SHARE, _LEAST_STEP = 0.05, 0.005


class Setting(NamedTuple):
    """What the runs of a sweep share.

    Welfare comes from a `family`, given each cell's weights and q, or else is the one `swf`.
    `slopes_up_to` is the highest q that the family takes, or None if no slopes are wanted.
    """

    family: FamilyChoice | None
    rounds: tuple[int, ...]
    oracle: Any
    serving: Any
    leap: float | None
    slopes_up_to: float | None
    swf: Any
    support: catalogue.Support
    scale: float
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
            return choice
        n = len(self.population.means)
        return catalogue.learner(
            choice, n=n, k=k, delta=delta, support=self.support, scale=self.scale
        )

    def sequence(self, delta: Any) -> ConfidenceSequence | None:
        if not isinstance(self.monitor, str):
            return self.monitor
        return catalogue.confidence(self.monitor, delta, self.support, self.scale)


def simulate_cell(setting: Setting, key: Key, **cell: Any) -> RunResults:
    """The variables that a sweep keeps of one run."""
    if setting.slopes_up_to is None:
        results = _one_run(setting, key, cell)
    else:
        results = _with_slopes(setting, key, cell, setting.slopes_up_to)
    return RunResults(results, round=np.array(setting.rounds))


def _with_slopes(
    setting: Setting, key: Key, cell: dict[str, Any], highest: float
) -> dict[str, Any]:
    """A run with its difference in q, and its derivative where that is right."""

    def step(q: Array) -> Array:
        room = highest - q
        return jnp.minimum(jnp.maximum(_STEP_SHARE * room, _LEAST_STEP), room / 2)

    def slope(name: str, otherwise: Array) -> Array:
        def at(q: Array) -> Array:
            if name == "regret":
                return _one_run(setting, key, cell | {"q": q})["regret"]
            swf = setting.welfare_function(cell["weights"], q)
            return _optimal_welfare(setting, swf, jnp.max(cell["k"]))

        try:
            return jax.jvp(at, (cell["q"],), (jnp.ones_like(cell["q"]),))[1]
        except NoDerivative:
            return otherwise

    found = with_differences(lambda moved: _one_run(setting, key, moved), cell, {"q": step})
    return {name: each for name, each in found.items() if not name.endswith("_by_q")} | {
        "optimal_slope": slope("optimal_welfare", found["optimal_welfare_by_q"]),
        "regret_slope": slope("regret", jnp.full_like(found["regret"], jnp.nan)),
        "regret_difference": found["regret_by_q"],
    }


def _one_run(setting: Setting, key: Key, cell: dict[str, Any]) -> dict[str, Array]:
    swf = setting.welfare_function(cell["weights"], cell["q"])
    optimum = _optimal_welfare(setting, swf, jnp.max(cell["k"]))
    threshold = setting.threshold
    if setting.threshold_share is not None:
        threshold = setting.threshold_share * optimum
    monitor = None
    if (sequence := setting.sequence(cell["delta"])) is not None:
        monitor = sj.inference.Monitor(sequence, threshold=threshold, policy=setting.policy)

    run = sj.simulate(
        key,
        swf,
        setting.population,
        cell["k"],
        setting.horizon,
        learner=setting.learner(cell["learner"], cell["k"], cell["delta"]),
        baseline=setting.baseline,
        oracle=setting.oracle,
        serving=setting.serving,
        monitor=monitor,
        rounds=setting.rounds,
        limits=setting.limits,
        leap=setting.leap,
    )
    kept = {"regret": run.regret, "counts": run.counts, "optimal_welfare": optimum}
    evidence: list[str] = []
    if monitor is not None:
        evidence += ["lower", "upper", "truth", "covered", "contradicted"]
    if threshold is not None:
        evidence += ["above_at", "below_at", "deployed", "deployed_welfare"]
        kept["threshold"] = threshold
    return kept | {name: getattr(run.evidence, name) for name in evidence}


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
    if changes(population):  # a traced round cannot index a NumPy array
        population = jax.tree.map(lambda x: jnp.asarray(x) if np.ndim(x) else x, population)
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
