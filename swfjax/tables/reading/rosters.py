"""Tables with one row for each individual: rosters, weights and policies."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from swfjax.tables.reading.columns import Column, folded, is_missing
from swfjax.tables.reading.layout import Layout
from swfjax.tables.reading.messages import quoted, some, warn
from swfjax.tables.reading.names import as_name, read_names
from swfjax.tables.reading.tables import Source, read_table
from swfjax.tables.reading.values import (
    is_number,
    read_available,
    read_numbers,
    read_shares,
    spelling,
)

ByName: TypeAlias = pd.Series | Mapping[Any, float]

MOST_WORDS = 200  # of one feature; with more it is a name or a note


class Roster(NamedTuple):
    """Everyone who takes part. The arrays have shape (n,), or are None for a missing column."""

    names: tuple[str, ...]
    weights: np.ndarray | None
    available: np.ndarray  # who can be served now
    least_shares: np.ndarray | None = None  # NaN where the cell is empty
    most_shares: np.ndarray | None = None

    @classmethod
    def read(cls, source: Source, layout: Layout) -> "Roster":
        optional = ["weight", "available", "least_share", "most_share"]
        table = read_table(source, layout, ["individual"], optional)
        names = _distinct_names(table["individual"])
        weights = _weights(table["weight"], layout) if "weight" in table else None
        available = np.ones(len(names), dtype=bool)
        if "available" in table:
            available = read_available(table["available"], layout)
        least = read_shares(table["least_share"], layout) if "least_share" in table else None
        most = read_shares(table["most_share"], layout) if "most_share" in table else None
        return cls(names, weights, available, least, most)


def read_weights(
    source: Source | ByName,
    names: Sequence[str],
    *,
    by_rank: bool = False,
    layout: Layout | None = None,
) -> np.ndarray:
    """Read one weight for each of n individuals, as written: shape (n,).

    Args:
        source: a file or data frame with the columns `individual` and `weight`; or a Series
            or dict of weights by name.
        names: the individuals, in the order wanted.
        by_rank: read Gini weights, which belong to places and not to names. The table then
            has n rows of `weight`, from the worst off to the best off or numbered by `rank`.
        layout: as for `read_outcomes`.

    Examples:
        >>> read_weights(pd.DataFrame({"individual": ["b", "a"], "weight": [1, 3]}), ["a", "b"])
        array([3., 1.])
    """
    layout = layout or Layout()
    if by_rank:
        return _ranked_weights(source, len(names), layout)
    table = _read_by_name(source, layout, ["individual", "weight"])
    listed = _distinct_names(table["individual"])
    weights = pd.Series(_weights(table["weight"], layout), listed)
    place, names = table["weight"].source, [*map(as_name, names)]
    if missing := [name for name in names if name not in weights]:
        raise ValueError(f"{place} has no weight for {some(missing)}")
    if unused := list(weights.index.difference(names)):
        warn(f"{place}: left out the weights of {some(unused)}, not among the individuals.")
    return weights[names].to_numpy()


def read_features(
    roster: Source, names: Sequence[str], columns: Sequence[str], layout: Layout
) -> np.ndarray:
    """(n, d) what some of a roster's columns say of these individuals.

    A column of words becomes one indicator for each word. An empty cell counts as the average.

    >>> roster = pd.DataFrame({"individual": [*"abc"], "size": [1, None, 5], "kind": [*"xyx"]})
    >>> read_features(roster, [*"abc"], ["size", "kind"], Layout()).tolist()
    [[1.0, 1.0, 0.0], [3.0, 0.0, 1.0], [5.0, 1.0, 0.0]]
    """
    table = read_table(roster, layout, ["individual"])
    source, listed = table["individual"].source, pd.Index(_distinct_names(table["individual"]))
    if missing := [name for name in names if name not in listed]:
        raise ValueError(f"{source} has no row, and so no features, for {some(missing)}")
    parts = []
    for header in [columns] if isinstance(columns, str) else columns:
        found = [each for each in table.unread if folded(each.header) == folded(header)]
        if len(found) != 1:
            raise ValueError(
                f"{source} must have one column {quoted(header)} for `features`; found "
                f"{some([each.header for each in table.unread], 8) or 'only the names'}"
            )
        parts.append(_feature(found[0], layout))
    matrix = pd.concat(parts, axis=1, ignore_index=True).set_axis(listed).loc[[*names]]
    return matrix.fillna(matrix.mean()).fillna(0).to_numpy(float)


def _feature(column: Column, layout: Layout) -> pd.DataFrame:
    """Its numbers or its indicators, with NaN for an empty cell."""
    column.require_readable()
    # One "n/a" among sizes must not make a word of every size.
    if any(is_number(cell) and not isinstance(cell, bool) for cell in column.cells):
        advice = ". A feature is all numbers or all words: leave empty what is not known"
        return pd.DataFrame(read_numbers(column, layout.decimal, advice=advice))
    words = pd.Series([None if is_missing(c) else spelling(c) for c in column.cells])[column.codes]
    if words.nunique() > MOST_WORDS:
        raise column.error(0, f"a feature may have at most {MOST_WORDS} different words")
    words = words.reset_index(drop=True)
    return pd.get_dummies(words, dtype=float).where(words.notna(), axis=0)


def read_policy(source: Source | ByName, names: Sequence[str], layout: Layout) -> np.ndarray:
    """Each name's probability of being served, from the columns `individual` and `probability`."""
    table = _read_by_name(source, layout, ["individual", "probability"])
    listed, column = _distinct_names(table["individual"]), table["probability"]
    known = np.array(pd.Index(listed).isin(names))
    table["individual"].require(known, "{} is not among the individuals of the log or roster")
    column.require(~column.where(is_missing), "the probability is empty")
    policy = pd.Series(read_shares(column, layout), listed)
    if missing := [name for name in names if name not in policy]:
        warn(f"{column.source} leaves out {some(missing)}, so it never serves them.")
    return policy.reindex(names, fill_value=0.0).to_numpy()


