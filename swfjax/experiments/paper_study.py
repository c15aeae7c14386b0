"""The experiments of Pardeshi, Foubert and Singh (arXiv:2602.01400), and their six figures."""

import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import swfjax as sj
from swfjax._base.jax_names import enable_x64
from swfjax._base.plot_style import panels
from swfjax.catalogue import FAMILIES
from swfjax.experiments.regret_plots import plot_regret
from swfjax.experiments.run_sweep import sweep

N = 50
WEIGHTINGS = ("geometric", "linear")
HORIZON_KS = (1, 5, 10, 20, 30, 40)
GRID_KS = (1, *range(5, N + 1, 5))
_KOLM_QS = (-np.inf, -8, -4, -2, -1, -0.5, 0)
GRID_QS = {"wpm": (*_KOLM_QS, 0.5, 1), "kolm": _KOLM_QS, "gini": None}


class Scale(NamedTuple):
    """How long the experiments run."""

    seeds: int
    first_round: int  # the long runs are recorded at each doubling of this
    long_horizons: dict[str, int]
    grid_horizon: int
    block_size: int | None
    leap_seeds: int = 0  # if there are any, leaps carry the long runs on to `LEAP_HORIZON`


FULL = Scale(5, 1000, {"geometric": 256_000, "linear": 128_000}, 10_000, None)
# All sweeps of a family have one shape here, and so share one compilation.
QUICK = Scale(3, N, {"geometric": 1600, "linear": 1600}, 1600, 24)

LEAP, LEAP_HORIZON = 0.02, 10**12


def with_leaps(scale: Scale) -> Scale:
    """The long runs of every round then only show that the leaps agree with them."""
    horizon = min(*scale.long_horizons.values(), 16_000)
    seeds = 16 if scale == FULL else scale.seeds
    return scale._replace(long_horizons=dict.fromkeys(WEIGHTINGS, horizon), leap_seeds=seeds)


class Study(NamedTuple):
    """The sweeps of the paper."""

    long_runs: dict[str, dict[str, xr.Dataset]]  # by weighting, then family; q = -2
    grids: dict[str, xr.Dataset]  # by family; both weightings, every q and k
    leaps: dict[str, xr.Dataset] | None = None  # by family; both weightings, q = -2


def run_study(out: Path, scale: Scale, **how: Any) -> Study:
    """Run or resume every sweep, each in its own folder under `out`. `how` goes to `sweep`."""

    def run(name: str, seeds: int = scale.seeds, **grid: Any) -> xr.Dataset:
        return sweep(
            sj.populations.standard(N),
            seeds=seeds,
            out=out / name,
            **how,
            block_size=scale.block_size,
            progress=name,
            **grid,
        )

    grids = {
        family: run(
            f"{family}-grid",
            welfare=family,
            weights=WEIGHTINGS,
            q=GRID_QS[family],
            k=GRID_KS,
            horizon=scale.grid_horizon,
            rounds=_doublings(N, scale.grid_horizon),  # warm-up is over by round N, whatever k
        )
        for family in FAMILIES
    }
    long_runs = {
        weighting: {
            family: run(
                f"{family}-{weighting}-{'overlap' if scale.leap_seeds else 'long'}",
                welfare=family,
                weights=weighting,
                k=HORIZON_KS,
                horizon=horizon,
                rounds=_doublings(scale.first_round, horizon),
            )
            for family in FAMILIES
        }
        for weighting, horizon in scale.long_horizons.items()
    }
    if not scale.leap_seeds:
        return Study(long_runs, grids)
    with enable_x64(True):
        leaps = {
            family: run(
                f"{family}-leaps",
                scale.leap_seeds,
                welfare=family,
                weights=WEIGHTINGS,
                k=HORIZON_KS,
                horizon=LEAP_HORIZON,
                rounds=[first * 10**power for power in range(2, 12) for first in (1, 3)],
                leap=LEAP,
            )
            for family in FAMILIES
        }
    return Study(long_runs, grids, leaps)


def figures(study: Study) -> dict[str, Figure]:
    """Regret against T, q and k for each weighting, by file name."""
    drawn = {}
    for weighting in WEIGHTINGS:
        long_runs = list(study.long_runs[weighting].values())
        wpm, kolm, gini = (study.grids[family].sel(weights=weighting) for family in FAMILIES)
        drawn[f"horizon-{weighting}.png"] = (
            plot_regret(long_runs, hue="k", normalise=True)
            if study.leaps is None
            else _leaps_over_real_runs(study.leaps, study.long_runs[weighting], weighting)
        )
        # Six budgets are enough here, as the figure against k shows every cell.
        few = [grid.sel(k=list(HORIZON_KS)) for grid in (wpm, kolm)]
        drawn[f"q-{weighting}.png"] = plot_regret(few, x="q", hue="k")
        drawn[f"k-{weighting}.png"] = plot_regret([wpm, kolm, gini], x="k", hue="q")
    return drawn


def _leaps_over_real_runs(
    leaps: dict[str, xr.Dataset], real: dict[str, xr.Dataset], weighting: str
) -> Figure:
    def scaled(results: xr.Dataset, k: int) -> tuple[xr.DataArray, xr.DataArray]:
        regret = results["regret"].sel(weights=weighting, k=k).mean("seed").squeeze()
        return regret["round"], regret / regret["round"] ** 0.5

    figure, (row,) = panels(1, len(FAMILIES))
    for axes, (family, title) in zip(row, FAMILIES.items(), strict=True):
        for k in HORIZON_KS:
            (line,) = axes.plot(*scaled(leaps[family], k), label=f"k = {k}")
            axes.plot(*scaled(real[family], k), "o", markersize=3, color=line.get_color())
        axes.set(title=title, xlabel="T", xscale="log", yscale="log")
    row[0].set_ylabel("regret / √T")
    row[0].legend(frameon=False, fontsize="small")
    figure.suptitle(f"{weighting.capitalize()} weights. Lines leap, and dots play every round.")
    return figure


def _doublings(first: int, last: int) -> list[int]:
    """first, 2·first, 4·first and so on, as far as `last`."""
    doublings = int(math.log2(last / first))
    return [first * 2**step for step in range(doublings + 1)]
