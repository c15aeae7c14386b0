"""A study: one function to run at every combination of some axes. It is all the engine knows."""

import abc
import dataclasses
import functools
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import jax
import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Array

from swfjax._base import checks as check

LARGEST_INT = 2**31 - 1
# Results are held in memory, and a NetCDF3 variable cannot be larger.
_MOST_BYTES = 2**31
_LAST_BITS = 1e-14

Labels = dict[str, pd.Index]  # by the name of the axis
Variant = tuple[int, ...]  # a place on each static axis. Each variant has a program of its own.


class Axis(NamedTuple):
    """Labels, and the value that each stands for. Values are batched unless they are static."""

    labels: pd.Index
    values: Sequence[Any] | np.ndarray
    is_static: bool = False

    @classmethod
    def of(cls, by_label: Mapping[Any, Any], *, is_static: bool = False) -> "Axis":
        return cls(pd.Index(list(by_label)), list(by_label.values()), is_static)

    def as_dict(self) -> dict[Any, Any]:
        return dict(zip(self.labels.tolist(), self.values, strict=True))


class Footprint(NamedTuple):
    """The size of one run. If `working_bytes` is None, the compiler is asked."""

    individuals: int
    result_bytes: int
    working_bytes: int | None


@dataclasses.dataclass(frozen=True)
class Study(abc.ABC):
    """The axes, `seed` last, and what every run shares. Runs are numbered in the axes' order.

    `shared` and the values of static axes must be able to pass through `jit`.
    """

    axes: dict[str, Axis]
    shared: Any

    @staticmethod
    @abc.abstractmethod
    def run(shared: Any, static: dict[str, Any], cell: dict[str, Any], /) -> dict[str, Array]:
        """What is kept of one run, given its value on each static axis and on each other."""

    @abc.abstractmethod
    def footprint(self, variant: Variant) -> Footprint: ...

    @abc.abstractmethod
    def labelled(self, block: Mapping[str, np.ndarray]) -> xr.Dataset:
        """A batch of what `run` gave, over the dimension "run" and each variable's own."""

    @abc.abstractmethod
    def configuration(self) -> dict[str, Any]:
        """Everything that defines the experiment, as JSON values."""

    @abc.abstractmethod
    def entries_of(self, axis: str) -> tuple[str, ...]:
        """The entries of the configuration that have an item for each label of an axis."""

    @abc.abstractmethod
    def parts(self) -> dict[str, Any]:
        """Whatever may hold a user's code, by a name that a message can use."""

    def finished(self, runs: xr.Dataset) -> xr.Dataset:
        """The results as users get them, from every variable of every run."""
        return runs

    @property
    def labels(self) -> Labels:
        return {name: axis.labels for name, axis in self.axes.items()}

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis.labels) for axis in self.axes.values())

    @functools.cached_property
    def _static(self) -> dict[str, Axis]:
        return {name: axis for name, axis in self.axes.items() if axis.is_static}

    @property
    def variants(self) -> list[Variant]:
        return list(np.ndindex(*(len(axis.labels) for axis in self._static.values())))

    def name_of(self, variant: Variant) -> str:
        chosen = zip(self._static.values(), variant, strict=True)
        return ", ".join(str(axis.labels[place]) for axis, place in chosen)

    def static_values(self, variant: Variant) -> dict[str, Any]:
        chosen = zip(self._static.items(), variant, strict=True)
        return {name: axis.values[place] for (name, axis), place in chosen}

    def variant_of(self, run: int) -> Variant:
        return tuple(int(self.places(run)[name]) for name in self._static)

    def runs_of(self, variant: Variant) -> np.ndarray:
        chosen = dict(zip(self._static, variant, strict=True))
        each = [[chosen[n]] if n in chosen else range(len(a.labels)) for n, a in self.axes.items()]
        return np.ravel_multi_index(np.ix_(*each), self.shape).ravel()

    def places(self, runs: Any) -> dict[str, Any]:
        """Where some runs lie on each axis."""
        return dict(zip(self.axes, np.unravel_index(runs, self.shape), strict=True))

    def cells(self, runs: np.ndarray) -> dict[str, np.ndarray]:
        """The values of some runs on each axis that is not static."""
        return {
            name: np.array([self.axes[name].values[place] for place in places])
            for name, places in self.places(runs).items()
            if name not in self._static
        }

    def outputs(self, variant: Variant) -> dict[str, jax.ShapeDtypeStruct]:
        """The shape and type of each result of one run. Finding them raises what tracing would."""
        if variant not in self._outputs:
            given = self.shared, self.static_values(variant), self.first_cell()
            self._outputs[variant] = jax.eval_shape(self.run, *given)
        return self._outputs[variant]

    @functools.cached_property
    def _outputs(self) -> dict[Variant, Any]:
        return {}

    def first_cell(self) -> dict[str, np.ndarray]:
        batched = (name for name in self.axes if name not in self._static)
        return {name: np.asarray(self.axes[name].values[0]) for name in batched}

    def only(self, labels: Labels) -> Self:
        """The study of some of these labels, in the order given."""
        axes = {}
        for name, axis in self.axes.items():
            places = places_of(labels[name], axis.labels)
            values = [axis.values[place] for place in places]
            axes[name] = Axis(axis.labels[places], values, axis.is_static)
        return dataclasses.replace(self, axes=axes)

    def require_possible(self) -> None:
        """Refuse a study whose results could not be held or stored."""
        runs = math.prod(self.shape)
        size = runs * max(self.footprint(variant).result_bytes for variant in self.variants)
        if size >= _MOST_BYTES:
            raise ValueError(
                f"the results of {runs:,} runs would take {size / 2**30:,.1f} GiB, and the limit "
                f"is {_MOST_BYTES / 2**30:g} GiB: split the grid, or use fewer seeds or recorded "
                "rounds"
            )


