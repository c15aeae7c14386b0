"""`swfjax report`: what a log of outcomes proves."""

import json
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from swfjax.cli import compiler_effort, layout_flags, options, programme_options
from swfjax.cli.progress_line import progress_line

if TYPE_CHECKING:
    from swfjax.tables import Layout, Report

PLOTS = ("bounds.png", "tradeoff.png", "individuals.png")
PAGE, SAFE_POLICY = "report.html", "safe_policy.csv"


@layout_flags.added()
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
    programme_options.keep_to_the_cpu()
    policies = policy or []
    if out:
        programme_options.protect(
            [log, roster, weights, *policies], [out / f for f in (PAGE, *PLOTS, SAFE_POLICY)]
        )
    compiler_effort.suit([log, roster])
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
        if out:
            say("Drawing the page and the plots")
        written = _save(found, out) if out else []
    if as_json:
        typer.echo(json.dumps({**found.to_dict(), "warnings": messages}, indent=2, allow_nan=False))
    else:
        typer.echo(found)
    if written:
        typer.echo(f"Wrote {', '.join(written)} in {out}", err=True)


def _save(found: "Report", out: Path) -> list[str]:
    from swfjax.tables.report.page import MISSING_GLYPH
    from swfjax.tables.writing import atomically, save_csv, write_atomically

    out.mkdir(parents=True, exist_ok=True)
    write_atomically(out / PAGE, found.to_html().encode())
    figures = found.figures()
    with warnings.catch_warnings():
        # A letter that the font lacks is drawn as a box, and the page has the name in full.
        warnings.filterwarnings("ignore", MISSING_GLYPH)
        for name in PLOTS:
            with atomically(out / name) as file:
                figures[Path(name).stem].savefig(file, format="png")
    if not found.guaranteed:
        if (out / SAFE_POLICY).exists():
            stale = f"{out / SAFE_POLICY} is from an earlier report: no policy is safe now."
            warnings.warn(stale, stacklevel=1)
        return [PAGE, *PLOTS]
    table = found.individuals.set_index("individual")["safe_probability"].round(12)
    save_csv(table.reset_index(name="probability"), out / SAFE_POLICY, encoding="utf-8-sig")
    return [PAGE, *PLOTS, SAFE_POLICY]
