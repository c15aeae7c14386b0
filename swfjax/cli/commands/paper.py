"""`swfjax paper`: every experiment of the paper, its figures, and a check of its claims."""

from pathlib import Path
from typing import Annotated, Any

import typer

from swfjax.cli import options
from swfjax.cli.cluster import executor_at


def command(
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR",
            help="The output folder. [default: results/paper, or paper-quick, paper-leap]",
        ),
    ] = None,
    quick: Annotated[
        bool, typer.Option("--quick", help="Use short horizons and fewer seeds.")
    ] = False,
    leap: Annotated[
        bool,
        typer.Option(
            "--leap",
            help="Carry the experiment on the horizon to T = 1e12 by leaps, in float64. It is an "
            "approximation, within about 1%.",
        ),
    ] = False,
    stale: options.Stale = "refuse",
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
) -> None:
    """Run the paper's experiments, draw its six figures, and check its claims.

    The paper is arXiv:2602.01400. After an interruption, the same command resumes.
    """
    from swfjax.experiments import paper_claims as claims
    from swfjax.experiments import paper_study as study
    from swfjax.experiments import regret_plots
    from swfjax.tables.writing import save_csv, write_atomically

    out = out or Path("results", "paper" + "-quick" * quick + "-leap" * leap)
    scale = study.QUICK if quick else study.FULL
    scale = study.with_leaps(scale) if leap else scale
    with executor_at(scheduler) as executor:
        results = study.run_study(out, scale, stale=stale, workers=workers, executor=executor)
    for name, figure in study.figures(results).items():
        regret_plots.save(figure, out / name)

    table = claims.assess(results)
    text = _as_markdown(table)
    if results.leaps is not None:
        text += (
            "\nThe growth of regret at T = 1e12, over k. Each decade adds as much as the one "
            "before if regret grows as log T, and 3.16 times as much if it grows as √T.\n\n"
        ) + _as_markdown(claims.growth(results.leaps))
    if quick:
        text += "\nThese verdicts are from a quick run, too short to judge the paper by.\n"
    save_csv(table, out / "claims.csv")
    write_atomically(out / "claims.md", text.encode())
    typer.echo(text, nl=False)
    typer.echo(f"\nWrote six figures, claims.md, claims.csv and the sweeps in {out}", err=True)


def _as_markdown(table: Any) -> str:
    rows = [table.columns.str.capitalize(), ["---"] * table.shape[1], *table.to_numpy()]
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)
