"""Reads folders of format 1, which versions 0.1 to 0.4 wrote. It changes nothing in them.

They have no digests, so their runs are replayed before they are trusted. Their blocks lie beside
one claim, which says how all were computed. Up to 0.3 a block had only its number in a plan.
"""

import hashlib
import json
import math
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from swfjax.experiments.axes import spelt
from swfjax.experiments.study import Arrays, Study

_CLAIM = "experiment.json"
_LABELS = "the labels"
_SWEEP_AXES = ("learner", "weights", "delta", "q", "k", "seed")


def relabelled(results: xr.Dataset, study: Study) -> xr.Dataset:
    """With the labels that the same axes are given now."""
    shared = [name for name in study.axes if name in results.dims]
    labels = {name: results[name].values.tolist() for name in shared}
    now = {name: _as_now(labels[name], study, name) for name in shared}
    differ = (
        name for name in shared if list(map(repr, now[name])) != list(map(repr, labels[name]))
    )
    return results.assign_coords({name: now[name] for name in differ})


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


def old_block(path: Path, arrays: Arrays, study: Study) -> tuple[dict[str, Any] | None, Arrays]:
    """The header that a block would have now, or None if it is damaged; and its results."""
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
    # Damage to an archive can hide some of its arrays.
    is_partial = set(arrays) < set(study.programs[study.variants[0]].outputs) - {"round"}
    if labels is None or is_partial:
        return None, {}
    rounds = arrays.pop("round")[0] if "round" in arrays else configuration.get("rounds")
    if isinstance(rounds, dict):  # too many to list
        rounds = study.rounds[study.variants[0]]
    labels = {name: _as_now(each, study, name) for name, each in labels.items()}
    header = {"labels": labels, "origin": origin, "rounds": rounds}
    return header, {name: values[: len(labels["seed"])] for name, values in arrays.items()}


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
