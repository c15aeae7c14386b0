"""A report as one self-contained web page."""

import base64
import importlib.resources
import io
import math
import re
import warnings

import jinja2
import matplotlib
from matplotlib.figure import Figure

from swfjax._programme.report.findings import Findings, Verdict
from swfjax._programme.report.showing import context_sentences as context
from swfjax._programme.report.showing import estimate_sentences as estimated
from swfjax._programme.report.showing import figures
from swfjax._programme.report.showing import proved_sentences as proved
from swfjax._programme.report.showing.context_sentences import printable
from swfjax._programme.report.showing.digits import down, near, percent, up
from swfjax._reading.messages import counted

FOLDED_FROM = 200  # individuals, from which the table starts closed


def render(report: Findings) -> str:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {each.__name__: each for each in (down, near, percent, printable, up)}
    template = importlib.resources.files(__package__).joinpath("page.html.jinja").read_text("utf8")
    table, images = report.individuals, {}
    largest = table["mean"].max()  # it gets two significant digits, and the rest as many places
    if report.answers:
        table = table.join(report.answers.service.drop(columns="individual"))
    if context.has_outcomes(report):
        drawn = [figures.frontier, figures.chances, figures.individuals]
        drawn += [figures.bounds] if len(report.history) else []
        images = {draw.__name__: _embedded(draw(report)) for draw in drawn}
    return environment.from_string(template).render(
        report=report,
        say=context,
        estimates=estimated.estimates(report),
        source=re.split(r"[/\\]", report.settings.log)[-1],  # readers need not see its folder
        opening=_opening(report),
        figures=images,
        rows=table.astype(object).where(table.notna(), None).to_dict("records"),
        guarantees=_guarantees(report),
        places=max(1 - math.floor(math.log10(largest)), 0) if largest > 0 else 2,
        folded=len(table) >= FOLDED_FROM,
        all_overlap=table["lower"].max() <= table["upper"].min(),
    )


def _opening(report: Findings) -> list[str]:
    """The whole report in three or four sentences, the last of which says what to do."""
    table, answers = report.individuals, report.answers
    rounds = f" over {counted(answers.rounds, 'round')}" if answers and answers.rounds else ""
    since = "" if report.since is None else f", from round {report.since} on"
    places = counted(report.settings.k, "place")
    lines = [
        f"This report looks at how to share {places} a round among "
        f"{counted(len(table), 'individual')}, using {counted(table['count'].sum(), 'outcome')}"
        f"{rounds}{since}."
    ]
    unit = "outcome" if report.worst_value is None else f"distance below {report.worst_value:,.12g}"
    score = f"welfare (the average {unit} a round, marked down for unfairness)"
    if not context.is_bounded(report):
        lines.append(f"This log can guarantee nothing about {score}.")
    else:
        sure = f"With {context.confidence(report)} confidence"
        ceiling = f", out of a possible {up(answers.ceiling)}" if answers else ""
        lines.append(
            f"{'If outcomes were steady' if report.drift else sure}, the best way of sharing"
            f"{proved.within_limits(report)} would give a {score} between {down(report.lower)} "
            f"and {up(report.upper)}{ceiling}."
        )
    if report.verdict:
        lines.append(_standing(report, report.verdict))
    return [*lines, estimated.next_step(report)]


def _standing(report: Findings, verdict: Verdict) -> str:
    standing = {
        "met": "is shown to be within reach",
        "out of reach": "is shown to be out of reach",
        "undecided": "is not yet shown to be within reach or beyond it",
    }[verdict.status]
    if report.missing and report.missing.verdict_survives is False:
        standing += ", but only if the missing outcomes are like the rest"
    return f"The target of {verdict.target:,.12g} {standing}."


def _guarantees(report: Findings) -> list[str]:
    lines = [
        f"The best possible welfare{proved.within_limits(report)} is between "
        f"{down(report.lower)} and {up(report.upper)}.",
        *proved.narrower(report),
        proved.safety(report, 'in the column "Safe" below'),
    ]
    if report.verdict:
        lines.append(proved.verdict(report.verdict))
        if report.verdict.status == "met":
            lines[-1] += " That speaks of the best policy, not of what was done."
    return lines + proved.missing(report) + proved.alternatives(report) + proved.policies(report)


def _embedded(figure: Figure) -> str:
    """A figure as an image's address. Its text is left to the browser, which has more fonts."""
    content = io.BytesIO()
    with (
        matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "swfjax"}),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", figures.MISSING_GLYPH)
        figure.savefig(content, format="svg", metadata={"Date": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(content.getvalue()).decode()}"