def places_of(labels: pd.Index, among: pd.Index) -> np.ndarray:
    """The place of each label, or -1. Numbers that differ only in their last bits are the same."""
    places = among.get_indexer(labels)
    if labels.dtype.kind == among.dtype.kind == "f" and (places < 0).any():
        wanted, known, order = labels.to_numpy(), among.to_numpy(), among.argsort()
        just_below = wanted * (1 - _LAST_BITS * np.sign(wanted))
        nearest = order[np.searchsorted(known[order], just_below).clip(max=len(known) - 1)]
        is_close = np.isclose(known[nearest], wanted, rtol=_LAST_BITS, atol=0)
        return np.where((places < 0) & is_close & ~np.isin(nearest, places), nearest, places)
    return places


def covers(labels: Labels, others: Labels) -> bool:
    """Whether every run of `others` is one of `labels`."""
    return all((places_of(others[name], labels[name]) >= 0).all() for name in others)


# Axes from what a user gave.


def seed_axis(seeds: int | Sequence[int]) -> Axis:
    """The seeds, from their number or a list."""
    # A range stays lazy, so that an absurd count reaches the size check and not the allocator.
    if isinstance(seeds, range) and seeds and 0 <= seeds.start < seeds.stop <= LARGEST_INT:
        chosen: Sequence[int] = seeds
    elif np.ndim(seeds) == 0:
        chosen = range(min(check.whole("seeds", seeds), 2**62))
    else:
        chosen = whole_numbers("each seed", numbers("seeds", seeds), LARGEST_INT).tolist()
    return Axis(pd.Index(chosen), chosen)


def number_axis(values: np.ndarray) -> Axis:
    return Axis(pd.Index(values), values)


def numbers(name: str, values: Any) -> np.ndarray:
    """One number or several different ones, as a vector."""
    try:
        vector = np.atleast_1d(np.asarray(values, float))
    except (TypeError, ValueError, OverflowError):
        vector = np.array([np.nan])
    if vector.ndim != 1 or np.isnan(vector).any():
        raise ValueError(f"{name} must be a number or a list of numbers, got {values!r}")
    require_distinct(name, vector.tolist())
    return vector


def whole_numbers(name: str, values: np.ndarray, most: int, meaning: str = "") -> np.ndarray:
    bad = values[~((values >= 0) & (values <= most) & (values == np.floor(values)))]
    if bad.size:
        raise ValueError(
            f"{name} must be a whole number from 0 to {most}{meaning}, got {bad[0]:.12g}"
        )
    return values.astype(np.int32)


def require_distinct(name: str, labels: Sequence[Any]) -> None:
    if not len(labels):
        raise ValueError(f"{name} must have at least one value")
    label, count = Counter(labels).most_common(1)[0]
    if count > 1:
        raise ValueError(f"{name} must not repeat a value, got {label!r} {count} times")
