"""The commands that sweep over a table: from files to the call of `sweep`, and back to files."""

import errno
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import typer
import xarray as xr
from matplotlib.figure import Figure

import swfjax as sj
from swfjax import catalogue, tables
from swfjax._base import plot_style
from swfjax.cli import options
from swfjax.cli.cluster import executor_at
from swfjax.cli.default_folder import default_folder
from swfjax.experiments import regret_plots, summarise
from swfjax.experiments.folder import RESULTS, SET_ASIDE
from swfjax.tables.reading.layout import Layout, utility_range
from swfjax.tables.reading.logs import Outcomes, read_log
from swfjax.tables.reading.messages import counted
from swfjax.tables.reading.rosters import read_features
from swfjax.tables.weights import resolve, scheme_name
from swfjax.tables.writing import save_csv

FILES = "summary.csv", "regret.png"
_MOST_ROWS_SHOWN = 40
_READ_ONLY = (errno.EACCES, errno.EPERM, errno.EROFS)


def sweep_table(
    grid: dict[str, Any],
    files: Sequence[str],
    default_k: Callable[[int], Any],
    *,
    outcomes: Path | None,
    baseline: Path | None,
    weights: str | None,
    layout: Layout,
    out: Path | None,
    scheduler: str | None,
    window: int | None = None,
    roster: Path | None = None,
    features: list[str] | None = None,
    **how: Any,
) -> tuple[xr.Dataset, Path, str]:
    """Complete the arguments in `grid` from the files, and sweep. With a `window` it replays.

    It returns the results, their folder, and words for the data. The default folder is named after
    `grid`, order and all, so an option that is left unused must add nothing to it.
    """
    welfare, support = grid["welfare"], grid["support"]
    if support is not None and not support[0] < support[1]:
        raise ValueError(f"--range needs LOW below HIGH, got {support[0]:g} {support[1]:g}")
    if outcomes is not None:
        table = tables.read_outcomes(outcomes, support=support, layout=layout)
    elif layout.lower_is_better:
        raise ValueError("--lower-is-better needs a table of your own")
    else:
        table = tables.example_outcomes()
    sources, names = {"population": table}, list(table.by_individual())
    if baseline is not None:
        log = read_log(baseline, support=support, layout=layout)
        sources["baseline"] = log.baseline if log.baseline.counts.any() else log.outcomes
    pools = {role: _pools(source, names) for role, source in sources.items()}

    with executor_at(scheduler) as executor:
        if window is None:
            grid |= {role: sj.populations.Empirical(each) for role, each in pools.items()}
        else:
            rounds = _rounds_of(list(sources.values()))
            grid |= {role: _replayed(x, names, rounds, window) for role, x in sources.items()}
            grid["horizon"] = len(rounds) if grid["horizon"] is None else grid["horizon"]
        grid["support"] = utility_range(support, layout)
        grid["k"] = default_k(len(names)) if grid["k"] is None else grid["k"]
        grid["weights"] = None if weights is None else _weights(weights, names, welfare, layout)
        grid["individuals"] = names
        if roster and features:
            grid["features"] = read_features(roster, names, features, layout)

        out = out or default_folder(grid)
        has_a_study = (out / RESULTS).exists() or any(out.glob(f"{SET_ASIDE}*/{RESULTS}"))
        for path in (out / name for name in files):
            if path.exists() and not has_a_study:
                raise ValueError(f"{path} would be overwritten: move it, or choose another folder")
        results = sj.sweep(**grid, **how, out=out, executor=executor, progress=True)

    if missing := len(table.names) - len(names):
        _warn(f"{table.source}: {missing} of its individuals had no outcome, and were left out.")
    if (results["optimal_welfare"].where(results["k"] > 0) == 0).any():
        _warn(
            f"the mean utility of {results['means'].idxmin().item()!r} is 0, so at some q every "
            "policy has welfare 0 and no regret."
        )
    source = outcomes.name if outcomes else "example data (an illustration)"
    source += "" if window is None else ", replayed in order"
    source += f", as distances below {support[1]:g}" if layout.lower_is_better else ""
    family = catalogue.FAMILIES[welfare]
    return results, out, f"{family} welfare on {source}, {counted(len(names), 'individual')}"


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


