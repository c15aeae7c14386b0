"""Plots of regret, as functions of a study's results or of runs."""

import io
import itertools
import math
import numbers
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from matplotlib.typing import ColorType
from scipy import special

from swfjax import catalogue
from swfjax._base import plot_style
from swfjax.experiments.summary import (
    at_last_round,
    cell_dims,
    over_seeds,
    runs_made,
    with_each_seed_once,
)
from swfjax.simulation import Run
from swfjax.tables.writing import write_atomically

MOST_PANELS = 12
_COLOURS = plot_style.PALETTE[:-1]  # a line in the pale yellow is hard to see
_DASHES = ("-", "--")
MOST_LEGEND_ENTRIES = len(_COLOURS) * len(_DASHES)
_MOST_MARKERS, _MOST_TICKS = 15, 5
_BY_COLOUR = ("learner", "q", "k", "weights", "delta")
_LONGEST_SYMBOL = 2  # a longer name of a dimension is left out beside a label of text
_SYMBOLS = {"q": "q", "k": "k", "delta": "δ"}
_X_LABELS = {"round": "round T", "q": "power q", "k": "resources k", "delta": "error level δ"}


class _Look(NamedTuple):
    """How a line is drawn. The defaults are for one with no label."""

    colour: ColorType = "0.55"
    dash: str = "-"
    marker: str = "o"


def plot_regret(
    results: xr.Dataset | Run | Sequence[xr.Dataset | Run],
    *,
    x: str = "round",
    hue: str | None = None,
    normalise: bool = False,
    ax: Axes | None = None,
) -> Figure:
    """Mean regret over seeds, with a 95% Student-t band for that mean.

    Every dimension other than `x` and `hue` is spread over panels, of which the first twelve
    are drawn. Select from the results first to see others. Up to fourteen lines differ in colour
    or dash; more are shaded in order.

    Args:
        results: What `sweep` or `grid` returned, a selection from it, or several joined with
            `xr.concat`. Or a `Run`, alone or in a batch whose last axis is the seeds. A list of
            any of these is drawn side by side.
        x: The horizontal dimension. Against any but "round", regret is at the last round.
        hue: The dimension shown by colour. By default the first that varies, among learner, q and
            k and then the others.
        normalise: Whether to divide regret by the square root of the round.
        ax: Axes to draw on, in place of a new figure. The results must then fill one panel.
    """
    given = [results] if isinstance(results, xr.Dataset | Run) else list(results)
    datasets = [
        _as_dataset(each) if isinstance(each, Run) else with_each_seed_once(each) for each in given
    ]
    if not datasets or not all("regret" in data and "seed" in data.dims for data in datasets):
        raise ValueError("results must have the variable regret and the dimension seed")
    dims = list(dict.fromkeys(dim for data in datasets for dim in cell_dims(data["regret"])))
    has_rounds = all("round" in data.coords for data in datasets)
    catalogue.require_name("x", x, ["round", *dims] if has_rounds else dims)
    if normalise and not has_rounds:
        raise ValueError("`normalise` needs results with rounds, such as those of a Run")
    colourable = [dim for dim in dict.fromkeys((*_BY_COLOUR, *dims)) if dim in dims and dim != x]
    varying = (dim for dim in colourable if any(d.sizes.get(dim, 1) > 1 for d in datasets))
    if hue is not None:
        catalogue.require_name("hue", hue, colourable)
    hue = hue or next(varying, colourable[0] if colourable else "line")

    panels = [panel for data in datasets for panel in _panels(data, x, hue, normalise)]
    shown = panels[:MOST_PANELS]
    figure, places = _figure(len(panels), ax)
    looks = _looks(hue, [value for _, curves in shown for value in curves[hue].values])
    for axes, (title, curves) in zip(places, shown, strict=True):
        _draw(axes, curves, x, hue, looks)
        axes.set_title(title, fontsize="medium")
        axes.set_xlabel(_X_LABELS.get(x, plot_style.plain(x)))
        axes.set_ylabel(("regret / √T" if normalise else "cumulative regret") + _when(curves, x))
    if not normalise:
        _scale_regret(places, [curves["regret"].values for _, curves in shown], x)
    _add_legend(figure, places, list(looks), inside=ax is not None)

    if ax is None:
        seeds = min(int(c["seeds"].where(c["seeds"] > 0).min()) for _, c in shown)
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


