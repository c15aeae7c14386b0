"""A sweep's folder: finished blocks while it runs, `results.nc` once it is done."""

import contextlib
import io
import json
import os
import shutil
import zipfile
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from swfjax._common.writing import atomically, write_atomically
from swfjax.experiments.storage.configuration import differences
from swfjax.experiments.storage.lock import lock

FORMAT_VERSION = 1
RESULTS = "results.nc"
BLOCKS = "results.blocks"


class Folder:
    """The folder of one experiment."""

    def __init__(self, path: str | os.PathLike[str], configuration: Mapping[str, Any]) -> None:
        self.path = Path(path)
        self.configuration = configuration
        self.blocks = self.path / BLOCKS
        self._claim = self.blocks / "experiment.json"

    def results(self, compute: Callable[["Folder"], xr.Dataset]) -> xr.Dataset:
        """This experiment's results: those stored, or else what `compute(self)` gives, once stored.

        `results.nc` is only ever whole, so opening it takes no lock, and no right to write.
        """
        if not (self.path / RESULTS).exists():
            with self.locked():
                if not (self.path / RESULTS).exists():  # a rival may just have finished
                    self._store(compute(self))
        results = self._load()
        shutil.rmtree(self.blocks, ignore_errors=True)
        return results

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other processes out."""
        if self.path.exists() and not self.path.is_dir():
            raise ValueError(f"{self.path} is a file, and the output needs a folder")
        self.path.mkdir(parents=True, exist_ok=True)
        with lock(self.path):
            yield

    def begun(self) -> dict[str, Any] | None:
        """How this experiment's finished blocks were computed, if there are any here."""
        has_blocks = any(self.blocks.glob("*.npz"))
        if not self._claim.exists():
            if has_blocks:
                raise ValueError(f"{self.blocks} holds blocks of an unknown experiment: remove it")
            return None
        try:
            claim = json.loads(self._claim.read_bytes())
            version, stored = claim["format_version"], dict(claim["configuration"])
            computation = {**claim["computation"]}
            computation["block_sizes"] = dict(computation["block_sizes"])
        except (ValueError, TypeError, LookupError):
            raise ValueError(
                f"{self._claim} is damaged: remove {self.blocks} to start again"
            ) from None
        self._require_same_experiment(version, stored)
        return computation if has_blocks else None

    def begin(self, computation: Mapping[str, Any]) -> None:
        """Claim the folder for this experiment, and record how its blocks are computed."""
        self.blocks.mkdir(exist_ok=True)
        claim = {
            "format_version": FORMAT_VERSION,
            "configuration": self.configuration,
            "computation": computation,
        }
        write_atomically(self._claim, json.dumps(claim, indent=1).encode())

    def read_block(self, index: int) -> dict[str, np.ndarray] | None:
        """A finished block, or None if it is missing or fails its checksum."""
        try:
            content = io.BytesIO(self._block_path(index).read_bytes())
            with np.load(content, allow_pickle=False) as block:
                return dict(block)
        except (FileNotFoundError, zipfile.BadZipFile, ValueError, EOFError):
            return None

    def write_block(self, index: int, block: Mapping[str, Any]) -> None:
        """Keep a finished block."""
        with atomically(self._block_path(index)) as file:
            np.savez(file, **block)

    def _store(self, results: xr.Dataset) -> None:
        with atomically(self.path / RESULTS, scratch=self.blocks) as file:
            # `to_netcdf` in its two steps. Each makes a copy, so the original goes in between.
            store = xr.backends.ScipyDataStore(file, mode="w")
            results.dump_to_store(store)
            del results
            store.close()

    def _load(self) -> xr.Dataset:
        path = self.path / RESULTS
        try:
            results = xr.load_dataset(path, engine="scipy", mmap=False)
            version = results.attrs["format_version"]
            stored = json.loads(results.attrs["configuration"])
        except (ValueError, TypeError, LookupError):
            raise ValueError(
                f"{path} is damaged or is not a sweep's result: move it, or choose another folder"
            ) from None
        self._require_same_experiment(version, stored)
        return results

    def _block_path(self, index: int) -> Path:
        return self.blocks / f"{index:06}.npz"

    def _require_same_experiment(self, version: int, stored: Mapping[str, Any]) -> None:
        if version != FORMAT_VERSION:
            raise ValueError(
                f"{self.path} holds results in format {version}, and this swfjax writes format "
                f"{FORMAT_VERSION}: choose another folder"
            )
        # Where no range was recorded no part used one, so it is no matter that one is now known.
        unused = {} if stored.get("support") else {"support": None}
        if changes := differences(stored, {**self.configuration, **unused}):
            raise ValueError(
                f"{self.path} holds a different experiment ({changes}): choose another folder"
            )