def _rounds_of(sources: list[Any]) -> np.ndarray:
    """Every round in which any of the tables has an outcome, in order."""
    for table in sources:
        if table.rounds is None:
            raise ValueError(
                f"--replay needs a column of rounds or dates, and {table.source} has none: "
                "name it with `round_column`"
            )
    if len({table.rounds.dtype.kind for table in sources}) > 1:
        raise ValueError("--replay needs both tables to have dates, or both numbered rounds")
    return np.unique(np.concatenate([table.rounds for table in sources]))


def _replayed(table: Outcomes, names: list[str], rounds: np.ndarray, window: int) -> Any:
    """The population that follows a table in time. Outcomes in one round count as their mean."""
    outcomes = pd.Series(table.utilities)
    by_round = outcomes.groupby([table.rounds, np.array(table.names)[table.individuals]]).mean()
    grid = by_round.unstack().reindex(index=rounds, columns=names)
    if grid.count().max() <= window:
        _warn(
            f"nobody in {table.source} has outcomes in more than {window} rounds, so no mean "
            "changes in this replay. Give a smaller --window."
        )
    return sj.populations.Replay(grid.to_numpy(), window=window)


def _weights(flag: str, names: list[str], welfare: str, layout: Layout) -> dict[str, Any]:
    """The schemes and files of --weights, by label."""
    chosen: dict[str, Any] = {}
    for word in [flag] if Path(flag).is_file() else options.words(flag):
        if scheme := scheme_name(word):
            chosen[scheme] = scheme
        else:
            label = word if Path(word).name in chosen else Path(word).name
            chosen[label] = resolve(word, names, welfare, layout=layout)
    return chosen


def show(results: xr.Dataset, out: Path, heading: str) -> None:
    """Print the summary of `swfjax sweep`, and write it and the plot."""
    summary = summarise(results)
    constant = [dim for dim in ("learner", "weights", "delta") if results.sizes[dim] == 1]
    only_in_the_file = ["seeds", "round", "regret_median", "regret_p90", "welfare", "welfare_error"]
    shown = summary.drop(columns=[*constant, *only_in_the_file], errors="ignore")
    settings = ", ".join(f"{dim} {summary[dim][0]}" for dim in constant)
    seeds, rounds = counted(summary["seeds"][0], "seed"), counted(summary["round"][0], "round")
    typer.echo(f"{heading}\nMean of {seeds} after {rounds}" + (settings and f"; {settings}"))
    print_table(shown.head(_MOST_ROWS_SHOWN))
    if len(shown) > _MOST_ROWS_SHOWN:
        typer.echo(f"and {len(shown) - _MOST_ROWS_SHOWN:,} more rows in {FILES[0]}")
    if "warm_up" in shown:
        typer.echo("\nWith warm_up, regret includes first serving everyone in turn.")
    write(summary, regret_plots.plot_regret(results), heading, out, FILES)


def print_table(table: pd.DataFrame) -> None:
    """Its columns that are not empty, with four significant digits."""

    def short(value: float) -> str:
        return f"{value:.0f}" if 1e4 <= abs(value) < 1e9 else f"{value:.4g}"

    shown = table.dropna(axis=1, how="all")
    typer.echo("\n" + shown.to_string(index=False, float_format=short, na_rep="-"))


def write(table: pd.DataFrame, figure: Figure, title: str, out: Path, files: Sequence[str]) -> None:
    """Put a table and a figure beside the results, if the folder allows."""
    figure.suptitle(plot_style.plain(title), fontsize="medium")
    try:
        save_csv(table, out / files[0])
        regret_plots.save(figure, out / files[1])
    except OSError as error:
        if error.errno not in _READ_ONLY:
            raise
        _warn(f"the results are whole, but {error.filename} was not written: {error.strerror}.")
    else:
        typer.echo(f"\nWrote {RESULTS}, {' and '.join(files)} in {out}", err=True)


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=1)
