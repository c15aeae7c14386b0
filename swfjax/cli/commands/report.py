"""`swfjax report`: what a log of outcomes proves."""

import dataclasses
import hashlib
import io
import itertools
import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from swfjax.cli import layout_flags, programme_options
from swfjax.cli.flag_names import as_flags

if TYPE_CHECKING:
    from swfjax.tables import Layout, Report

PLOTS = ("bounds.png", "individuals.png", "tradeoff.png", "chances.png")
OUTPUTS = ("safe_policy.csv", "report.html", *PLOTS)
DIGESTS = ".swfjax-report"  # of what was last written, so that a file with edits is told apart


@layout_flags.added(shared=programme_options.shared)
def command(
    confidence: Annotated[
        Literal["auto", "joint", "box", "range", "bernstein", "betting"],
        typer.Option(
            metavar="NAME",
            help="joint is the tightest, but assumes that the individuals of a round are "
            "independent; box does not. auto picks one of the two from the log. Also betting, "
            "bernstein, and range (the paper's).",
        ),
    ] = "auto",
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
    shared: dict[str, Any],
    layout: "Layout",
) -> None:
    """Report what a log of outcomes proves about welfare.

    Gives bounds on each mean and on the best possible welfare, the policy that is safe to deploy,
    how an even rota and what was done compare, who waited longest, and how welfare and the
    allocation shift with q, which is -2 unless given.
    """
    from swfjax import tables

    policies, inputs = policy or [], [shared["log"], shared["roster"], shared["weights"]]
    if out:
        programme_options.protect(inputs + policies, [out / name for name in OUTPUTS])
    with programme_options.working("Reading the log and working out what it shows") as messages:
        found = tables.report(
            **shared, confidence=confidence, target=target, policies=policies, layout=layout
        )
        found = dataclasses.replace(found, withheld=tuple(map(as_flags, found.withheld)))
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
