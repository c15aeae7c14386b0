"""A report as one self-contained web page, and its figures."""

import base64
import importlib.resources
import io
import math
import re
import warnings

import jinja2
import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path

from swfjax._base.plot_style import PALETTE, panels, plain
from swfjax.tables.reading.messages import counted
from swfjax.tables.report import sentences as say
from swfjax.tables.report.findings import Findings, Verdict
from swfjax.tables.report.sentences import down, has_baseline, near, percent, printable, up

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
    if say.has_outcomes(report):
        drawn = [plot_individuals]
        drawn += [plot_frontier, plot_chances] if say.has_advice(report) else []
        drawn += [plot_bounds] if len(report.history) else []
        images = {draw.__name__.removeprefix("plot_"): _embedded(draw(report)) for draw in drawn}
    return environment.from_string(template).render(
        report=report,
        say=say,
        estimates=say.estimates(report),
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
    """The whole report in a few sentences, the last of which says what to do."""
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
    if not say.is_bounded(report):
        lines.append(f"This log can guarantee nothing about {score}.")
    elif gain := say.gain(report, score):
        lines += gain
    else:
        estimate = f"; the estimate is {near(report.estimate)}" if say.has_outcomes(report) else ""
        sure = f"With {say.confidence(report)} confidence"
        ceiling = f", out of a possible {up(answers.ceiling)}" if answers else ""
        lines.append(
            f"{'If outcomes were steady' if report.drift else sure}, the best way of sharing"
            f"{say.within_limits(report)} would give a {score} between {down(report.lower)} "
            f"and {up(report.upper)}{ceiling}{estimate}."
        )
    lines += say.widened(report)
    if report.verdict:
        lines.append(_standing(report, report.verdict))
    return [*lines, say.next_step(report)]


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
        f"The best possible welfare{say.within_limits(report)} is between "
        f"{down(report.lower)} and {up(report.upper)}.",
        *say.narrower(report),
        say.safety(report, 'in the column "Safe" below'),
    ]
    if report.verdict:
        lines.append(say.verdict(report.verdict))
        if report.verdict.status == "met":
            lines[-1] += " That speaks of the best policy, not of what was done."
    return lines + say.missing(report) + say.alternatives(report) + say.policies(report)


