"""Statistics over the seeds of a sweep."""

import numpy as np
import pandas as pd
import xarray as xr

CELL_DIMS = ("learner", "weights", "delta", "q", "k")


def standard_error(values: xr.DataArray) -> xr.DataArray:
    """The standard error of the mean over seeds; NaN with a single seed."""
    seeds = values.sizes["seed"]
    if seeds < 2:
        return values.mean("seed") * np.nan
    return values.std("seed", ddof=1, skipna=False) / np.sqrt(seeds)


def summarise(results: xr.Dataset) -> pd.DataFrame:
    """One row for each cell of a sweep, with statistics over its seeds.

    Args:
        results: What `sweep` returned, or a selection from it that keeps the seeds.

    Returns:
        The cell's labels, `seeds`, `round` (the last recorded), and the mean `regret` by then
        with its `standard_error`. A monitored sweep adds the mean final `lower` and `upper`
        bounds, `truth`, and the shares of runs whose bounds held at every look (`coverage`)
        and whose data `contradicted` constant means. A threshold adds the shares that ever reached
        the wrong conclusion (`error_rate`) and that reached the right one first (`power`), and
        `median_stop`, the median round of the first conclusion (inf if half never concluded).
    """
    final = results.isel(round=-1) if "round" in results.dims else results
    regret = final["regret"].astype(float)
    columns = {"regret": _mean(regret), "standard_error": standard_error(regret)}
    if "covered" in final:
        columns |= {name: _mean(final[name]) for name in ("lower", "upper", "truth")}
        columns["coverage"] = _mean(final["covered"])
        columns["contradicted"] = _mean(final["contradicted"])
    if "threshold" in final:
        columns |= _test_statistics(final)
    cells = xr.Dataset(columns).assign(seeds=results.sizes["seed"])
    cells = cells.expand_dims([dim for dim in CELL_DIMS if dim not in cells.dims])
    table = cells.to_dataframe(dim_order=CELL_DIMS).reset_index()
    return table[[*CELL_DIMS, "seeds", "round", *columns]]


def _mean(values: xr.DataArray) -> xr.DataArray:
    values = values.astype(float)
    return values.mean("seed", skipna=False) if "seed" in values.dims else values


def _test_statistics(runs: xr.Dataset) -> dict[str, xr.DataArray]:
    above, below = (runs[at].where(runs[at] >= 0, np.inf) for at in ("above_at", "below_at"))
    excess = runs["truth"] - runs["threshold"]
    ever_above, ever_below = above < np.inf, below < np.inf
    first_above, first_below = above < below, below < above
    wrong = (ever_above & (excess <= 0)) | (ever_below & (excess >= 0))
    right = (first_above & (excess > 0)) | (first_below & (excess < 0))
    return {
        "threshold": _mean(runs["threshold"]),
        "error_rate": _mean(wrong),
        "power": _mean(right),
        "median_stop": above.where(first_above, below).median("seed"),
    }
