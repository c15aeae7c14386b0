"""`swfjax next`: whom to serve in the next round."""

import csv
import io
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from swfjax import catalogue
from swfjax.cli import layout_flags, options, programme_options

if TYPE_CHECKING:
    from swfjax.tables import Layout


@layout_flags.added(without=["probability_column"], shared=programme_options.shared)
def command(
    learner: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help=f"{catalogue.described(catalogue.LEARNERS)}. "
            "[default: ucb-betting, or tracking once outcomes change; guarded with --feature]",
        ),
    ] = None,
    serving: options.Serving = "even",
    features: programme_options.Features = None,
    seed: Annotated[
        int | None, typer.Option(metavar="N", help="Repeats a draw. [default: a fresh one]")
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Write the CSV here, marked as UTF-8 for spreadsheets."),
    ] = None,
    *,
    shared: dict[str, Any],
    layout: "Layout",
) -> None:
    """Choose whom to serve next, from a log of outcomes.

    Prints CSV with each individual's probability, and served = 1 for k of them. The rows can be
    pasted into the log. The seed goes to standard error. q is -2 unless given.
    """
    from swfjax import tables
    from swfjax.tables.writing import save_csv

    if out:
        programme_options.protect([shared["log"], shared["roster"], shared["weights"]], [out])
        _refuse_to_lose_work(out)
    with programme_options.working("Reading the log and choosing whom to serve"):
        table, seed = tables.next_round(
            **shared,
            learner=learner and learner.lower(),
            serving=serving,
            features=features or (),
            seed=seed,
            layout=layout,
        )
        table = table.astype({"served": int}).round(12)
        if out:
            save_csv(table, out, encoding="utf-8-sig")
    if not out:
        text = io.StringIO()
        tables.write_csv(table, text)
        typer.echo(text.getvalue().encode(), nl=False)  # UTF-8 whatever the terminal's locale
    served = table["served"].sum()
    typer.echo(
        f"Serving {served:,} of {len(table):,}. Repeat this draw with --seed {seed}", err=True
    )


def _refuse_to_lose_work(out: Path) -> None:
    """Only a file that still looks like this command's own output may be replaced."""
    if not out.is_file():
        return
    with out.open(encoding="utf-8-sig", errors="replace", newline="") as file:
        try:
            rows = [row for row in csv.reader(file) if row]
        except csv.Error:
            rows = [[]]
    is_untouched = rows[:1] == [["individual", "probability", "served"]] and all(
        len(row) == 3 and row[2] in ("0", "1") for row in rows[1:]
    )
    if rows and not is_untouched:
        raise ValueError(
            f"--out would overwrite {out}, which holds more than an earlier draw, such as "
            "outcomes. Copy those into the log and delete the file, or choose another"
        )
