"""Runs that gave NaN: how many, and what went wrong in the first."""

import warnings

import jax
import numpy as np
import xarray as xr

from swfjax.experiments.summary import CELL_DIMS
from swfjax.experiments.sweeping.cells import Cells, simulate_cell
from swfjax.experiments.sweeping.design import Design


def warn_of_nan(grid: Design, results: xr.Dataset) -> None:
    """Warn the caller of `sweep`, if any run's regret or lower bound ended as NaN."""
    watched = results[[name for name in ("regret", "lower") if name in results]].isel(round=-1)
    failed = watched.to_dataarray().isnull().any("variable").transpose(*CELL_DIMS, "seed")
    if not failed.any():
        return
    first = int(failed.values.argmax())
    cell = failed[np.unravel_index(first, failed.shape)]
    labels = ", ".join(f"{dim} {cell[dim].item()}" for dim in failed.dims if cell[dim].notnull())
    cause = _cause_of_nan(grid, cell["learner"].item(), first % grid.runs)
    warnings.warn(
        f"{int(failed.sum()):,} of {failed.size:,} runs gave NaN. In the first ({labels}), {cause}",
        RuntimeWarning,
        stacklevel=3,
    )


def _cause_of_nan(grid: Design, learner: str, run: int) -> str:
    """What `simulate` says of one run alone, where its values are concrete and can be named."""
    cell = Cells(*(values[0] for values in grid.cells(np.array([run]))))
    try:
        simulate_cell(jax.device_put(grid.setting_of(learner).for_jit()), cell)
    except ValueError as error:
        return str(error)
    return "the failure does not recur when it is run alone"
