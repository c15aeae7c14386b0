"""A sweep's folder: finished blocks while it runs, `results.nc` once it is done."""

import contextlib
import io
import json
import os
import shutil
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from swfjax._common.writing import atomically, write_atomically
from swfjax.experiments.storage.configuration import differences
from swfjax.experiments.storage.lock import lock
from swfjax.experiments.storage.netcdf import write_netcdf

FORMAT_VERSION = 1
RESULTS = "results.nc"
BLOCKS = "results.blocks"


class Folder:
    """The folder of one experiment. Use it inside `with folder.locked():`."""

    def __init__(self, path: str | os.PathLike[str], configuration: Mapping[str, Any]) -> None:
        self.path = Path(path)
        self.configuration = configuration
        self.blocks = self.path / BLOCKS
        self._claim = self.blocks / "experiment.json"

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other processes out."""
        if self.path.exists() and not self.path.is_dir():
            raise ValueError(f"{self.path} is a file, and the output needs a folder")
        self.path.mkdir(parents=True, exist_ok=True)
        with lock(self.path):
            yield

    def finished(self) -> xr.Dataset | None:
        """This experiment's results, if it has finished here."""
        path = self.path / RESULTS
        if not path.exists():
            return None
        try:
            results = xr.load_dataset(path, engine="scipy")
            version = results.attrs["format_version"]
            stored = json.loads(results.attrs["configuration"])
        except (ValueError, TypeError, LookupError):
            raise ValueError(
                f"{path} is damaged or is not a sweep's result: move it, or choose another folder"
            ) from None
        self._require_same_experiment(version, stored)
        shutil.rmtree(self.blocks, ignore_errors=True)  # in case `finish` was cut short
        return results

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

    def finish(self, results: xr.Dataset) -> None:
        """Write `results.nc`, and only then discard the blocks."""
        with atomically(self.path / RESULTS, scratch=self.blocks) as file:
            write_netcdf(results, file)
        shutil.rmtree(self.blocks)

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