def _as_dataset(run: Run) -> xr.Dataset:
    regret = np.atleast_2d(run.regret)
    dims = (*(f"axis {axis}" for axis in range(regret.ndim - 2)), "seed", "round")
    rounds = np.asarray(run.rounds).reshape(-1, regret.shape[-1])[0]
    return xr.Dataset({"regret": (dims, regret)}, {"round": rounds})


def _figure(panels: int, ax: Axes | None) -> tuple[Figure, list[Axes]]:
    if ax is not None:
        if panels > 1:
            raise ValueError(
                f"`ax` is one panel, and these results fill {panels}: select from them first, so "
                "that only `x` and `hue` vary"
            )
        return cast(Figure, ax.figure), [ax]
    count = min(panels, MOST_PANELS)
    columns = 2 if count == 4 else min(count, 3)
    figure, grid = plot_style.panels(math.ceil(count / columns), columns, size=(4.2, 3.4))
    figure.set_figwidth(figure.get_figwidth() + 1.3)  # room for the legend
    for axes in grid.flat[count:]:
        axes.remove()
    return figure, list(grid.flat[:count])


def _panels(
    results: xr.Dataset, x: str, hue: str, normalise: bool
) -> Iterator[tuple[str, xr.Dataset]]:
    """Each panel's title, and over (hue, x) its mean regret, its band's margin and its seeds."""
    dims, made = cell_dims(results["regret"]), runs_made(results)
    regret = (results if x == "round" else at_last_round(results))["regret"]
    mean, error = over_seeds(regret / np.sqrt(regret["round"]) if normalise else regret, made)
    seeds = made.sum("seed")
    margin = error * special.stdtrit(np.maximum(seeds - 1, 1), 0.975)
    curves = xr.Dataset({"regret": mean, "± 95%": margin, "seeds": seeds.broadcast_like(mean)})
    curves = curves.assign_coords({dim: np.nan for dim in (x, hue) if dim not in (*dims, "round")})
    curves = curves.expand_dims([dim for dim in {x, hue, *dims} if dim not in curves.dims])
    if curves[x].dtype.kind in "if":
        curves = curves.sortby(curves[x])

    family = results.attrs.get("welfare", "")
    family = catalogue.FAMILIES.get(family, plot_style.plain(family))
    others = [dim for dim in dims if dim not in (x, hue)]
    named = [dim for dim in others if curves.sizes[dim] > 1 or dim not in ("learner", "delta")]
    for position in itertools.product(*(range(curves.sizes[dim]) for dim in others)):
        places = dict(zip(others, position, strict=True))
        panel = curves.isel(places).transpose(hue, x)
        labels = (_label(dim, curves[dim][places[dim]].item()) for dim in named)
        parts = [part for part in (family, *labels) if part]
        lines = (", ".join(parts[:3]), ", ".join(parts[3:]))
        if panel["seeds"].any():  # or else joining left it empty
            yield "\n".join(filter(None, lines)), panel


def _draw(axes: Axes, curves: xr.Dataset, x: str, hue: str, looks: dict[str, _Look]) -> None:
    positions = _place_on_axis(axes, curves[x].values, x)
    rows = zip(curves[hue].values, curves["regret"].values, curves["± 95%"].values, strict=True)
    for value, mean, margin in rows:
        label = _label(hue, value)
        colour, dash, marker = looks.get(label, _Look())
        # A line passes over rounds that only other cells recorded.
        known = ~np.isnan(mean) if x == "round" else slice(None)
        at, mean, margin = positions[known], mean[known], margin[known]
        marker = marker if len(at) <= _MOST_MARKERS else ""
        axes.plot(at, mean, color=colour, ls=dash, marker=marker, ms=4, label=label)
        axes.fill_between(at, mean - margin, mean + margin, color=colour, alpha=0.25, lw=0)


