"""One run of a sweep, as a pure function of its cell."""

import functools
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
from swfjax.oracles.optimum import resolve_oracle
from swfjax.oracles.problem import Problem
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
    swf: Any
    population: Population
    options: dict[str, Any]  # for `simulate`
    support: catalogue.Support
    scale: float
    features: Any
    slopes_up_to: float | None
    monitor: ConfidenceSequence | str | None
    policy: Any
    threshold: Any
    threshold_share: Any

    def welfare_function(self, weights: Any, q: Any) -> Welfare:
        if self.family is None:
            return self.swf
        if callable(self.family):
            return self.family(weights, q)
        return catalogue.welfare(self.family, weights, None if self.family == "gini" else q)

    def learner(self, choice: Any, k: Any, delta: Any) -> Any:
        if not isinstance(choice, str):
            return choice
        known = {name: getattr(self, name) for name in ("support", "scale", "features")}
        return catalogue.learner(choice, n=len(self.population.means), k=k, delta=delta, **known)

    def sequence(self, delta: Any) -> ConfidenceSequence | None:
        if not isinstance(self.monitor, str):
            return self.monitor
        return catalogue.confidence(self.monitor, delta, self.support, self.scale)

    def problem(self, swf: Welfare, k: Any, t: Count | int) -> Problem:
        """That of round t, before anyone responds to service or changes by chance."""
        now, baseline = in_round(self.population, t), in_round(self.options["baseline"], t)
        without = None if baseline is None else baseline.means
        present = PopulationExtras.get(now, "present")
        return Problem.checked(swf, now.means, k, without, self.options["limits"], present)


def simulate_cell(setting: Setting, key: Key, **cell: Any) -> dict[str, Any]:
    """The variables that a sweep keeps of one run."""
    if setting.slopes_up_to is None:
        results = _one_run(setting, key, cell)
    else:
        results = _with_slopes(setting, key, cell, setting.slopes_up_to)
    return results | {"round": np.array(setting.options["rounds"])}


def _with_slopes(setting: Setting, key: Key, cell: dict, highest: float) -> dict[str, Array]:
    """A run with its difference in q, and its derivative where that is right."""

    def step(q: Array) -> Array:
        room = highest - q
        return jnp.minimum(jnp.maximum(_STEP_SHARE * room, _LEAST_STEP), room / 2)

    def slope(figure: Callable[[dict], Array], otherwise: Array) -> Array:
        try:
            q = cell["q"]
            return jax.jvp(lambda q: figure(cell | {"q": q}), (q,), (jnp.ones_like(q),))[1]
        except NoDerivative:
            return otherwise

    run = functools.partial(_one_run, setting, key)
    found = with_differences(run, cell, {"q": step})
    return {name: each for name, each in found.items() if not name.endswith("_by_q")} | {
        "optimal_slope": slope(lambda at: _optimum(setting, at), found["optimal_welfare_by_q"]),
        "regret_slope": slope(lambda at: run(at)["regret"], jnp.nan * found["regret"]),
        "regret_difference": found["regret_by_q"],
    }


def _one_run(setting: Setting, key: Key, cell: dict[str, Any]) -> dict[str, Array]:
    optimum, share = _optimum(setting, cell), setting.threshold_share
    threshold = setting.threshold if share is None else share * optimum
    kept, evidence, monitor = {"optimal_welfare": optimum}, [], None
    if (sequence := setting.sequence(cell["delta"])) is not None:
        monitor = sj.inference.Monitor(sequence, threshold=threshold, policy=setting.policy)
        evidence += ["lower", "upper", "truth", "covered", "contradicted"]
    if threshold is not None:
        kept["threshold"] = threshold
        evidence += ["above_at", "below_at", "deployed", "deployed_welfare"]

    swf = setting.welfare_function(cell["weights"], cell["q"])
    parts = {
        "learner": setting.learner(cell["learner"], cell["k"], cell["delta"]),
        "monitor": monitor,
    }
    run = sj.simulate(key, swf, setting.population, cell["k"], **parts, **setting.options)
    kept |= {"regret": run.regret, "welfare": run.welfare, "counts": run.counts}
    return kept | {name: getattr(run.evidence, name) for name in evidence}


def _optimum(setting: Setting, cell: dict[str, Any]) -> Array:
    swf, k = setting.welfare_function(cell["weights"], cell["q"]), jnp.max(cell["k"])
    oracle = resolve_oracle(setting.options["oracle"], swf, setting.options["limits"])
    if not (changes(setting.population) or changes(setting.options["baseline"])):
        return oracle.optimum(setting.problem(swf, k, 0))
    return _average(
        lambda t: oracle.optimum(setting.problem(swf, k, t)), setting.options["horizon"]
    )


def mean_utilities(population: Population, horizon: int) -> np.ndarray:
    """Shape (n,): each individual's mean, averaged over the rounds."""
    if not changes(population):
        return np.array(population.means)
    # A traced round cannot index a NumPy array.
    population = jax.tree.map(lambda x: jnp.asarray(x) if np.ndim(x) else x, population)
    return np.array(_average(lambda t: in_round(population, t).means, horizon))


def _average(figure: Callable[[Count], Array], horizon: int) -> Array:
    """Over the rounds, in memory that ignores the horizon."""

    def add(t: Count, total: Sum) -> Sum:
        return total.add(jnp.asarray(figure(t), float))

    nothing = Sum.zeros(*jax.eval_shape(figure, jnp.int32(0)).shape)
    return loops.fori_loop(jnp.int32(0), jnp.int32(horizon), add, nothing).value / horizon
