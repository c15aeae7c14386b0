"""Computing a study: take the runs that are stored, have the others run, and put them together."""

import contextlib
import dataclasses
import functools
import json
import os
import platform
import textwrap
from collections.abc import Iterator, Mapping
from concurrent import futures
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
import xarray as xr
from tqdm import tqdm

from swfjax import catalogue
from swfjax._base import checks as check
from swfjax.experiments import staleness
from swfjax.experiments.folder import FORMAT_VERSION, IN_JSON, RESULTS, Folder, Stored, locked
from swfjax.experiments.study import Arrays, Study, Variant
from swfjax.experiments.table import Table
from swfjax.experiments.workers import Workers, default_count

_COMPUTED_BY = ("platform", "device", "swfjax_version", "jax_version", "jaxlib_version")


@dataclasses.dataclass
class Engine:
    """The arguments of `grid` that say how to compute a study, and the doing of it."""

    out: str | os.PathLike[str] | None
    stale: str
    workers: int | None
    executor: futures.Executor | None
    block_size: int | None
    progress: bool | str

    def __post_init__(self) -> None:
        catalogue.require_name("`stale`", self.stale, ("refuse", "recompute", "keep"))
        if self.workers is not None and self.executor is not None:
            raise ValueError(
                "workers counts local threads, so it cannot go with a cluster's executor"
            )
        for name in ("workers", "block_size"):
            if getattr(self, name) is not None:
                setattr(self, name, check.whole(name, getattr(self, name)))

    def results_of(self, study: Study) -> xr.Dataset:
        self._study, self._sizes, table = study, dict[Variant, int](), Table(study)
        with contextlib.ExitStack() as self._stack:
            if self.out is None:
                return self._completed(table, [], None)
            folder = Folder(self.out, study)
            is_locked = not folder.is_complete
            if is_locked:
                self._stack.enter_context(locked(Path(self.out)))
                folder = Folder(self.out, study)  # a rival may just have finished
            lock = contextlib.nullcontext if is_locked else functools.partial(locked, folder.path)
            stored = self._stored = folder.stored()
            if refusal := self._refusal(folder, stored):
                if self.stale != "recompute":
                    raise ValueError(refusal)
                self._stack.enter_context(lock())
                folder.set_aside()
                folder, stored = Folder(self.out, study), []
            if folder.is_complete:
                return self._reopened(table, stored, folder, lock)
            results = self._completed(table, stored, folder)
            folder.write_results(results)
            return results

    def _refusal(self, folder: Folder, stored: list[Stored]) -> str | None:
        """Why the study cannot use or add to what is stored, if it cannot."""
        study = self._study
        changed = [study.described(each.variant) for each in stored if each.arrays is None]
        cause, keep = "they have other axes, results, rounds, individuals or precision", ""
        if not changed and self.stale != "keep":
            changed = staleness.changed_labels(study, stored, self._computed)
            cause = "the code, its data or a version has changed"
            if any(program.calls_python for program in study.programs.values()):
                cause = "run calls back to Python, where a change cannot be seen"
            keep = '`stale="keep"` if nothing that matters has changed, '
        if changed:
            labels = textwrap.shorten("; ".join(dict.fromkeys(changed)), 300)
            return (
                f"the runs in {folder.path} are not what this call computes ({labels}): "
                f'{cause}. Give `stale="recompute"` to set them aside and compute afresh, {keep}or '
                f"another `out`. xarray.load_dataset opens any {RESULTS} as it is."
            )
        if not folder.is_complete and (unasked := folder.unasked()):
            return (
                f"{folder.path} also holds {unasked}, and its table would have holes: to add to "
                "it, list all that it has too; or choose another folder"
            )
        return None

    def _reopened(
        self, table: Table, stored: list[Stored], folder: Folder, lock: Any
    ) -> xr.Dataset:
        """A finished study. Once all its cells have passed, their new digests are recorded."""
        study, results, unasked = self._study, folder.results, folder.unasked()
        assert results is not None
        if set(unasked) <= {"seed"} and not all(each.has_digests_of(study) for each in stored):
            results = results.assign_attrs(_as_attributes(self._identity()))
            with contextlib.suppress(OSError), lock():  # it may be read-only, or in use
                folder.write_results(results)
        if not unasked and all(results.indexes[n].equals(a.labels) for n, a in study.axes.items()):
            return _with_failures_marked(results, study)
        return self._completed(table, stored, folder)

    def _completed(self, table: Table, stored: list[Stored], folder: Folder | None) -> xr.Dataset:
        """Every run of the study. New ones go to `folder` block by block."""
        study, origins = self._study, [each.origin for each in stored]
        self._stored = stored
        for each in stored:
            table.place(each.variant, each.runs, each.arrays or {})
        every = {variant: study.runs_at(study.places_in(variant)) for variant in study.variants}
        missing = {each: left for each, x in every.items() if (left := x[~table.is_done[x]]).size}
        bar = tqdm(
            desc=self.progress if isinstance(self.progress, str) else None,
            total=study.size,
            initial=int(table.is_done.sum()),
            unit="run",
            smoothing=0,  # blocks finish in bursts
            disable=not (self.progress and missing),
        )
        with bar:
            for variant, runs, arrays in self._computed(missing):
                if folder:
                    origin = self._computation() | self._identity({variant: runs})
                    folder.write_block(runs, arrays, origin)
                table.place(variant, runs, arrays)
                bar.update(len(runs))

        results = study.experiment.finish(table.dataset())
        origin = _joined([*origins, self._computation()] if missing else origins)
        versions = {"numpy_version": np.__version__, "xarray_version": xr.__version__}
        versions["python_version"] = platform.python_version()
        results.attrs |= _as_attributes(origin | self._identity()) | versions
        return _with_failures_marked(results, study)

    def _computed(
        self, runs: Mapping[Variant, np.ndarray]
    ) -> Iterator[tuple[Variant, np.ndarray, Arrays]]:
        if not runs:
            return iter(())
        if self.block_size is not None:
            self._sizes |= dict.fromkeys(runs, self.block_size)
        used = _joined([each.origin for each in self._stored])["block_sizes"]
        unsized = [each for each in runs if each not in self._sizes]
        earlier = {each: used.get(self._study.name_of(each)) for each in unsized}
        self._sizes |= self._pool.block_sizes(earlier)
        blocks = self._pool.completed(runs, self._sizes)
        return self._stack.enter_context(contextlib.closing(blocks))

    @functools.cached_property
    def _pool(self) -> Workers:
        count, executor = self.workers or default_count(), self.executor
        if executor is None:
            executor = futures.ThreadPoolExecutor(count, thread_name_prefix="swfjax")
            self._stack.callback(executor.shutdown, wait=False)  # Ctrl-C must not wait for a block
        return Workers(self._study, executor, count)

    def _computation(self) -> dict[str, Any]:
        sizes = {self._study.name_of(variant): size for variant, size in self._sizes.items()}
        return {name: self._pool.environment[name] for name in _COMPUTED_BY} | {
            "block_sizes": sizes
        }

    def _identity(self, runs: Mapping[Variant, np.ndarray] | None = None) -> dict[str, Any]:
        """What tells a later call whether some runs, by default all, are its own."""
        study, digests = self._study, dict[str, str]()
        for variant in runs or study.variants:
            chosen = runs[variant] if runs else study.runs_at(study.places_in(variant))
            digests |= study.digests(variant, chosen)
        return {
            "format_version": FORMAT_VERSION,
            "precision": jnp.result_type(float).name,
            "traced_with": staleness.traced_with(),
            "digests": digests,
        }


def _joined(origins: list[dict[str, Any]]) -> dict[str, Any]:
    """One record that lists every device and version, and has the latest block sizes."""
    joined: dict[str, Any] = {"block_sizes": {}}
    for name in _COMPUTED_BY:
        listed = (each for origin in origins for each in origin[name].split(", "))
        joined[name] = ", ".join(dict.fromkeys(listed))
    for origin in origins:
        joined["block_sizes"] |= origin["block_sizes"]
    return joined


def _as_attributes(origin: dict[str, Any]) -> dict[str, Any]:
    return {name: json.dumps(each) if name in IN_JSON else each for name, each in origin.items()}


def _with_failures_marked(results: xr.Dataset, study: Study) -> xr.Dataset:
    """A run that gave only NaN would otherwise look like a hole, where studies are joined."""
    is_nan = [each.isnull().all(set(each.dims) - set(study.axes)) for each in results.values()]
    all_nan = functools.reduce(lambda some, more: some & more, is_nan)
    return results.assign(all_nan=all_nan) if all_nan.any() else results
