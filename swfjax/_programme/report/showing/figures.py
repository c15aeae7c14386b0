"""A report's figures. Individuals stay in the order of the roster, which ranks nobody."""

import warnings

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path

from swfjax._common.plot_style import PALETTE, panels, plain
from swfjax._programme.report.findings import Findings
from swfjax._programme.report.showing.context_sentences import has_baseline, printable

BLUE, RED, GREEN = PALETTE[:3]
WIDTH, HEIGHT, ROW = 5.0, 3.7, 0.135  # in inches; narrow enough to be read on a phone
BELOW, PADDING = 0.55, 0.5  # inches under the rows of names, and shared out among them
NAME_FONT = FontProperties(size=8)
LABEL_SIZE = (0.3, 0.07)  # as shares of the data's width and height; closer labels would overlap
MOST_NAMES, SAMPLE = 80, 40  # of more names than can be read, a sample is shown
MISSING_GLYPH = "Glyph .* missing|Matplotlib currently does not support"  # a warning to ignore


def bounds(report: Findings) -> Figure:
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


def tradeoff(report: Findings) -> Figure:
    """`frontier` above `chances`."""
    figure, axes = _named_rows(report, above=HEIGHT)
    _chances(figure, axes, report)
    top = _place(figure, 0.9, 0.15, figure.get_figheight() - HEIGHT + 0.55, HEIGHT - 0.7)
    top.grid(color="0.92")
    _frontier(top, report)
    return figure


def frontier(report: Findings) -> Figure:
    """What the worst off and the average individual get as q moves."""
    figure, [[axes]] = panels(size=(WIDTH, HEIGHT))
    _frontier(axes, report)
    return figure


def chances(report: Findings) -> Figure:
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


def individuals(report: Findings) -> Figure:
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
