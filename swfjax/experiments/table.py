"""All the runs of a study in one dataset, with shorter results padded."""

import math

import numpy as np
import pandas as pd
import xarray as xr

from swfjax.experiments.axes import LARGEST_INT
from swfjax.experiments.study import Arrays, Study, Variant

# Results are held in memory, and a NetCDF3 variable cannot be larger.
_MOST_BYTES = 2**31


class Table:
    """Every result of every run, filled in any order. A study that cannot be stored is refused."""

    def __init__(self, study: Study) -> None:
        self._study, first = study, study.variants[0]
        self._dims = {name: tuple(first.coords(name)) for name in first.outputs}
        self._coords: dict[str, pd.Index] = {}
        for variant in study.variants:
            if (dims := {n: tuple(variant.coords(n)) for n in variant.outputs}) != self._dims:
                raise ValueError(
                    "run must return the same results in every cell, each with as many dimensions, "
                    f"but gave {self._dims} for {first.title} and {dims} for {variant.title}"
                )
            for name in dims:
                for dim, labels in variant.coords(name).items():
                    index = pd.Index(labels)
                    self._coords[dim] = index.union(self._coords.get(dim, index))

        types = {name: self._stored_type(name) for name in self._dims}
        size = study.size * sum(math.prod(self._shape(n)) * t.itemsize for n, t in types.items())
        if size >= _MOST_BYTES:
            raise ValueError(
                f"the results of {study.size:,} runs would take {size / 2**30:,.1f} GiB, and the "
                f"limit is {_MOST_BYTES / 2**30:g} GiB: split the grid, or use fewer seeds or "
                "recorded rounds"
            )
        self.values = {n: np.zeros((study.size, *self._shape(n)), t) for n, t in types.items()}
        self.is_done = np.zeros(study.size, bool)

    def place(self, variant: Variant, runs: np.ndarray, arrays: Arrays) -> None:
        """A result that these runs lack, as an earlier version did not store it, is NaN."""
        for name, values in self.values.items():
            if name in arrays and arrays[name].shape[1:] == values.shape[1:]:
                values[runs] = arrays[name]
            else:
                own = [self._coords[d].get_indexer(x) for d, x in variant.coords(name).items()]
                values[runs] = np.nan
                values[np.ix_(runs, *own)] = arrays.get(name, np.nan)
        self.is_done[runs] = True

    def dataset(self) -> xr.Dataset:
        """With a dimension for each axis, and in the types that NetCDF3 gives back."""
        study, variables = self._study, {}
        for name, values in self.values.items():
            over_axes = values.reshape(*study.shape, *values.shape[1:])
            variables[name] = (*study.axes, *self._dims[name]), _as_stored(over_axes)
        labels = {name: axis.labels for name, axis in study.axes.items()} | self._coords
        return xr.Dataset(variables, {n: _as_stored(np.asarray(x)) for n, x in labels.items()})

    def _shape(self, name: str) -> tuple[int, ...]:
        return tuple(len(self._coords[dim]) for dim in self._dims[name])

    def _stored_type(self, name: str) -> np.dtype:
        outputs = [variant.outputs[name] for variant in self._study.variants]
        dtype = np.result_type(*(each.dtype for each in outputs))
        if dtype.kind != "f" and any(each.shape != self._shape(name) for each in outputs):
            return np.dtype(float)  # to hold NaN
        return np.promote_types(dtype, np.int32) if dtype.kind in "iu" else dtype


def _as_stored(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind in "iu" and values.dtype != np.int32:
        fits = values.min() >= -LARGEST_INT and values.max() <= LARGEST_INT
        return values.astype(np.int32 if fits else np.float64)
    return values.astype(object) if values.dtype.kind == "U" else values
