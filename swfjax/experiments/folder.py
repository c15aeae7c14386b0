"""A study's folder: `results.nc`, and while more is computed, the blocks that have finished.

Every file is written whole or not at all, and says for itself which runs it holds and what
computed them. A block goes only once `results.nc` holds its runs.
"""

import contextlib
import io
import itertools
import json
import os
import shutil
import sys
import tempfile
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple, cast

import filelock
import jax.numpy as jnp
import numpy as np
import xarray as xr

from swfjax.experiments import migrations, table
from swfjax.experiments.axes import places_of
from swfjax.experiments.programs import digest_of
from swfjax.experiments.study import Arrays, Study, Variant
from swfjax.tables.writing import atomically

FORMAT_VERSION = 2
RESULTS, BLOCKS, SET_ASIDE, LOCK = "results.nc", "results.blocks", "stale-", ".sweep.lock"
IN_JSON = ("digests", "block_sizes")  # the attributes that are dicts


class Stored(NamedTuple):
    """Some stored runs of one variant. `arrays` is None if they are not what it gives now."""

    variant: Variant
    runs: np.ndarray
    arrays: Arrays | None
    origin: dict[str, Any]

    def has_digests_of(self, study: Study) -> bool:
        return (
            study.digests(self.variant, self.runs).items() <= self.origin.get("digests", {}).items()
        )

    def has_types_of(self, study: Study) -> bool:
        """Whether the study's precision and types would hold these values as they are."""
        types = study.outputs(self.variant)
        with np.errstate(invalid="ignore"):
            return self.origin["precision"] == jnp.result_type(float).name and all(
                np.array_equal(values.astype(types[name].dtype), values, equal_nan=True)
                for name, values in (self.arrays or {}).items()
            )


