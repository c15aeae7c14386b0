"""Statistics over the seeds of a study."""

import functools
import operator

import numpy as np
import pandas as pd
import xarray as xr

CELL_DIMS = ("learner", "weights", "delta", "q", "k")
_EVIDENCE = ("covered", "above_at", "below_at", "deployed_welfare")


def standard_error(values: xr.DataArray) -> xr.DataArray:
    """The standard error of the mean over seeds; NaN with a single seed."""
    seeds = values.sizes["seed"]
    if seeds < 2:
        return values.mean("seed") * np.nan
    return values.std("seed", ddof=1, skipna=False) / np.sqrt(seeds)


def summarise(results: xr.Dataset | xr.DataArray) -> pd.DataFrame:
    """One row for each cell of a study, with statistics over its seeds.

    Args:
        results: What `sweep` or `grid` returned, a selection from it that keeps the seeds, or
            several of them joined with `xr.concat`. Cells that joining left empty get no row, and a
            seed that was joined twice counts once. One variable alone will do too, but a NaN in
            it then counts as a run that failed.

    Returns:
        The cell's labels, `seeds`, `round` (its last recorded), and the mean `regret` by then
        with its `standard_error`. A monitored sweep adds the mean final `lower` and `upper`
        bounds, `truth`, and the shares of runs whose bounds held at every look (`coverage`)
        and whose data `contradicted` constant means. A threshold adds the shares that ever reached
        the wrong conclusion (`error_rate`) and that reached the right one first (`power`), and
        `median_stop`, the median round of the first conclusion (inf if half never concluded).
        Slopes add `optimal_slope`, and the means of `regret_slope` and `regret_difference` with
        `regret_slope_error` and `regret_difference_error`. Likewise, each number `x` that the
        function of a `grid` returns adds its mean `x` and its standard error `x_error`.
    """
    is_alone = isinstance(results, xr.DataArray)
    if isinstance(results, xr.DataArray):
        results = results.to_dataset(name=results.name or "value")
    results = with_each_seed_once(results)
    final, made = at_last_round(results), (_every_run if is_alone else runs_made)(results)
    per_run = {str(name): each for name, each in final.items() if "seed" in each.dims}
    per_run.pop("all_nan", None)
    if not per_run:
        raise ValueError("results must have the dimension seed: select with a list, as seed=[0]")
    main = per_run.get("regret", min(per_run.values(), key=lambda each: each.ndim))

    def mean(values: xr.DataArray) -> xr.DataArray:
        return over_seeds(values, made)[0]

    columns = {}
    if "regret" in final:
        columns["regret"], columns["standard_error"] = over_seeds(main, made)
    if {"covered", "truth", "lower", "upper", "contradicted"} <= set(final):
        columns |= {name: mean(final[name]) for name in ("lower", "upper", "truth")}
        columns |= {"coverage": mean(final["covered"]), "contradicted": mean(final["contradicted"])}
        if "threshold" in final:
            columns |= {name: mean(each) for name, each in _conclusions(final).items()}
            above, below = _stop(final["above_at"]), _stop(final["below_at"])
            columns["median_stop"] = above.where(above < below, below).where(made).median("seed")
        per_run = {name: each for name, each in per_run.items() if name not in _EVIDENCE}
    if "optimal_slope" in final:
        columns["optimal_slope"] = mean(final["optimal_slope"])
    for name, values in per_run.items():
        if f"{name}_error" in per_run:
            raise ValueError(f"{name}_error is the standard error of {name}: rename that result")
        if name not in columns and set(values.dims) <= set(main.dims):
            columns[name], columns[f"{name}_error"] = over_seeds(values, made)

    dims = cell_dims(main)
    columns = {name: each for name, each in columns.items() if name not in dims}
    counted = {"seeds": made.sum("seed")} | ({"round": final["round"]} if "round" in final else {})
    statistics = (counted | columns).items()
    cells = xr.Dataset(
        {name: each.drop_vars("round", errors="ignore") for name, each in statistics}
    )
    index = dims or ["the only cell"]
    cells = cells.expand_dims([dim for dim in index if dim not in cells.dims])
    table = cells.to_dataframe(dim_order=index).reset_index()
    table = table.loc[table["seeds"] > 0, [*dims, *counted, *columns]].reset_index(drop=True)
    return table.astype({"round": "int64"}) if "round" in table else table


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


def _every_run(results: xr.Dataset) -> xr.DataArray:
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


def over_seeds(values: xr.DataArray, made: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray]:
    """The mean over the runs that exist, and its standard error. A failed run makes both NaN."""
    values, count = values.astype(float), made.sum("seed")
    mean = values.where(made, 0).sum("seed", skipna=False) / count.where(count > 0)
    squares = ((values - mean) ** 2).where(made, 0).sum("seed", skipna=False)
    return mean, (squares / (count * (count - 1)).where(count > 1)) ** 0.5


def _stop(round_or_never: xr.DataArray) -> xr.DataArray:
    return round_or_never.where(round_or_never >= 0, np.inf)


def _conclusions(runs: xr.Dataset) -> dict[str, xr.DataArray]:
    above, below = _stop(runs["above_at"]), _stop(runs["below_at"])
    excess = runs["truth"] - runs["threshold"]
    wrong = ((above < np.inf) & (excess <= 0)) | ((below < np.inf) & (excess >= 0))
    right = ((above < below) & (excess > 0)) | ((below < above) & (excess < 0))
    return {"threshold": runs["threshold"], "error_rate": wrong, "power": right}
