"""What `swfjax sensitivity` leaves and says: a table, a figure, and where q matters most."""

from pathlib import Path

import jax
import numpy as np
import pandas as pd
import typer
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import swfjax as sj
from swfjax import catalogue
from swfjax._base import plot_style
from swfjax.cli import sweep_files
from swfjax.experiments.summary import over_seeds
from swfjax.oracles.problem import LimitsLike
from swfjax.populations import Population
from swfjax.tables.reading.messages import counted

FILES = "sensitivity.csv", "sensitivity.png"


def show(
    results: xr.Dataset,
    out: Path,
    heading: str,
    baseline: Population | None,
    limits: LimitsLike | None,
) -> None:
    """Print the table and what it shows, and write it and the figure beside the results."""
    table, final = _table(results), results.isel(weights=0, delta=0, k=0, round=-1)
    heading += f", k = {final['k'].item():g}"
    runs = f"{counted(results.sizes['seed'], 'seed')} of {counted(int(final['round']), 'round')}"
    typer.echo(f"{heading}\nWelfare a round and its slope in q, over {runs}")
    sweep_files.print_table(table.drop(columns=["attained_error", "slope_error"]))
    typer.echo(f"\n{_where_q_matters(table)}")
    figure = _figure(table, _best_policies(final, baseline, limits), final["means"])
    sweep_files.write(table, figure, f"{heading}; {runs}", out, FILES)


def _table(results: xr.Dataset) -> pd.DataFrame:
    """A row for each learner and q. A learner attains the best welfare less its regret a round."""
    final = results.isel(round=-1)
    best, best_slope = (final[f"optimal_{name}"].astype(float) for name in ("welfare", "slope"))
    of_runs = {
        "attained": best - final["regret"] / final["round"],
        "slope": best_slope - final["regret_slope"] / final["round"],
        "difference": best_slope - final["regret_difference"] / final["round"],
    }
    columns = {"best": best, "best_slope": best_slope}
    for name, runs in of_runs.items():
        columns[name], columns[f"{name}_error"] = over_seeds(runs)
    cells = xr.Dataset(columns).isel(weights=0, delta=0, k=0)
    return cells.to_dataframe(["learner", "q"])[list(columns)].reset_index()


def _where_q_matters(table: pd.DataFrame) -> str:
    most = table.loc[table["best_slope"].abs().idxmax()]
    if abs(most["best_slope"]) <= 1e-5 * abs(most["best"]):
        return "At these values, the best welfare does not depend on q."
    change = "rises" if most["best_slope"] > 0 else "falls"
    return (
        f"Of these values, q matters most at {most['q']:g}: there the best welfare {change} by "
        f"{abs(most['best_slope'] / most['best']) * 10:.2g}% for each 0.1 of q."
    )


def _best_policies(
    final: xr.Dataset, baseline: Population | None, limits: LimitsLike | None
) -> pd.DataFrame:
    """Each individual's chance under the best policy, with a row for each of many values of q."""
    without = None if baseline is None else baseline.means

    def policy(q: jax.Array) -> jax.Array:
        swf = catalogue.welfare(final.attrs["welfare"], final["weight"].values, q)
        means, k = final["means"].values, final["k"].item()
        return sj.allocate(swf, means, k, baseline=without, limits=limits)

    qs = np.unique(np.linspace(final["q"].min().item(), final["q"].max().item(), 200))
    return pd.DataFrame(np.asarray(jax.jit(jax.vmap(policy))(qs)), qs)


def _figure(table: pd.DataFrame, policies: pd.DataFrame, means: xr.DataArray) -> Figure:
    figure, ((welfare, slopes, served),) = plot_style.panels(1, 3, size=(4.4, 3.9))
    welfare.set(title="Welfare, with its tangents", xlabel="q", ylabel="welfare a round")
    slopes.set(title="Its slope, ± 2 standard errors", xlabel="q", ylabel="d welfare / dq")
    served.set(title="Who the best policy serves", xlabel="q", ylabel="chance of being served")

    best = table.drop_duplicates("q")
    _draw_tangents(welfare, best["q"], best["best"], best["best_slope"], "black", "the best")
    slopes.plot(best["q"], best["best_slope"], ".-", color="black", label="the best")
    for place, (learner, rows) in enumerate(table.groupby("learner", sort=False)):
        colours = [each for each in plot_style.PALETTE if each != "#000000"]
        colour, label = colours[place % len(colours)], plot_style.plain(learner)
        q, slope, band = rows["q"], rows["difference"], 2 * rows["difference_error"]
        _draw_tangents(welfare, q, rows["attained"], slope, colour, label)
        slopes.plot(q, slope, ".-", color=colour, linewidth=1, label=label)
        slopes.fill_between(q, slope - band, slope + band, color=colour, alpha=0.2, linewidth=0)
        slopes.errorbar(q, rows["slope"], 2 * rows["slope_error"], fmt="x", color=colour)
    slopes.plot([], [], "x", color="0.4", label="jax.grad")
    _draw_service(served, policies, means)
    for axes in (welfare, slopes, served):
        axes.legend(fontsize="small", frameon=False)
    return figure


def _draw_tangents(
    axes: Axes, qs: pd.Series, values: pd.Series, slopes: pd.Series, colour: str, label: str
) -> None:
    reach = 0.4 * (np.diff(qs).min() if len(qs) > 1 else 0.1)
    axes.plot(qs, values, ".:", color=colour, linewidth=0.7, label=label)
    ends = [values - reach * slopes, values + reach * slopes]
    axes.plot([qs - reach, qs + reach], ends, color=colour, linewidth=1.8)


def _draw_service(axes: Axes, policies: pd.DataFrame, means: xr.DataArray) -> None:
    marker = "." if len(policies) == 1 else ""
    axes.plot(policies.index, policies.to_numpy(), color="0.75", linewidth=0.6, marker=marker)
    extremes = {"highest": np.argmax(means.values), "lowest": np.argmin(means.values)}
    for (word, who), colour in zip(extremes.items(), plot_style.PALETTE[2:], strict=False):
        name = plot_style.plain(means["individual"].values[who])
        label = f"the {word} mean, {means.values[who]:.2g}: {name}"
        axes.plot(policies.index, policies[who], color=colour, marker=marker, label=label)
    axes.plot([], [], color="0.75", linewidth=0.6, label="each of the others")
    axes.set_ylim(bottom=0)