def _embedded(figure: Figure) -> str:
    """A figure as an image's address. Its text is left to the browser, which has more fonts."""
    content = io.BytesIO()
    with (
        matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "swfjax"}),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", MISSING_GLYPH)
        figure.savefig(content, format="svg", metadata={"Date": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(content.getvalue()).decode()}"


# A report's figures. Individuals stay in the order of the roster, which ranks nobody.

BLUE, RED, GREEN = PALETTE[:3]
WIDTH, HEIGHT, ROW = 5.0, 3.7, 0.135  # in inches; narrow enough to be read on a phone
BELOW, PADDING = 0.55, 0.5  # inches under the rows of names, and shared out among them
NAME_FONT = FontProperties(size=8)
LABEL_SIZE = (0.3, 0.07)  # as shares of the data's width and height; closer labels would overlap
MOST_NAMES, SAMPLE = 80, 40  # of more names than can be read, a sample is shown
MISSING_GLYPH = "Glyph .* missing|Matplotlib currently does not support"  # a warning to ignore


def plot_bounds(report: Findings) -> Figure:
    """The bounds on optimal welfare, and its estimate, round by round."""
    figure, [[axes]] = panels(size=(WIDTH, HEIGHT))
    history = report.history
    clock = "round" if "round" in history else "outcomes"
    time = history[clock].to_numpy()
    style = {"marker": "." if len(time) < 30 else ""}
    axes.fill_between(time, history["lower"], history["upper"], alpha=0.1)
    axes.plot(time, history["upper"], color=BLUE, label="upper bound", **style)
    axes.plot(time, history["lower"], color=GREEN, label="lower bound", **style)
    if "estimate" in history:
        axes.plot(time, history["estimate"], ":", color="black", label="estimate", **style)
    if report.verdict:
        label = f"target: {report.verdict.status}"
        axes.axhline(report.verdict.target, color=PALETTE[3], linestyle="--", label=label)
    if history["contradicted"].any():
        since = time[history["contradicted"].to_numpy()][0]
        axes.axvspan(since, time[-1], color=RED, alpha=0.15, label="empty interval: no guarantee")
    if report.drift and len(time):
        when = np.array(report.drift.outcomes if clock == "outcomes" else report.drift.round)
        axes.axvline(when.astype(time.dtype), color=RED, label="outcomes changed")
    if time.dtype.kind == "M":
        axes.xaxis.set_major_formatter(ConciseDateFormatter(axes.xaxis.get_major_locator()))
    elif not (time % 1).any():
        axes.locator_params(axis="x", integer=True)
    axes.set(xlabel=clock, ylabel=f"best possible welfare, {report.settings.k:,} served a round")
    axes.yaxis.label.set_fontsize(9)
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return figure


def plot_tradeoff(report: Findings) -> Figure:
    """`plot_frontier` above `plot_chances`."""
    figure, axes = _named_rows(report, above=HEIGHT)
    _chances(figure, axes, report)
    top = _place(figure, 0.9, 0.15, figure.get_figheight() - HEIGHT + 0.55, HEIGHT - 0.7)
    top.grid(color="0.92")
    _frontier(top, report)
    return figure


def plot_frontier(report: Findings) -> Figure:
    """What the worst off and the average individual get as q moves."""
    figure, [[axes]] = panels(size=(WIDTH, HEIGHT))
    _frontier(axes, report)
    return figure


def plot_chances(report: Findings) -> Figure:
    """Who would be served as q moves."""
    figure, axes = _named_rows(report)
    _chances(figure, axes, report)
    return figure


def _frontier(axes: Axes, report: Findings) -> None:
    table = report.tradeoff
    axes.plot(table["average"], table["worst_off"], marker="o", color=BLUE)
    points, chosen = table[["average", "worst_off"]].to_numpy(), table["q"] == report.settings.q
    scaled = points / np.maximum(np.ptp(points, axis=0), 1e-12)
    labelled: list[int] = []
    for row in [*np.flatnonzero(chosen), len(points) - 1, *range(len(points))]:
        if all((abs(scaled[row] - scaled[other]) > LABEL_SIZE).any() for other in labelled):
            label = f"q = {_power(table['q'][row])}{' (yours)' if chosen[row] else ''}"
            axes.annotate(label, points[row], xytext=(7, 2), textcoords="offset points")
            labelled.append(row)
    axes.plot(*points[chosen].T, "D", color=RED)
    axes.margins(x=0.2, y=0.12)
    axes.locator_params(axis="x", nbins=4)
    axes.ticklabel_format(useOffset=False)
    axes.set(xlabel="average outcome a round (estimate)", ylabel="the worst off's (estimate)")


def _chances(figure: Figure, axes: Axes, report: Findings) -> None:
    rows, powers = _shown(report), report.allocations.columns
    even = report.settings.k / len(report.individuals)
    multiples = np.log2((report.allocations.iloc[rows] / even).clip(1 / 4, 4))
    places = np.arange(len(powers) + 1) - 0.5, np.arange(len(rows) + 1) - 0.5
    mesh = axes.pcolormesh(*places, multiples, cmap="PuOr", vmin=-2, vmax=2)
    axes.set_xticks(range(len(powers)), map(_power, powers), fontsize=8)
    axes.set_xlabel("q, from fairest to highest average")
    bar = _place(figure, 1.0, 0.4, BELOW + ROW * len(rows) + PADDING + 0.1, 0.12)
    scale = figure.colorbar(mesh, cax=bar, location="top")
    scale.set_label("how often served, against an even rota (estimate)", fontsize=9)
    scale.set_ticks(range(-2, 3), labels=["≤ ¼", "½", "same", "twice", "≥ 4×"])


def plot_individuals(report: Findings) -> Figure:
    """Each individual's mean and bounds."""
    (figure, axes), table = _named_rows(report), report.individuals.iloc[_shown(report)]
    axes.grid(color="0.92")
    kinds = [("", 0.0, BLUE, "mean")]
    if has_baseline(report):
        kinds = [("", -0.2, BLUE, "served"), ("baseline_", 0.2, GREEN, "not served")]
    for prefix, offset, colour, label in kinds:
        mean, lower, upper = (
            table[prefix + name].to_numpy() for name in ("mean", "lower", "upper")
        )
        places, empty = np.arange(len(table)) + offset, lower > upper
        axes.hlines(places[~empty], lower[~empty], upper[~empty], colour, linewidth=3, alpha=0.35)
        if empty.any():
            ends = places[empty], lower[empty], upper[empty]
            axes.hlines(*ends, RED, linewidth=3, label="empty interval")
        axes.plot(mean, places, ".", color=colour, label=f"{label}, with its bounds")
    axes.set_xlabel("mean outcome" if has_baseline(report) else "mean outcome when served")
    figure.legend(loc="upper center", ncols=2, frameon=False, fontsize=9)
    return figure


def _shown(report: Findings) -> np.ndarray:
    """The rows of the individuals that a plot names: all, or some evenly spaced."""
    n = len(report.individuals)
    return np.linspace(0, n - 1, n if n <= MOST_NAMES else SAMPLE).round().astype(int)


def _named_rows(report: Findings, above: float = 0.0) -> tuple[Figure, Axes]:
    """A figure with a row for each name, under `above` inches of free space.

    It is laid out by hand, as a layout engine takes seconds to measure so many labels.
    """
    rows, n = _shown(report), len(report.individuals)
    names = [printable(name) for name in report.individuals["individual"].iloc[rows]]
    names = [name if len(name) <= 24 else f"{name[:14]}…{name[-9:]}" for name in names]
    with warnings.catch_warnings(action="ignore"):  # of letters that the font lacks
        measure = text_to_path.get_text_width_height_descent
        widest = max(measure(name, NAME_FONT, False)[0] for name in names) / 72
    height = ROW * len(rows) + PADDING
    figure = Figure(figsize=(WIDTH, BELOW + height + 0.7 + above), dpi=120)
    axes = _place(figure, widest + (0.25 if len(rows) == n else 0.5), 0.15, BELOW, height)
    axes.set_yticks(range(len(rows)), map(plain, names), fontsize=NAME_FONT.get_size())
    axes.set_ylim(len(rows) - 0.5, -0.5)
    if len(rows) < n:
        axes.set_ylabel(f"{len(rows)} of {n:,} individuals, evenly spaced down the list")
    return figure, axes


def _place(figure: Figure, left: float, right: float, bottom: float, height: float) -> Axes:
    """Axes with these margins and this height, in inches."""
    inches = np.array([left, bottom, WIDTH - left - right, height])
    axes = figure.add_axes(tuple(inches / np.tile(figure.get_size_inches(), 2)), axisbelow=True)
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def _power(q: float) -> str:
    return f"{q:g}".replace("-", "−").replace("inf", "∞")
