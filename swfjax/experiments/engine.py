"""Computing a study: take the runs that are stored, have the others run, and put them together."""

import contextlib
import functools
import json
import operator
import os
import platform
import textwrap
from typing import Any

import numpy as np
import xarray as xr
from tqdm import tqdm

from swfjax.experiments import staleness
from swfjax.experiments.folder import IN_JSON, RESULTS, Folder, Misfit, Stored
from swfjax.experiments.study import Study
from swfjax.experiments.table import Table
from swfjax.experiments.workers import Workers

_COMPUTED_BY = ("platform", "device", "swfjax_version", "jax_version", "jaxlib_version")


class StudyMismatch(ValueError):
    """The study cannot use what is stored, or cannot add to it."""


def results_of(
    study: Study, workers: Workers, out: str | os.PathLike | None, stale: str, progress: bool | str
) -> xr.Dataset:
    table, identity = Table(study), staleness.identity(study)
    with contextlib.nullcontext() if out is None else Folder(out, study) as folder:
        stored = []
        if folder is not None:
            try:
                stored = _usable(study, workers, folder, stale)
            except StudyMismatch:
                if stale != "recompute":
                    raise
                folder.set_aside()
                workers.earlier_sizes = {}

        if folder is not None and folder.is_complete:
            results = folder.results
            # Once all of its cells have passed, a finished study takes their new digests.
            is_outdated = any(staleness.differing_digests(study, each) for each in stored)
            if is_outdated and set(folder.unasked) <= {"seed"}:
                results = results.assign_attrs(_as_attributes(identity))
                with contextlib.suppress(OSError):  # it may be read-only, or in use
                    folder.write_results(results)
            if all(results.indexes[name].equals(x.labels) for name, x in study.axes.items()):
                return _with_failures_marked(results, study)

        origins = [each.origin for each in stored]
        for variant, runs, arrays, _ in stored:
            table.place(variant, runs, arrays)
        every = {variant: study.runs_at(variant.places) for variant in study.variants}
        missing = {each: left for each, x in every.items() if (left := x[~table.is_done[x]]).size}
        with tqdm(
            desc=progress if isinstance(progress, str) else None,
            total=study.size,
            initial=int(table.is_done.sum()),
            unit="run",
            smoothing=0,  # blocks finish in bursts
            disable=not (progress and missing),
        ) as bar:
            for variant, runs, arrays in workers.completed(missing):
                if folder is not None:
                    folder.write_block(Stored(variant, runs, arrays, _origin(workers) | identity))
                table.place(variant, runs, arrays)
                bar.update(len(runs))

        results = study.experiment.finish(_with_failures_marked(table.dataset(), study))
        origin = _joined([*origins, _origin(workers)] if missing else origins)
        versions = {"numpy_version": np.__version__, "xarray_version": xr.__version__}
        versions["python_version"] = platform.python_version()
        results.attrs |= _as_attributes(origin | identity) | versions
        if folder is not None and not folder.is_complete:
            folder.write_results(results)
        return results


def _usable(study: Study, workers: Workers, folder: Folder, stale: str) -> list[Stored]:
    """The stored runs, if they are the study's own and it can add to them."""

    def refusal(labels: list[str], cause: str, remedy: str = "") -> StudyMismatch:
        return StudyMismatch(
            f"the runs in {folder.path} are not what this call computes "
            f"({textwrap.shorten('; '.join(labels), 300)}): {cause}. Give "
            f'`stale="recompute"` to set them aside and compute afresh, {remedy}or another `out`. '
            f"xarray.load_dataset opens any {RESULTS} as it is."
        )

    if not folder.is_complete:
        folder.lock()
    try:
        stored = folder.stored()
    except Misfit as misfit:
        cause = (
            "they have other axes, results, rounds, individuals or precision, or another horizon"
        )
        raise refusal([misfit.args[0].title], cause) from None
    workers.earlier_sizes = _joined([each.origin for each in stored])["block_sizes"]
    if stale != "keep" and (changed := staleness.changed_labels(study, stored, workers)):
        cause = "the code, its data or a version has changed"
        if any(variant.program.calls_python for variant in study.variants):
            cause = "run calls back to Python, where a change cannot be seen"
        raise refusal(changed, cause, '`stale="keep"` if nothing that matters has changed, ')
    if not folder.is_complete and folder.unasked:
        raise StudyMismatch(
            f"{folder.path} also holds {folder.unasked}, and its table would have holes: to add to "
            "it, list all that it has too; or choose another folder"
        )
    return stored


def _origin(workers: Workers) -> dict[str, Any]:
    sizes = {variant.name: size for variant, size in workers.sizes.items()}
    return {name: workers.environment[name] for name in _COMPUTED_BY} | {"block_sizes": sizes}


def _joined(origins: list[dict[str, Any]]) -> dict[str, Any]:
    """One record that lists every device and version, and has the latest block sizes."""
    sizes = {name: size for origin in origins for name, size in origin["block_sizes"].items()}
    joined: dict[str, Any] = {"block_sizes": sizes}
    for name in _COMPUTED_BY:
        listed = (each for origin in origins for each in origin[name].split(", "))
        joined[name] = ", ".join(dict.fromkeys(listed))
    return joined


def _as_attributes(origin: dict[str, Any]) -> dict[str, Any]:
    return {name: json.dumps(each) if name in IN_JSON else each for name, each in origin.items()}


def _with_failures_marked(results: xr.Dataset, study: Study) -> xr.Dataset:
    """A run that gave only NaN would otherwise look like a hole, where studies are joined."""
    per_run = (each for each in results.values() if "seed" in each.dims)
    is_nan = (each.isnull().all(set(each.dims) - set(study.axes)) for each in per_run)
    all_nan = functools.reduce(operator.and_, is_nan)
    return results.assign(all_nan=all_nan) if all_nan.any() else results
