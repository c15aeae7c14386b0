"""A study's folder: `results.nc`, and while more is computed, the blocks that have finished.

Every file is written whole or not at all, and blocks go only once `results.nc` holds their runs.
A block carries the labels of its runs, so it stays good when the study grows.
"""

import contextlib
import hashlib
import io
import json
import math
import os
import shutil
import sys
import tempfile
import zipfile
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import filelock
import numpy as np
import pandas as pd
import xarray as xr

from swfjax.experiments.storage import configuration, own_code
from swfjax.experiments.storage.configuration import FORMAT_VERSION, Record
from swfjax.experiments.sweeping.study import Labels, Study, covers, places_of
from swfjax.tables.writing import atomically, write_atomically

RESULTS = "results.nc"
BLOCKS = "results.blocks"
LOCK = ".sweep.lock"
_LABELS = "the labels"  # of a block's runs; no result can have this name
_COMPUTED_BY = ("platform", "device", "swfjax_version", "jax_version", "jaxlib_version")


class Folder:
    """The folder in which a study is to be found or stored. It may hold more of it, or less."""

    def __init__(self, path: str | os.PathLike[str], study: Study) -> None:
        self.path, self._study = Path(path), study
        self._blocks = self.path / BLOCKS
        self._claim = self._blocks / "experiment.json"
        self._code = own_code.fingerprints(study.parts())
        self._unfinished: Record | None = None
        # `results.nc` is only ever whole, so opening it takes no lock, and no right to write.
        self._load()

    @property
    def runs_finished(self) -> int:
        return math.prod(map(len, self._finished.labels.values())) if self._finished else 0

    def results(self) -> xr.Dataset | None:
        """The study, if `results.nc` has all of it. Any other experiment is refused."""
        if self._finished is None:
            return None
        configuration.require_same(self._finished, self._study, self.path)
        if not covers(self._finished.labels, self._study.labels):
            return None
        if self._blocks.exists():  # a process may have been stopped while it tidied up
            with contextlib.suppress(OSError, ValueError), locked(self.path):
                self._tidy()
        part = self._stored_part(self._study.labels)
        if part is self._dataset:
            return part
        return part.assign_attrs(configuration=json.dumps(self._study.configuration()))

    def stale_parts(self) -> Iterator[str]:
        """A message for each part whose code has changed since runs of it were stored."""
        with contextlib.suppress(OSError, ValueError):  # a bad claim matters only to `completed`
            self._unfinished = self._read_claim()
        for part, changes in own_code.changes(self._stored_code, self._code).items():
            yield (
                f"{part} is not what it was when runs were stored in {self.path} (changed: "
                f"{changes}). Those runs are kept as they are: to compute them again, choose "
                "another folder."
            )

    def completed(self, compute: Callable[[], xr.Dataset]) -> xr.Dataset:
        """What `compute` gives. It replaces `results.nc` if it has every run of that."""
        with locked(self.path):
            self._load()  # a rival may just have finished
            if (results := self.results()) is not None:
                return results
            self._tidy()
            self._unfinished = self._read_claim()
            if self._unfinished:
                configuration.require_same(self._unfinished, self._study, self.path)
            if self._unfinished and self.begun:
                configuration.require_more_or_fewer(self._unfinished, self._study, self._blocks)
            elif self._finished:
                configuration.require_more_or_fewer(self._finished, self._study, self.path)
            if self._finished and not covers(self._study.labels, self._finished.labels):
                return self._with_what_is_stored(compute())
            self._store(self._with_what_is_stored(compute()))
            self._load()
            self._tidy()
        return self._dataset

    # What `compute` needs.

    @property
    def earlier_computation(self) -> dict[str, Any]:
        """How the runs in `results.nc` were computed."""
        return self._finished.computation if self._finished else {}

    @property
    def begun(self) -> dict[str, Any]:
        """How the finished blocks were computed, if there are any."""
        has_blocks = any(self._blocks.glob("*.npz"))
        return self._unfinished.computation if self._unfinished and has_blocks else {}

    @property
    def resumes(self) -> bool:
        """Whether blocks have finished, and were begun for a study that has all of this one."""
        claim = self._unfinished
        return bool(claim and self.begun and covers(claim.labels, self._study.labels))

    def stored_runs(self) -> Iterator[tuple[np.ndarray, xr.Dataset]]:
        """The study's runs that are here, in batches: their numbers, and their variables."""
        if self._finished:
            yield self._finished_runs(self._finished)
        for path in sorted(self._blocks.glob("*.npz")):
            if path.stem.isdigit() and self._unfinished:
                path = self._with_labels(path, self._unfinished)
            if found := self._wanted_runs(_read(path)):
                yield found

    def begin(self, computation: Mapping[str, Any]) -> None:
        """Claim the folder for the study, and record how its blocks are computed."""
        record = self._unfinished
        if record is None or not self.begun or covers(self._study.labels, record.labels):
            record = Record(self._study.configuration(), self._study.labels, {}, {})
        claim = {
            "format_version": FORMAT_VERSION,
            "configuration": record.configuration,
            "computation": computation,
            "labels": {name: labels.tolist() for name, labels in record.labels.items()},
            "code": self._code | self._stored_code,
        }
        self._blocks.mkdir(exist_ok=True)
        write_atomically(self._claim, json.dumps(claim, indent=1).encode())

    def write_block(self, runs: np.ndarray, variables: Mapping[str, np.ndarray]) -> None:
        """Keep what some runs of the study gave."""
        places = self._study.places(runs)
        self._write({n: each[places[n]] for n, each in self._study.labels.items()}, variables)

    # `results.nc`

    def _store(self, results: xr.Dataset) -> None:
        self._dataset = xr.Dataset()
        with atomically(self.path / RESULTS, scratch=self._blocks) as file:
            # `to_netcdf` in its two steps. Each makes a copy, so the original goes in between.
            store = xr.backends.ScipyDataStore(file, mode="w")
            results.dump_to_store(store)
            del results
            store.close()

    def _load(self) -> None:
        path = self.path / RESULTS
        self._dataset = xr.Dataset()
        self._finished: Record | None = None
        if not path.exists():
            return
        try:
            results = xr.load_dataset(path, engine="scipy", mmap=False)
            self._require_format(results.attrs["format_version"])
            stored = dict(json.loads(results.attrs["configuration"]))
            computation = {name: results.attrs[name] for name in _COMPUTED_BY}
            computation["block_sizes"] = json.loads(results.attrs["block_sizes"])
            code = json.loads(results.attrs.get("code", "{}"))
        except _OtherFormat:
            raise
        except (ValueError, TypeError, LookupError):
            raise ValueError(
                f"{path} is damaged or is not a sweep's result: move it, or choose another folder"
            ) from None
        if "weight_vectors" in stored and "weight" in results:  # in full, even if they are long
            stored["weight_vectors"] = results["weight"].values
        labels = {name: results.indexes[name] for name in self._study.axes if name in results.dims}
        self._dataset, self._finished = results, Record(stored, labels, computation, code)

    def _stored_part(self, labels: Labels) -> xr.Dataset:
        stored = self._dataset.indexes
        differing = (name for name in labels if not labels[name].equals(stored[name]))
        places = {name: places_of(labels[name], stored[name]) for name in differing}
        return self._dataset.isel(places) if places else self._dataset

    def _finished_runs(self, finished: Record) -> tuple[np.ndarray, xr.Dataset]:
        study, common = self._study, finished.shared_with(self._study)
        part, sizes = self._stored_part(common), {n: len(each) for n, each in common.items()}
        outputs = study.outputs(study.variants[0])
        like = study.labelled({n: np.zeros((1, *x.shape), x.dtype) for n, x in outputs.items()})
        variables = {}
        for name, wanted in like.items():
            own = wanted.dims[1:]
            if name not in part or set(part[name].dims) - set(sizes) != set(own):
                raise ValueError(
                    f"{self.path} holds a different experiment (it has no {name} of this shape): "
                    "choose another folder"
                )
            values = part[name].variable.set_dims({**sizes, **{d: part.sizes[d] for d in own}})
            shape = math.prod(sizes.values()), *values.shape[len(sizes) :]
            variables[name] = wanted.dims, values.values.reshape(shape)
        places = (places_of(common[name], study.labels[name]) for name in common)
        runs = np.ravel_multi_index(np.ix_(*places), study.shape).ravel()
        return runs, xr.Dataset(variables, {dim: part[dim].values for dim in like.coords})

    def _with_what_is_stored(self, results: xr.Dataset) -> xr.Dataset:
        """What many runs share, such as their optimum, keeps its stored bits too."""
        if self._finished:
            common = self._finished.shared_with(self._study)
            for name, stored in self._stored_part(common).items():
                if "seed" not in stored.dims:
                    axes = (dim for dim in common if dim in stored.dims)
                    places = {dim: places_of(common[dim], self._study.labels[dim]) for dim in axes}
                    results[name].variable[places] = stored.values
        code = self._code | self._stored_code
        return results.assign_attrs(code=json.dumps(code)) if code else results

    @property
    def _stored_code(self) -> dict[str, Any]:
        unfinished = self._unfinished.code if self._unfinished and self.begun else {}
        return unfinished | (self._finished.code if self._finished else {})

    def _require_format(self, version: int) -> None:
        if version != FORMAT_VERSION:
            raise _OtherFormat(
                f"{self.path} holds results in format {version}, and this swfjax writes format "
                f"{FORMAT_VERSION}: choose another folder"
            )

    # The blocks

    def _read_claim(self) -> Record | None:
        if not self._claim.exists():
            return None
        try:
            claim = json.loads(self._claim.read_bytes())
            self._require_format(claim["format_version"])
            stored, computation = dict(claim["configuration"]), dict(claim["computation"])
            computation["block_sizes"] = dict(computation["block_sizes"])
            labels = claim.get("labels") or configuration.listed_labels(stored, self._study)
            labels = {name: pd.Index(each) for name, each in labels.items()}
            return Record(stored, labels, computation, dict(claim.get("code", {})))
        except _OtherFormat:
            raise
        except (ValueError, TypeError, LookupError, AttributeError):
            raise ValueError(
                f"{self._claim} is damaged: remove {self._blocks} to start again"
            ) from None

    def _tidy(self) -> None:
        """Remove the blocks if `results.nc` has all that they were for. It needs the lock."""
        claim, paths = self._read_claim(), list(self._blocks.glob("*.npz"))
        if claim is None and paths:
            raise ValueError(f"{self._blocks} holds blocks of an unknown experiment: remove it")
        stored = self._finished.labels if self._finished else {}
        if claim is None or (stored.keys() == claim.labels.keys() and covers(stored, claim.labels)):
            with contextlib.suppress(OSError):
                for path in paths:  # before the claim, which says what they are
                    path.unlink()
                shutil.rmtree(self._blocks)

    def _write(self, labels: Labels, variables: Mapping[str, np.ndarray]) -> Path:
        listed = {name: each.tolist() for name, each in labels.items()}
        # No other sound block starts with the same run.
        first = hashlib.sha256(str([each[0] for each in listed.values()]).encode())
        path = self._blocks / f"runs-{first.hexdigest()[:16]}.npz"
        arrays = {_LABELS: np.array(json.dumps(listed).encode()), **variables}
        # As `np.savez` does, whose own keywords could be the names of results.
        with atomically(path) as file, zipfile.ZipFile(file, "w") as archive:
            for name, values in arrays.items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
                    np.save(entry, values, allow_pickle=False)
        return path

    def _with_labels(self, path: Path, claim: Record) -> Path:
        """Up to version 0.3 a block had only its number in the plan. Store it with its labels."""
        shape = tuple(map(len, claim.labels.values()))
        each = math.prod(shape[1:])
        sizes = [claim.computation["block_sizes"][name] for name in claim.labels["learner"]]
        plan = sorted((at, i) for i, size in enumerate(sizes) for at in range(0, each, size))
        if int(path.stem) >= len(plan):
            return path
        start, learner = plan[int(path.stem)]
        runs = learner * each + np.arange(start, min(start + sizes[learner], each))
        places = zip(claim.labels.items(), np.unravel_index(runs, shape), strict=True)
        variables = {name: values[: len(runs)] for name, values in _read(path).items()}
        labelled = self._write({name: labels[at] for (name, labels), at in places}, variables)
        path.unlink()
        return labelled

    def _wanted_runs(self, block: dict[str, np.ndarray]) -> tuple[np.ndarray, xr.Dataset] | None:
        """The study's runs in a block, unless an array is missing or has another shape or type."""
        if _LABELS not in block:
            return None
        study, labels = self._study, json.loads(block.pop(_LABELS).item())
        batch = (len(labels["seed"]),)
        places = np.array([places_of(pd.Index(labels[n]), a.labels) for n, a in study.axes.items()])
        is_wanted = (places >= 0).all(axis=0)
        if not is_wanted.any():
            return None
        runs = np.ravel_multi_index(tuple(places[:, is_wanted]), study.shape)
        outputs = study.outputs(study.variant_of(runs[0]))
        expected = {name: (batch + each.shape, each.dtype) for name, each in outputs.items()}
        if {name: (each.shape, each.dtype) for name, each in block.items()} != expected:
            return None
        return runs, study.labelled({name: block[name][is_wanted] for name in outputs})


