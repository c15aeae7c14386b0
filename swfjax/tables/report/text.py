"""A report as text for a terminal, or as a web page. The templates have the words."""

import base64
import math
import re
import textwrap
from typing import Any

import jinja2
import pandas as pd

from swfjax.tables.reading.messages import counted, some
from swfjax.tables.report.findings import Findings, has_tradeoff
from swfjax.tables.report.formatting import down, exact, near, percent, places, printable, up

WIDTH = 96
SHOWN = 3  # of those who gain most with q, and of those who lose most

_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader(__package__, "."),
    autoescape=jinja2.select_autoescape(["html.jinja"]),
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_FILTERS = (counted, down, exact, near, percent, places, printable, some, up)
_TEMPLATES.filters |= {each.__name__: each for each in _FILTERS}


class Sentences:
    """`say(name)` gives the paragraphs of a macro of `sentences.jinja`, as text to be escaped."""

    def __init__(self, report: Findings) -> None:
        names = {"report": report, "math": math, "has_tradeoff": has_tradeoff}
        self.macros = _TEMPLATES.get_template("sentences.jinja").make_module(names)

    def __call__(self, name: str, *arguments: Any) -> list[str]:
        paragraphs = re.split(r"(?m)^\s*- ", getattr(self.macros, name)(*arguments))[1:]
        joined = (re.sub(r"\s*\n\s*([,.;])", r"\1", each) for each in paragraphs)
        return [re.sub(r"\s*\n\s*", " ", each).strip() for each in joined]


def as_page(report: Findings, images: dict[str, bytes]) -> str:
    """One self-contained page, with the SVG `images` by name."""
    table = report.individuals.join(report.answers.service.drop(columns="individual"))
    return _TEMPLATES.get_template("page.html.jinja").render(
        report=report,
        say=Sentences(report),
        source=re.split(r"[/\\]", report.settings.log)[-1],  # readers need not see its folder
        figures={name: base64.b64encode(svg).decode() for name, svg in images.items()},
        rows=table.astype(object).where(table.notna(), None).to_dict("records"),
    )


def as_text(report: Findings) -> str:
    say = Sentences(report)
    if report.withheld:
        parts = [*map(_paragraph, say("facts") + say("withheld"))]
    else:
        opening = [*say("facts"), " ".join(say("gained")), *say("cautions")]
        parts = [
            *map(_paragraph, filter(None, opening + say("meaning") + say("assumptions"))),
            _section("Welfare", say("guarantees", "safe")),
            _section("Estimates, with no guarantee", say("estimates") + say("next_step")),
        ]
    if waiting := say("waiting"):
        parts.append(_section("Waiting", waiting))
    if has_tradeoff(report):
        parts += [_section("Fairness and efficiency", say("tradeoff")), *_tradeoff(report)]
    return "\n\n".join([*parts, f"Individuals\n{_table(_individuals(report))}"])


def _tradeoff(report: Findings) -> list[str]:
    table = report.tradeoff.set_index("q").rename("{:g}".format)
    # Near q = 1 the worst off get next to nothing, which four digits would show as 8.881e-10.
    table["worst off"] = table.pop("worst_off").mask(lambda s: s < 1e-3 * table["average"], 0)
    welfare = table.map(near).assign(lower=table["lower"].map(down), upper=table["upper"].map(up))

    shares, heading = report.allocations, "The chance of being served at each q"
    if len(shares) > 2 * SHOWN:
        heading += ", for those whom it moves most"
        gain = (shares.iloc[:, -1] - shares.iloc[:, 0]).sort_values(kind="stable")
        shares = shares.loc[[*gain.index[:SHOWN], *gain.index[-SHOWN:]]]
    chances = shares.map("{:.3f}".format).rename(columns="{:g}".format)
    return [_table(welfare), f"  {heading}:", _table(chances)]


def _individuals(report: Findings) -> pd.DataFrame:
    table = report.individuals.rename(columns={"safe_probability": "safe"})
    table.insert(7, "advised", report.answers.service["advised"])
    table = table.set_index("individual").drop(columns=[] if report.guaranteed else "safe")
    count, share = "{:,}".format, "{:.4f}".format
    formats = {"count": count, "pending": count, "mean": near, "lower": down, "upper": up}
    shown = {
        name.replace("baseline_", "unserved "): column.map(
            formats.get(name.removeprefix("baseline_"), share), na_action="ignore"
        )
        for name, column in table.dropna(axis="columns", how="all").items()
    }
    return pd.DataFrame(shown)


def _paragraph(text: str, indent: str = "") -> str:
    lines = textwrap.fill(text, WIDTH - len(indent), break_long_words=False, break_on_hyphens=False)
    return textwrap.indent(lines, indent)


def _section(title: str, lines: list[str]) -> str:
    return "\n".join([title, *(_paragraph(line, "  ") for line in lines)])


def _table(cells: pd.DataFrame) -> str:
    """With the name of the index on the line of the other headings."""
    cells = cells.rename(printable).rename_axis(index=None, columns=cells.index.name)
    return textwrap.indent(cells.to_string(na_rep="-"), "  ")
