"""Computing a study: take the runs that are stored, have the others run, and put them together."""

import contextlib
import dataclasses
import json
import math
import os
import platform
import warnings
from collections.abc import Mapping
from concurrent import futures
from typing import Any

import jax
import numpy as np
import xarray as xr
from tqdm import tqdm

from swfjax._base import checks as check
from swfjax.experiments.storage.configuration import FORMAT_VERSION, differences
from swfjax.experiments.storage.folder import Folder
from swfjax.experiments.sweeping import block_sizes, blocks
from swfjax.experiments.sweeping.study import LARGEST_INT, Study, Variant


@dataclasses.dataclass
class Execution:
    """The arguments of `sweep` and `grid` that say how to compute, and not what."""

    out: str | os.PathLike[str] | None
    workers: int | None
    executor: futures.Executor | None
    block_size: int | None
    progress: bool | str

    def __post_init__(self) -> None:
        if self.workers is not None and self.executor is not None:
            raise ValueError(
                "workers counts local threads, so it cannot go with a cluster's executor"
            )
        for name in ("workers", "block_size"):
            if getattr(self, name) is not None:
                setattr(self, name, check.whole(name, getattr(self, name)))


def results_of(study: Study, how: Execution) -> xr.Dataset:
    """Every run of a study. Warnings point at the caller of `sweep` or `grid`."""
    folder = None if how.out is None else Folder(how.out, study)
    if folder is None or folder.runs_finished < math.prod(study.shape):
        study.require_possible()
    results = None if folder is None else folder.results()
    for message in folder.stale_parts() if folder else ():
        warnings.warn(message, stacklevel=3)
    if results is None:
        for message in blocks.hazards(how.executor):
            warnings.warn(message, stacklevel=3)
        if folder is None:
            results = _computed(study, how, None)
        else:
            results = folder.completed(lambda: _computed(study, how, folder))
    if failure := _failed_runs(study, results):
        warnings.warn(failure, RuntimeWarning, stacklevel=3)
    return results


def _computed(study: Study, how: Execution, folder: Folder | None) -> xr.Dataset:
    """The results. Runs that are in `folder` are used, and new ones go there."""
    table = _Table(study)
    for found in folder.stored_runs() if folder else ():
        table.place(*found)
    every = ((variant, study.runs_of(variant)) for variant in study.variants)
    missing = {each: left for each, runs in every if (left := runs[~table.is_done[runs]]).size}

    with contextlib.ExitStack() as stack:
        workers, executor = how.workers or blocks.default_workers(), how.executor
        if executor is None:
            executor = futures.ThreadPoolExecutor(workers, thread_name_prefix="swfjax")
            stack.callback(executor.shutdown, wait=False)  # Ctrl-C must not wait for a long block
        dispatcher = blocks.Dispatcher(study, executor, workers)
        bar = tqdm(
            desc=how.progress if isinstance(how.progress, str) else None,
            total=table.is_done.size,
            initial=int(table.is_done.sum()),
            unit="run",
            smoothing=0,  # blocks finish in bursts
            disable=not how.progress,
        )
        stack.enter_context(bar)

        sizes = _sizes(dispatcher, missing, how.block_size, folder)
        by_name = {study.name_of(variant): size for variant, size in sizes.items()}
        computation = {**dispatcher.environment, "block_sizes": by_name}
        if folder:
            computation = _resumed(folder, computation)
            folder.begin(computation)
            computation = _joined(folder.earlier_computation, computation)

        completed = dispatcher.completed(blocks.cut(missing, sizes))
        for block, padded in stack.enter_context(contextlib.closing(completed)):
            variables = {name: values[: len(block.runs)] for name, values in padded.items()}
            if folder:
                folder.write_block(block.runs, variables)
            table.place(block.runs, study.labelled(variables))
            bar.update(len(block.runs))
    return _as_stored(study, study.finished(table.over_axes()), computation)


def _sizes(
    dispatcher: blocks.Dispatcher,
    missing: dict[Variant, np.ndarray],
    chosen: int | None,
    folder: Folder | None,
) -> dict[Variant, int]:
    """Block sizes: the user's, or those with which the same study began, or else the best."""
    if chosen is not None:
        return dict.fromkeys(missing, chosen)
    used = _joined(folder.earlier_computation, folder.begun)["block_sizes"] if folder else {}
    names = {variant: dispatcher.study.name_of(variant) for variant in missing}
    earlier = {variant: used[name] for variant, name in names.items() if name in used}
    if folder and folder.resumes and earlier.keys() == missing.keys():
        return earlier
    return block_sizes.block_sizes(dispatcher, missing, earlier)


def _resumed(folder: Folder, now: dict[str, Any]) -> dict[str, Any]:
    """The record of a computation that two processes shared. Only their versions may differ."""
    if not folder.begun:
        return now
    there = {name: folder.begun.get(name) for name in ("platform", "device")}
    if folder.resumes:
        sizes = folder.begun["block_sizes"]
        there["block_sizes"] = {n: sizes.get(n, size) for n, size in now["block_sizes"].items()}
    if changes := differences(there, {name: now[name] for name in there}):
        raise ValueError(
            f"the unfinished sweep in {folder.path} was computed differently ({changes}): "
            "resume it as it began, or choose another folder"
        )
    return _joined(folder.begun, now)


