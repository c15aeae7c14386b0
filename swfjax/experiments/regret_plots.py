"""Plots of regret, as functions of a study's results or of runs."""

import itertools
import math
import numbers
from collections.abc import Sequence
from pathlib import Path
from typing import Any, cast

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy import special

from swfjax import catalogue
from swfjax._base import plot_style
from swfjax.experiments import summary
from swfjax.simulation import Run
from swfjax.tables.writing import atomically

_MOST_ROWS = _MOST_COLUMNS = 6
_MOST_MARKERS, _MOST_TICKS = 15, 5
# A line in the palette's last colour, a pale yellow, is hard to see.
_LINES: list[Any] = [(colour, dash) for dash in ("-", "--") for colour in plot_style.PALETTE[:-1]]
_BY_COLOUR = ("learner", "q", "k", "weights", "delta")
_X_LABELS = {"round": "round T", "q": "power q", "k": "resources k", "delta": "error level δ"}
_LIST = "place in the list"


def plot_regret(
    results: xr.Dataset | Run | Sequence[xr.Dataset | Run],
    *,
    x: str = "round",
    hue: str | None = None,
    row: str | None = None,
    col: str | None = None,
    normalise: bool = False,
    ax: Axes | None = None,
) -> Figure:
    """Mean regret over seeds, with a 95% Student-t band for that mean.

    Up to fourteen lines differ in colour or dash; more are shaded in order. Other dimensions make
    a grid of panels, of which six rows and six columns are drawn.

    Args:
        results: What `sweep` or `grid` returned, a selection from it, or several joined with
            `xr.concat`. Or a `Run`, alone or in a batch whose last axis is the seeds. A list of
            any of these is drawn side by side.
        x: The horizontal dimension. Against any but "round", regret is at the last round.
        hue: The dimension shown by colour. By default the first that varies, among learner, q and
            k and then the others.
        row, col: The dimensions that run down and across the panels. By default the last one that
            varies runs across, and the others down. One alone wraps round after three panels.
        normalise: Whether to divide regret by the square root of the round.
        ax: Axes to draw on, in place of a new figure. The results must then fill one panel.
    """
    given = [results] if isinstance(results, xr.Dataset | Run) else list(results)
    datasets = [_as_dataset(each) for each in given]
    if not datasets or not all("regret" in data and "seed" in data.dims for data in datasets):
        raise ValueError("results must have the variable regret and the dimension seed")
    has_rounds = all("round" in data.coords for data in datasets)
    if normalise and not has_rounds:
        raise ValueError("`normalise` needs results with rounds, such as those of a Run")
    dims = list(dict.fromkeys(dim for d in datasets for dim in summary.cell_dims(d["regret"])))
    catalogue.require_name("x", x, ["round", *dims] if has_rounds else dims)
    free = [dim for dim in dims if dim != x]
    for role, dim in {"hue": hue, "row": row, "col": col}.items():
        if dim is not None:
            catalogue.require_name(role, dim, free)
            free.remove(dim)
    varying = [dim for dim in free if any(data.sizes.get(dim, 1) > 1 for data in datasets)]
    by_colour = (dim for among in (varying, free) for dim in (*_BY_COLOUR, *dims) if dim in among)
    hue = hue or next(by_colour, "line")

    curves = [_curves(data, x, hue, normalise) for data in datasets]
    panels = _panels(curves, x, hue, [dim for dim in varying if dim != hue], row, col)
    shown = {
        at: each for at, each in panels.items() if at < (_MOST_ROWS,) and at[1] < _MOST_COLUMNS
    }
    if ax is None:
        rows, columns = (1 + max(places) for places in zip(*shown, strict=True))
        figure, grid = plot_style.panels(rows, columns, size=(4.2 + 1.3 / columns, 3.4))
        for at in set(np.ndindex(rows, columns)) - set(shown):
            figure.delaxes(grid.item(at))
        places = [grid.item(at) for at in shown]
        seeds = min(int(each["seeds"].where(each["seeds"] > 0).min()) for each in shown.values())
        note = f"Mean of {seeds} seeds, with 95% bands." if seeds > 1 else "One seed, so no bands."
        note += f" The first {len(shown)} of {len(panels)} panels." * (len(panels) > len(shown))
        figure.supxlabel(note, fontsize="small", color="0.35")
    elif len(panels) > 1:
        raise ValueError(
            f"`ax` is one panel, and these results fill {len(panels)}: select from them first, so "
            "that only `x` and `hue` vary"
        )
    else:
        figure, places = cast(Figure, ax.figure), [ax]

    every = (_label(hue, value) for each in shown.values() for value in each[hue].values)
    labels, lines = [label for label in dict.fromkeys(every) if label], _LINES
    if len(labels) > len(lines):
        lines = [(shade, "-") for shade in colormaps["viridis"](np.linspace(0, 0.93, len(labels)))]
    looks = dict(zip(labels, zip(lines, itertools.cycle("os^Dv")), strict=False))
    for axes, panel in zip(places, shown.values(), strict=True):
        _draw(axes, panel, x, hue, looks)
    if not normalise:
        _scale_regret(places, [each["regret"].values for each in shown.values()], x)
    if labels := labels[:: math.ceil(len(labels) / len(_LINES)) or 1]:
        drawn = {line.get_label(): line for axes in places for line in axes.lines}
        # Older matplotlib drops a label that starts with an underscore.
        texts = [" " * label.startswith("_") + label for label in labels]
        owner: Any = ax or figure
        place = "best" if ax else "outside right center"
        owner.legend([drawn[x] for x in labels], texts, loc=place, frameon=False, handlelength=3)
    return figure


