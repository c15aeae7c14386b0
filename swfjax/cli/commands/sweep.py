"""`swfjax sweep`: simulate a grid of settings on a table of outcomes."""

from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from swfjax import catalogue
from swfjax.cli import layout_flags, options, programme_options
from swfjax.cli.cluster import executor_at, leave_accelerators_to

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
    q = DEFAULT_QS[welfare] if q is None else q
    grid: dict[str, Any] = {
        "welfare": welfare,
        "q": None if q is None else options.numbers(q, "--q"),
        "k": None if k is None else options.numbers(k, "--k"),
        "learner": options.words(learner.lower()),
        "delta": options.numbers(delta, "--delta"),
        "support": support,
        "horizon": DEFAULT_HORIZON if horizon is None else horizon,
        "seeds": seeds,
        "oracle": None if oracle in ("exact", "auto") else oracle,
        "monitor": monitor,
        **_threshold(threshold),
    }
    # The folder is named after the grid, and its name must not change with options left unused.
    if serving != "lottery":
        grid["serving"] = serving
    if floor:
        grid["limits"] = floor, 1.0
    if leap is not None:
        grid["leap"] = leap
    if window is not None and not replay:
        raise ValueError("--window needs --replay")

    leave_accelerators_to(scheduler)
    import swfjax as sj
    from swfjax.cli import sweep_files
    from swfjax.cli.default_folder import default_folder
    from swfjax.tables.reading.layout import utility_range

    table = sweep_files.read_table(outcomes, support, layout)
    names = list(table.by_individual())
    sources = {"population": table}
    if baseline is not None:
        sources["baseline"] = sweep_files.read_baseline(baseline, support, layout)
    if replay:
        rounds = sweep_files.rounds_of(sources.values())
        window = DEFAULT_WINDOW if window is None else window
        for role, source in sources.items():
            grid[role] = sweep_files.replayed(source, names, rounds, window)
        grid["horizon"] = len(rounds) if horizon is None else horizon
    else:
        for role, source in sources.items():
            grid[role] = sweep_files.resampled(source, names)
    grid["support"] = utility_range(support, layout)
    grid["k"] = grid["k"] or _default_ks(len(names))
    grid["weights"] = sweep_files.weights(weights, names, welfare, layout)
    grid["individuals"] = names
    out = out or default_folder(grid)
    sweep_files.require_ours(out, sweep_files.SUMMARY, sweep_files.PLOT)

    with executor_at(scheduler) as executor:
        results = sj.sweep(
            **grid,
            out=out,
            stale=stale,
            workers=workers,
            executor=executor,
            block_size=block_size,
            progress=True,
        )
    title = outcomes.name if outcomes else "example data (an illustration)"
    if replay:
        title += ", replayed in order"
    if support and layout.lower_is_better:
        title += f", as distances below {support[1]:g}"
    sweep_files.show(results, out, title)
    sweep_files.warn_of_the_table(table, results)


def _threshold(text: str | None) -> dict[str, float]:
    if text is None:
        return {}
    try:
        value = float(text.strip().removesuffix("%"))
    except ValueError:
        raise ValueError(f"--threshold takes a number or a percentage, not {text!r}") from None
    return {"threshold_share": value / 100} if "%" in text else {"threshold": value}


def _default_ks(n: int) -> list[int]:
    return [5, 20] if n >= 40 else sorted({max(n // 8, 1), max(n // 2, 1)})
