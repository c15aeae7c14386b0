"""From the files that `swfjax sweep` is given to the populations and weights that it runs."""

import warnings
from collections.abc import Collection
from pathlib import Path

import numpy as np
import pandas as pd

import swfjax as sj
from swfjax._common.weights import resolve, scheme_name
from swfjax._reading.layout import Layout
from swfjax._reading.logs import read_log
from swfjax._reading.outcomes import Outcomes
from swfjax.cli import options
from swfjax.populations import Population


def read_baseline(path: Path, support: tuple[float, float] | None, layout: Layout) -> Outcomes:
    """Outcomes without the resource: the rows of those not served, or else all."""
    log = read_log(path, support=support, layout=layout)
    return log.baseline if log.baseline.counts.any() else log.outcomes


def resampled(table: Outcomes, names: list[str]) -> Population:
    """The population in which each of `names` draws from their own outcomes."""
    return sj.populations.Empirical(_pools(table, names))


def rounds_of(tables: Collection[Outcomes]) -> np.ndarray:
    """Every round in which any of the tables has an outcome, in order."""
    columns = []
    for table in tables:
        if table.rounds is None:
            raise ValueError(
                f"--replay needs a column of rounds or dates, and {table.source} has none: "
                "name it with `round_column`"
            )
        columns.append(table.rounds)
    if len({column.dtype.kind for column in columns}) > 1:
        raise ValueError(
            "--replay needs both tables to have dates, or both to have numbered rounds"
        )
    return np.unique(np.concatenate(columns))


def replayed(table: Outcomes, names: list[str], rounds: np.ndarray, window: int) -> Population:
    """The population that follows a table in time. Outcomes in one round count as their mean."""
    _pools(table, names)  # for its messages, which name the individual
    outcomes = pd.Series(table.utilities)
    by_round = outcomes.groupby([table.rounds, np.array(table.names)[table.individuals]]).mean()
    grid = by_round.unstack().reindex(index=rounds, columns=names)
    if grid.count().max() <= window:
        warnings.warn(
            f"nobody in {table.source} has outcomes in more than {window} rounds, so no mean "
            "changes in this replay. Give a smaller --window.",
            stacklevel=1,
        )
    return sj.populations.Replay(grid.to_numpy(), window=window)


def _pools(table: Outcomes, names: list[str]) -> list[np.ndarray]:
    """The outcomes of each name, in that order."""
    pools = table.by_individual()
    if not pools:
        raise ValueError(f"{table.source} has no outcomes to simulate from")
    for name in names:
        if name not in pools:
            raise ValueError(f"{table.source} has no outcome for {name!r}")
        if pools[name].mean() < 0:
            raise ValueError(
                f"{table.source}: the mean utility of {name!r} is {pools[name].mean():g}, "
                "and welfare needs means of at least 0"
            )
    return [pools[name] for name in names]


def weights(
    flag: str | None, names: list[str], welfare: str, layout: Layout
) -> dict[str, str | np.ndarray] | None:
    """The schemes and files of --weights, by label."""
    if flag is None:
        return None
    chosen: dict[str, str | np.ndarray] = {}
    for word in [flag] if Path(flag).is_file() else options.words(flag):
        if scheme := scheme_name(word):
            chosen[scheme] = scheme
        else:
            label = word if Path(word).name in chosen else Path(word).name
            chosen[label] = resolve(word, names, welfare, layout=layout)
    return chosen
