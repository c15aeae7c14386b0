"""`sweep`: a grid of simulations, in blocks that run side by side and survive interruption."""

import contextlib
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from concurrent import futures
from typing import Any, Literal

import jax
import numpy as np
import xarray as xr
from tqdm import tqdm

from swfjax._base import checks as check
from swfjax._base.types import Numbers
from swfjax.experiments.storage.configuration import configuration, differences
from swfjax.experiments.storage.folder import Folder
from swfjax.experiments.summary import CELL_DIMS
from swfjax.experiments.sweeping import block_sizes, blocks
from swfjax.experiments.sweeping.cells import Cells, simulate_cell
from swfjax.experiments.sweeping.dataset import as_dataset
from swfjax.experiments.sweeping.design import Design, design
from swfjax.experiments.sweeping.dispatch import Dispatcher

_DEFAULT_DELTA = 0.1


def sweep(
    population: Any,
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
    baseline: Any = None,
    oracle: Any = None,
    serving: Literal["lottery", "even"] = "lottery",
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
        population: any population of n individuals that is a pytree of arrays.
        k: one or more whole numbers, or a dict from labels to schedules of shape (horizon,).
        welfare: "wpm", "kolm", "gini", or a function from (weights, q) to a welfare function.
            Or any one welfare function that `simulate` takes, and then no `q` or `weights`.
        q: one or more powers; −2 by default. Gini takes none, and its coordinate is NaN.
        weights: "uniform", "geometric", "linear" or "classical", or the path of a table; a list
            of those; a vector of shape (n,); or a dict from labels to any of these.
            Uniform by default, classical for Gini.
        learner: "ucb" (the paper's), "ucb-range", "ucb-bernstein", "ucb-betting", "bayes",
            "thompson", "greedy" or "fixed"; a list of those; a learner; or a dict from labels to
            either.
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
        monitor: a confidence sequence with which to bound welfare as runs go, or its name:
            "stitched", "range", "bernstein", "betting" or "joint".
        policy: shape (n,), a fixed policy whose welfare to monitor in place of the optimum.
        threshold: a welfare for the monitor to test against.
        threshold_share: the same, as a share of each cell's optimal welfare.
        individuals: n names for the `individual` dimension.
        out: a folder for `dataset.nc`. The same call resumes there, even after an upgrade, or
            loads what is finished; a different experiment is refused.
        workers: how many blocks to run at once; by default one a core or accelerator.
        executor: runs the blocks in place of local threads, such as Dask's
            `client.get_executor()`.
        block_size: runs in a block, in place of the automatic choice.
        progress: whether to show a bar on standard error, or its label.

    Returns:
        `regret` over (learner, weights, delta, q, k, seed, round), `counts` with individual in
        place of round, `optimal_welfare`, `means` and `weight`; and the fields of each run's
        `evidence` if it is monitored.

    >>> from swfjax.populations import Bernoulli
    >>> results = sweep(Bernoulli([0.2, 0.5, 0.8]), q=[-2, 0.5], k=1, seeds=4, horizon=100)
    >>> dataset.regret.sel(round=100).mean("seed").squeeze().dims
    ('q',)
    """
    if workers is not None and executor is not None:
        raise ValueError("workers counts local threads, so it cannot go with a cluster's executor")
    workers = blocks.default_workers() if workers is None else check.whole("workers", workers)
    block_size = None if block_size is None else check.whole("block_size", block_size)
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
        monitor=monitor,
        policy=policy,
        threshold=threshold,
        threshold_share=threshold_share,
        individuals=individuals,
    )
    _warn_of_unreached_delta(grid)
    record = configuration(grid)

    with contextlib.ExitStack() as stack:
        folder, begun = None, None
        if out is not None:
            folder = Folder(out, record)
            stack.enter_context(folder.locked())
            if (finished := folder.finished()) is not None:
                return _warn_of_nan(grid, finished)
            begun = folder.begun()
        on_cluster = executor is not None
        if executor is None:
            executor = futures.ThreadPoolExecutor(workers, thread_name_prefix="swfjax")
            stack.callback(executor.shutdown, wait=False)  # Ctrl-C must not wait for a long block
        dispatcher = Dispatcher(grid, executor, workers)

        if block_size is not None:
            sizes = dict.fromkeys(grid.learners, block_size)
        elif begun:
            sizes = begun["block_sizes"]
        else:
            sizes = block_sizes.block_sizes(grid, dispatcher, on_cluster=on_cluster)
        computation = {**dispatcher.environment, "block_sizes": sizes}
        if begun:
            computation = _resumed(begun, computation, out)
        if folder:
            folder.begin(computation)
        arrays = _gather(grid, blocks.cut(grid, sizes), dispatcher, folder, progress)
        dataset = as_dataset(grid, arrays, record, computation)
        if folder:
            folder.finish(dataset)
    return _warn_of_nan(grid, dataset)


def _resumed(begun: dict[str, Any], now: dict[str, Any], out: Any) -> dict[str, Any]:
    """The record of a computation that two processes shared. Only their versions may differ."""
    versions = {
        name: ", ".join(dict.fromkeys([*begun[name].split(", "), now[name]]))
        for name in now
        if name.endswith("_version") and name in begun
    }
    if changes := differences(begun | versions, now | versions):
        raise ValueError(
            f"the unfinished sweep in {out} was computed differently ({changes}): "
            "resume it as it began, or choose another folder"
        )
    return now | versions


def _gather(
    grid: Design,
    plan: list[blocks.Block],
    dispatcher: Dispatcher,
    folder: Folder | None,
    progress: bool | str,
) -> dict[str, np.ndarray]:
    """Every variable over (learner, run, ...), from stored blocks where there are any."""
    arrays: dict[str, np.ndarray] = {}
    rows = {label: row for row, label in enumerate(grid.learners)}

    def place(block: blocks.Block, variables: dict[str, np.ndarray]) -> None:
        while variables:  # one block may hold every run, so each variable is freed once copied
            name, values = variables.popitem()
            if name not in arrays:
                arrays[name] = np.zeros((len(rows), grid.runs, *values.shape[1:]), values.dtype)
            runs = slice(block.start, block.start + block.kept)
            arrays[name][rows[block.learner], runs] = values[: block.kept]

    missing = {}
    for index, block in enumerate(plan):
        if folder and (stored := folder.read_block(index)):
            place(block, stored)
        else:
            missing[index] = block

    total = len(rows) * grid.runs
    bar = tqdm(
        desc=progress if isinstance(progress, str) else None,
        total=total,
        initial=total - sum(block.kept for block in missing.values()),
        unit="run",
        smoothing=0,  # blocks finish in bursts
        disable=not progress,
    )
    with bar, contextlib.closing(dispatcher.completed(missing)) as completed:
        for index, variables in completed:
            if folder:
                folder.write_block(index, variables)
            place(plan[index], variables)
            bar.update(plan[index].kept)
    return arrays


def _warn_of_unreached_delta(grid: Design) -> None:
    parts = {f"the learner {label!r}": each for label, each in grid.learners.items()}
    parts["the monitor"] = grid.setting.monitor
    objects = [name for name, part in parts.items() if not isinstance(part, str | None)]
    if objects and grid.delta.tolist() != [_DEFAULT_DELTA]:
        warnings.warn(
            f"`delta` cannot reach {' or '.join(objects)}: an object stays as it was made, "
            "whatever the delta of its cell. Give a name, or one labelled object for each delta.",
            stacklevel=3,
        )


def _warn_of_nan(grid: Design, dataset: xr.Dataset) -> xr.Dataset:
    watched = dataset[[name for name in ("regret", "lower") if name in dataset]].isel(round=-1)
    failed = watched.to_dataarray().isnull().any("variable").transpose(*CELL_DIMS, "seed")
    if failed.any():
        first = int(failed.values.argmax())
        cell = failed[np.unravel_index(first, failed.shape)]
        labels = ", ".join(
            f"{dim} {cell[dim].item()}" for dim in failed.dims if cell[dim].notnull()
        )
        cause = _cause_of_nan(grid, cell["learner"].item(), first % grid.runs)
        warnings.warn(
            f"{int(failed.sum()):,} of {failed.size:,} runs gave NaN. "
            f"In the first ({labels}), {cause}",
            RuntimeWarning,
            stacklevel=3,
        )
    return dataset


def _cause_of_nan(grid: Design, learner: str, run: int) -> str:
    """What `simulate` says of one run alone, where its values are concrete and can be named."""
    cell = Cells(*(values[0] for values in grid.cells(np.array([run]))))
    try:
        simulate_cell(jax.device_put(grid.setting_of(learner)), cell)
    except ValueError as error:
        return str(error)
    return "the failure does not recur when it is run alone"
