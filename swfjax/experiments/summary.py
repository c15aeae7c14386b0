"""Statistics over the seeds of a study."""

import functools
import operator
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

CELL_DIMS = ("learner", "weights", "delta", "q", "k")


def summarise(
    results: xr.Dataset | xr.DataArray, *, against: Mapping[str, Any] | None = None
) -> pd.DataFrame:
    """One row for each cell of a study, with statistics over its seeds at its last round.

    Args:
        results: What `sweep` or `grid` returned, a selection from it that keeps the seeds, or
            several of them joined with `xr.concat`. Cells that joining left empty get no row, and a
            seed that was joined twice counts once. One variable alone will do too.
        against: A label on one or more axes, such as `{"learner": "ucb"}`. Each cell is then
            compared, seed by seed, with the cell that has those labels and is otherwise alike.

    Returns:
        The cell's labels, `seeds` and `round`; the mean `regret`, its `standard_error`,
        `regret_median` and `regret_p90`; for each other number `x` its mean and `x_error`; and
        `warm_up`, if the learners differ in that. A run that failed makes a statistic NaN.

        `against` adds the mean `x_difference`, its 95% interval from `x_low` to `x_high`, and
        `x_wins`, the share of seeds in which this cell's value is lower, even for welfare.

        A monitor adds the shares of runs whose bounds always held (`coverage`) and whose data
        `contradicted` constant means. A threshold adds the shares that ever concluded wrongly
        (`error_rate`) and that first concluded rightly (`power`), and `median_stop`.
    """
    is_alone = isinstance(results, xr.DataArray)
    if isinstance(results, xr.DataArray):
        results = results.to_dataset(name=results.name or "value")
    results = with_each_seed_once(results)
    made = _every_run(results) if is_alone else runs_made(results)
    final = at_last_round(results).drop_vars("all_nan", errors="ignore")
    per_run = {str(name): each for name, each in final.items() if "seed" in each.dims}
    if not per_run:
        raise ValueError("results must have the dimension seed: select with a list, as seed=[0]")
    main = per_run.get("regret", min(per_run.values(), key=lambda each: each.ndim))
    dims = cell_dims(main)

    columns = {"seeds": made.sum("seed")} | ({"round": final["round"]} if "round" in final else {})
    if "warm_up" in final and "warm_up" not in per_run and len(np.unique(final["warm_up"])) > 1:
        columns["warm_up"] = final["warm_up"]
    of_evidence = _evidence(final, made)
    if "optimal_slope" in final:
        of_evidence["optimal_slope"] = over_seeds(final["optimal_slope"], made)[0]
    shown_otherwise = {*of_evidence, "covered", "above_at", "below_at", "deployed_welfare"}
    for name in sorted(per_run, key=lambda name: name != "regret"):
        values = per_run[name].drop_vars("round", errors="ignore").astype(float)
        if set(values.dims) - set(main.dims) or (of_evidence and name in shown_otherwise):
            continue
        mean, error = over_seeds(values, made)
        added = {f"{name}_error": error}
        if name == "regret":
            runs = values.where(made).where(mean.notnull(), 0)
            median, tail = runs.quantile([0.5, 0.9], "seed").where(mean.notnull())
            added = {"standard_error": error, "regret_median": median, "regret_p90": tail}
        if against:
            added |= {f"{name}_{x}": y for x, y in _compared(values, made, against).items()}
        if taken := sorted(set(added) & set(per_run)):
            raise ValueError(f"{taken[0]} is a statistic of {name}: rename or drop that result")
        columns |= {name: mean} | added

    columns |= of_evidence
    cells = xr.Dataset({n: x.reset_coords(drop=True) for n, x in columns.items() if n not in dims})
    cells = cells.assign_coords({dim: main[dim].variable for dim in dims})
    index = dims or ["the only cell"]
    cells = cells.expand_dims([dim for dim in index if dim not in cells.dims])
    table = cells.to_dataframe(dim_order=index).reset_index()
    table = table.loc[table["seeds"] > 0, [*dims, *cells]].reset_index(drop=True)
    return table.astype({"round": "int64"}) if "round" in table else table


def _compared(
    values: xr.DataArray, made: xr.DataArray, against: Mapping[str, Any]
) -> dict[str, xr.DataArray]:
    """Statistics of the paired differences, over the seeds that both cells have.

    Student's interval misses too often on the long side of a skewed difference. So each end is
    the farther of Student's and that of Hall's correction for skewness (JRSS B 54, 1992).
    """
    if not isinstance(against, Mapping):
        raise ValueError(f"`against` needs an axis and its label, as in {{'learner': {against!r}}}")
    for dim, label in against.items():
        labels = values.indexes[dim].tolist() if dim in values.indexes and dim != "seed" else []
        if label not in labels:
            raise ValueError(
                f"`against` names no cell: the axis {dim!r} has {labels}, not {label!r}"
            )
    made = made.broadcast_like(values)
    paired = made & made.sel(against, drop=True)
    differences = values - values.sel(against, drop=True)
    mean, error = over_seeds(differences, paired)
    count = paired.sum("seed")
    skew = over_seeds(((differences - mean) / error.where(error > 0)) ** 3, paired)[0].fillna(0)
    skew /= ((count - 1) * (count - 2)).where(count > 2, np.inf)  # of the mean
    t = special.stdtrit(count - 1, 0.975)

    def corrected(skew: xr.DataArray) -> xr.DataArray:
        root = np.cbrt(1 + skew * (t - skew / 6))
        return np.maximum(t, 3 * (t - skew / 6) / (root**2 + root + 1))

    return {
        "difference": mean,
        "low": mean - corrected(skew) * error,
        "high": mean + corrected(-skew) * error,
        "wins": over_seeds(differences < 0, paired)[0].where(mean.notnull()),
    }


