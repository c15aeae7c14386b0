"""The record of what defines an experiment, and whether a study is the one that was recorded."""

import hashlib
import json
import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import swfjax as sj
from swfjax.experiments.sweeping.study import Labels, Study, covers, places_of

FORMAT_VERSION = 1
_LONGEST_LISTED = 1000
_LONGEST_SHOWN = 60

# What identifies each built-in part: the entries of its record, in order, and the attribute that
# fills each. The entries are the stored format and never change, so a part may rename its fields
# or add derived ones. Any other part is recorded by all of its fields.
IDENTITIES: dict[type, dict[str, str]] = {
    sj.WPM: {"weights": "weights", "q": "q"},
    sj.Kolm: {"weights": "weights", "q": "q"},
    sj.Gini: {"weights": "weights"},
    sj.populations.Bernoulli: {"means": "means"},
    sj.populations.Gaussian: {"means": "means", "scales": "scales"},
    sj.populations.Beta: {"a": "a", "b": "b", "low": "low", "high": "high", "_table": "_table"},
    sj.populations.Empirical: {
        "means": "means",
        "variances": "variances",
        "_values": "_values",
        "_starts": "_starts",
        "_sizes": "_sizes",
    },
    sj.populations.Changing: {"table": "table", "scales": "scales", "period": "period"},
    sj.populations.Replay: {
        "_values": "_values",
        "_sizes": "_sizes",
        "_starts": "_starts",
        "_means": "_means",
        "_variances": "_variances",
    },
    sj.populations.Tiring: {name: name for name in ("rested", "depth", "pace", "fatigue")},
    sj.confidence.Stitched: {"delta": "delta", "support": "support"},
    sj.confidence.EmpiricalBernstein: {"delta": "delta", "support": "support"},
    sj.confidence.Betting: {"delta": "delta", "support": "support", "_candidates": "_candidates"},
    sj.confidence.Joint: {"delta": "delta", "support": "support"},
    sj.learners.UCB: {"cs": "cs"},
    sj.learners.Fixed: {"probabilities": "probabilities"},
    sj.learners.EmpiricalBayes: {},
    sj.learners.Greedy: {},
    sj.learners.Thompson: {},
    sj.learners.Tracking: {},
}


class Record(NamedTuple):
    """What a folder says of the runs in it, finished or begun."""

    configuration: dict[str, Any]
    labels: Labels
    computation: dict[str, Any]
    code: dict[str, Any]

    def shared_with(self, study: Study) -> Labels:
        """The labels that a study has too, in their stored order."""
        stored = self.labels
        return {n: stored[n][places_of(stored[n], each) >= 0] for n, each in study.labels.items()}


def require_same(record: Record, study: Study, folder: Path) -> None:
    """Refuse a study unless the runs that it shares with a record are the same runs."""
    stored, common = dict(record.configuration), {}
    if list(record.labels) == list(study.axes):
        common = record.shared_with(study)
    if not common or not all(map(len, common.values())):
        _refuse(record, study, folder, "")

    wanted = study.only(common).configuration()
    for axis, labels in common.items():
        places = places_of(labels, record.labels[axis])
        if len(places) == len(record.labels[axis]):
            continue
        for entry in study.entries_of(axis):
            items = stored.get(entry)
            if isinstance(items, np.ndarray):
                stored[entry] = items[places]
            elif _is_digest(items):  # of labels, which have been matched already
                stored[entry] = items if entry == "weight_vectors" else wanted[entry]
            elif isinstance(items, list):
                stored[entry] = [items[place] for place in places]
            elif isinstance(items, dict):
                stored[entry] = {str(label): items.get(str(label)) for label in labels}
        if axis in ("weights", "q") and places[0] and "welfare_of_means" in stored:
            stored["welfare_of_means"] = wanted.get("welfare_of_means")  # it is of the first cell
    # Where no range was recorded no part used one, so it is no matter that one is now known.
    unused = {} if stored.get("support") else {"support": None}
    if changes := differences(describe(stored), wanted | unused):
        raise ValueError(
            f"{folder} holds a different experiment ({changes}): choose another folder"
        )