def _joined(*computations: Mapping[str, Any]) -> dict[str, Any]:
    """One record that lists every device and version, and has the latest block sizes."""
    listed: dict[str, list[str]] = {}
    sizes: dict[str, int] = {}
    for computation in computations:
        sizes |= computation.get("block_sizes", {})
        for name, text in computation.items():
            if name != "block_sizes":
                listed.setdefault(name, []).extend(text.split(", "))
    joined = {name: ", ".join(dict.fromkeys(values)) for name, values in listed.items()}
    return {**joined, "block_sizes": sizes}


class _Table:
    """Every variable over all runs, filled in any order. Shorter results are padded with NaN."""

    def __init__(self, study: Study) -> None:
        self._study = study
        self._runs = xr.Dataset()
        self.is_done = np.zeros(math.prod(study.shape), bool)

    def place(self, runs: np.ndarray, batch: xr.Dataset) -> None:
        if not self._runs:
            self._runs = xr.Dataset(coords=batch.coords)
            for name, values in batch.items():
                empty = np.zeros((self.is_done.size, *values.shape[1:]), values.dtype)
                self._runs[name] = values.dims, empty
        if _layout(batch) != _layout(self._runs):
            self._runs, batch = _padded(self._runs, batch)
        for name in batch:
            self._runs.variables[name].values[runs] = batch.variables[name].values
        self.is_done[runs] = True

    def over_axes(self) -> xr.Dataset:
        """The table with a dimension for each axis."""
        table, axes, shape = self._runs, self._study.labels, self._study.shape
        variables = {
            name: ((*axes, *each.dims[1:]), each.values.reshape(*shape, *each.shape[1:]))
            for name, each in table.items()
        }
        own = {dim: table[dim].values for dim in table.sizes if dim != "run"}
        return xr.Dataset(variables, {name: np.asarray(each) for name, each in axes.items()} | own)


def _layout(runs: xr.Dataset) -> Any:
    kinds = {name: (runs.variables[name].shape[1:], runs.variables[name].dtype) for name in runs}
    return kinds, runs.variables["round"].values.tolist() if "round" in runs.dims else None


def _padded(table: xr.Dataset, batch: xr.Dataset) -> tuple[xr.Dataset, xr.Dataset]:
    """Both with every round and every place that either has, and the table able to hold both."""
    table, batch = (
        each.assign_coords({dim: each[dim].values for dim in each.dims if dim != "run"})
        for each in (table, batch)
    )
    table, batch = xr.align(table, batch, join="outer", exclude=["run"], copy=False)
    for name in batch:
        # Padding turns whole numbers into floats, and booleans into objects.
        dtype = np.result_type(table[name].dtype, batch[name].dtype)
        table[name] = table[name].astype(float if dtype.kind == "O" else dtype, copy=False)
    return table, batch


def _as_stored(study: Study, results: xr.Dataset, computation: Mapping[str, Any]) -> xr.Dataset:
    """With its origin, and in the types that NetCDF3 gives back: loaded results equal fresh."""

    def stored(variable: xr.Variable) -> xr.Variable:
        values = variable.values
        if values.dtype.kind in "iu" and values.dtype != np.int32:
            fits = ((values >= -LARGEST_INT) & (values <= LARGEST_INT)).all()
            values = values.astype(np.int32 if fits else np.float64)
        values = values.astype(object) if values.dtype.kind == "U" else values
        return xr.Variable(variable.dims, values, variable.attrs)

    configuration = study.configuration()
    attributes = {
        "format_version": FORMAT_VERSION,
        **results.attrs,
        "configuration": json.dumps(configuration),
        "precision": configuration["precision"],
        **computation,
        "block_sizes": json.dumps(computation["block_sizes"]),
        "numpy_version": np.__version__,
        "xarray_version": xr.__version__,
        "python_version": platform.python_version(),
    }
    variables = {name: stored(each.variable) for name, each in results.items()}
    labels = {name: stored(each.variable) for name, each in results.coords.items()}
    return xr.Dataset(variables, labels, attributes)


def _failed_runs(study: Study, results: xr.Dataset) -> str | None:
    """How many runs gave NaN, and what went wrong in the first. Padding is no failure."""
    if "round" not in results.dims:
        return None
    is_recorded = results["regret"].notnull()
    failed = ~is_recorded.any("round")
    if "lower" in results:
        failed |= (results["lower"].isnull() & is_recorded).any("round")
    if not failed.any():
        return None
    first = int(failed.values.argmax())
    cell = failed[np.unravel_index(first, failed.shape)]
    labels = ", ".join(f"{dim} {cell[dim].item()}" for dim in failed.dims if cell[dim].notnull())

    cause = "the failure does not recur when it is run alone"
    values = {name: each[0] for name, each in study.cells(np.array([first])).items()}
    try:  # alone, its values are concrete and can be named
        static = study.static_values(study.variant_of(first))
        study.run(jax.device_put(study.shared), jax.device_put(static), values)
    except ValueError as error:
        cause = str(error)
    count = f"{int(failed.sum()):,} of {failed.size:,}"
    return f"{count} runs gave NaN. In the first ({labels}), {cause}"
