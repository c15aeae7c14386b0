"""`sweep`: the study of learners, weights, delta, q, k and seeds on one population."""

import functools
import json
import os
from collections.abc import Callable, Mapping, Sequence
from concurrent import futures
from typing import Any, Literal

import jax
import numpy as np
import xarray as xr

from swfjax._base.types import Numbers
from swfjax.experiments import sweep_arguments as arguments
from swfjax.experiments.axes import Axis, axis_of, numbers
from swfjax.experiments.run_grid import grid
from swfjax.experiments.study import Experiment
from swfjax.experiments.sweep_cell import Setting, mean_utilities, simulate_cell
from swfjax.oracles.problem import LimitsLike
from swfjax.populations import Population
from swfjax.populations.protocol import noise_scale
from swfjax.simulation import recorded_rounds

_MEANINGS = {
    "regret": "cumulative regret",
    "counts": "times served",
    "optimal_welfare": "welfare of the best policy",
    "optimal_slope": "derivative in q of the welfare of the best policy",
    "regret_slope": "derivative in q of cumulative regret",
    "regret_difference": "central difference in q of cumulative regret",
    "lower": "lower bound on welfare",
    "upper": "upper bound on welfare",
    "truth": "the welfare that is bounded",
    "covered": "whether the bounds held whenever the monitor looked",
    "contradicted": "whether an interval became empty",
    "threshold": "the welfare tested against",
    "above_at": "first round with the lower bound above the threshold, or -1",
    "below_at": "first round with the upper bound below the threshold, or -1",
    "deployed": "the policy to deploy",
    "deployed_welfare": "true welfare of the policy to deploy",
}
_SAME_FOR_EVERY_LEARNER = ("optimal_welfare", "optimal_slope", "truth", "threshold")


def sweep(
    population: Population,
    *,
    k: Numbers | Mapping[str, Numbers],
    welfare: str | Callable[..., Any] = "wpm",
    q: Numbers | None = None,
    weights: Any = None,
    learner: Any = "ucb",
    delta: Numbers = arguments.DEFAULT_DELTA,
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
    out: str | os.PathLike[str] | None = None,
    stale: Literal["refuse", "recompute", "keep"] = "refuse",
    workers: int | None = None,
    executor: futures.Executor | None = None,
    block_size: int | None = None,
    progress: bool | str = False,
) -> xr.Dataset:
    """Simulate every combination of learner, weights, delta, q, k and seed.

    The run with seed s is `simulate(jax.random.key(s), ...)`, so cells share random numbers.
    It is a call of `grid`, which says how runs are shared out, stored and added to.

    Args:
        population: any population of n individuals. If it changes, regret is
            against each round's own optimum. If it changes, responds or has `present`, there can
            be no monitor.
        k: one or more whole numbers, or a dict from labels to schedules of shape (horizon,).
        welfare: "wpm", "kolm", "gini", or a function from (weights, q) to a welfare function.
            Or any one welfare function that `simulate` takes, and then no `q` or `weights`.
        q: one or more powers; −2 by default. Gini takes none, and its coordinate is NaN.
        weights: "uniform", "geometric", "linear" or "classical", or the path of a table; a list
            of those; a vector of shape (n,); a dict or Series of weights by name; or a dict from
            labels to any of these. Uniform by default, classical for Gini.
        learner: a built-in learner's name, such as "ucb" (the paper's) or "bayes"; a list of
            names; a learner; or a dict from labels to either. `swfjax sweep --help` lists them.
        delta: one or more error levels, for learners and monitors that are given by name. An
            object keeps its own, so several levels cannot go with a learner that is one.
        seeds: how many seeds, counting from 0, or a list of them.
        horizon: the number of rounds in a run.
        rounds: the rounds to record, as in `simulate`.
        support: the least and greatest possible utility; by default the population's `support`.
        baseline: a second population, of utilities without the resource.
        oracle: as in `simulate`: "exact" (the default), "auto", "sort", "search", "gradient" or a
            function. Learners, the monitor, `optimal_welfare` and `threshold_share` all follow it.
        serving: "lottery" or "even", as in `simulate`.
        limits: (floor, cap), the least and the most probability of being served. Each is a
            scalar, of shape (n,), or a dict or Series by name. Every k must be able to meet them.
        leap: a share, such as 0.02, with which to approximate very long runs, as in `simulate`.
        slopes: whether to add the slope of regret in q: by finite differences for every learner,
            and by `jax.grad` too where that is allowed.
        monitor: a confidence sequence with which to bound welfare as runs go, or a built-in
            one's name, such as "betting".
        policy: shape (n,), a fixed policy whose welfare to monitor in place of the optimum.
        threshold: a welfare for the monitor to test against.
        threshold_share: the same, as a share of each cell's optimal welfare.
        individuals: n names for the `individual` dimension.
        out: a folder for `results.nc`, as in `grid`.
        stale: as in `grid`: "refuse", "recompute" or "keep".
        workers: as in `grid`.
        executor: as in `grid`.
        block_size: as in `grid`.
        progress: whether to show a bar on standard error, or its label.

    Returns:
        `regret` over (learner, weights, delta, q, k, seed, round), `counts` with individual in
        place of round, `optimal_welfare`, `means` and `weight`; and the fields of each run's
        `evidence` if it is monitored. Where a population changes, `optimal_welfare` and `means`
        are averages over the rounds. `slopes` adds `optimal_slope`, and beside `regret` its
        central difference `regret_difference` and its derivative `regret_slope`, which is NaN
        where `jax.grad` is refused.

    >>> from swfjax.populations import Bernoulli
    >>> results = sweep(Bernoulli([0.2, 0.5, 0.8]), q=[-2, 0.5], k=1, seeds=4, horizon=100)
    >>> results.regret.sel(round=100).mean("seed").squeeze().dims
    ('q',)
    """
    names = arguments.individuals_of(population, baseline, individuals)
    recorded = tuple(recorded_rounds(horizon, rounds).tolist())
    family, swf = arguments.family_or_function(welfare, len(names))
    axes = {
        "learner": arguments.learner_axis(learner),
        "weights": arguments.weights_axis(weights, names, family),
        "delta": axis_of("delta", numbers("delta", delta)),
        "q": arguments.q_axis(q, family),
        "k": arguments.k_axis(k, len(names), recorded[-1], leaps=leap is not None),
    }
    setting = Setting(
        family=family,
        swf=swf,
        rounds=recorded,
        oracle=oracle,
        serving=serving,
        leap=None if leap is None else float(leap),
        slopes_up_to=arguments.highest_q(family, axes) if slopes else None,
        support=arguments.support_of(support, population, baseline),
        scale=float(noise_scale(population, baseline)),
        population=population,
        baseline=baseline,
        monitor=monitor,
        policy=arguments.watched_policy(policy, names),
        threshold=arguments.optional_number("threshold", threshold),
        threshold_share=arguments.optional_number("threshold_share", threshold_share),
        limits=arguments.limits_of(limits, names, axes["k"], population, baseline),
    )
    arguments.check_together(setting, axes)
    finish = functools.partial(_finished, setting, axes["weights"])
    return grid(
        Experiment(simulate_cell, (setting,), names, finish, _is_built_in(setting)),
        axes,
        seeds=seeds,
        out=out,
        stale=stale,
        workers=workers,
        executor=executor,
        block_size=block_size,
        progress=progress,
    )


