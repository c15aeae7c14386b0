"""The files of `swfjax sweep`: from tables to what it runs, and from results to what it leaves."""

import errno
import warnings
from collections.abc import Collection
from pathlib import Path

import numpy as np
import pandas as pd
import typer
import xarray as xr

import swfjax as sj
from swfjax import catalogue, tables
from swfjax._base import plot_style
from swfjax.cli import options, text_tables
from swfjax.experiments import plot_regret, regret_plots, summarise
from swfjax.experiments.folder import RESULTS, SET_ASIDE
from swfjax.populations import Population
from swfjax.tables.reading.layout import Layout
from swfjax.tables.reading.logs import Outcomes, read_log
from swfjax.tables.reading.messages import counted
from swfjax.tables.weights import resolve, scheme_name
from swfjax.tables.writing import save_csv

# From tables to populations and weights.


def read_table(path: Path | None, support: tuple[float, float] | None, layout: Layout) -> Outcomes:
    """The user's outcomes, or without a path the example data."""
    if support is not None and not support[0] < support[1]:
        raise ValueError(f"--range needs LOW below HIGH, got {support[0]:g} {support[1]:g}")
    if path is not None:
        return tables.read_outcomes(path, support=support, layout=layout)
    if layout.lower_is_better:
        raise ValueError("--lower-is-better needs a table of your own")
    return tables.example_outcomes()


def read_baseline(path: Path, support: tuple[float, float] | None, layout: Layout) -> Outcomes:
    """Outcomes without the resource: the rows of those not served, or else all."""
    log = read_log(path, support=support, layout=layout)
    return log.baseline if log.baseline.counts.any() else log.outcomes


def resampled(table: Outcomes, names: list[str]) -> Population:
    """The population in which each of `names` draws from their own outcomes."""
    return sj.populations.Empirical(_pools(table, names))


def rounds_of(sources: Collection[Outcomes]) -> np.ndarray:
    """Every round in which any of the tables has an outcome, in order."""
    columns = []
    for table in sources:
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


# What `swfjax sweep` leaves and says: its folder, the summary and plot, and a table.

SUMMARY, PLOT = "summary.csv", "regret.png"
MOST_ROWS_SHOWN = 40
_READ_ONLY = (errno.EACCES, errno.EPERM, errno.EROFS)


def require_ours(out: Path, *names: str) -> None:
    """Refuse to replace a table or plot that no sweep accounts for."""
    has_a_study = (out / RESULTS).exists() or any(out.glob(f"{SET_ASIDE}*/{RESULTS}"))
    for path in (out / name for name in names):
        if path.exists() and not has_a_study:
            raise ValueError(f"{path} would be overwritten: move it, or choose another folder")


def warn_of_the_table(table: Outcomes, results: xr.Dataset) -> None:
    """Say what in a table could make its results, though right, a surprise."""
    if missing := len(table.names) - results.sizes["individual"]:
        message = f"{table.source}: {missing} of its individuals had no outcome, and were left out."
        warnings.warn(message, stacklevel=1)
    if (results["optimal_welfare"].where(results["k"] > 0) == 0).any():
        warnings.warn(
            f"the mean utility of {results['means'].idxmin().item()!r} is 0, so at some q every "
            "policy has welfare 0 and no regret.",
            stacklevel=1,
        )


def show(results: xr.Dataset, out: Path, source: str) -> None:
    """Print the summary, and write it and the plot beside the results if the folder allows."""
    summary = summarise(results)
    heading = f"{source}, {counted(results.sizes['individual'], 'individual')}"
    _print_summary(results, summary, heading)
    try:
        save_csv(summary, out / SUMMARY)
        figure = plot_regret(results)
        figure.suptitle(plot_style.plain(f"Regret on {heading}"), fontsize="medium")
        regret_plots.save(figure, out / PLOT)
    except OSError as error:
        if error.errno not in _READ_ONLY:
            raise
        message = f"the results are whole, but {error.filename} was not written: {error.strerror}."
        warnings.warn(message, stacklevel=1)
    else:
        typer.echo(f"\nWrote {RESULTS}, {SUMMARY} and {PLOT} in {out}", err=True)


def _print_summary(results: xr.Dataset, summary: pd.DataFrame, heading: str) -> None:
    constant = [dim for dim in ("learner", "weights", "delta") if results.sizes[dim] == 1]
    shown = summary.drop(columns=[*constant, "seeds", "round"]).dropna(axis=1, how="all")
    settings = ", ".join(f"{dim} {summary[dim][0]}" for dim in constant)
    typer.echo(f"{catalogue.FAMILIES[results.attrs['welfare']]} welfare on {heading}")
    seeds, rounds = counted(summary["seeds"][0], "seed"), counted(summary["round"][0], "round")
    typer.echo(f"Mean of {seeds} after {rounds}" + (settings and f"; {settings}"))
    typer.echo(f"\n{text_tables.as_text(shown.head(MOST_ROWS_SHOWN))}")
    if len(shown) > MOST_ROWS_SHOWN:
        typer.echo(f"and {len(shown) - MOST_ROWS_SHOWN:,} more rows in {SUMMARY}")
