"""A report as text for a terminal."""

import math
import textwrap

from swfjax.tables.report import sentences as say
from swfjax.tables.report.findings import Findings
from swfjax.tables.report.sentences import down, near, printable, up

WIDTH = 96
MOVERS = 3  # how many of those who gain most with q, and who lose most, are shown


def describe(report: Findings) -> str:
    sections = [_opening, _optimum, _policies, _answers, _tradeoff, _individuals]
    return "\n\n".join(part for section in sections for part in section(report))


def _opening(report: Findings) -> list[str]:
    paragraphs = [
        say.facts(report),
        say.alarm(report),
        " ".join(say.gain(report)),
        *say.cautions(report),
        " ".join(say.meaning(report)),
        " ".join(say.promise(report)),
    ]
    return [_paragraph(text) for text in paragraphs if text]


def _optimum(report: Findings) -> list[str]:
    lines = [
        say.best(report),
        *say.widened(report),
        *say.narrower(report),
        say.safety(report, 'in the column "safe" below'),
        *([say.verdict(report.verdict)] if report.verdict else []),
        *say.missing(report),
        *say.alternatives(report),
    ]
    return _section("Welfare, if outcomes were steady" if report.drift else "Welfare", lines)


def _policies(report: Findings) -> list[str]:
    return _section("Policies", say.policies(report))


def _answers(report: Findings) -> list[str]:
    wait = say.longest_wait(report)
    return [
        *_section(
            "Estimates, with no guarantee",
            [*say.estimates(report), say.next_step(report)],
        ),
        *_section("Waiting", [wait] if wait else []),
    ]


def _tradeoff(report: Findings) -> list[str]:
    if not say.has_advice(report):
        return []
    lines = [
        "A lower q favours the worst off, and a higher q the total. For each q: bounds on the best "
        "welfare; then, allowing for luck, estimates of that welfare and of the expected utility "
        "a round of the average and the worst-off individual."
    ]
    if report.settings.q is None:
        lines.append("Gini welfare has no q, so this shows WPM with equal weights.")
    welfare = [["q", "lower", "upper", "estimate", "average", "worst off"]]
    for q, lower, upper, best, average, worst_off in report.tradeoff.to_numpy():
        # Near q = 1 the worst off get next to nothing, which four digits would show as 8.881e-10.
        estimates = best, average, 0 if worst_off < 1e-3 * average else worst_off
        bounds = [down(lower), up(upper)] if say.is_bounded(report) else ["-", "-"]
        welfare.append([f"{q:g}", *bounds, *map(near, estimates)])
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
    table = report.individuals

    def counts(name: str) -> list[str]:
        return [f"{count:,}" for count in table[name]]

    def measured(prefix: str) -> list[tuple[str, list[str]]]:
        means, lowers, uppers = (table[prefix + name] for name in ("mean", "lower", "upper"))
        is_empty = lowers > uppers
        return [
            ("mean", ["-" if math.isnan(mean) else near(mean) for mean in means]),
            ("lower", lowers.map(down).mask(is_empty, "empty").tolist()),
            ("upper", uppers.map(up).mask(is_empty, "empty").tolist()),
        ]

    columns = [
        ("individual", [*map(printable, table["individual"])]),
        ("count", counts("count")),
        ("pending", counts("pending")),
        *measured(""),
        ("safe", [f"{p:.4f}" if report.guaranteed else "-" for p in table["safe_probability"]]),
    ]
    if report.answers and say.has_advice(report):
        columns.append(("advised", [f"{p:.4f}" for p in report.answers.service["advised"]]))
    if say.has_baseline(report):
        columns += [("unserved: count", counts("baseline_count")), *measured("baseline_")]
    rows = zip(*([heading, *cells] for heading, cells in columns), strict=True)
    return [f"Individuals\n{_table([*map(list, rows)])}"]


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
