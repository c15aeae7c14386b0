"""`swfjax next`: whom to serve in the next round."""

import csv
import io
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from swfjax import catalogue
from swfjax.cli import layout_flags, options, programme_options
from swfjax.cli.progress_line import progress_line

if TYPE_CHECKING:
    from swfjax.tables import Layout


@layout_flags.added(without=["probability_column"], first=programme_options.before_jax_loads)
def command(
    log: programme_options.Log,
    k: programme_options.K,
    roster: programme_options.Roster = None,
    welfare: options.Welfare = "wpm",
    q: options.Q = None,
    weights: options.Weights = None,
    floor: programme_options.Floor = None,
    learner: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help=f"{catalogue.described(catalogue.LEARNERS)}. "
            "[default: ucb-betting, or tracking once outcomes change]",
        ),
    ] = None,
    serving: options.Serving = "even",
    support: options.Range = (0.0, 1.0),
    delta: options.Delta = 0.1,
    baseline: programme_options.Baseline = None,
    since: programme_options.Since = None,
    seed: Annotated[
        int | None, typer.Option(metavar="N", help="Repeats a draw. [default: a fresh one]")
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Write the CSV here, marked as UTF-8 for spreadsheets."),
    ] = None,
    *,
    layout: "Layout",
) -> None:
    """Choose whom to serve next, from a log of outcomes.

    Prints CSV with each individual's probability, and served = 1 for k of them. The rows can be
    pasted into the log. Those never served come first. The seed goes to standard error. q is -2
    unless given.
    """
    programme_options.protect([log, roster, weights], [out] if out else [])
    if out:
        _refuse_to_lose_work(out)
    with programme_options.held_warnings(), progress_line() as say:
        say("Reading the log and choosing whom to serve")
        from swfjax import tables
        from swfjax.tables.writing import save_csv

        table, seed = tables.next_round(
            log,
            k,
            roster=roster,
            welfare=welfare,
            q=q,
            weights=weights,
            floor=floor,
            learner=learner and learner.lower(),
            serving=serving,
            support=support or (0.0, 1.0),
            delta=delta,
            baseline=baseline,
            since=since,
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
