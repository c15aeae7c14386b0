"""`swfjax sweep`: simulate a grid of settings on a table of outcomes."""

import hashlib
import json
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from swfjax._common import catalogue
from swfjax.cli import options
from swfjax.cli.cluster import executor_at

if TYPE_CHECKING:
    import numpy as np
    import xarray as xr

    from swfjax.tables import Layout, Outcomes

DEFAULT_QS = {"wpm": "-inf,-2,0,0.5", "kolm": "-inf,-8,-2,0", "gini": None}
SUMMARY, PLOT = "summary.csv", "regret.png"
MOST_ROWS_SHOWN = 40


def command(
    outcomes: Annotated[
        Path | None,
        typer.Argument(
            metavar="OUTCOMES",
            help="A table with the columns individual and utility. [default: example data]",
        ),
    ] = None,
    welfare: options.Welfare = "wpm",
    q: options.QList = None,
    k: Annotated[
        str | None,
        typer.Option(
            "--k",
            metavar="K,...",
            help="Resources a round. [default: 5,20; n/8 and n/2 if n is under 40]",
        ),
    ] = None,
    weights: options.Weights = None,
    learner: options.LearnerList = "ucb",
    delta: options.DeltaList = "0.1",
    support: options.Range = None,
    horizon: Annotated[int, typer.Option(metavar="T", help="Rounds in a run.")] = 10_000,
    seeds: Annotated[int, typer.Option(metavar="N", help="Runs of each setting.")] = 16,
    baseline: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="Outcomes without the resource: its rows with served 0, or else all.",
        ),
    ] = None,
    oracle: Annotated[
        Literal["exact", "auto", "sort", "search", "gradient"],
        typer.Option(
            help="How to find the best policy. exact, or auto, sorts on an accelerator and "
            "searches on a CPU."
        ),
    ] = "exact",
    serving: options.Serving = "lottery",
    monitor: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="Bound the optimal welfare, as the runs go, with this sequence: "
            f"{catalogue.described(catalogue.SEQUENCES)}.",
        ),
    ] = None,
    threshold: Annotated[
        str | None,
        typer.Option(
            metavar="W|P%",
            help="Test the bounds against this welfare, or this percentage of the optimum.",
        ),
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR", help="The output folder. [default: one for these flags, in results/]"
        ),
    ] = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    block_size: Annotated[
        int | None,
        typer.Option(metavar="N", help="Runs in a block. Lower it to occupy very many cores."),
    ] = None,
    individual_column: options.IndividualColumn = None,
    utility_column: options.UtilityColumn = None,
    round_column: options.RoundColumn = None,
    encoding: options.Encoding = None,
    decimal: options.DecimalMark = None,
    sheet: options.Sheet = None,
    date_order: options.DateOrder = None,
    repeats: options.Repeats = None,
    words: options.Words = None,
    wide: options.Wide = None,
) -> None:
    """Simulate a grid of settings on a table of outcomes, and plot the regret.

    Each individual's utilities are drawn at random from their own rows. Writes results.nc,
    summary.csv and regret.png. After an interruption, the same command resumes.
    """
    q = DEFAULT_QS[welfare] if q is None else q
    grid: dict[str, Any] = {
        "welfare": welfare,
        "q": None if q is None else options.numbers(q, "--q"),
        "k": None if k is None else options.numbers(k, "--k"),
        "learner": options.words(learner.lower()),
        "delta": options.numbers(delta, "--delta"),
        "support": support,
        "horizon": horizon,
        "seeds": seeds,
        "oracle": None if oracle in ("exact", "auto") else oracle,
        "monitor": monitor,
        **_threshold(threshold),
    }
    if serving != "lottery":  # the folder is named after the grid, and its name must not change
        grid["serving"] = serving
    if support is not None and not support[0] < support[1]:
        raise ValueError(f"--range needs LOW below HIGH, got {support[0]:g} {support[1]:g}")

    import swfjax as sj
    from swfjax import tables
    from swfjax._reading.logs import read_log

    layout = tables.Layout(
        individual_column=individual_column,
        utility_column=utility_column,
        round_column=round_column,
        encoding=encoding,
        decimal=decimal,
        sheet=sheet,
        date_order=date_order,
        repeats=repeats,
        words=words,
        wide=wide,
    )

    if outcomes is None:
        table = tables.example_outcomes()
    else:
        table = tables.read_outcomes(outcomes, support=support, layout=layout)
    names = list(table.by_individual())
    grid["population"] = sj.populations.Empirical(_pools(table, names))
    if baseline is not None:
        log = read_log(baseline, support=support, layout=layout)
        unserved = log.baseline if log.baseline.counts.any() else log.outcomes
        grid["baseline"] = sj.populations.Empirical(_pools(unserved, names))
    grid["k"] = grid["k"] or _default_ks(len(names))
    grid["weights"] = _weights(weights, names, welfare, layout)
    grid["individuals"] = names
    out = out or Path("results", f"{welfare}-{_digest(grid)}")
    _require_ours(out)

    with executor_at(scheduler) as executor:
        results = sj.sweep(
            **grid,
            out=out,
            workers=workers,
            executor=executor,
            block_size=block_size,
            progress=True,
        )
    _report(results, out, outcomes.name if outcomes else "example data (an illustration)")
    for caveat in _caveats(table, results, monitor):
        warnings.warn(caveat, stacklevel=1)


