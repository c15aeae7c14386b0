"""`swfjax sensitivity`: how welfare and service depend on q."""

import os
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from swfjax.cli import layout_flags, options, programme_options

if TYPE_CHECKING:
    from swfjax.tables import Layout

DEFAULT_QS = {"wpm": "-4,-3,-2,-1,-0.3,0.3,0.6,0.85", "kolm": "-16,-12,-8,-6,-4,-2,-1,-0.5"}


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
    if seeds < 2:
        raise ValueError(f"the slopes' standard errors need --seeds of at least 2, got {seeds}")
    if weights and "," in weights and not os.path.isfile(weights):
        raise ValueError(f"--weights takes one name or file here, got {weights}")
    grid: dict[str, Any] = {
        "population": None,
        "individuals": None,
        "welfare": welfare,
        "weights": None,
        "q": qs,
        "k": k,
        "learner": options.words(learner.lower()),
        "delta": delta,
        "support": support,
        "horizon": horizon,
        "seeds": seeds,
        "serving": serving,
        "limits": (floor, 1.0) if floor else None,
        "baseline": None,
        "slopes": True,
    }
    from swfjax.cli import sensitivity_files, sweep_files

    found = sweep_files.sweep_table(
        grid,
        sensitivity_files.FILES,
        lambda n: max(n // 6, 1),
        outcomes=outcomes,
        baseline=baseline,
        weights=weights,
        layout=layout,
        out=out,
        scheduler=scheduler,
        stale=stale,
        workers=workers,
    )
    sensitivity_files.show(*found, grid["baseline"], grid["limits"])