def require_more_or_fewer(record: Record, study: Study, folder: Path) -> None:
    """Refuse a study that both adds to a record and leaves some out. Its table would have holes."""
    if not covers(record.labels, study.labels) and not covers(study.labels, record.labels):
        _refuse(record, study, folder, "to add to it, list all that it has too; or ")


def _refuse(record: Record, study: Study, folder: Path, advice: str) -> None:
    changes = differences(describe(record.configuration), study.configuration())
    raise ValueError(
        f"{folder} holds a different experiment ({changes}): {advice}choose another folder"
    )


def listed_labels(stored: Mapping[str, Any], study: Study) -> dict[str, list[Any]]:
    """The labels of a sweep begun by a version up to 0.3, which stand in its configuration."""
    labels = {}
    for axis in ("learner", "weights", "delta", "q", "k", "seed"):
        items = stored["seeds" if axis == "seed" else axis]
        if _is_digest(items):  # too many to list: they can only be recognised
            guesses = np.arange(items["shape"][0]), np.asarray(study.labels.get(axis))
            items = next((each.tolist() for each in guesses if describe(each) == items), [])
        labels[axis] = [float(each) for each in items] if axis == "q" else list(items)
    return labels


def _is_digest(value: Any) -> bool:
    return isinstance(value, dict) and list(value) == ["shape", "sha256"]


def describe(value: Any) -> Any:
    """A JSON value that changes whenever `value` does. Long arrays stand as their digests."""
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, float):
        return value if math.isfinite(value) else str(value)
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        array = np.asarray(value)
        if array.size <= _LONGEST_LISTED:
            return describe(array.tolist())
        return {"shape": list(array.shape), "sha256": hashlib.sha256(array.tobytes()).hexdigest()}
    if type(value) in (list, tuple):
        return [describe(each) for each in value]
    if type(value) is dict:
        return {str(name): describe(each) for name, each in value.items()}
    if type(value) in IDENTITIES:
        entries = IDENTITIES[type(value)].items()
        fields = {entry: describe(getattr(value, attribute)) for entry, attribute in entries}
        return {type(value).__name__: fields}
    structure: Any
    children, structure = jax.tree.flatten_with_path(value, lambda node: node is not value)
    if children and children[0][1] is value:
        return getattr(value, "__qualname__", type(value).__qualname__)
    described = {jax.tree_util.keystr(path).lstrip("."): describe(each) for path, each in children}
    kind, static = structure.node_data() or (type(value), None)
    if static:
        described["static"] = re.sub(r" at 0x\w+", "", repr(static))
    return {kind.__qualname__: described}


def differences(stored: Mapping[str, Any], wanted: Mapping[str, Any]) -> str:
    """What differs between two records, in words. Empty if another version could be all of it."""
    changes = []
    for name in {**wanted, **stored}:
        if not _same(name, stored.get(name), wanted.get(name)):
            there, here = json.dumps(stored.get(name)), json.dumps(wanted.get(name))
            short = max(len(there), len(here)) <= _LONGEST_SHOWN
            changes.append(f"{name}: {there} there, {here} here" if short else f"{name}: changed")
    return "; ".join(changes)


def _same(name: Any, stored: Any, wanted: Any) -> bool:
    """Equality, except for the last bits of whatever is worked out from the arguments."""
    match name, stored, wanted:
        case "Beta", {"_table": there}, {"_table": here}:
            # The table follows from a and b. Whether there is one decides the draws.
            others = (stored | {"_table": there is None}, wanted | {"_table": here is None})
            return _same(None, *others)
        case "_candidates", {"shape": there}, {"shape": here}:
            return there == here  # Betting's even grid, whose digest depends on how JAX divides
        case "welfare_of_means", str(), str():
            return stored == wanted or math.isclose(float(stored), float(wanted), rel_tol=1.1e-4)
        case _, float(), float():
            single = all(abs(x) < 1e38 and float(np.float32(x)) == x for x in (stored, wanted))
            return math.isclose(stored, wanted, rel_tol=5e-7 if single else 1e-14)
        case _, list(), list():
            pairs = zip(stored, wanted, strict=False)
            return len(stored) == len(wanted) and all(_same(None, *pair) for pair in pairs)
        case _, dict(), dict():
            names = list(stored)
            return names == list(wanted) and all(_same(n, stored[n], wanted[n]) for n in names)
    return stored == wanted
