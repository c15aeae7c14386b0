"""A report as text for a terminal."""

import math
import textwrap

from swfjax._programme.report.findings import Findings
from swfjax._programme.report.showing import sentences
from swfjax._programme.report.showing.sentences import down, near, printable, up
from swfjax._reading.messages import some

WIDTH = 96
MOVERS = 3  # how many of those who gain most with q, and who lose most, are shown


def describe(report: Findings) -> str:
    sections = [_opening, _optimum, _policies, _answers, _tradeoff, _individuals]
    return "\n\n".join(part for section in sections for part in section(report))


def _opening(report: Findings) -> list[str]:
    paragraphs = [
        sentences.facts(report),
        sentences.alarm(report),
        " ".join(sentences.meaning(report)),
        " ".join(sentences.promise(report)),
    ]
    return [_paragraph(text) for text in paragraphs if text]


def _optimum(report: Findings) -> list[str]:
    table, lines = report.individuals, [sentences.best(report)]
    if report.guaranteed is None or report.drift:
        lines.append("No policy can be called safe to deploy.")
    elif report.lower > 0:
        lines.append(
            'The policy in the column "safe" below is safe to deploy: its guaranteed welfare is '
            f"{down(report.lower)}."
        )
    else:
        unproven = table["individual"][table["lower"] <= 0].tolist()
        lines.append(
            "No policy is safe to deploy yet: the guaranteed welfare is 0, because the lower "
            f"bound is still 0 for {some(unproven)}."
        )
    if report.verdict:
        lines.append(sentences.verdict(report.verdict))
    title = "Welfare, if outcomes were steady" if report.drift else "Welfare"
    return _section(title, lines + sentences.proved_of_alternatives(report))


def _policies(report: Findings) -> list[str]:
    return _section("Policies", sentences.policies(report))


def _answers(report: Findings) -> list[str]:
    wait = sentences.longest_wait(report)
    return [
        *_section("Estimates, with no guarantee", sentences.estimates(report)),
        *_section("Waiting", [wait] if wait else []),
    ]


def _tradeoff(report: Findings) -> list[str]:
    if not sentences.has_outcomes(report):
        return []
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
            *(["-", "-"] if not sentences.is_bounded(report) else [down(lower), up(upper)]),
            *map(near, rest),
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
    return [*_section(title, lines), _table(welfare), f"  {heading}:", _table(chances)]


def _individuals(report: Findings) -> list[str]:
    def measured(mean: float, lower: float, upper: float) -> list[str]:
        bounds = ["empty", "empty"] if lower > upper else [down(lower), up(upper)]
        return ["-" if math.isnan(mean) else near(mean), *bounds]

    rows = [["individual", "count", "pending", "mean", "lower", "upper", "safe"]]
    if sentences.has_baseline(report):
        rows[0] += ["unserved: count", "mean", "lower", "upper"]
    for name, count, pending, mean, lower, upper, safe, *unserved in report.individuals.to_numpy():
        row = [printable(name), f"{count:,}", f"{pending:,}", *measured(mean, lower, upper)]
        row.append(f"{safe:.4f}" if report.guaranteed else "-")
        rows.append([*row, f"{unserved[0]:,}", *measured(*unserved[1:])] if unserved else row)
    return [f"Individuals\n{_table(rows)}"]


def _paragraph(text: str, indent: str = "") -> str:
    return textwrap.indent(
        textwrap.fill(text, WIDTH - len(indent), break_long_words=False, break_on_hyphens=False),
        indent,
    )


def _section(title: str, lines: list[str]) -> list[str]:
    return ["\n".join([title, *(_paragraph(line, "  ") for line in lines)])] if lines else []


def _table(rows: list[list[str]]) -> str:
    """The first column flush left, and the rest flush right."""
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    first = min(first, 40)  # one long name must not widen every row
    return "\n".join(
        "  ".join(["", name.ljust(first), *map(str.rjust, cells, widths)]) for name, *cells in rows
    )
