"""Plots of regret, as functions of a sweep's results."""

import io
import itertools
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.typing import ColorType
from scipy import special

from swfjax._common import catalogue, plot_style
from swfjax._common.writing import write_atomically
from swfjax.experiments.summary import CELL_DIMS, standard_error

MOST_PANELS = 12
_COLOURS = plot_style.PALETTE[:-1]  # a line in the pale yellow is hard to see
_DASHES = ("-", "--")
MOST_LEGEND_ENTRIES = len(_COLOURS) * len(_DASHES)
_MOST_MARKERS = 15
_SYMBOLS = {"q": "q", "k": "k", "delta": "δ"}
_X_LABELS = {"round": "round T", "q": "power q", "k": "resources k", "delta": "error level δ"}


class _Look(NamedTuple):
    """How a line is drawn. The defaults are for one with no label."""

    colour: ColorType = "0.55"
    dash: str = "-"
    marker: str = "o"


def plot_regret(
    results: xr.Dataset | Sequence[xr.Dataset],
    *,
    x: str = "round",
    hue: str | None = None,
    normalise: bool = False,
) -> Figure:
    """Mean regret over seeds, with a 95% Student-t band for that mean.

    Every dimension other than `x` and `hue` is spread over panels, of which the first twelve
    are drawn. Select from the results first to see others. Up to fourteen lines differ in colour
    or dash; more are shaded in order.

    Args:
        results: What `sweep` returned, a selection from it, or several of them side by side.
        x: The horizontal dimension. Against any but "round", regret is at the last round.
        hue: The dimension shown by colour. By default the first of learner, q and k that varies.
        normalise: Whether to divide regret by the square root of the round.
    """
    datasets = [results] if isinstance(results, xr.Dataset) else list(results)
    catalogue.require_name("x", x, ("round", *CELL_DIMS))
    colourable = [dim for dim in ("learner", "q", "k", "weights", "delta") if dim != x]
    varying = (dim for dim in colourable if any(d.sizes.get(dim, 1) > 1 for d in datasets))
    hue = hue or next(varying, colourable[0])
    catalogue.require_name("hue", hue, colourable)

    panels = [panel for data in datasets for panel in _panels(data, x, hue, normalise)]
    shown = panels[:MOST_PANELS]
    columns = 2 if len(shown) == 4 else min(len(shown), 3)
    figure, grid = plot_style.panels(math.ceil(len(shown) / columns), columns, size=(4.2, 3.4))
    figure.set_figwidth(figure.get_figwidth() + 1.3)  # room for the legend
    looks = _looks(hue, [value for _, regret in shown for value in regret[hue].values])
    for axes, (title, regret) in zip(grid.flat, shown, strict=False):
        _draw(axes, regret, x, hue, looks)
        axes.set_title(title, fontsize="medium")
        axes.set_xlabel(_X_LABELS.get(x, x))
        at = "" if x == "round" else f" at T = {int(regret['round']):,}"
        axes.set_ylabel(("regret / √T" if normalise else "cumulative regret") + at)
        if not normalise:
            _scale_regret(axes, regret)
    for axes in grid.flat[len(shown) :]:
        axes.remove()

    _add_legend(figure, list(looks))
    seeds = min(data.sizes["seed"] for data in datasets)
    note = f"Mean of {seeds} seeds, with 95% bands." if seeds > 1 else "One seed, so no bands."
    if len(panels) > len(shown):
        note += f" The first {len(shown)} of {len(panels)} panels."
    figure.supxlabel(note, fontsize="small", color="0.35")
    return figure


def save(figure: Figure, path: Path) -> None:
    """Write a figure as a PNG, atomically."""
    content = io.BytesIO()
    figure.savefig(content, format="png")
    write_atomically(path, content.getvalue())


def _panels(
    results: xr.Dataset, x: str, hue: str, normalise: bool
) -> Iterator[tuple[str, xr.DataArray]]:
    """Each panel's title, and its regret with dimensions (hue, x, seed)."""
    regret = results["regret"].astype(float)
    regret = regret.expand_dims([dim for dim in ("round", *CELL_DIMS) if dim not in regret.dims])
    if normalise:
        regret = regret / np.sqrt(regret["round"])
    if x != "round":
        regret = regret.isel(round=-1)
    if regret[x].dtype.kind in "if":
        regret = regret.sortby(x)
    family = results.attrs.get("welfare", "")
    family = catalogue.FAMILIES.get(family, plot_style.plain(family))
    others = [dim for dim in CELL_DIMS if dim not in (x, hue)]
    named = [dim for dim in others if regret.sizes[dim] > 1 or dim in ("weights", "q", "k")]
    for position in itertools.product(*(range(regret.sizes[dim]) for dim in others)):
        panel = regret.isel(dict(zip(others, position, strict=True)))
        parts = [part for part in (family, *(_label(d, panel[d].item()) for d in named)) if part]
        lines = (", ".join(parts[:3]), ", ".join(parts[3:]))
        yield "\n".join(filter(None, lines)), panel.transpose(hue, x, "seed")


