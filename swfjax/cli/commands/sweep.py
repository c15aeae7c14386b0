"""`swfjax sweep`: simulate a grid of settings on a table of outcomes."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from swfjax import catalogue
from swfjax.cli import layout_flags, options, programme_options

if TYPE_CHECKING:
    from swfjax.tables import Layout

DEFAULT_QS = {"wpm": "-inf,-2,0,0.5", "kolm": "-inf,-8,-2,0", "gini": None}
DEFAULT_HORIZON, DEFAULT_WINDOW = 10_000, 15


@layout_flags.added(without=["probability_column"])
def command(
    outcomes: options.Outcomes = None,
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
    roster: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A table of individual, and each --feature.")
    ] = None,
    features: programme_options.Features = None,
    delta: options.DeltaList = "0.1",
    support: options.Range = None,
    replay: Annotated[
        bool, typer.Option("--replay", help="Follow the table's own rounds, in order of time.")
    ] = False,
    window: Annotated[
        int | None,
        typer.Option(
            metavar="N",
            help="With --replay, draw from the N outcomes of an individual that are nearest in "
            f"time. [default: {DEFAULT_WINDOW}]",
        ),
    ] = None,
    horizon: Annotated[
        int | None,
        typer.Option(
            metavar="T",
            help=f"Rounds in a run. [default: {DEFAULT_HORIZON}; with --replay, the table's]",
        ),
    ] = None,
    seeds: options.Seeds = 16,
    baseline: options.Baseline = None,
    oracle: Annotated[
        Literal["exact", "auto", "sort", "search", "gradient"],
        typer.Option(
            help="How to find the best policy. exact, or auto, sorts on an accelerator and "
            "searches on a CPU."
        ),
    ] = "exact",
    serving: options.Serving = "lottery",
    floor: programme_options.Floor = None,
    leap: Annotated[
        float | None,
        typer.Option(
            metavar="SHARE",
            help="Approximate very long runs, by holding each policy until some count would have "
            "grown by this share, such as 0.02.",
        ),
    ] = None,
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
    out: options.Out = None,
    stale: options.Stale = "refuse",
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    block_size: Annotated[
        int | None,
        typer.Option(metavar="N", help="Runs in a block. Lower it to occupy very many cores."),
    ] = None,
    *,
    layout: "Layout",
) -> None:
    """Simulate a grid of settings on a table of outcomes, and plot the regret.

    Each individual's utilities are drawn at random from their own rows, or with --replay from
    those near each round. Writes results.nc, summary.csv and regret.png. After an interruption,
    the same command resumes. With --out, a command with more seeds or values adds to the folder.
    """
    if window is not None and not replay:
        raise ValueError("--window needs --replay")
    if (roster is None) != (not features):
        raise ValueError("--feature names a column of --roster, so each needs the other")
    q = DEFAULT_QS[welfare] if q is None else q
    grid: dict[str, Any] = {
        "welfare": welfare,
        "q": None if q is None else options.numbers(q, "--q"),
        "k": None if k is None else options.numbers(k, "--k"),
        "learner": options.words(learner.lower()),
        "delta": options.numbers(delta, "--delta"),
        "support": support,
        "horizon": DEFAULT_HORIZON if horizon is None and not replay else horizon,
        "seeds": seeds,
        "oracle": None if oracle in ("exact", "auto") else oracle,
        "monitor": monitor,
        **_threshold(threshold),
        **({} if serving == "lottery" else {"serving": serving}),
        **({"limits": (floor, 1.0)} if floor else {}),
        **({} if leap is None else {"leap": leap}),
    }
    from swfjax.cli import sweep_files

    found = sweep_files.sweep_table(
        grid,
        sweep_files.FILES,
        lambda n: [5, 20] if n >= 40 else sorted({max(n // 8, 1), max(n // 2, 1)}),
        outcomes=outcomes,
        baseline=baseline,
        weights=weights,
        layout=layout,
        out=out,
        scheduler=scheduler,
        window=DEFAULT_WINDOW if replay and window is None else window,
        roster=roster,
        features=features,
        stale=stale,
        workers=workers,
        block_size=block_size,
    )
    sweep_files.show(*found)


def _threshold(text: str | None) -> dict[str, float]:
    if text is None:
        return {}
    try:
        value = float(text.strip().removesuffix("%"))
    except ValueError:
        raise ValueError(f"--threshold takes a number or a percentage, not {text!r}") from None
    return {"threshold_share": value / 100} if "%" in text else {"threshold": value}
