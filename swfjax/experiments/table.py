"""All the runs of a study in one dataset, with shorter results padded; and the way back."""

import math
from typing import Any

import numpy as np
import xarray as xr

from swfjax.experiments.axes import LARGEST_INT
from swfjax.experiments.study import Arrays, Study, Variant

# Results are held in memory, and a NetCDF3 variable cannot be larger.
_MOST_BYTES = 2**31


class Table:
    """Every result of every run, filled in any order. A study that cannot be stored is refused."""

    def __init__(self, study: Study) -> None:
        _require_same_results(study)
        self._study, self._coords = study, _own_coordinates(study)
        types = {name: self._stored_type(name) for name in study.outputs(study.variants[0])}
        size = study.size * sum(math.prod(self._shape(n)) * t.itemsize for n, t in types.items())
        if size >= _MOST_BYTES:
            raise ValueError(
                f"the results of {study.size:,} runs would take {size / 2**30:,.1f} GiB, and the "
                f"limit is {_MOST_BYTES / 2**30:g} GiB: split the grid, or use fewer seeds or "
                "recorded rounds"
            )
        self._values = {n: np.zeros((study.size, *self._shape(n)), t) for n, t in types.items()}
        self.is_done = np.zeros(study.size, bool)

    def place(self, variant: Variant, runs: np.ndarray, arrays: Arrays) -> None:
        for name, values in arrays.items():
            own = _own_places(self._study, variant, name, self._coords.get("round"))
            if values.shape[1:] == self._shape(name):
                self._values[name][runs] = values
            else:
                self._values[name][runs] = np.nan
                self._values[name][np.ix_(runs, *own)] = values
        self.is_done[runs] = True

    def dataset(self) -> xr.Dataset:
        """With a dimension for each axis, and in the types that NetCDF3 gives back."""
        study, variables = self._study, {}
        for name, values in self._values.items():
            over_axes = values.reshape(*study.shape, *values.shape[1:])
            variables[name] = (*study.axes, *study.dimensions(name)), _as_stored(over_axes)
        labels = {name: axis.labels for name, axis in study.axes.items()} | self._coords
        return xr.Dataset(variables, {n: _as_stored(np.asarray(x)) for n, x in labels.items()})

    def _shape(self, name: str) -> tuple[int, ...]:
        return tuple(len(self._coords[dim]) for dim in self._study.dimensions(name))

    def _stored_type(self, name: str) -> np.dtype:
        outputs = [self._study.outputs(variant)[name] for variant in self._study.variants]
        dtype = np.result_type(*(each.dtype for each in outputs))
        if dtype.kind != "f" and any(each.shape != self._shape(name) for each in outputs):
            return np.dtype(float)  # to hold NaN
        return np.promote_types(dtype, np.int32) if dtype.kind in "iu" else dtype


def runs_in(part: xr.Dataset, study: Study, variant: Variant) -> Arrays | None:
    """A variant's stored runs without their padding, or None if it now gives other results."""
    outputs, individuals = study.outputs(variant), study.experiment.individuals
    per_run = {name for name in part if "seed" in part[name].dims} - {"all_nan"}
    if not per_run <= set(outputs) <= set(part):
        return None
    if individuals is not None and part["individual"].values.tolist() != list(individuals):
        return None
    arrays, rounds = {}, part["round"].values if "round" in part.dims else None
    for name in outputs:
        dims = (*study.axes, *study.dimensions(name))
        if set(part[name].dims) | set(study.axes) != set(dims):
            return None
        values = part[name].variable.set_dims({dim: part.sizes[dim] for dim in dims}).values
        values = values.reshape(-1, *values.shape[len(study.axes) :])
        own = _own_places(study, variant, name, rounds)
        if any(each.max() >= size for each, size in zip(own, values.shape[1:], strict=True)):
            return None
        is_padded = values.shape[1:] != outputs[name].shape
        arrays[name] = values[np.ix_(np.arange(len(values)), *own)] if is_padded else values
        if is_padded and np.sum(~np.isnan(values)) != np.sum(~np.isnan(arrays[name])):
            return None
    return arrays


def _own_places(
    study: Study, variant: Variant, name: str, rounds: np.ndarray | None
) -> list[np.ndarray]:
    """Where a variant's result lies on its own dimensions. A missing round lies past the end."""
    recorded = study.rounds[variant]
    if study.dimensions(name) != ("round",) or rounds is None or recorded is None:
        return [np.arange(size) for size in study.outputs(variant)[name].shape]
    return [np.where(np.isin(recorded, rounds), np.searchsorted(rounds, recorded), len(rounds))]


def _require_same_results(study: Study) -> None:
    ranks = {
        study.described(variant): {name: x.ndim for name, x in program.outputs.items()}
        for variant, program in study.programs.items()
    }
    (first, expected), *others = ranks.items()
    for name, found in others:
        if found != expected:
            raise ValueError(
                "run must return the same results in every cell, each with as many dimensions, "
                f"but gave {expected} for {first} and {found} for {name}"
            )


def _own_coordinates(study: Study) -> dict[str, Any]:
    """Every place on the results' own dimensions that any variant has."""
    coords: dict[str, Any] = {}
    for variant in study.variants:
        for name, output in study.outputs(variant).items():
            for dim, size in zip(study.dimensions(name), output.shape, strict=True):
                coords[dim] = range(max(size, len(coords.get(dim, ()))))
    if "round" in coords:
        coords["round"] = np.unique(np.concatenate([*study.rounds.values()]))  # type: ignore[arg-type]
    if study.experiment.individuals is not None:
        coords["individual"] = study.experiment.individuals
    return coords


def _as_stored(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind in "iu" and values.dtype != np.int32:
        fits = values.min() >= -LARGEST_INT and values.max() <= LARGEST_INT
        return values.astype(np.int32 if fits else np.float64)
    return values.astype(object) if values.dtype.kind == "U" else values
