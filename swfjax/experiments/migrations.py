"""What folders of earlier formats lack, or hold in another way. Reading changes nothing in them.

Before format 3 a simulation's welfare was not stored. Format 1, of versions 0.1 to 0.4, has no
digests, and its blocks lie beside one claim, which says how all were computed. Up to 0.3 a block
had only its number in a plan.
"""

import hashlib
import json
import math
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from swfjax.experiments.axes import spelt
from swfjax.experiments.study import Arrays, Study, Variant

_CLAIM = "experiment.json"
_LABELS = "the labels"
_SWEEP_AXES = ("learner", "weights", "delta", "q", "k", "seed")


def always_stored(variant: Variant) -> set[str]:
    """The results that a run of any format has. The others are NaN in runs from before them."""
    is_simulation = variant.rounds is not None
    return {name for name in variant.outputs if not (is_simulation and name.startswith("welfare"))}


def relabelled(results: xr.Dataset, study: Study) -> xr.Dataset:
    """With the labels that the same axes are given now."""
    for name in set(study.axes) & set(results.dims):
        then = results[name].values.tolist()
        if repr(now := _as_now(then, study, name)) != repr(then):
            results = results.assign_coords({name: now})
    return results


def _as_now(labels: list[Any], study: Study, axis: str) -> list[Any]:
    """Booleans were stored as text or as numbers, and a float32 with all of its digits."""
    asked = study.axes.get(axis)
    if asked is not None and asked.labels.dtype == bool:
        return [each in ("True", 1) if each in ("True", "False", 0, 1) else each for each in labels]
    if asked is not None and asked.labels.dtype.kind == "f":
        typed = {spelt(float(np.float32(each))): each for each in asked.labels}
        exact = set(map(spelt, asked.labels))
        return [each if spelt(each) in exact else typed.get(spelt(each), each) for each in labels]
    return labels


def header_of_old_block(path: Path, arrays: Arrays, study: Study) -> dict[str, Any]:
    """The header that it would have now, taken out of `arrays`. It is empty if there is damage."""
    try:
        claim = json.loads((path.parent / _CLAIM).read_bytes())
        configuration, origin = claim["configuration"], claim["computation"]
        origin |= {"format_version": 1, "precision": configuration["precision"]}
    except (OSError, ValueError, TypeError, LookupError):
        raise ValueError(
            f"{path.parent / _CLAIM} is missing or damaged: remove {path.parent} to start again"
        ) from None
    if path.stem.isdigit():
        labels = _planned_labels(int(path.stem), configuration, origin["block_sizes"], study)
    else:
        labels = json.loads(arrays.pop(_LABELS).item()) if _LABELS in arrays else None
    rounds = arrays.pop("round")[0] if "round" in arrays else configuration.get("rounds")
    if labels is None or set(arrays) < always_stored(study.variants[0]):  # damage can hide arrays
        return {}
    if isinstance(rounds, dict):  # too many to list
        rounds = study.variants[0].rounds
    labels = {name: _as_now(each, study, name) for name, each in labels.items()}
    return {"labels": labels, "origin": origin, "rounds": rounds}


def _planned_labels(
    number: int, configuration: dict[str, Any], sizes: dict[str, int], study: Study
) -> dict[str, list[Any]] | None:
    """The labels of the runs in a numbered block. Learners took turns, each with its own size."""
    axes = {name: _listed(configuration, name, study) for name in _SWEEP_AXES}
    shape = tuple(map(len, axes.values()))
    each, by_place = math.prod(shape[1:]), [sizes[name] for name in axes["learner"]]
    plan = sorted((at, i) for i, size in enumerate(by_place) for at in range(0, each, size))
    if number >= len(plan):
        return None
    start, learner = plan[number]
    runs = learner * each + np.arange(start, min(start + by_place[learner], each))
    places = zip(axes.items(), np.unravel_index(runs, shape), strict=True)
    return {name: [labels[place] for place in at] for (name, labels), at in places}


def _listed(configuration: dict[str, Any], axis: str, study: Study) -> list[Any]:
    items = configuration["seeds" if axis == "seed" else axis]
    if isinstance(items, dict) and list(items) == ["shape", "sha256"]:  # too many to list
        for guess in (np.arange(items["shape"][0]), np.asarray(study.axes[axis].labels)):
            if hashlib.sha256(guess.tobytes()).hexdigest() == items["sha256"]:
                return guess.tolist()
        raise ValueError(f"this sweep was begun with other values of {axis}: resume it with those")
    return [float(each) for each in items] if axis == "q" else list(items)
