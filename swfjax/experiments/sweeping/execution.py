"""Computing a design: have its missing blocks run, keep each, and put them together."""

import contextlib
from concurrent import futures
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from tqdm import tqdm

from swfjax.experiments.storage.configuration import configuration, differences
from swfjax.experiments.storage.folder import Folder
from swfjax.experiments.sweeping import block_sizes, blocks
from swfjax.experiments.sweeping.dataset import as_dataset
from swfjax.experiments.sweeping.design import Design
from swfjax.experiments.sweeping.dispatch import Dispatcher


class Execution(NamedTuple):
    """The arguments of `sweep` that say how to compute, and not what."""

    workers: int
    executor: futures.Executor | None
    block_size: int | None
    progress: bool | str


def computed(grid: Design, how: Execution, folder: Folder | None = None) -> xr.Dataset:
    """The results of a design. Blocks that are in `folder` are used, and new ones go there."""
    begun = folder.begun() if folder else None
    with contextlib.ExitStack() as stack:
        executor = how.executor
        if executor is None:
            executor = futures.ThreadPoolExecutor(how.workers, thread_name_prefix="swfjax")
            stack.callback(executor.shutdown, wait=False)  # Ctrl-C must not wait for a long block
        dispatcher = Dispatcher(grid, executor, how.workers)

        if how.block_size is not None:
            sizes = dict.fromkeys(grid.learners, how.block_size)
        elif begun:
            sizes = begun["block_sizes"]
        else:
            sizes = block_sizes.block_sizes(grid, dispatcher, on_cluster=how.executor is not None)
        computation = {**dispatcher.environment, "block_sizes": sizes}
        if folder and begun:
            computation = _resumed(begun, computation, folder)
        if folder:
            folder.begin(computation)
        arrays = _gather(grid, blocks.cut(grid, sizes), dispatcher, folder, how.progress)
    return as_dataset(grid, arrays, configuration(grid), computation)


def _resumed(begun: dict[str, Any], now: dict[str, Any], folder: Folder) -> dict[str, Any]:
    """The record of a computation that two processes shared. Only their versions may differ."""
    versions = {
        name: ", ".join(dict.fromkeys([*begun[name].split(", "), now[name]]))
        for name in now
        if name.endswith("_version") and name in begun
    }
    if changes := differences(begun | versions, now | versions):
        raise ValueError(
            f"the unfinished sweep in {folder.path} was computed differently ({changes}): "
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
