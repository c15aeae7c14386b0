"""`sweep`: the study of learners, weights, delta, q, k and seeds on one population."""

import json
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

import jax
import numpy as np
import xarray as xr

from swfjax._base.compilation_cache import compilation_cache
from swfjax._base.types import Numbers
from swfjax.experiments import sweep_arguments as arguments
from swfjax.experiments.axes import axis_of, numbers
from swfjax.experiments.run_grid import grid, warm_ups
from swfjax.experiments.study import Experiment
from swfjax.experiments.sweep_cell import Setting, mean_utilities, simulate_cell
from swfjax.oracles.problem import LimitsLike
from swfjax.populations import Population
from swfjax.populations.protocol import noise_scale
from swfjax.simulation import recorded_rounds

_GRID_OPTIONS = {"out", "stale", "workers", "executor", "block_size", "progress"}
_SAME_FOR_EVERY_LEARNER = {"optimal_welfare", "optimal_slope", "truth", "threshold"}
_IN_CONFIGURATION = (
    *("welfare", "population", "baseline", "oracle", "serving", "monitor", "horizon", "support"),
    *("leap", "threshold", "threshold_share"),
)


def sweep(
    population: Population,
    *,
    k: Numbers | Mapping[str, Numbers],
    welfare: str | Callable[..., Any] = "wpm",
    q: Numbers | None = None,
    weights: Any = None,
    learner: Any = "ucb",
    delta: Numbers = arguments.DEFAULT_DELTA,
    features: Numbers | None = None,
    seeds: int | Sequence[int] = 16,
    horizon: int = 10_000,
    rounds: Sequence[int] | None = None,
    support: tuple[float, float] | None = None,
    baseline: Population | None = None,
    oracle: Any = None,
    serving: Literal["lottery", "even"] = "lottery",
    limits: LimitsLike | None = None,
    leap: float | None = None,
    slopes: bool = False,
    monitor: Any = None,
    policy: Numbers | None = None,
    threshold: float | None = None,
    threshold_share: float | None = None,
    individuals: Sequence[str] | None = None,
    **options: Any,
) -> xr.Dataset:
    """Simulate every combination of learner, weights, delta, q, k and seed, by a call of `grid`.

    The run with seed s is `simulate(jax.random.key(s), ...)`, so cells share random numbers.

    Args:
        population: any population of n individuals.
        k: one or more whole numbers, or a dict from labels to schedules of shape (horizon,).
        welfare: "wpm", "kolm", "gini", or a function from (weights, q) to a welfare function.
            Or any one welfare function that `simulate` takes, and then no `q` or `weights`.
        q: one or more powers; −2 by default. Gini takes none, and its coordinate is NaN.
        weights: "uniform", "geometric", "linear" or "classical", or the path of a table; a list
            of those; a vector of shape (n,); a dict or Series of weights by name; or a dict from
            labels to any of these. Uniform by default, classical for Gini.
        learner: a built-in learner's name, such as "ucb" (the paper's) or "guarded"; a list of
            names; a learner; or a dict from labels to either. `swfjax sweep --help` lists them.
        delta: one or more error levels, for learners and monitors that are given by name. An
            object keeps its own, so several levels cannot go with a learner that is one.
        features: shape (n, d), or a DataFrame by name, for the learners "bayes" and "guarded".
        seeds: how many seeds, counting from 0, or a list of them.
        horizon, rounds, baseline, oracle, serving, leap: as in `simulate`.
        limits: as in `simulate`. A floor or a cap may also be a dict or Series by name. Every k
            must be able to meet them.
        support: the least and greatest possible utility; by default the population's `support`.
        slopes: whether to add the slope of regret in q: by finite differences for every learner,
            and by `jax.grad` too where that is allowed.
        monitor: a confidence sequence with which to bound welfare as runs go, or a built-in
            one's name, such as "betting".
        policy: shape (n,), a fixed policy whose welfare to monitor in place of the optimum.
        threshold, threshold_share: a welfare for the monitor to test against, or its share of
            each cell's optimal welfare.
        individuals: n names for the `individual` dimension.
        options: `out`, `stale`, `workers`, `executor`, `block_size` and `progress`, as in `grid`.

    Returns:
        `regret` and `welfare` over (learner, weights, delta, q, k, seed, round), `counts` with
        individual in place of round, `optimal_welfare`, `means`, `weight` and `warm_up`; and the
        fields of each run's `evidence` if it is monitored. `slopes` adds `optimal_slope`,
        `regret_difference` and `regret_slope`, which is NaN where `jax.grad` is refused.

    >>> from swfjax.populations import Bernoulli
    >>> results = sweep(Bernoulli([0.2, 0.5, 0.8]), q=[-2, 0.5], k=1, seeds=4, horizon=100)
    >>> results.regret.sel(round=100).mean("seed").squeeze().dims
    ('q',)
    """
    if unknown := sorted(set(options) - _GRID_OPTIONS):
        raise TypeError(f"sweep() got an unexpected keyword argument {unknown[0]!r}")
    with compilation_cache():
        names = arguments.individuals_of(population, baseline, individuals)
        recorded = tuple(recorded_rounds(horizon, rounds).tolist())
        family = arguments.family_of(welfare, len(names))
        weights_axis, q_axis = arguments.welfare_axes(family, weights, q, names)
        axes = {
            "learner": arguments.learner_axis(learner),
            "weights": weights_axis,
            "delta": axis_of("delta", numbers("delta", delta)),
            "q": q_axis,
            "k": arguments.k_axis(k, len(names), recorded[-1]),
        }
        setting = Setting(
            family=family,
            swf=welfare if family is None else None,
            population=population,
            options={
                "horizon": recorded[-1],
                "rounds": recorded,
                "baseline": baseline,
                "oracle": oracle,
                "serving": serving,
                "limits": arguments.limits_of(limits, names, axes["k"], population, baseline),
                "leap": None if leap is None else float(leap),
            },
            support=arguments.support_of(support, population, baseline),
            scale=float(noise_scale(population, baseline)),
            features=arguments.features_of(features, names, axes["learner"]),
            slopes_up_to=arguments.highest_q(family, axes) if slopes else None,
            monitor=monitor,
            **arguments.monitored(monitor, policy, threshold, threshold_share, names, axes["k"]),
        )
        learners = arguments.checked_learners(setting, axes)

        known = warm_ups({"learner": axes["learner"]._replace(values=learners)})
        known["means"] = "individual", mean_utilities(population, recorded[-1])
        if family is not None:
            known["weight"] = ("weights", "individual"), weights_axis.values
        given = setting._asdict() | setting.options | {"welfare": welfare}
        configuration = {name: _described(given[name]) for name in _IN_CONFIGURATION}
        attrs = {"welfare": configuration["welfare"], "configuration": json.dumps(configuration)}

        def finish(results: xr.Dataset) -> xr.Dataset:
            for name in _SAME_FOR_EVERY_LEARNER & set(results):
                results[name] = results[name].variable.isel(learner=0, delta=0, seed=0)
            return results.assign(known).assign_attrs(attrs, **{"leap": leap} if leap else {})

        experiment = Experiment(simulate_cell, (setting,), names, finish, _is_built_in(setting))
        return grid(experiment, axes, seeds=seeds, differences=None, **options)


def _is_built_in(setting: Setting) -> bool:
    """Whether it holds only this package's parts, and plain data."""
    nodes: list[Any] = []
    jax.tree.flatten(setting, is_leaf=lambda node: bool(nodes.append(node)))  # type: ignore[func-returns-value]
    plain = (tuple, dict, str, int, float, np.ndarray, np.generic, jax.Array, type(None))
    return all(
        type(node).__module__.startswith("swfjax.")
        or (isinstance(node, plain) and not hasattr(node, "_fields"))
        for node in nodes
    )


def _described(part: Any) -> Any:
    if type(part) in (type(None), str, int, float, np.float64, tuple):
        return part
    return getattr(part, "__qualname__", type(part).__qualname__)
