"""A report's figures. Individuals stay in the order of the roster, which ranks nobody."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import ConciseDateFormatter
from matplotlib.figure import Figure

from swfjax._common.style import PALETTE, panels, plain
from swfjax._programme.report import Report
from swfjax._programme.sentences import has_baseline, printable

BLUE, RED, GREEN = PALETTE[:3]
WIDTH, HEIGHT, ROW = 5.0, 3.7, 0.135  # in inches; narrow enough to be read on a phone
LABEL_SIZE = (0.3, 0.07)  # as shares of the data's width and height; closer labels would overlap
MOST_NAMES, SAMPLE = 80, 40  # of more names than can be read, a sample is shown
MISSING_GLYPH = "Glyph .* missing|Matplotlib currently does not support"  # a warning to ignore


def bounds(report: Report) -> Figure:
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
    axes.set(xlabel=clock, ylabel=f"best possible welfare, {report.settings.k:,} served a round")
    axes.yaxis.label.set_fontsize(9)
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return figure


def tradeoff(report: Report) -> Figure:
    """`frontier` above `chances`."""
    heights = [HEIGHT, _height(report)]
    figure, [[above], [below]] = panels(rows=2, size=(WIDTH, sum(heights) / 2))
    above.get_gridspec().set_height_ratios(heights)
    _frontier(above, report)
    _chances(below, report)
    return figure


def frontier(report: Report) -> Figure:
    """What the worst off and the average individual get as q moves."""
    return _alone(_frontier, report, HEIGHT)


def chances(report: Report) -> Figure:
    """Who would be served as q moves."""
    return _alone(_chances, report, _height(report))


def individuals(report: Report) -> Figure:
    """Each individual's mean and bounds."""
    return _alone(_intervals, report, _height(report))


def _alone(draw: Callable[[Axes, Report], None], report: Report, height: float) -> Figure:
    figure, [[axes]] = panels(size=(WIDTH, height))
    draw(axes, report)
    return figure


def _frontier(axes: Any, report: Report) -> None:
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


def _chances(axes: Any, report: Report) -> None:
    rows, powers = _named_rows(axes, report), report.allocations.columns
    even = report.settings.k / len(report.individuals)
    multiples = np.log2((report.allocations.iloc[rows] / even).clip(1 / 4, 4))
    places = np.arange(len(powers) + 1) - 0.5, np.arange(len(rows) + 1) - 0.5
    mesh = axes.pcolormesh(*places, multiples, cmap="PuOr", vmin=-2, vmax=2)
    axes.set_xticks(range(len(powers)), map(_power, powers), fontsize=8)
    axes.set_xlabel("q, from fairest to highest average")
    axes.grid(False)
    scale = axes.figure.colorbar(mesh, location="top", aspect=30, pad=0.08 / _height(report))
    scale.set_label("how often served, against an even rota (estimate)", fontsize=9)
    scale.set_ticks(range(-2, 3), labels=["≤ ¼", "½", "same", "twice", "≥ 4×"])


def _intervals(axes: Any, report: Report) -> None:
    table = report.individuals.iloc[_named_rows(axes, report)]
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
    axes.figure.legend(loc="outside upper center", ncols=2, frameon=False, fontsize=9)


def _shown(report: Report) -> np.ndarray:
    """The rows of the individuals that a plot names: all, or some evenly spaced."""
    n = len(report.individuals)
    return np.linspace(0, n - 1, n if n <= MOST_NAMES else SAMPLE).round().astype(int)


def _named_rows(axes: Any, report: Report) -> np.ndarray:
    rows, n = _shown(report), len(report.individuals)
    names = [printable(name) for name in report.individuals["individual"].iloc[rows]]
    short = [name if len(name) <= 24 else f"{name[:14]}…{name[-9:]}" for name in names]
    axes.set_yticks(range(len(rows)), map(plain, short), fontsize=8)
    axes.set_ylim(len(rows) - 0.5, -0.5)
    if len(rows) < n:
        axes.set_ylabel(f"{len(rows)} of {n:,} individuals, evenly spaced down the list")
    return rows


def _height(report: Report) -> float:
    return 1.9 + ROW * len(_shown(report))


def _power(q: float) -> str:
    return f"{q:g}".replace("-", "−").replace("inf", "∞")