def _place_on_axis(axes: Axes, values: np.ndarray, x: str) -> np.ndarray:
    """Numbers lie where they belong, with an infinite one beyond the rest. Labels lie evenly."""
    finite = values[np.isfinite(values)] if values.dtype.kind in "if" else values[:0]
    if not finite.size:
        positions, step = np.arange(len(values)), math.ceil(len(values) / 10)
        axes.set_xticks(positions[::step], [_text(value) for value in values[::step]])
        return positions
    low, high = finite.min(), finite.max()
    if finite.size == values.size and (x in ("round", "delta") or high >= 100 * low) and low > 0:
        axes.set_xscale("log")
        return values
    gap = (high - low) / 4 or 1
    if finite.size < values.size or finite.size <= _MOST_TICKS:
        even = MaxNLocator(_MOST_TICKS).tick_values(low, high)
        ticks = finite if finite.size <= _MOST_TICKS else even[(even >= low) & (even <= high)]
        ticks = np.sort([*ticks, *values[np.isinf(values)]])
        axes.set_xticks(np.clip(ticks, low - gap, high + gap), [_text(each) for each in ticks])
    return np.clip(values, low - gap, high + gap)


def _when(curves: xr.Dataset, x: str) -> str:
    if x == "round" or "round" not in curves.coords:
        return ""
    rounds = np.unique(curves["round"])
    return f" at T = {int(rounds[0]):,}" if len(rounds) == 1 else " at the last round"


def _scale_regret(panels: list[Axes], means: list[np.ndarray], x: str) -> None:
    """All go logarithmic where that shows more: for growth over rounds, or curves far apart."""
    means = [each[np.isfinite(each).any(axis=1)] for each in means]
    if not all(each.size for each in means):
        return
    peaks = [np.nanmax(each, axis=1) for each in means]
    if any(np.nanmin(each) < -1e-6 * np.nanmax(each) or not np.nanmax(each) > 0 for each in means):
        return
    if x == "round":
        if all(each.min() > 1e-6 * each.max() for each in peaks):  # or some curve is only rounding
            for axes, mean in zip(panels, means, strict=True):
                axes.set_yscale("log", nonpositive="mask" if (mean <= 0).any() else "clip")
    elif any(each.max() > 3 * np.median(each) > 0 for each in peaks):
        for axes, each in zip(panels, peaks, strict=True):
            axes.set_yscale("symlog", linthresh=10 ** np.round(np.log10(each.max() / 100)))
            axes.yaxis.set_major_formatter("{x:g}")
            axes.set_ylim(0, 1.5 * each.max())


def _looks(hue: str, values: list[Any]) -> dict[str, _Look]:
    """Each label's colour, dash and marker. Too many to name are shaded in order instead."""
    labels = [label for label in dict.fromkeys(_label(hue, value) for value in values) if label]
    lines: list[tuple[ColorType, str]] = [(colour, dash) for dash in _DASHES for colour in _COLOURS]
    if len(labels) > len(lines):
        lines = [(shade, "-") for shade in colormaps["viridis"](np.linspace(0, 0.93, len(labels)))]
    looks = zip(labels, lines, itertools.cycle("os^Dv"))
    return {label: _Look(*line, marker) for label, line, marker in looks}


def _add_legend(figure: Figure, panels: list[Axes], labels: list[str], inside: bool) -> None:
    lines = {line.get_label(): line for axes in panels for line in axes.lines}
    labels = labels[:: math.ceil(len(labels) / MOST_LEGEND_ENTRIES) or 1]
    if labels:
        handles = [lines[label] for label in labels]
        # Older matplotlib drops a label that starts with an underscore, so the text is set after.
        blanks = [" "] * len(labels)
        style: dict[str, Any] = {"frameon": False, "handlelength": 3}
        if inside:
            legend = panels[0].legend(handles, blanks, **style)
        else:
            legend = figure.legend(handles, blanks, loc="outside right center", **style)
        for text, label in zip(legend.texts, labels, strict=True):
            text.set_text(label)


def _label(dim: str, value: Any) -> str:
    """Such as "q = −2". Empty for Gini's q, which is NaN."""
    if isinstance(value, float | np.floating) and math.isnan(value):
        return ""
    if dim in _SYMBOLS:
        return f"{_SYMBOLS[dim]} = {_text(value)}"
    if dim == "weights":
        return f"{_text(value)} weights"
    is_telling = isinstance(value, str) and (dim == "learner" or len(dim) > _LONGEST_SYMBOL)
    return _text(value) if is_telling else f"{plot_style.plain(dim)} = {_text(value)}"


def _text(value: Any) -> str:
    if not isinstance(value, numbers.Real):
        return plot_style.plain(value)
    return f"{value:.10g}".replace("-", "−").replace("inf", "∞")
