"""A report's figures."""

import numpy as np
from matplotlib.dates import ConciseDateFormatter
from matplotlib.figure import Figure

from swfjax._common.style import PALETTE, panels, plain
from swfjax._programme.findings import Report
from swfjax._programme.prose import printable, welfare_name

BLUE, RED, GREEN = PALETTE[:3]
LABEL_SIZE = (0.3, 0.05)  # as shares of the data's width and height; closer labels would overlap
MOST_NAMES = 80  # more than this cannot be read along an axis


def bounds(report: Report) -> Figure:
    """The bounds on optimal welfare, round by round."""
    figure, [[axes]] = panels(size=(7.0, 4.2))
    history = report.history
    clock = "round" if "round" in history else "outcomes"
    time = history[clock].to_numpy()
    style = {"drawstyle": "steps-post", "marker": "." if len(time) < 30 else ""}
    axes.fill_between(time, history["lower"], history["upper"], step="post", alpha=0.1)
    axes.plot(time, history["upper"], color=BLUE, label="upper bound", **style)
    axes.plot(time, history["lower"], color=GREEN, label="lower bound (safe policy)", **style)
    if report.verdict:
        label = f"target: {report.verdict.status}"
        axes.axhline(report.verdict.target, color="black", linestyle="--", label=label)
    if report.contradicted:
        since = time[history["contradicted"].to_numpy()][0]
        axes.axvspan(since, time[-1], color=RED, alpha=0.15, label="empty interval: no guarantee")
    if time.dtype.kind == "M":
        axes.xaxis.set_major_formatter(ConciseDateFormatter(axes.xaxis.get_major_locator()))
    axes.set(xlabel=clock, ylabel=f"welfare ({welfare_name(report)})")
    axes.set_title(f"The best possible welfare with k = {report.settings.k}")
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return figure


def tradeoff(report: Report) -> Figure:
    """What the worst off and the average individual get, and who is served, as q moves."""
    figure, [[frontier, shares]] = panels(columns=2, size=(5.2, 4.2))
    table = report.tradeoff
    frontier.plot(table["average"], table["worst_off"], marker="o", color=BLUE)
    points, chosen = table[["average", "worst_off"]].to_numpy(), table["q"] == report.settings.q
    scaled = points / np.maximum(np.ptp(points, axis=0), 1e-12)
    labelled: list[int] = []
    for row in [*np.flatnonzero(chosen), len(points) - 1, *range(len(points))]:
        if all((abs(scaled[row] - scaled[other]) > LABEL_SIZE).any() for other in labelled):
            label = f"q = {table['q'][row]:g}{' (yours)' if chosen[row] else ''}"
            frontier.annotate(label, points[row], xytext=(7, 0), textcoords="offset points")
            labelled.append(row)
    frontier.plot(*points[chosen].T, "D", color=RED)
    frontier.margins(x=0.18, y=0.1)
    frontier.locator_params(axis="x", nbins=5)
    frontier.set(
        xlabel="efficiency: average expected utility",
        ylabel="fairness: expected utility of the worst off",
    )

    order = np.argsort(report.individuals["mean"].to_numpy(), kind="stable")
    equal = report.settings.k / len(order)
    multiples = np.log2((report.allocations.iloc[order] / equal).clip(1 / 4, 4))
    image = shares.imshow(multiples, "RdBu", vmin=-2, vmax=2, aspect="auto", origin="lower")
    shares.set_xticks(range(len(table)), [f"{q:g}" for q in table["q"]])
    shares.set(xlabel="q", ylabel="individuals, from lowest mean to highest", yticks=[])
    shares.grid(False)
    scale = figure.colorbar(image, label=f"chance of being served, over k/n = {equal:.3g}")
    scale.set_ticks(range(-2, 3), labels=["≤ ¼", "½", "1", "2", "≥ 4"])
    family = "Kolm" if report.settings.welfare == "kolm" else "WPM"
    figure.suptitle(f"Best policies for the observed means ({family}, k = {report.settings.k})")
    return figure


def individuals(report: Report) -> Figure:
    """Each individual's mean and bounds."""
    table = report.individuals.sort_values("mean", kind="stable", na_position="first")
    named, places = len(table) <= MOST_NAMES, np.arange(len(table))
    figure, [[axes]] = panels(size=(7.0, 1.8 + 0.16 * len(table) if named else 5.0))
    empty = (table["lower"] > table["upper"]).to_numpy()
    for rows, colour, label in [(~empty, PALETTE[5], "bounds"), (empty, RED, "empty interval")]:
        if rows.any():
            ends = table["lower"][rows], table["upper"][rows]
            axes.hlines(places[rows], *ends, color=colour, linewidth=3, label=label)
    axes.plot(table["mean"], places, ".", color="black", label="observed mean")
    if named:
        names = [printable(name) for name in table["individual"]]
        short = [name if len(name) <= 30 else f"{name[:29]}…" for name in names]
        axes.set_yticks(places, map(plain, short), fontsize=8)
    axes.set(xlabel="mean utility when served", ylabel="individual" if named else "rank by mean")
    axes.set_ylim(-1, len(table))
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return figure
