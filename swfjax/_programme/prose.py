"""A report in plain language."""

from __future__ import annotations

import decimal
import textwrap
import unicodedata
from typing import TYPE_CHECKING

import pandas as pd

from swfjax._common.catalogue import FAMILIES
from swfjax._reading.messages import counted, some

if TYPE_CHECKING:
    from swfjax._programme.findings import Evaluation, Report, Verdict

WIDTH = 96
MOVERS = 3  # how many of those who gain most with q, and who lose most, are shown


def describe(report: Report) -> str:
    sections = [_opening, _optimum, _policies, _tradeoff, _individuals]
    return "\n\n".join(part for section in sections for part in section(report))


def welfare_name(report: Report) -> str:
    family, q = FAMILIES[report.settings.welfare], report.settings.q
    return family if q is None else f"{family}, q = {q:g}"


def printable(name: str) -> str:
    """A name on one line, with nothing in it that a terminal would obey."""
    return "".join(repr(c)[1:-1] if unicodedata.category(c) == "Cc" else c for c in name)


def _opening(report: Report) -> list[str]:
    settings, table = report.settings, report.individuals
    low, high = settings.support
    pending = f" ({table['pending'].sum():,} more pending)" if table["pending"].any() else ""
    facts = (
        f"{counted(table['count'].sum(), 'outcome')}{pending} of "
        f"{counted(len(table), 'individual')}, with {settings.k:,} served a round and utilities "
        f"from {low:,.12g} to {high:,.12g}. Welfare is {welfare_name(report)}."
    )
    promise = (
        f"All bounds hold together with {100 * (1 - settings.delta):.10g}% confidence, however "
        "often you look, if each individual's outcomes are independent draws from one distribution."
    )
    if report.contradicted:
        empty = table["individual"][table["lower"] > table["upper"]].tolist()
        promise = (
            f"NO GUARANTEE HOLDS. No single mean fits the outcomes of {some(empty)}: they may "
            "drift, depend on each other or be out of order. Read the figures as a description."
        )
    return [_paragraph(facts), _paragraph(promise)]


def _optimum(report: Report) -> list[str]:
    table = report.individuals
    lines = [f"The best possible welfare {_range(report, report)}"]
    if report.contradicted:
        lines.append("No policy can be called safe to deploy.")
    elif report.lower > 0:
        lines.append(
            'The policy in the column "safe" below is safe to deploy: its guaranteed welfare is '
            f"{_down(report.lower)}."
        )
    else:
        unproven = table["individual"][table["lower"] <= 0].tolist()
        lines.append(
            "No policy is safe to deploy yet: the guaranteed welfare is 0, because the lower "
            f"bound is still 0 for {some(unproven)}."
        )
    if report.verdict:
        lines.append(_verdict(report.verdict))
    return [_section("Welfare", lines)]


def _policies(report: Report) -> list[str]:
    lines = []
    for policy in report.policies:
        bounds = _range(report, policy)
        verdict = f" {_verdict(policy.verdict)}" if policy.verdict else ""
        lines.append(f"The welfare of {printable(policy.name)} {bounds}{verdict}")
    if report.comparison == "undecided":
        lines.append("Which is better is undecided.")
    elif report.comparison:
        better, worse = report.policies[:: 1 if report.comparison == "first" else -1]
        lines.append(f"{printable(better.name)} is better than {printable(worse.name)}.")
    return [_section("Policies", lines)] if lines else []


def _tradeoff(report: Report) -> list[str]:
    lines = [
        "A lower q favours the worst off, and a higher q the total. For each q: bounds on the best "
        "welfare; then, taking the observed means as true, that welfare and the expected utility "
        "a round of the average and the worst-off individual."
    ]
    if report.settings.q is None:
        lines.append("Gini welfare has no q, so this shows WPM with equal weights.")
    welfare = [["q", "lower", "upper", "estimate", "average", "worst off"]] + [
        [
            f"{q:g}",
            *(["-", "-"] if report.contradicted else [_down(lower), _up(upper)]),
            *map(_near, rest),
        ]
        for q, lower, upper, *rest in report.tradeoff.to_numpy()
    ]
    shares = report.allocations
    heading = "The chance of being served at each q"
    if len(shares) > 2 * MOVERS:
        heading += ", for those whom it moves most"
        gain = (shares.iloc[:, -1] - shares.iloc[:, 0]).sort_values(kind="stable")
        shares = shares.loc[[*gain.index[:MOVERS], *gain.index[-MOVERS:]]]
    chances = [["individual", *(f"{q:g}" for q in shares.columns)]] + [
        [printable(name), *(f"{p:.3f}" for p in row)] for name, row in shares.iterrows()
    ]
    title = "Fairness and efficiency"
    return [_section(title, lines), _table(welfare), f"  {heading}:", _table(chances)]


def _individuals(report: Report) -> list[str]:
    rows = [["individual", "count", "pending", "mean", "lower", "upper", "safe"]]
    for name, count, pending, mean, lower, upper, safe in report.individuals.to_numpy():
        shown = "-" if pd.isna(mean) else _near(mean)
        bounds = ["empty", "empty"] if lower > upper else [_down(lower), _up(upper)]
        chance = f"{safe:.4f}" if report.guaranteed else "-"
        rows.append([printable(name), f"{count:,}", f"{pending:,}", shown, *bounds, chance])
    return [f"Individuals\n{_table(rows)}"]


def _range(report: Report, of: Report | Evaluation) -> str:
    bounds = f"is between {_down(of.lower)} and {_up(of.upper)}"
    if report.contradicted:
        bounds = "cannot be bounded"
    return f"{bounds}; the estimate is {_near(of.estimate)}."


def _verdict(verdict: Verdict) -> str:
    answer = f"The target of {verdict.target:,.12g} is {verdict.status}"
    if verdict.outcomes is None:
        return f"{answer}."
    if verdict.outcomes == 0:
        return f"{answer}, as the range of utilities alone shows."
    after = f"after {counted(verdict.outcomes, 'outcome')}"
    if verdict.round is None:
        return f"{answer}. Reading from the top of the log, that was first shown {after}."
    return f"{answer}. That was first shown in round {verdict.round}, {after}."


def _near(value: float) -> str:
    return _rounded(value, decimal.ROUND_HALF_EVEN)


# A bound is rounded outwards, so that what is printed is still true.
def _down(bound: float) -> str:
    return _rounded(bound, decimal.ROUND_FLOOR)


def _up(bound: float) -> str:
    return _rounded(bound, decimal.ROUND_CEILING)


def _rounded(value: float, direction: str) -> str:
    return f"{float(decimal.Context(4, direction).create_decimal(f'{value:.12g}')):,.12g}"


def _paragraph(text: str, indent: str = "") -> str:
    return textwrap.indent(
        textwrap.fill(text, WIDTH - len(indent), break_long_words=False, break_on_hyphens=False),
        indent,
    )


def _section(title: str, lines: list[str]) -> str:
    return "\n".join([title, *(_paragraph(line, "  ") for line in lines)])


def _table(rows: list[list[str]]) -> str:
    """The first column flush left, and the rest flush right."""
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    first = min(first, 40)  # one long name must not widen every row
    return "\n".join(
        "  ".join(["", name.ljust(first), *map(str.rjust, cells, widths)]) for name, *cells in rows
    )