def _threshold(text: str | None) -> dict[str, float]:
    if text is None:
        return {}
    try:
        value = float(text.strip().removesuffix("%"))
    except ValueError:
        raise ValueError(f"--threshold takes a number or a percentage, not {text!r}") from None
    return {"threshold_share": value / 100} if "%" in text else {"threshold": value}


def _pools(table: "Outcomes", names: list[str]) -> list["np.ndarray"]:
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


def _default_ks(n: int) -> list[int]:
    return [5, 20] if n >= 40 else sorted({max(n // 8, 1), max(n // 2, 1)})


def _weights(flag: str | None, names: list[str], welfare: str, layout: "Layout") -> Any:
    from swfjax._common.weights import resolve, scheme_name

    if flag is None:
        return None
    chosen: dict[str, Any] = {}
    for word in [flag] if Path(flag).is_file() else options.words(flag):
        if scheme := scheme_name(word):
            chosen[scheme] = scheme
        else:
            label = word if Path(word).name in chosen else Path(word).name
            chosen[label] = resolve(word, names, welfare, layout=layout)
    return chosen


def _digest(grid: dict[str, Any]) -> str:
    """Eight characters that are the same for the same experiment, so that it resumes."""
    from swfjax.experiments.storage.configuration import describe

    return hashlib.sha256(json.dumps(describe(grid)).encode()).hexdigest()[:8]


def _require_ours(out: Path) -> None:
    """Refuse to replace a summary or plot that no sweep accounts for."""
    from swfjax.experiments.storage.folder import RESULTS

    for path in (out / SUMMARY, out / PLOT):
        if path.exists() and not (out / RESULTS).exists():
            raise ValueError(f"{path} would be overwritten: move it, or choose another folder")


def _caveats(table: "Outcomes", results: "xr.Dataset", monitor: str | None) -> Iterator[str]:
    """What could make these results mean less than they seem to."""
    if missing := len(table.names) - results.sizes["individual"]:
        yield f"{table.source}: {missing} of its individuals had no outcome, and were left out."
    span = table.utilities.max() - table.utilities.min()
    if span > 2 and ("ucb" in results["learner"] or monitor == "stitched"):
        yield (
            f"utilities span {span:g}, but the paper's bounds are valid only for a span up to 2. "
            "--learner ucb-range and --monitor range scale them to the data."
        )
    if (results["optimal_welfare"].where(results["k"] > 0) == 0).any():
        name = results["means"].idxmin().item()
        yield (
            f"the mean utility of {name!r} is 0, so at some q every policy has welfare 0 "
            "and no regret."
        )


def _report(results: "xr.Dataset", out: Path, source: str) -> None:
    from swfjax._common import plot_style
    from swfjax._common.writing import save_csv
    from swfjax._reading.messages import counted
    from swfjax.cli import text_tables
    from swfjax.experiments import plot_regret, regret_plots, summarise

    summary = summarise(results)
    save_csv(summary, out / SUMMARY)
    heading = f"{source}, {counted(results.sizes['individual'], 'individual')}"
    figure = plot_regret(results)
    figure.suptitle(plot_style.plain(f"Regret on {heading}"), fontsize="medium")
    regret_plots.save(figure, out / PLOT)

    constant = [dim for dim in ("learner", "weights", "delta") if results.sizes[dim] == 1]
    shown = summary.drop(columns=[*constant, "seeds", "round"]).dropna(axis=1, how="all")
    settings = ", ".join(f"{dim} {summary[dim][0]}" for dim in constant)
    typer.echo(f"{catalogue.FAMILIES[results.attrs['welfare']]} welfare on {heading}")
    seeds, rounds = counted(summary["seeds"][0], "seed"), counted(summary["round"][0], "round")
    typer.echo(f"Mean of {seeds} after {rounds}" + (settings and f"; {settings}"))
    typer.echo(f"\n{text_tables.as_text(shown.head(MOST_ROWS_SHOWN))}")
    if len(shown) > MOST_ROWS_SHOWN:
        typer.echo(f"and {len(shown) - MOST_ROWS_SHOWN:,} more rows in {SUMMARY}")
    typer.echo(f"\nWrote results.nc, {SUMMARY} and {PLOT} in {out}", err=True)