def _is_built_in(setting: Setting) -> bool:
    """Whether it holds only this package's parts, and plain data."""
    nodes: list[Any] = []
    jax.tree.flatten(setting, is_leaf=lambda node: bool(nodes.append(node)))  # type: ignore[func-returns-value]
    plain = (tuple, str, int, float, np.ndarray, np.generic, jax.Array, type(None))
    return all(
        type(node).__module__.startswith("swfjax.")
        or (isinstance(node, plain) and not hasattr(node, "_fields"))
        for node in nodes
    )


def _finished(setting: Setting, weights: Axis, results: xr.Dataset) -> xr.Dataset:
    """The results as users get them, from every variable of every run."""
    results = results[[name for name in _MEANINGS if name in results]]
    for name in map(str, results):
        if name in _SAME_FOR_EVERY_LEARNER:
            results[name] = results[name].variable.isel(learner=0, delta=0, seed=0)
        results[name].attrs["long_name"] = _MEANINGS[name]
    results["means"] = "individual", mean_utilities(setting.population, setting.horizon)
    if setting.family is not None:
        results["weight"] = ("weights", "individual"), weights.values

    given = setting._asdict() | {"welfare": setting.family or setting.swf}
    named = ("welfare", "population", "baseline", "oracle", "serving", "monitor")
    configuration = {name: _name_of(given[name]) for name in named}
    numeric = ("support", "leap", "threshold", "threshold_share")
    configuration |= {"horizon": setting.horizon} | {name: given[name] for name in numeric}
    results.attrs |= {
        "welfare": configuration["welfare"],
        "configuration": json.dumps(configuration),
    }
    return results if setting.leap is None else results.assign_attrs(leap=setting.leap)


def _name_of(part: Any) -> Any:
    if part is None or isinstance(part, str):
        return part
    return getattr(part, "__qualname__", type(part).__qualname__)
