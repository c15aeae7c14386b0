"""`swfjax report`: what a log of outcomes proves."""

import dataclasses
import hashlib
import io
import itertools
import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from swfjax.cli import layout_flags, options, programme_options
from swfjax.cli.flag_names import as_flags
from swfjax.cli.progress_line import progress_line

if TYPE_CHECKING:
    from swfjax.tables import Layout, Report

PLOTS = ("bounds.png", "individuals.png", "tradeoff.png", "chances.png")
OUTPUTS = ("safe_policy.csv", "report.html", *PLOTS)
DIGESTS = ".swfjax-report"  # of what was last written, so that a file with edits is told apart


@layout_flags.added(first=programme_options.before_jax_loads)
def command(
    log: programme_options.Log,
    k: programme_options.K,
    roster: programme_options.Roster = None,
    welfare: options.Welfare = "wpm",
    q: options.Q = None,
    weights: options.Weights = None,
    confidence: Annotated[
        Literal["auto", "joint", "box", "range", "bernstein", "betting"],
        typer.Option(
            metavar="NAME",
            help="joint is the tightest, but assumes that the individuals of a round are "
            "independent; box does not. auto picks one of the two from the log. Also betting, "
            "bernstein, and range (the paper's).",
        ),
    ] = "auto",
    support: options.Range = (0.0, 1.0),
    delta: options.Delta = 0.1,
    baseline: programme_options.Baseline = None,
    since: programme_options.Since = None,
    floor: programme_options.Floor = None,
    target: Annotated[
        float | None, typer.Option(metavar="WELFARE", help="A welfare to test the bounds against.")
    ] = None,
    policy: Annotated[
        list[Path] | None,
        typer.Option(
            metavar="FILE",
            help="A table of individual and probability to evaluate. Give two to compare them.",
        ),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Also write report.html, plots and the safe policy here."),
    ] = None,
    *,
    layout: "Layout",
) -> None:
    """Report what a log of outcomes proves about welfare.

    Gives bounds on each mean and on the best possible welfare, the policy that is safe to deploy,
    how an even rota and what was done compare, who waited longest, and how welfare and the
    allocation shift with q, which is -2 unless given.
    """
    policies = policy or []
    if out:
        programme_options.protect([log, roster, weights, *policies], [out / f for f in OUTPUTS])
    with programme_options.held_warnings() as messages, progress_line() as say:
        say("Reading the log and working out what it shows")
        from swfjax import tables

        found = tables.report(
            log,
            k,
            roster=roster,
            welfare=welfare,
            q=q,
            weights=weights,
            confidence=confidence,
            support=support or (0.0, 1.0),
            delta=delta,
            baseline=baseline,
            since=since,
            target=target,
            policies=policies,
            floor=floor,
            layout=layout,
        )
        found = dataclasses.replace(found, withheld=tuple(map(as_flags, found.withheld)))
        if out:
            say("Drawing the page and the plots")
        saved = _save(found, out) if out else ""
    if as_json:
        typer.echo(json.dumps({**found.to_dict(), "warnings": messages}, indent=2, allow_nan=False))
    else:
        typer.echo(found)
    if saved:
        typer.echo(saved, err=True)


def _save(found: "Report", out: Path) -> str:
    """Replace the whole of an earlier report, and say what was done."""
    from swfjax.tables.report.plots import saved
    from swfjax.tables.writing import write_atomically, write_csv

    files = {"report.html": found.to_html().encode()}
    files |= {f"{name}.png": saved(figure, "png") for name, figure in found.figures().items()}
    if found.guaranteed:
        shares, text = found.individuals.set_index("individual")["safe_probability"], io.StringIO()
        write_csv(shares.round(12).reset_index(name="probability"), text)
        files["safe_policy.csv"] = text.getvalue().encode("utf-8-sig")

    def digest(content: bytes) -> bytes:
        return hashlib.sha256(content).hexdigest().encode()

    out.mkdir(parents=True, exist_ok=True)
    ours = (out / DIGESTS).read_bytes().split() if (out / DIGESTS).exists() else []
    folders = (out / f"earlier-{number}" for number in itertools.count(1))
    aside, message = next(path for path in folders if not path.exists()), ""
    for path in (out / name for name in OUTPUTS if (out / name).exists()):
        if digest(path.read_bytes()) not in ours:
            aside.mkdir(exist_ok=True)
            path.rename(aside / path.name)
            message += f"Moved {path.name}, which may hold work of yours, to {aside}\n"
        elif path.name == "safe_policy.csv" or path.name not in files:
            path.unlink()  # first, so that no crash can leave it beside a newer page
    for name, content in {**files, DIGESTS: b"\n".join(map(digest, files.values()))}.items():
        write_atomically(out / name, content)
    return f"{message}Wrote {', '.join(files)} in {out}"