class _OtherFormat(ValueError):
    """A folder of a later version, which is not to be called damaged."""


def _read(path: Path) -> dict[str, np.ndarray]:
    """The arrays of a block, or none if it is damaged."""
    content = io.BytesIO(path.read_bytes())
    try:
        with zipfile.ZipFile(content) as archive:
            # Only an entry that is read to its end is held to its checksum.
            entries = {name: io.BytesIO(archive.read(name)) for name in archive.namelist()}
        return {name.removesuffix(".npy"): np.load(entry) for name, entry in entries.items()}
    except Exception:  # damage to an archive's directory raises a dozen kinds
        return {}


def locked(folder: Path) -> contextlib.AbstractContextManager:
    """Keep other processes out of a folder until the context ends, or raise BlockingIOError."""
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file, and the output needs a folder")
    folder.mkdir(parents=True, exist_ok=True)
    path, released_on_death = folder / LOCK, _has_system_locks(folder)
    kind = filelock.FileLock if released_on_death else filelock.SoftFileLock
    try:
        return kind(path).acquire(timeout=0)
    except filelock.Timeout:
        stale = "" if released_on_death else f", or one was killed there: if so, remove {path}"
        raise BlockingIOError(f"another sweep is running in {folder}{stale}") from None


def _has_system_locks(folder: Path) -> bool:
    """Ask directly, since filelock's versions differ in which failures they take for a rival."""
    if sys.platform == "win32":
        return True
    import fcntl

    with tempfile.TemporaryFile(dir=folder, prefix=LOCK) as probe:
        try:
            fcntl.flock(probe, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            return False
    return True