def _read_by_name(
    source: Source | ByName, layout: Layout, required: list[str], optional: Sequence[str] = ()
) -> dict[str, Column]:
    """`read_table`, with a Series or a dict standing for `individual` and the last column."""
    if not isinstance(source, pd.Series | Mapping):
        return read_table(source, layout, required, optional)
    frame = pd.DataFrame([*source.items()], columns=["individual", required[-1]], dtype=object)
    table = read_table(frame, Layout(), required, optional)
    kind = "the Series" if isinstance(source, pd.Series) else "the dict"
    return {name: dataclasses.replace(column, source=kind) for name, column in table.items()}


def _distinct_names(column: Column) -> tuple[str, ...]:
    names, indices = read_names(column)
    if not names:
        raise ValueError(f"{column.source} lists nobody: it has a header but no rows")
    column.require(indices == np.arange(len(indices)), "{} is listed twice")
    return names


def _weights(column: Column, layout: Layout) -> np.ndarray:
    weights = read_numbers(column, layout.decimal)
    column.require(weights >= 0, "a weight must be a number of 0 or more, not {}")
    if not weights.any():
        raise ValueError(f"{column.source} has no weight above 0")
    return weights


def _ranked_weights(source: Source | ByName, n: int, layout: Layout) -> np.ndarray:
    table = _read_by_name(source, layout, ["weight"], ["rank", "individual"])
    column = table["weight"]
    weights, order = _weights(column, layout), np.arange(n)
    if "individual" in table and "rank" not in table:
        raise ValueError(
            f"{column.source} gives weights by individual, but Gini weights go by rank: "
            "use the columns rank (1 is the worst off) and weight"
        )
    if len(weights) != n:
        raise ValueError(f"{column.source} has {len(weights)} weights for {n} individuals")
    if "rank" in table:
        ranks = read_numbers(table["rank"], layout.decimal)
        valid = np.isin(ranks, order + 1) & ~pd.Index(ranks).duplicated()
        table["rank"].require(valid, f"ranks must run from 1 to {n}, each once; found {{}}")
        order = np.argsort(ranks)
    rises = np.zeros(n, dtype=bool)
    rises[order[1:]] = np.diff(weights[order]) > 0
    column.require(~rises, "{} exceeds the weight before it; Gini weights must not rise with rank")
    return weights[order]
