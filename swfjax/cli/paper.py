"""`swfjax paper`: every experiment of the paper, its figures, and a check of its claims."""

from pathlib import Path
from typing import Annotated

import typer

from swfjax.cli import options
from swfjax.cli.cluster import executor_at


def command(
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR", help="The output folder. [default: results/paper, or paper-quick]"
        ),
    ] = None,
    quick: Annotated[
        bool, typer.Option("--quick", help="Use short horizons and fewer seeds.")
    ] = False,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
) -> None:
    """Run the paper's experiments, draw its six figures, and check its claims.

    The paper is arXiv:2602.01400. After an interruption, the same command resumes.
    """
    from swfjax._common.writing import save_csv, write_atomically
    from swfjax.cli import output
    from swfjax.experiments import claims, paper, plots

    out = out or Path("results", "paper-quick" if quick else "paper")
    scale = paper.QUICK if quick else paper.FULL
    with executor_at(scheduler) as executor:
        study = paper.run_study(out, scale, workers=workers, executor=executor)
    for name, figure in paper.figures(study).items():
        plots.save(figure, out / name)

    table = claims.assess(study)
    text = output.as_markdown(table)
    if quick:
        text += "\nThese verdicts are from a quick run, too short to judge the paper by.\n"
    save_csv(table, out / "claims.csv")
    write_atomically(out / "claims.md", text.encode())
    typer.echo(text, nl=False)
    typer.echo(f"\nWrote six figures, claims.md, claims.csv and the sweeps in {out}", err=True)
