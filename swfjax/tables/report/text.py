"""A report as text for a terminal."""

import textwrap

import pandas as pd

from swfjax.tables.report import sentences as say
from swfjax.tables.report.findings import Findings
from swfjax.tables.report.sentences import down, near, printable, up

WIDTH = 96
MOVERS = 3  # how many of those who gain most with q, and who lose most, are shown


def describe(report: Findings) -> str:
    if report.withheld:
        parts = [*map(_paragraph, [say.facts(report), *say.withheld(report)])]
    else:
        opening = [say.facts(report), " ".join(say.gain(report)), *say.cautions(report)]
        opening += [" ".join(say.meaning(report)), " ".join(say.promise(report))]
        parts = [
            *map(_paragraph, filter(None, opening)),
            _section("Welfare", say.guarantees(report, "safe")),
            _section(
                "Estimates, with no guarantee", [*say.estimates(report), say.next_step(report)]
            ),
        ]
    if wait := say.longest_wait(report):
        parts.append(_section("Waiting", [wait]))
    if say.has_tradeoff(report):
        parts += _tradeoff(report)
    return "\n\n".join([*parts, f"Individuals\n{_table(_individuals(report))}"])


def _tradeoff(report: Findings) -> list[str]:
    lines = [
        "A lower q favours the worst off, and a higher q the total. For each q: bounds on the best "
        "welfare; then, allowing for luck, estimates of that welfare and of the expected utility "
        "a round of the average and the worst-off individual."
    ]
    if report.settings.q is None:
        lines.append("Gini welfare has no q, so this shows WPM with equal weights.")
    table = report.tradeoff.set_index("q").rename("{:g}".format)
    # Near q = 1 the worst off get next to nothing, which four digits would show as 8.881e-10.
    table["worst off"] = table.pop("worst_off").mask(lambda s: s < 1e-3 * table["average"], 0)
    welfare = table.map(near).assign(lower=table["lower"].map(down), upper=table["upper"].map(up))

    shares, heading = report.allocations, "The chance of being served at each q"
    if len(shares) > 2 * MOVERS:
        heading += ", for those whom it moves most"
        gain = (shares.iloc[:, -1] - shares.iloc[:, 0]).sort_values(kind="stable")
        shares = shares.loc[[*gain.index[:MOVERS], *gain.index[-MOVERS:]]]
    chances = shares.map("{:.3f}".format).rename(columns="{:g}".format)
    title = "Fairness and efficiency"
    return [_section(title, lines), _table(welfare), f"  {heading}:", _table(chances)]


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
