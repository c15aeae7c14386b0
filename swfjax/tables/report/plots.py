"""A report's figures. Individuals stay in the order of the roster, which ranks nobody."""

import io
import warnings

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import ConciseDateFormatter
from matplotlib.figure import Figure

from swfjax._base.plot_style import PALETTE, panels, plain
from swfjax.tables.report.findings import Findings, has_tradeoff
from swfjax.tables.report.formatting import printable

BLUE, RED, GREEN = PALETTE[:3]
WIDTH, HEIGHT, ROW = 5.0, 3.7, 0.135  # in inches; narrow enough to be read on a phone
MOST_NAMES, SAMPLE = 80, 40  # of more names than can be read, a sample is shown


def figures(report: Findings) -> dict[str, Figure]:
    drawn = [individuals] if report.withheld else [bounds, individuals]
    drawn += [tradeoff, chances] if has_tradeoff(report) else []
    return {plot.__name__: plot(report) for plot in drawn}


def saved(figure: Figure, kind: str) -> bytes:
    """A "png" or an "svg". The second leaves its text to the browser, which has more fonts."""
    content = io.BytesIO()
    style = matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "swfjax"})
    with style, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(content, format=kind, metadata={"Date": None} if kind == "svg" else None)
    return content.getvalue()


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
    axes.plot(time, history["estimate"], ":", color="black", label="estimate", **style)
    if report.verdict:
        label = f"target: {report.verdict.status}"
        axes.axhline(report.verdict.target, color=PALETTE[3], linestyle="--", label=label)
    if time.dtype.kind == "M":
        axes.xaxis.set_major_formatter(ConciseDateFormatter(axes.xaxis.get_major_locator()))
    elif not (time % 1).any():
        axes.locator_params(axis="x", integer=True)
    axes.set(xlabel=clock, ylabel=f"best possible welfare, {report.settings.k:,} served a round")
    axes.yaxis.label.set_fontsize(9)
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return figure


def tradeoff(report: Findings) -> Figure:
    """What the worst off and the average individual get as q moves."""
    figure, [[axes]] = panels(size=(WIDTH, HEIGHT))
    table = report.tradeoff
    axes.plot(table["average"], table["worst_off"], marker="o", color=BLUE)
    points, chosen = table[["average", "worst_off"]].to_numpy(), table["q"] == report.settings.q
    # Only the two ends and the user's q are named, as the others crowd each other.
    for row in {0, len(points) - 1, *np.flatnonzero(chosen)}:
        label = f"q = {_power(table['q'][row])}{' (yours)' * bool(chosen[row])}"
        offset = (7, -4) if chosen[row] else (-14, 8)
        axes.annotate(label, points[row], xytext=offset, textcoords="offset points")
    axes.plot(*points[chosen].T, "D", color=RED)
    axes.margins(x=0.2, y=0.12)
    axes.locator_params(axis="x", nbins=4)
    axes.ticklabel_format(useOffset=False)
    axes.set(xlabel="average outcome a round (estimate)", ylabel="the worst off's (estimate)")
    return figure


def chances(report: Findings) -> Figure:
    """Who would be served as q moves."""
    (figure, axes, rows), powers = _named_rows(report), report.allocations.columns
    even = report.settings.k / len(report.individuals)
    multiples = np.log2((report.allocations.iloc[rows] / even).clip(1 / 4, 4))
    places = np.arange(len(powers) + 1) - 0.5, np.arange(len(rows) + 1) - 0.5
    mesh = axes.pcolormesh(*places, multiples, cmap="PuOr", vmin=-2, vmax=2)
    axes.set_xticks(range(len(powers)), map(_power, powers), fontsize=8)
    axes.set_xlabel("q, from fairest to highest average")
    scale = figure.colorbar(mesh, location="top", aspect=30, pad=0.01)
    scale.set_label("how often served, against an even rota (estimate)", fontsize=9)
    scale.set_ticks(range(-2, 3), labels=["≤ ¼", "½", "same", "twice", "≥ 4×"])
    return figure


def individuals(report: Findings) -> Figure:
    """Each individual's mean and bounds."""
    figure, axes, rows = _named_rows(report)
    table = report.individuals.iloc[rows]
    kinds = [("", 0.0, BLUE, "mean")]
    if "baseline_mean" in table:
        kinds = [("", -0.2, BLUE, "served"), ("baseline_", 0.2, GREEN, "not served")]
    for prefix, offset, colour, label in kinds:
        mean, lower, upper = (table[prefix + name] for name in ("mean", "lower", "upper"))
        places = np.arange(len(table)) + offset
        axes.hlines(places, lower, upper, colour, linewidth=3, alpha=0.35)
        label += "" if report.withheld else ", with its bounds"
        axes.plot(mean, places, ".", color=colour, label=label)
    axes.set_xlabel("mean outcome" if "baseline_mean" in table else "mean outcome when served")
    figure.legend(loc="outside upper center", ncols=2, frameon=False, fontsize=9)
    return figure


def _named_rows(report: Findings) -> tuple[Figure, Axes, np.ndarray]:
    """A figure with a row for each name, and which individuals those are."""
    n = len(report.individuals)
    rows = np.linspace(0, n - 1, n if n <= MOST_NAMES else SAMPLE).round().astype(int)
    names = [printable(name) for name in report.individuals["individual"].iloc[rows]]
    names = [name if len(name) <= 24 else f"{name[:14]}…{name[-9:]}" for name in names]
    figure, [[axes]] = panels(size=(WIDTH, 1.75 + ROW * len(rows)))
    axes.set_yticks(range(len(rows)), map(plain, names), fontsize=8)
    axes.set_ylim(len(rows) - 0.5, -0.5)
    if len(rows) < n:
        axes.set_ylabel(f"{len(rows)} of {n:,} individuals, evenly spaced down the list")
    return figure, axes, rows


def _power(q: float) -> str:
    return f"{q:g}".replace("-", "−").replace("inf", "∞")
