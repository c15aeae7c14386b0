"""`swfjax sensitivity`: how welfare and service depend on q."""

import math
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from swfjax.cli import layout_flags, options, programme_options
from swfjax.cli.cluster import executor_at, leave_accelerators_to

if TYPE_CHECKING:
    from swfjax.tables import Layout

DEFAULT_QS = {"wpm": "-4,-3,-2,-1,-0.3,0.3,0.6,0.85", "kolm": "-16,-12,-8,-6,-4,-2,-1,-0.5"}
HIGHEST_Q = {"wpm": 1, "kolm": 0}


@layout_flags.added(without=["probability_column"])
def command(
    outcomes: options.Outcomes = None,
    welfare: Annotated[
        Literal["wpm", "kolm"],
        typer.Option(case_sensitive=False, help="The family of welfare functions."),
    ] = "wpm",
    q: Annotated[
        str | None,
        typer.Option(
            "--q",
            metavar="Q,...",
            help="The powers, each below 1 for WPM and below 0 for Kolm. "
            "[default: eight from -4 to 0.85; for Kolm from -16 to -0.5]",
        ),
    ] = None,
    k: Annotated[
        int | None, typer.Option("--k", metavar="K", help="Resources a round. [default: n/6]")
    ] = None,
    weights: options.Weights = None,
    learner: options.LearnerList = "ucb",
    delta: options.Delta = 0.1,
    support: options.Range = None,
    horizon: Annotated[int, typer.Option(metavar="T", help="Rounds in a run.")] = 500,
    seeds: options.Seeds = 16,
    baseline: options.Baseline = None,
    serving: options.Serving = "lottery",
    floor: programme_options.Floor = None,
    out: options.Out = None,
    stale: options.Stale = "refuse",
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    *,
    layout: "Layout",
) -> None:
    """Show how the best welfare, what learners attain and who is served depend on q.

    Each individual's utilities are drawn at random from their own rows. The slopes come from
    finite differences, with jax.grad beside them for the learners that allow it. Writes
    results.nc, sensitivity.csv and sensitivity.png. After an interruption, the same command
    resumes.
    """
    qs = sorted(options.numbers(DEFAULT_QS[welfare] if q is None else q, "--q"))
    if qs[0] == -math.inf or qs[-1] >= HIGHEST_Q[welfare]:
        raise ValueError(f"a slope needs each --q finite and below {HIGHEST_Q[welfare]}, got {q}")
    if seeds < 2:
        raise ValueError(
            f"the standard errors of the slopes need --seeds of at least 2, got {seeds}"
        )

    leave_accelerators_to(scheduler)
    import swfjax as sj
    from swfjax.cli import sensitivity_files, sweep_files
    from swfjax.cli.default_folder import default_folder
    from swfjax.tables.reading.layout import utility_range

    table = sweep_files.read_table(outcomes, support, layout)
    names = list(table.by_individual())
    grid: dict[str, Any] = {
        "population": sweep_files.resampled(table, names),
        "individuals": names,
        "welfare": welfare,
        "weights": sweep_files.weights(weights, names, welfare, layout),
        "q": qs,
        "k": max(len(names) // 6, 1) if k is None else k,
        "learner": options.words(learner.lower()),
        "delta": delta,
        "support": utility_range(support, layout),
        "horizon": horizon,
        "seeds": seeds,
        "serving": serving,
        "limits": (floor, 1.0) if floor else None,
        "baseline": None,
        "slopes": True,
    }
    if len(grid["weights"] or ()) > 1:
        raise ValueError(f"--weights takes one name or file here, got {weights}")
    if baseline is not None:
        without = sweep_files.read_baseline(baseline, support, layout)
        grid["baseline"] = sweep_files.resampled(without, names)
    out = out or default_folder(grid)
    sweep_files.require_ours(out, sensitivity_files.TABLE, sensitivity_files.PLOT)

    with executor_at(scheduler) as executor:
        results = sj.sweep(
            **grid, out=out, stale=stale, workers=workers, executor=executor, progress=True
        )
    source = outcomes.name if outcomes else "example data (an illustration)"
    sensitivity_files.show(results, grid["baseline"], grid["limits"], out, source)
    sweep_files.warn_of_the_table(table, results)
