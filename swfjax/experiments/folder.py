"""A study's folder: `results.nc`, and while more is computed, the blocks that have finished.

Every file is written whole or not at all, and says for itself which runs it holds and what
computed them. A block goes only once `results.nc` holds its runs. No file holds any code.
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

from swfjax.experiments import migrations
from swfjax.experiments.axes import places_of
from swfjax.experiments.programs import digest_of
from swfjax.experiments.study import Arrays, Study, Variant
from swfjax.tables.writing import atomically

FORMAT_VERSION = 3
RESULTS, BLOCKS, SET_ASIDE, LOCK = "results.nc", "results.blocks", "stale-", ".sweep.lock"
IN_JSON = ("digests", "block_sizes")  # the attributes that are dicts


class Stored(NamedTuple):
    """Some stored runs of one variant, and what their file says of how they were computed."""

    variant: Variant
    runs: np.ndarray
    arrays: Arrays
    origin: dict[str, Any]


class Misfit(Exception):
    """Stored runs have other axes, shapes or types than this variant gives."""


class Folder(contextlib.ExitStack):
    """What is stored of a study, which may be more of it, or less. Reading takes no lock."""

    def __init__(self, path: str | os.PathLike[str], study: Study) -> None:
        super().__init__()
        self.path, self._study, self._blocks = Path(path), study, Path(path, BLOCKS)
        self._is_locked = False
        self._load()

    def _load(self) -> None:
        self._version, self.results = self._file_version(), xr.Dataset()
        self._used: list[Path] = []  # the blocks that have no run but the study's
        self._places: Arrays = {}  # where each of the study's labels is in `results.nc`, or -1
        self.unasked: dict[str, list[Any]] = {}  # the labels there that the study leaves out
        self.is_complete = False
        if not self._version:
            return
        try:
            results = xr.load_dataset(self.path / RESULTS, engine="scipy", mmap=False)
            parsed = {name: json.loads(results.attrs.get(name, "{}")) for name in IN_JSON}
            self._origin, version = results.attrs | parsed, results.attrs["format_version"]
            dims = [each.dims for each in results.values() if "seed" in each.dims][0]  # noqa: RUF015
        except (ValueError, TypeError, LookupError):
            raise ValueError(
                f"{self.path / RESULTS} is damaged or is not a sweep's result: move it, or choose "
                "another folder"
            ) from None
        self._require_known(version)
        self.results = migrations.relabelled(results, self._study) if version == 1 else results
        if dims[: dims.index("seed") + 1] == tuple(self._study.axes):
            for name, axis in self._study.axes.items():
                labels = self.results.indexes[name]
                self._places[name] = places_of(axis.labels, labels)
                if left := labels[places_of(labels, axis.labels) < 0].tolist():
                    self.unasked[name] = left
            self.is_complete = all((each >= 0).all() for each in self._places.values())

    def lock(self) -> None:
        """Keep other processes out until the context ends, or raise BlockingIOError."""
        if not self._is_locked:
            self.enter_context(locked(self.path))
            self._is_locked = True
            if self._file_version() != self._version:
                raise BlockingIOError(f"another sweep has just written to {self.path}")

    def stored(self) -> list[Stored]:
        """The study's runs that are here. A damaged block is passed over. It may raise Misfit."""
        found = list(self._finished_runs()) if self._version else []
        for path in [] if self.is_complete else sorted(self._blocks.glob("*.npz")):
            found += self._runs_of_block(path)
        for variant, _, arrays, origin in found:
            with np.errstate(invalid="ignore"):
                types_hold_them = all(
                    np.array_equal(x.astype(variant.outputs[name].dtype), x, equal_nan=True)
                    for name, x in arrays.items()
                )
            if not types_hold_them or origin["precision"] != jnp.result_type(float).name:
                raise Misfit(variant)
        return found

    def write_block(self, block: Stored) -> None:
        places, rounds = self._study.places(block.runs), block.variant.rounds
        labels = {name: x.labels[places[name]].tolist() for name, x in self._study.axes.items()}
        header = {"labels": labels, "names": list(block.arrays), "origin": block.origin}
        header["rounds"] = None if rounds is None else rounds.tolist()  # type: ignore[assignment]
        self._blocks.mkdir(exist_ok=True)
        path = self._blocks / f"block-{digest_of([labels])}.npz"
        with atomically(path) as file:
            np.savez(file, np.array(json.dumps(header).encode()), *block.arrays.values())
        self._used.append(path)

    def write_results(self, results: xr.Dataset) -> None:
        """Replace `results.nc` by a dataset with all that the blocks add."""
        self.lock()
        with atomically(self.path / RESULTS) as file:
            results.to_netcdf(cast(io.IOBase, file), engine="scipy")
        with contextlib.suppress(OSError):
            for path in self._used:
                path.unlink(missing_ok=True)
            for path in self.path.glob(".*.partial"):  # what a kill left of an earlier try
                shutil.rmtree(path)
            if not any(self._blocks.glob("*.npz")):
                shutil.rmtree(self._blocks)

    def set_aside(self) -> None:
        """Move what is stored into a new folder inside this one."""
        self.lock()
        names = (self.path / f"{SET_ASIDE}{number}" for number in itertools.count(1))
        aside = next(name for name in names if not name.exists())
        aside.mkdir()
        for path in (self._blocks, self.path / RESULTS):
            if path.exists():
                path.rename(aside / path.name)
        self._load()

    def _file_version(self) -> tuple[int, int] | None:
        path = self.path / RESULTS
        return (path.stat().st_ino, path.stat().st_mtime_ns) if path.exists() else None

    def _require_known(self, version: int) -> None:
        if version > FORMAT_VERSION:
            raise ValueError(
                f"{self.path} holds results in format {version}, from a later swfjax: upgrade, or "
                "choose another folder"
            )

    def _finished_runs(self) -> Iterator[Stored]:
        study, there = self._study, self._places
        if not there:
            raise Misfit(study.variants[0])
        for variant in study.variants:
            here = {name: at[there[name][at] >= 0] for name, at in variant.places.items()}
            if not all(map(len, here.values())):
                continue
            part = self.results.isel({name: there[name][at] for name, at in here.items()})
            per_run = {name for name in part if "seed" in part[name].dims} - {"all_nan"}
            if not per_run | migrations.always_stored(variant) <= set(part) & set(variant.outputs):
                raise Misfit(variant)
            runs, arrays = study.runs_at(here), {}
            for name in set(variant.outputs) & set(part):
                own = variant.coords(name)
                try:
                    values = part[name].sel({dim: list(labels) for dim, labels in own.items()})
                    sizes = {dim: values.sizes.get(dim, part.sizes[dim]) for dim in (*here, *own)}
                    arrays[name] = values.variable.set_dims(sizes).values
                except (LookupError, ValueError):
                    raise Misfit(variant) from None
                if values.count() != part[name].count():  # more than padding was left out
                    raise Misfit(variant)
                arrays[name] = arrays[name].reshape(len(runs), *variant.outputs[name].shape)
            yield Stored(variant, runs, arrays, self._origin)

    def _runs_of_block(self, path: Path) -> list[Stored]:
        study, (header, arrays) = self._study, _read_block(path)
        if arrays and not header:
            header = migrations.header_of_old_block(path, arrays, study)
        if not header:
            self._used.append(path)
            return []
        labels, origin = header["labels"], header["origin"]
        self._require_known(origin["format_version"])
        if list(labels) != list(study.axes):
            raise Misfit(study.variants[0])
        places = np.array([places_of(labels[name], x.labels) for name, x in study.axes.items()])
        wanted = np.flatnonzero((places >= 0).all(axis=0))
        if len(wanted) == len(labels["seed"]):
            self._used.append(path)
        if not len(wanted):
            return []
        runs = np.ravel_multi_index(tuple(places[:, wanted]), study.shape)
        variant = study.variant_of(runs[0])
        found = {name: (each.shape[1:], each.dtype) for name, each in arrays.items()}
        expected = {name: (each.shape, each.dtype) for name, each in variant.outputs.items()}
        if found != expected and origin.get("digests", {}).get(variant.title) == variant.digest:
            return []  # only damage can have changed its arrays
        fits = migrations.always_stored(variant) <= set(found) <= set(expected)
        fits = fits and all(found[name][0] == expected[name][0] for name in found)
        if not fits or not np.array_equal(header["rounds"], np.asarray(variant.rounds)):
            raise Misfit(variant)
        return [Stored(variant, runs, {name: x[wanted] for name, x in arrays.items()}, origin)]


def _read_block(path: Path) -> tuple[dict[str, Any], Arrays]:
    """Its header, which format 1 did not have, and its arrays. Both are empty if it is damaged."""
    content = io.BytesIO(path.read_bytes())
    try:
        # NumPy may not read an array to its end, and only then is it held to its checksum.
        if zipfile.ZipFile(content).testzip():
            return {}, {}
        content.seek(0)
        arrays = dict(np.load(content))
        if not path.name.startswith("block-"):
            return {}, arrays
        header = json.loads(arrays.pop("arr_0").item())
        return header, dict(zip(header["names"], arrays.values(), strict=True))
    except Exception:  # damage to an archive's directory raises a dozen kinds
        return {}, {}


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
