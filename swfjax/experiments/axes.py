"""The axes of a study: the labels that users select by, and the value that each stands for."""

import numbers as kinds
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from swfjax._base import checks as check

LARGEST_INT = 2**31 - 1


class Axis(NamedTuple):
    """Values are traced and batched, unless they are static. Then each has a program of its own."""

    labels: pd.Index
    values: Sequence[Any] | np.ndarray
    is_static: bool = False

    @classmethod
    def of(cls, by_label: Mapping[Any, Any], *, is_static: bool = False) -> "Axis":
        values = list(by_label.values())
        return cls(pd.Index(list(by_label)), values if is_static else np.array(values), is_static)


def axis_of(name: str, given: Any) -> Axis:
    """The axis of a list of numbers, Booleans or strings, or of a dict from labels to anything."""
    if isinstance(given, Axis):
        return given
    if isinstance(given, list | tuple) and given and all(isinstance(each, str) for each in given):
        require_distinct(name, given)
        given = {each: each for each in given}
    if isinstance(given, Mapping):
        labels = _labels(given)
        require_distinct(name, labels)
        return Axis(pd.Index(labels), list(given.values()), is_static=True)
    numbers(name, given, "; give anything else as a dict from labels to values")
    values = np.atleast_1d(given)
    values = values if values.dtype.kind in "biuf" else values.astype(float)
    return Axis(pd.Index(_labels(values)), values)


def _labels(given: Iterable[Any]) -> list[Any]:
    """As they were typed. A file cannot hold labels of mixed kinds, so those become text."""
    labels = [_as_typed(each) for each in given]
    are_alike = len({isinstance(each, bool) for each in labels}) == 1
    are_numbers = all(isinstance(each, kinds.Real) for each in labels)
    return labels if are_alike and are_numbers else [str(each) for each in labels]


def _as_typed(label: Any) -> Any:
    """In float32, 0.1 is 0.10000000149. Its shortest spelling is the number that was meant."""
    if not isinstance(label, np.generic):
        return label
    return float(str(label)) if isinstance(label, np.floating) else label.item()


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


def numbers(name: str, values: Any, advice: str = "") -> np.ndarray:
    """One number or several different ones, as a vector of the floats that were typed."""
    try:
        vector = np.array([_as_typed(each) for each in np.atleast_1d(values)], float)
    except (TypeError, ValueError, OverflowError):
        vector = np.array([np.nan])
    if vector.ndim != 1 or np.isnan(vector).any():
        raise ValueError(f"{name} must be a number or a list of numbers, got {values!r}{advice}")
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
    label, count = Counter(map(spelt, labels)).most_common(1)[0]
    if count > 1:
        raise ValueError(f"{name} must not repeat a value, got {label} {count} times")


def spelt(label: Any) -> str:
    """What identifies a label. Numbers that differ only in type or in their last bits are one.

    >>> spelt(0.1 + 0.2), spelt(2.0), spelt(2), spelt(-0.0)
    ('0.3', '2', '2', '0')
    """
    return str(label) if isinstance(label, str | bool) else f"{label + 0:.14g}"


def places_of(labels: Iterable[Any], among: Iterable[Any]) -> np.ndarray:
    """The place of each label, or -1."""
    places = {spelt(label): place for place, label in enumerate(among)}
    return np.array([places.get(spelt(label), -1) for label in labels], int)