class Folder:
    """What is stored of a study, which may be more of it, or less. Reading takes no lock."""

    def __init__(self, path: str | os.PathLike[str], study: Study) -> None:
        self.path, self._study, self._blocks = Path(path), study, Path(path, BLOCKS)
        self._version = self._file_version()
        self.results: xr.Dataset | None
        self.results, self._origin = self._load() if self._version else (None, {})
        self._used: list[Path] = []  # the blocks that have no run but the study's

    @property
    def has_other_axes(self) -> bool:
        """Whether `results.nc` is over other axes than the study."""
        if self.results is None:
            return False
        dims = next(each.dims for each in self.results.values() if "seed" in each.dims)
        return dims[: dims.index("seed") + 1] != tuple(self._study.axes)

    def unasked(self) -> dict[str, list[Any]]:
        """The labels in `results.nc` that the study leaves out."""
        axes = {} if self.results is None else self._study.axes
        left = {
            n: self._labels(n)[places_of(self._labels(n), a.labels) < 0] for n, a in axes.items()
        }
        return {name: labels.tolist() for name, labels in left.items() if len(labels)}

    @property
    def is_complete(self) -> bool:
        """Whether `results.nc` has every run of the study."""
        if self.results is None or self.has_other_axes:
            return False
        return all((self._places(name) >= 0).all() for name in self._study.axes)

    def stored(self) -> list[Stored]:
        """The study's runs that are here. A damaged block is passed over."""
        if self.has_other_axes:
            return [Stored(self._study.variants[0], np.array([0]), None, self._origin)]
        found = [] if self.results is None else list(self._finished_runs(self.results))
        paths = sorted(self._blocks.glob("*.npz"))
        for path in [] if self.is_complete else paths:
            found += self._runs_of_block(path)
        return [
            each if each.has_types_of(self._study) else each._replace(arrays=None) for each in found
        ]

    def write_block(self, runs: np.ndarray, arrays: Arrays, origin: dict[str, Any]) -> None:
        places, rounds = (
            self._study.places(runs),
            self._study.rounds[self._study.variant_of(runs[0])],
        )
        labels = {
            name: axis.labels[places[name]].tolist() for name, axis in self._study.axes.items()
        }
        header: dict[str, Any] = {"labels": labels, "names": list(arrays), "origin": origin}
        header["rounds"] = None if rounds is None else rounds.tolist()
        self._blocks.mkdir(exist_ok=True)
        path = self._blocks / f"block-{digest_of([labels])}.npz"
        with atomically(path) as file:
            np.savez(file, np.array(json.dumps(header).encode()), *arrays.values())
        self._used.append(path)

    def write_results(self, results: xr.Dataset) -> None:
        """Replace `results.nc` by a dataset with all that the blocks add. It needs the lock."""
        if self._file_version() != self._version:
            raise BlockingIOError(f"another sweep has just written to {self.path}")
        with atomically(self.path / RESULTS) as file:
            results.to_netcdf(cast(io.IOBase, file), engine="scipy")
        self._version = self._file_version()
        with contextlib.suppress(OSError):
            for path in self._used:
                path.unlink(missing_ok=True)
            for path in self.path.glob(".*.partial"):  # what a kill left of an earlier try
                shutil.rmtree(path)
            if not any(self._blocks.glob("*.npz")):
                shutil.rmtree(self._blocks)

    def set_aside(self) -> None:
        """Move what is stored into a new folder inside this one. It needs the lock."""
        names = (self.path / f"{SET_ASIDE}{number}" for number in itertools.count(1))
        aside = next(name for name in names if not name.exists())
        aside.mkdir()
        for path in (self._blocks, self.path / RESULTS):
            if path.exists():
                path.rename(aside / path.name)

    def _file_version(self) -> tuple[int, int] | None:
        path = self.path / RESULTS
        return (path.stat().st_ino, path.stat().st_mtime_ns) if path.exists() else None

    def _load(self) -> tuple[xr.Dataset, dict[str, Any]]:
        try:
            results = xr.load_dataset(self.path / RESULTS, engine="scipy", mmap=False)
            origin = results.attrs | {n: json.loads(results.attrs.get(n, "{}")) for n in IN_JSON}
            version, _ = origin["format_version"], results.sizes["seed"]
        except (ValueError, TypeError, LookupError):
            raise ValueError(
                f"{self.path / RESULTS} is damaged or is not a sweep's result: move it, or choose "
                "another folder"
            ) from None
        self._require_known(version)
        return migrations.relabelled(results, self._study) if version == 1 else results, origin

    def _require_known(self, version: int) -> None:
        if version > FORMAT_VERSION:
            raise ValueError(
                f"{self.path} holds results in format {version}, from a later swfjax: upgrade, or "
                "choose another folder"
            )

    def _labels(self, axis: str) -> Any:
        assert self.results is not None
        return self.results.indexes[axis]

    def _places(self, axis: str) -> np.ndarray:
        """Where each of the study's labels is in `results.nc`, or -1."""
        return places_of(self._study.axes[axis].labels, self._labels(axis))

    def _finished_runs(self, results: xr.Dataset) -> Iterator[Stored]:
        study, there = self._study, {name: self._places(name) for name in self._study.axes}
        for variant in study.variants:
            here = {n: each[there[n][each] >= 0] for n, each in study.places_in(variant).items()}
            if all(map(len, here.values())):
                part = results.isel({name: there[name][each] for name, each in here.items()})
                arrays = table.runs_in(part, study, variant)
                yield Stored(variant, study.runs_at(here), arrays, self._origin)

    def _runs_of_block(self, path: Path) -> list[Stored]:
        study, block = self._study, _read(path)
        if block and not path.name.startswith("block-"):
            header, arrays = migrations.old_block(path, block, study)
        elif "arr_0" in block:
            header = json.loads(block.pop("arr_0").item())
            arrays = dict(zip(header["names"], block.values(), strict=False))
            header = header if len(arrays) == len(header["names"]) else None
        else:
            header = None
        if header is None:
            self._used.append(path)
            return []
        self._require_known(header["origin"]["format_version"])
        if list(header["labels"]) != list(study.axes):
            return [Stored(study.variants[0], np.array([0]), None, header["origin"])]
        places = np.array([places_of(header["labels"][n], a.labels) for n, a in study.axes.items()])
        is_wanted = (places >= 0).all(axis=0)
        if is_wanted.all():
            self._used.append(path)
        if not is_wanted.any():
            return []
        runs = np.ravel_multi_index(tuple(places[:, is_wanted]), study.shape)
        variant = study.variant_of(runs[0])
        found = Stored(
            variant, runs, {n: x[is_wanted] for n, x in arrays.items()}, header["origin"]
        )
        outputs = study.outputs(variant)
        if found.has_digests_of(study):  # then only damage can have changed its arrays
            expected = {name: (each.shape, each.dtype) for name, each in outputs.items()}
            return (
                [found]
                if expected == {n: (x.shape[1:], x.dtype) for n, x in arrays.items()}
                else []
            )
        fits = {n: x.shape for n, x in outputs.items()} == {
            n: x.shape[1:] for n, x in arrays.items()
        }
        fits &= np.array_equal(header["rounds"], np.asarray(study.rounds[variant]))
        return [found if fits else found._replace(arrays=None)]


def _read(path: Path) -> Arrays:
    """The arrays of a block, or none if it is damaged."""
    content = io.BytesIO(path.read_bytes())
    try:
        # NumPy may not read an array to its end, and only then is it held to its checksum.
        with zipfile.ZipFile(content) as archive:
            is_sound = archive.testzip() is None
        content.seek(0)
        return dict(np.load(content)) if is_sound else {}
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