def _draw(axes: Axes, regret: xr.DataArray, x: str, hue: str, looks: dict[str, _Look]) -> None:
    values = regret[x].values
    # q may be -inf, so it is spaced evenly, as labels are.
    evenly = x == "q" or values.dtype.kind not in "if"
    positions = np.arange(len(values)) if evenly else values
    quantile = special.stdtrit(max(regret.sizes["seed"] - 1, 1), 0.975)
    for curve in regret:
        label = _label(hue, curve[hue].item())
        mean = curve.mean("seed", skipna=False).values
        margin = quantile * standard_error(curve).values
        colour, dash, marker = looks.get(label, _Look())
        marker = marker if len(values) <= _MOST_MARKERS else ""
        axes.plot(positions, mean, color=colour, ls=dash, marker=marker, ms=4, label=label)
        axes.fill_between(positions, mean - margin, mean + margin, color=colour, alpha=0.25, lw=0)
    if evenly:
        step = math.ceil(len(values) / 10)
        axes.set_xticks(positions[::step], [_text(value) for value in values[::step]])
    elif x in ("round", "delta"):
        axes.set_xscale("log")


def _scale_regret(axes: Axes, regret: xr.DataArray) -> None:
    """Go logarithmic where that shows more: for growth over rounds, or for curves far apart."""
    peaks = regret.mean("seed").values.max(axis=1)
    if "round" in regret.dims:
        if peaks.min() > 1e-6 * peaks.max():  # or else some curve is zero but for rounding
            axes.set_yscale("log")
            for line in axes.lines:  # or a curve that starts at 0 would rise from the floor
                line.set_ydata(np.ma.masked_less_equal(line.get_ydata(), 0))
    elif peaks.max() > 3 * np.median(peaks) > 0:
        axes.set_yscale("symlog", linthresh=10 ** np.round(np.log10(peaks.max() / 100)))
        axes.yaxis.set_major_formatter("{x:g}")
        axes.set_ylim(0, 1.5 * peaks.max())


def _looks(hue: str, values: list[Any]) -> dict[str, _Look]:
    """Each label's colour, dash and marker. Too many to name are shaded in order instead."""
    labels = [label for label in dict.fromkeys(_label(hue, value) for value in values) if label]
    lines: list[tuple[ColorType, str]] = [(colour, dash) for dash in _DASHES for colour in _COLOURS]
    if len(labels) > len(lines):
        lines = [(shade, "-") for shade in colormaps["viridis"](np.linspace(0, 0.93, len(labels)))]
    looks = zip(labels, lines, itertools.cycle("os^Dv"))
    return {label: _Look(*line, marker) for label, line, marker in looks}


def _add_legend(figure: Figure, labels: list[str]) -> None:
    lines = {line.get_label(): line for axes in figure.axes for line in axes.lines}
    labels = labels[:: math.ceil(len(labels) / MOST_LEGEND_ENTRIES) or 1]
    if labels:
        handles = [lines[label] for label in labels]
        # Older matplotlib drops a label that starts with an underscore, so the text is set after.
        blanks = [" "] * len(labels)
        legend = figure.legend(
            handles, blanks, loc="outside right center", frameon=False, handlelength=3
        )
        for text, label in zip(legend.texts, labels, strict=True):
            text.set_text(label)


def _label(dim: str, value: Any) -> str:
    """Such as "q = −2". Empty for Gini's q, which is NaN."""
    if isinstance(value, float) and math.isnan(value):
        return ""
    if dim in _SYMBOLS:
        return f"{_SYMBOLS[dim]} = {_text(value)}"
    return f"{_text(value)} weights" if dim == "weights" else _text(value)


def _text(value: Any) -> str:
    if isinstance(value, str):
        return plot_style.plain(value)
    return f"{value:.10g}".replace("-", "−").replace("inf", "∞")
