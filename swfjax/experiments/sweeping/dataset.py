"""A sweep's Dataset."""

import json
import platform
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from swfjax.experiments.storage.folder import FORMAT_VERSION
from swfjax.experiments.summary import CELL_DIMS
from swfjax.experiments.sweeping.averages import mean_utilities
from swfjax.experiments.sweeping.design import Design

# Each variable's own last dimension, if any, and its meaning.
_VARIABLES = {
    "regret": ("round", "cumulative regret"),
    "counts": ("individual", "times served"),
    "optimal_welfare": (None, "welfare of the best policy"),
    "lower": ("round", "lower bound on welfare"),
    "upper": ("round", "upper bound on welfare"),
    "truth": (None, "the welfare that is bounded"),
    "covered": (None, "whether the bounds held whenever the monitor looked"),
    "contradicted": (None, "whether an interval became empty"),
    "threshold": (None, "the welfare tested against"),
    "above_at": (None, "first round with the lower bound above the threshold, or -1"),
    "below_at": (None, "first round with the upper bound below the threshold, or -1"),
    "deployed": ("individual", "the policy to deploy"),
    "deployed_welfare": (None, "true welfare of the policy to deploy"),
}


def as_dataset(
    design: Design,
    arrays: Mapping[str, np.ndarray],
    recorded: Mapping[str, Any],
    computation: Mapping[str, Any],
) -> xr.Dataset:
    """Label arrays whose first two axes are the learner and the flattened grid."""
    variables: dict[str, Any] = {}
    for name, (last, meaning) in _VARIABLES.items():
        if name in arrays:
            values = arrays[name].reshape(-1, *design.shape, *arrays[name].shape[2:])
            dims = (*CELL_DIMS, "seed", last) if last else (*CELL_DIMS, "seed")
            variables[name] = xr.Variable(dims, values, {"long_name": meaning})
    for name in {"optimal_welfare", "truth", "threshold"} & variables.keys():
        variables[name] = variables[name].isel(learner=0, delta=0, seed=0)
    setting = design.setting
    variables["means"] = ("individual", mean_utilities(setting.population, setting.horizon))
    if setting.family is not None:
        variables["weight"] = (("weights", "individual"), np.array(list(design.weights.values())))

    labels = {
        "learner": list(design.learners),
        "weights": list(design.weights),
        "delta": design.delta,
        "q": design.q,
        "k": list(design.k),
        "seed": design.seeds,
        "round": setting.rounds,
        "individual": design.individuals,
    }
    welfare = recorded["welfare"]  # a name, or an object's fields under the name of its class
    attributes = {
        "format_version": FORMAT_VERSION,
        "welfare": welfare if isinstance(welfare, str) else next(iter(welfare)),
        "configuration": json.dumps(recorded),
        "precision": recorded["precision"],
        **computation,
        "block_sizes": json.dumps(computation["block_sizes"]),
        "numpy_version": np.__version__,
        "xarray_version": xr.__version__,
        "python_version": platform.python_version(),
    }
    coordinates = {dim: _as_stored(values) for dim, values in labels.items()}
    return xr.Dataset(variables, coordinates, attributes)


def _as_stored(labels: Any) -> np.ndarray:
    """Labels in the types that NetCDF3 gives back, so that loaded results equal fresh ones."""
    array = np.asarray(labels)
    return array.astype({"i": np.int32, "U": object}.get(array.dtype.kind, array.dtype))