def _evidence(runs: xr.Dataset, made: xr.DataArray) -> dict[str, xr.DataArray]:
    """The columns that a monitor adds."""
    if not {"covered", "truth", "lower", "upper", "contradicted"} <= set(runs):
        return {}
    each_run = {name: runs[name] for name in ("lower", "upper", "truth")}
    each_run |= {"coverage": runs["covered"], "contradicted": runs["contradicted"]}
    stop = {}
    if "threshold" in runs:
        above, below = (runs[x].where(runs[x] >= 0, np.inf) for x in ("above_at", "below_at"))
        excess = runs["truth"] - runs["threshold"]
        wrong = ((above < np.inf) & (excess <= 0)) | ((below < np.inf) & (excess >= 0))
        right = ((above < below) & (excess > 0)) | ((below < above) & (excess < 0))
        each_run |= {"threshold": runs["threshold"], "error_rate": wrong, "power": right}
        stop["median_stop"] = above.where(above < below, below).where(made).median("seed")
    return {name: over_seeds(values, made)[0] for name, values in each_run.items()} | stop


def cell_dims(values: xr.DataArray) -> list[str]:
    """The dimensions that tell cells apart, with those that a selection has left one label of."""
    selected = [name for name, labels in values.coords.items() if labels.ndim == 0]
    dims = [str(dim) for dim in (*values.dims, *selected) if dim not in ("seed", "round")]
    if set(CELL_DIMS) <= set(dims):
        return [*(dim for dim in dims if dim not in CELL_DIMS), *CELL_DIMS]
    return dims


def with_each_seed_once(results: xr.Dataset) -> xr.Dataset:
    """Studies that were joined along `seed` may have some of the same runs."""
    if "seed" not in results.indexes or results.indexes["seed"].is_unique:
        return results
    once = results.drop_duplicates("seed")
    for name in (name for name in results if "seed" in results[name].dims):
        copies = results[name].astype(float).groupby("seed")
        least, most = (each.sel(seed=once["seed"]) for each in (copies.min(), copies.max()))
        if (most - least > 1e-4 * abs(most)).any():
            raise ValueError(
                f"the results have a seed twice, with different values of {name}. Join unlike "
                'studies along a new dimension, or keep one with drop_duplicates("seed").'
            )
        once[name] = least
    return once


def runs_made(results: xr.Dataset) -> xr.DataArray:
    """Which runs exist. Joining unlike studies leaves holes, which are not runs that failed."""
    per_run = [each for each in results.values() if "seed" in each.dims and each.name != "all_nan"]
    if "counts" in results and {"individual", "seed"} <= set(results["counts"].dims):
        return results["counts"].notnull().any("individual")
    if not per_run or "round" in results.coords:  # without a run's counts, a NaN may be either
        return _every_run(results)
    own = {str(dim) for dim in results.dims if str(dim).rpartition("_")[0] in results}
    made = [each.notnull().any(own & set(each.dims)) for each in per_run]
    if "all_nan" in results:
        made.append(results["all_nan"] == 1)
    return functools.reduce(operator.or_, made)


def _every_run(results: xr.Dataset | xr.DataArray) -> xr.DataArray:
    return xr.DataArray(np.ones(results.sizes.get("seed", 1), bool), dims="seed")


def at_last_round(results: xr.Dataset) -> xr.Dataset:
    """Each cell at the last round that it recorded."""
    if "round" not in results.dims:
        return results
    by_round = next(each for each in results.values() if "round" in each.dims)
    is_recorded = results.get("regret", by_round).notnull().any("seed")
    last = (
        results.sizes["round"] - 1 - is_recorded.isel(round=slice(None, None, -1)).argmax("round")
    )
    return results.isel(round=last)


def over_seeds(
    values: xr.DataArray, made: xr.DataArray | None = None
) -> tuple[xr.DataArray, xr.DataArray]:
    """The mean over the runs that exist, and its standard error. A failed run makes both NaN."""
    made = _every_run(values) if made is None else made
    values, count = values.astype(float), made.sum("seed")
    mean = values.where(made, 0).sum("seed", skipna=False) / count.where(count > 0)
    squares = ((values - mean) ** 2).where(made, 0).sum("seed", skipna=False)
    return mean, (squares / (count * (count - 1)).where(count > 1)) ** 0.5