def save(figure: Figure, path: Path) -> None:
    """Write a figure as a PNG, atomically."""
    with atomically(path) as file:
        figure.savefig(file, format="png")


def _as_dataset(given: xr.Dataset | Run) -> xr.Dataset:
    if not isinstance(given, Run):
        return summary.with_each_seed_once(given)
    regret = np.atleast_2d(given.regret)
    dims = (*(f"axis {axis}" for axis in range(regret.ndim - 2)), "seed", "round")
    rounds = np.asarray(given.rounds).reshape(-1, regret.shape[-1])[0]
    return xr.Dataset({"regret": (dims, regret)}, {"round": rounds})


def _curves(results: xr.Dataset, x: str, hue: str, normalise: bool) -> xr.Dataset:
    """Mean regret, its band's margin and its seeds, over `x`, `hue` and every other dimension."""
    dims, made = summary.cell_dims(results["regret"]), summary.runs_made(results)
    regret = (results if x == "round" else summary.at_last_round(results))["regret"]
    mean, error = summary.over_seeds(regret / regret["round"] ** 0.5 if normalise else regret, made)
    seeds = made.sum("seed")
    margin = error * special.stdtrit(np.maximum(seeds - 1, 1), 0.975)
    curves = xr.Dataset({"regret": mean, "± 95%": margin, "seeds": seeds.broadcast_like(mean)})
    curves = curves.assign_coords({dim: np.nan for dim in (x, hue) if dim not in (*dims, "round")})
    curves = curves.expand_dims([dim for dim in {x, hue, *dims} if dim not in curves.dims])
    family, name = (
        results.attrs.get("welfare", ""),
        "regret / √T" if normalise else "cumulative regret",
    )
    if x != "round" and "round" in curves.coords:
        rounds = np.unique(curves["round"])
        name += f" at T = {int(rounds[0]):,}" if len(rounds) == 1 else " at the last round"
    family = catalogue.FAMILIES.get(family, plot_style.plain(family))
    curves = curves.assign_attrs(family=family, name=name, dims=dims)
    return curves.sortby(curves[x]) if curves[x].dtype.kind in "if" else curves


def _panels(
    studies: list[xr.Dataset], x: str, hue: str, spread: list[str], row: str | None, col: str | None
) -> dict[tuple[int, int], xr.Dataset]:
    """The curves of each panel, with its title, by its row and column."""
    spread = [*spread, *[_LIST] * (len(studies) > 1)]
    across = [col] if col else spread if row else spread[-1:]
    down = [*[row] * bool(row), *(dim for dim in spread if dim not in across)]
    rows, columns, panels = dict[Any, int](), dict[Any, int](), {}
    for place, curves in enumerate(studies):
        others = [dim for dim in curves.attrs["dims"] if dim not in (x, hue)]
        named = [dim for dim in others if curves.sizes[dim] > 1 or dim not in ("learner", "delta")]
        for at in np.ndindex(*(curves.sizes[dim] for dim in others)):
            places = dict(zip(others, at, strict=True))
            panel = curves.isel(places).transpose(hue, x)
            if not panel["seeds"].any():  # joining left it empty
                continue
            labels = {dim: _label(dim, curves[dim][places[dim]].item()) for dim in others}
            parts = [part for part in (curves.attrs["family"], *map(labels.get, named)) if part]
            title = "\n".join(filter(None, (", ".join(parts[:3]), ", ".join(parts[3:]))))
            keys = labels | {_LIST: str(place)}
            in_row = rows.setdefault(tuple(map(keys.get, down)), len(rows))  # type: ignore[arg-type]
            in_column = columns.setdefault(tuple(map(keys.get, across)), len(columns))
            panels[in_row, in_column] = panel.assign_attrs(title=title)
    if down or col:
        return panels
    width = 2 if len(panels) == 4 else 3
    return {divmod(place, width): panel for place, panel in enumerate(panels.values())}


def _draw(axes: Axes, curves: xr.Dataset, x: str, hue: str, looks: dict[str, Any]) -> None:
    positions = _place_on_axis(axes, curves[x].values, x)
    rows = zip(curves[hue].values, curves["regret"].values, curves["± 95%"].values, strict=True)
    for value, mean, margin in rows:
        label = _label(hue, value)
        (colour, dash), marker = looks.get(label, (("0.55", "-"), "o"))
        # A line passes over rounds that only other cells recorded.
        known = ~np.isnan(mean) if x == "round" else slice(None)
        at, mean, margin = positions[known], mean[known], margin[known]
        marker = marker if len(at) <= _MOST_MARKERS else ""
        axes.plot(at, mean, color=colour, ls=dash, marker=marker, ms=4, label=label)
        axes.fill_between(at, mean - margin, mean + margin, color=colour, alpha=0.25, lw=0)
    axes.set_title(curves.attrs["title"], fontsize="medium")
    axes.set(xlabel=_X_LABELS.get(x, plot_style.plain(x)), ylabel=curves.attrs["name"])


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


def _label(dim: str, value: Any) -> str:
    """Such as "q = −2". Empty for Gini's q, which is NaN."""
    if isinstance(value, float | np.floating) and math.isnan(value):
        return ""
    if dim == "weights":
        return f"{_text(value)} weights"
    if isinstance(value, str) and len(dim) > 2:  # a word speaks for itself, except beside a symbol
        return _text(value)
    return f"{'δ' if dim == 'delta' else plot_style.plain(dim)} = {_text(value)}"


def _text(value: Any) -> str:
    if not isinstance(value, numbers.Real):
        return plot_style.plain(value)
    return f"{value:.10g}".replace("-", "−").replace("inf", "∞")
