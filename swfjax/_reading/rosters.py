"""Tables with one row for each individual: rosters, weights and policies."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from swfjax._reading.cells.columns import Column
from swfjax._reading.cells.names import read_names
from swfjax._reading.cells.numbers import read_numbers
from swfjax._reading.cells.yes_no import read_available
from swfjax._reading.layout import Layout
from swfjax._reading.messages import some, warn
from swfjax._reading.tables.opening import Source, read_table


class Roster(NamedTuple):
    """Everyone's name, their weights if it has a column of them, and who can be served now."""

    names: tuple[str, ...]
    weights: np.ndarray | None
    available: np.ndarray

    @classmethod
    def read(cls, source: Source, layout: Layout) -> "Roster":
        table = read_table(source, layout, ["individual"], ["weight", "available"])
        names = _distinct_names(table["individual"])
        weights = _weights(table["weight"], layout) if "weight" in table else None
        if "available" not in table:
            return cls(names, weights, np.ones(len(names), dtype=bool))
        return cls(names, weights, read_available(table["available"], layout))


def read_weights(
    source: Source, names: Sequence[str], *, by_rank: bool = False, layout: Layout | None = None
) -> np.ndarray:
    """Read one weight for each of n individuals, as written: shape (n,).

    Args:
        source: a file or DataFrame with the columns `individual` and `weight`.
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
    table = read_table(source, layout, ["individual", "weight"])
    listed = _distinct_names(table["individual"])
    weights = pd.Series(_weights(table["weight"], layout), listed)
    place = table["weight"].source
    if missing := [name for name in names if name not in weights]:
        raise ValueError(f"{place} has no weight for {some(missing)}")
    if unused := list(weights.index.difference(names)):
        warn(f"{place}: left out the weights of {some(unused)}, not among the individuals.")
    return weights[list(names)].to_numpy()


def read_policy(source: Source, names: Sequence[str], layout: Layout) -> np.ndarray:
    """Each name's probability of being served, from the columns `individual` and `probability`."""
    table = read_table(source, layout, ["individual", "probability"])
    listed, column = _distinct_names(table["individual"]), table["probability"]
    known = np.array(pd.Index(listed).isin(names))
    table["individual"].require(known, "{} is not among the individuals of the log or roster")
    probabilities = read_numbers(column, layout.decimal)
    column.require((probabilities >= 0) & (probabilities <= 1), "{} is not between 0 and 1")
    policy = pd.Series(probabilities, listed)
    if missing := [name for name in names if name not in policy]:
        warn(f"{column.source} leaves out {some(missing)}, so it never serves them.")
    return policy.reindex(names, fill_value=0.0).to_numpy()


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


def _ranked_weights(source: Source, n: int, layout: Layout) -> np.ndarray:
    table = read_table(source, layout, ["weight"], ["rank", "individual"])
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
