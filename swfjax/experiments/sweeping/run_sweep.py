"""`sweep`: a grid of simulations, in blocks that run side by side and survive interruption."""

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from concurrent import futures
from typing import Any, Literal

import xarray as xr

from swfjax._base import checks as check
from swfjax._base.types import Numbers
from swfjax.experiments.storage.configuration import configuration
from swfjax.experiments.storage.folder import Folder
from swfjax.experiments.sweeping import blocks
from swfjax.experiments.sweeping.design import Design, design
from swfjax.experiments.sweeping.execution import Execution, computed
from swfjax.experiments.sweeping.failed_runs import warn_of_nan
from swfjax.oracles.problem import LimitsLike
from swfjax.populations import Population

_DEFAULT_DELTA = 0.1


def sweep(
    population: Population,
    *,
    k: Numbers | Mapping[str, Numbers],
    welfare: str | Callable[..., Any] = "wpm",
    q: Numbers | None = None,
    weights: Any = None,
    learner: Any = "ucb",
    delta: Numbers = _DEFAULT_DELTA,
    seeds: int | Sequence[int] = 16,
    horizon: int = 10_000,
    rounds: Sequence[int] | None = None,
    support: tuple[float, float] | None = None,
    baseline: Population | None = None,
    oracle: Any = None,
    serving: Literal["lottery", "even"] = "lottery",
    limits: LimitsLike | None = None,
    monitor: Any = None,
    policy: Numbers | None = None,
    threshold: float | None = None,
    threshold_share: float | None = None,
    individuals: Sequence[str] | None = None,
    out: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    executor: futures.Executor | None = None,
    block_size: int | None = None,
    progress: bool | str = False,
) -> xr.Dataset:
    """Simulate every combination of learner, weights, delta, q, k and seed.

    The run with seed s is `simulate(jax.random.key(s), ...)`, so cells share random numbers.
    Results are the same, bit for bit, whatever the workers and however often it is interrupted.

    Args:
        population: any population of n individuals that is a pytree. If it changes, regret is
            against each round's own optimum, and there can be no monitor.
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
            object keeps its own, and a warning says so.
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
        monitor: a confidence sequence with which to bound welfare as runs go, or a built-in
            one's name, such as "betting".
        policy: shape (n,), a fixed policy whose welfare to monitor in place of the optimum.
        threshold: a welfare for the monitor to test against.
        threshold_share: the same, as a share of each cell's optimal welfare.
        individuals: n names for the `individual` dimension.
        out: a folder for `results.nc`. The same call resumes there, even after an upgrade, or
            loads what is finished; a different experiment is refused.
        workers: how many blocks to run at once; by default one a core or accelerator.
        executor: runs the blocks in place of local threads, such as Dask's
            `client.get_executor()`.
        block_size: runs in a block, in place of the automatic choice.
        progress: whether to show a bar on standard error, or its label.

    Returns:
        `regret` over (learner, weights, delta, q, k, seed, round), `counts` with individual in
        place of round, `optimal_welfare`, `means` and `weight`; and the fields of each run's
        `evidence` if it is monitored. Where a population changes, `optimal_welfare` and `means`
        are averages over the rounds.

    >>> from swfjax.populations import Bernoulli
    >>> results = sweep(Bernoulli([0.2, 0.5, 0.8]), q=[-2, 0.5], k=1, seeds=4, horizon=100)
    >>> results.regret.sel(round=100).mean("seed").squeeze().dims
    ('q',)
    """
    if workers is not None and executor is not None:
        raise ValueError("workers counts local threads, so it cannot go with a cluster's executor")
    workers = blocks.default_workers() if workers is None else check.whole("workers", workers)
    block_size = None if block_size is None else check.whole("block_size", block_size)
    how = Execution(workers, executor, block_size, progress)
    grid = design(
        population,
        welfare=welfare,
        q=q,
        k=k,
        delta=delta,
        weights=weights,
        learner=learner,
        seeds=seeds,
        horizon=horizon,
        rounds=rounds,
        support=support,
        baseline=baseline,
        oracle=oracle,
        serving=serving,
        limits=limits,
        monitor=monitor,
        policy=policy,
        threshold=threshold,
        threshold_share=threshold_share,
        individuals=individuals,
    )
    _warn_of_unreached_delta(grid)

    if out is None:
        results = computed(grid, how)
    else:
        results = Folder(out, configuration(grid)).results(lambda own: computed(grid, how, own))
    warn_of_nan(grid, results)
    return results


def _warn_of_unreached_delta(grid: Design) -> None:
    parts: dict[str, object] = {
        f"the learner {label!r}": each for label, each in grid.learners.items()
    }
    parts["the monitor"] = grid.setting.monitor
    objects = [name for name, part in parts.items() if not isinstance(part, str | None)]
    if objects and grid.delta.tolist() != [_DEFAULT_DELTA]:
        warnings.warn(
            f"`delta` cannot reach {' or '.join(objects)}: an object stays as it was made, "
            "whatever the delta of its cell. Give a name, or one labelled object for each delta.",
            stacklevel=3,
        )
