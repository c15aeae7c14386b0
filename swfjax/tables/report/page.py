"""A report as one self-contained web page."""

import base64
import importlib.resources
import math
import re

import jinja2

from swfjax.tables.reading.messages import counted
from swfjax.tables.report import plots
from swfjax.tables.report import sentences as say
from swfjax.tables.report.findings import Findings
from swfjax.tables.report.sentences import down, near, percent, printable, up

FOLDED_FROM = 200  # individuals, from which the table starts closed
STANDINGS = {
    "met": "is shown to be within reach",
    "out of reach": "is shown to be out of reach",
    "undecided": "is not yet shown to be within reach or beyond it",
}


def render(report: Findings) -> str:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {each.__name__: each for each in (down, near, percent, printable, up)}
    template = importlib.resources.files(__package__).joinpath("page.html.jinja").read_text("utf8")
    table = report.individuals.join(report.answers.service.drop(columns="individual"))
    largest = table["mean"].max()  # it gets two significant digits, and the rest as many places
    figures = plots.figures(report) if say.has_outcomes(report) else {}
    images = {name: base64.b64encode(plots.saved(each, "svg")) for name, each in figures.items()}
    return environment.from_string(template).render(
        report=report,
        say=say,
        source=re.split(r"[/\\]", report.settings.log)[-1],  # readers need not see its folder
        opening=_opening(report),
        figures=images,
        rows=table.astype(object).where(table.notna(), None).to_dict("records"),
        places=max(1 - math.floor(math.log10(largest)), 0) if largest > 0 else 2,
        folded=len(table) >= FOLDED_FROM,
        all_overlap=table["lower"].max() <= table["upper"].min(),
    )


def _opening(report: Findings) -> list[str]:
    """The whole report in a few sentences, the last of which says what to do."""
    table, answers, verdict = report.individuals, report.answers, report.verdict
    rounds = f" over {counted(answers.rounds, 'round')}" if answers.rounds else ""
    since = "" if report.since is None else f", from round {report.since} on"
    subject = (
        f"This report looks at how to share {counted(report.settings.k, 'place')} a round among "
        f"{counted(len(table), 'individual')}, using {counted(table['count'].sum(), 'outcome')}"
        f"{rounds}{since}."
    )
    if report.withheld:
        return [subject, say.next_step(report)]
    unit = "outcome" if report.worst_value is None else f"distance below {report.worst_value:,.12g}"
    score = f"welfare (the average {unit} a round, marked down for unfairness)"
    estimate = f"; the estimate is {near(report.estimate)}" if say.has_outcomes(report) else ""
    lines = say.gain(report, score) or [
        f"With {say.confidence(report)} confidence, the best way of sharing"
        f"{say.within_limits(report)} would give a {score} between {down(report.lower)} "
        f"and {up(report.upper)}, out of a possible {up(answers.ceiling)}{estimate}."
    ]
    lines += say.widened(report)
    if verdict:
        lines.append(f"The target of {verdict.target:,.12g} {STANDINGS[verdict.status]}.")
    return [subject, *lines, say.next_step(report)]
