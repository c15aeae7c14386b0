"""The experiments of Pardeshi, Foubert and Singh (arXiv:2602.01400), and their six figures."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import swfjax as sj
from swfjax._base.jax_names import enable_x64
from swfjax.catalogue import FAMILIES
from swfjax.experiments.regret_plots import plot_regret
from swfjax.experiments.run_sweep import sweep

Sweeps = dict[str, xr.Dataset]  # by family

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

    long_runs: dict[str, Sweeps]  # by weighting; q = -2
    grids: Sweeps  # both weightings, every q and k
    leaps: Sweeps | None = None  # both weightings, q = -2


def run_study(out: Path, scale: Scale, **how: Any) -> Study:
    """Run or resume every sweep, each in its own folder under `out`. `how` goes to `sweep`."""

    def by_family(name: str, qs: Mapping[str, Any], rounds: list[int], **given: Any) -> Sweeps:
        grid: dict[str, Any] = {
            "k": HORIZON_KS,
            "weights": WEIGHTINGS,
            "seeds": scale.seeds,
        } | given
        grid |= {"horizon": rounds[-1], "rounds": rounds, "block_size": scale.block_size} | how
        population, names = sj.populations.standard(N), {x: f"{x}-{name}" for x in FAMILIES}
        return {
            x: sweep(population, welfare=x, q=qs.get(x), out=out / folder, progress=folder, **grid)
            for x, folder in names.items()
        }

    # Warm-up is over by round N, whatever k.
    grids = by_family("grid", GRID_QS, _doublings(N, scale.grid_horizon), k=GRID_KS)
    kind = "overlap" if scale.leap_seeds else "long"
    long_runs = {
        each: by_family(f"{each}-{kind}", {}, _doublings(scale.first_round, horizon), weights=each)
        for each, horizon in scale.long_horizons.items()
    }
    if not scale.leap_seeds:
        return Study(long_runs, grids)
    rounds = [first * 10**power for power in range(2, 12) for first in (1, 3)] + [LEAP_HORIZON]
    with enable_x64(True):
        leaps = by_family("leaps", {}, rounds, seeds=scale.leap_seeds, leap=LEAP)
    return Study(long_runs, grids, leaps)


def figures(study: Study) -> dict[str, Figure]:
    """Regret against T, q and k for each weighting, by file name."""
    drawn = {}
    for weighting in WEIGHTINGS:
        long_runs = list(study.long_runs[weighting].values())
        lines = [x.sel(weights=weighting) for x in (study.leaps or {}).values()] or long_runs
        figure = drawn[f"horizon-{weighting}.png"] = plot_regret(lines, hue="k", normalise=True)
        if study.leaps:
            for axes, runs in zip(figure.axes, long_runs, strict=True):
                scaled = runs["regret"].mean("seed").squeeze() / runs["round"] ** 0.5
                axes.plot(runs["round"], scaled.T, "k.", markersize=3)
                axes.set_yscale("log")
            figure.suptitle("Lines leap, and dots play every round.")
        wpm, kolm, gini = (study.grids[family].sel(weights=weighting) for family in FAMILIES)
        # Six budgets are enough here, as the figure against k shows every cell.
        few = [grid.sel(k=list(HORIZON_KS)) for grid in (wpm, kolm)]
        drawn[f"q-{weighting}.png"] = plot_regret(few, x="q", hue="k")
        drawn[f"k-{weighting}.png"] = plot_regret([wpm, kolm, gini], x="k", hue="q")
    return drawn


def _doublings(first: int, last: int) -> list[int]:
    """first, 2·first, 4·first and so on, and then `last`."""
    return [first * 2**step for step in range(math.ceil(math.log2(last / first)))] + [last]
