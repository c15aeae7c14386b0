"""The slopes in q of a sweep's runs, and their check against differences on the same keys."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array
from scipy import special

from swfjax.experiments.summary import standard_error

# Welfare bends on the scale of q's distance from its highest value, so the step is a share of that.
_STEP_SHARE, _LEAST_STEP = 0.05, 0.005
_TOLERANCE = 0.1
_FALSE_ALARMS = 0.002  # the chance that noise alone passes the allowance for it, in one cell
_FEW, _MOST_OF_THE_SPREAD, _FEWEST_SEEDS = 0.05, 0.8, 8
_MOST_NOISE = 0.5  # a standard error of this share of the slope would hide even a wrong sign
_MOST_CELLS_NAMED = 8


def ends(q: Any, highest: float) -> tuple[Array, Array]:
    """The two values of a difference, evenly round q and short of the highest."""
    room = highest - jnp.asarray(q, float)
    step = jnp.minimum(jnp.maximum(_STEP_SHARE * room, _LEAST_STEP), room / 2)
    return q - step, q + step


def with_slopes(
    run: Callable[[Array], dict[str, Array]], q: Array, highest: float
) -> dict[str, Array]:
    """What `run(q)` keeps, with the slopes of its optimum and regret."""

    def moving(q: Array) -> tuple[tuple[Array, Array], dict[str, Array]]:
        kept = run(q)
        return (kept["optimal_welfare"], kept["regret"]), kept

    q = jnp.asarray(q, float)
    _, (optimal, regret), kept = jax.jvp(moving, (q,), (jnp.ones_like(q),), has_aux=True)
    below, above = ends(q, highest)
    regrets = jax.lax.map(lambda end: run(end)["regret"], jnp.stack([below, above]))
    difference = (regrets[1] - regrets[0]) / (above - below)
    return kept | {
        "optimal_slope": optimal,
        "regret_slope": regret,
        "regret_difference": difference,
    }


def failed_checks(results: xr.Dataset) -> tuple[xr.DataArray, xr.DataArray, xr.DataArray]:
    """Cells whose final slope is at odds with differences, due to a few runs, or lost in noise."""
    final = results.isel(round=-1)
    slope, difference = (final[f"regret_{name}"].astype(float) for name in ("slope", "difference"))
    below, above = ends(final["q"].values, results.attrs["highest_q"])
    width = final["q"].copy(data=np.asarray(above - below))
    seeds, size = final.sizes["seed"], abs(difference.mean("seed"))

    # Each round's regret is a difference of two welfares, rounded.
    precision = np.finfo(final["regret"].dtype).eps
    rounding = 2 * precision * float(final["round"]) * abs(final["optimal_welfare"]) / width
    error = standard_error(slope - difference)
    noise = special.stdtrit(seeds - 1, 1 - _FALSE_ALARMS / 2) * error
    # Where regret touches 0 it bends within any step, and a difference is off by about its size.
    bend = size.where(abs(final["regret"].mean("seed")) < size * width, 0)
    gap = abs((slope - difference).mean("seed", skipna=False))
    is_broken = (~(abs(slope) < np.inf) & final["regret"].notnull()).any("seed")
    disagrees = (gap > noise + _TOLERANCE * size + rounding + bend) | is_broken

    spread = abs(slope - slope.median("seed"))
    in_order = spread.copy(data=np.sort(spread.values, spread.get_axis_num("seed")))
    few = in_order.isel(seed=slice(-math.ceil(_FEW * seeds), None)).sum("seed")
    stand_out = (few > _MOST_OF_THE_SPREAD * spread.sum("seed")) & (seeds >= _FEWEST_SEEDS)
    is_dominated = stand_out & (few / seeds > _TOLERANCE * size + rounding)
    is_noisy = error > _MOST_NOISE * abs(slope.mean("seed")) + rounding
    return disagrees, is_dominated, is_noisy & ~(disagrees | is_dominated)


def doubts(results: xr.Dataset) -> Iterator[str]:
    """A message for each check that some cell fails."""
    disagree, are_dominated, are_noisy = map(_named, failed_checks(results))
    if disagree:
        yield (
            f"the slope of regret in q and its differences disagree by more than noise and "
            f"{_TOLERANCE:.0%} in {disagree}. There, rely on `regret_difference`."
        )
    if are_dominated:
        yield (
            f"a few runs dominate the mean slope of regret in q in {are_dominated}. There, its "
            "standard error is no guide: rely on `regret_difference`, or use more seeds."
        )
    if are_noisy:
        yield (
            f"the slope of regret in q could not be checked in {are_noisy}: the noise is over half "
            "of it. Use more seeds."
        )


def _named(flags: xr.DataArray) -> str:
    """Such as "2 of 12 cells (learner ucb, q 0.5; learner ucb, q 0.8)", or nothing."""
    shown = [dim for dim in flags.dims if flags.sizes[dim] > 1 or dim in ("learner", "q")]
    cells = [flags[tuple(place)] for place in np.argwhere(flags.values)[:_MOST_CELLS_NAMED]]
    names = [", ".join(f"{dim} {cell[dim].item()}" for dim in shown) for cell in cells]
    count = int(flags.sum())
    more = ["..."] if count > len(names) else []
    return f"{count:,} of {flags.size:,} cells ({'; '.join(names + more)})" if count else ""
