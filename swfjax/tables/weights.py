"""Weights as users give them: by the name of a scheme, in a table, by name, or as a vector."""

import numbers
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from swfjax.tables.reading.columns import as_text
from swfjax.tables.reading.layout import Layout
from swfjax.tables.reading.messages import quoted
from swfjax.tables.reading.rosters import read_weights
from swfjax.tables.reading.tables import is_table

SCHEMES = ("uniform", "geometric", "linear", "classical")


def default_scheme(family: str) -> str:
    """Uniform weights, except for Gini, which they would make utilitarian."""
    return "classical" if family == "gini" else "uniform"


def scheme_name(given: Any) -> str | None:
    """The scheme that `given` names in any letter case, unless it is a file's exact name.

    >>> scheme_name("Linear"), scheme_name("weights.csv")
    ('linear', None)
    """
    if not isinstance(given, str) or (given not in SCHEMES and os.path.isfile(given)):
        return None
    name = given.strip().lower()
    return name if name in SCHEMES else None


def by_name(given: Any) -> bool:
    """Whether this is one number for each label, as opposed to several sets of weights."""
    if isinstance(given, Mapping):
        return bool(given) and all(isinstance(each, numbers.Number) for each in given.values())
    return isinstance(given, pd.Series)


def resolve(
    given: Any, individuals: int | Sequence[Any], family: str, *, layout: Layout | None = None
) -> np.ndarray:
    """The (n,) weights that were asked for. Those of a scheme sum to 1; others stay as given.

    Args:
        given: None for the family's default, a scheme, a vector, or a table, Series or dict
            for `read_weights`.
        individuals: their names, or their number if they go by 0 to n - 1.
        family: "wpm", "kolm" or "gini". Gini's weights go by rank.
        layout: how to read a table.

    >>> resolve(None, 4, "gini") * 16
    array([7., 5., 3., 1.])
    """
    names = range(individuals) if isinstance(individuals, int | np.integer) else individuals
    if scheme := default_scheme(family) if given is None else scheme_name(given):
        return _scheme(scheme, len(names), family)
    if isinstance(given, str) and not os.path.exists(given):
        raise ValueError(
            f"`weights` must be a file or one of {', '.join(SCHEMES)}, not {quoted(given)}"
        )
    is_vector = isinstance(given, pd.Series) and not _names_individuals(given.index, names, family)
    if is_table(given) and not is_vector:
        return read_weights(given, [*map(str, names)], by_rank=family == "gini", layout=layout)
    try:
        weights = np.asarray(given, float)
    except (TypeError, ValueError):
        raise ValueError(
            f"`weights` must be a scheme, a table or a vector of numbers, not {quoted(given)}"
        ) from None
    if weights.shape != (len(names),):
        raise ValueError(f"`weights` must have shape ({len(names)},), got {weights.shape}")
    return weights


def _names_individuals(index: pd.Index, names: Sequence[Any], family: str) -> bool:
    """Whether the labels of a Series are meant as names. It has some even if nobody gave any."""
    labels, wanted = {*map(as_text, index)}, {*map(str, names)}
    if not pd.api.types.is_integer_dtype(index):
        are_nameless = list(names) == list(range(len(names)))
        return bool(labels & wanted) or not (are_nameless or family == "gini")
    if family == "gini":  # whose weights go by rank, so numbers are places
        return False
    is_default = index.equals(pd.RangeIndex(len(index)))
    return wanted <= labels if is_default else bool(labels & wanted)


def _scheme(name: str, n: int, family: str) -> np.ndarray:
    raw = {
        "uniform": np.ones(n),
        "geometric": 0.9 ** np.arange(n),
        # Linear weights rise, as in the paper, except for Gini, whose weights may not.
        "linear": np.linspace(2, 1, n) if family == "gini" else np.linspace(1, 2, n),
        "classical": 2.0 * np.arange(n, 0, -1) - 1,
    }[name]
    return raw / raw.sum()
