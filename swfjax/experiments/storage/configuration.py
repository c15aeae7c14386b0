"""The record of what defines an experiment, and whether two records mean the same one."""

import hashlib
import json
import math
import re
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from swfjax.experiments.sweeping.design import Design

_LONGEST_LISTED = 1000
_LONGEST_SHOWN = 60


def configuration(design: Design) -> dict[str, Any]:
    """Everything that defines the experiment, as JSON values.

    Stored sweeps are compared with this, so an option that is added must be absent at its default.
    """
    setting = design.setting
    swf = setting.welfare_function(next(iter(design.weights.values())), design.q[0])
    record = {
        "welfare": swf if setting.family is None else setting.family,
        "horizon": setting.horizon,
        "rounds": np.array(setting.rounds),
        "oracle": setting.oracle,
        "support": setting.support,
        "population": setting.population,
        "baseline": setting.baseline,
        "learner": design.learners,
        "monitor": setting.monitor,
        "policy": setting.policy,
        "threshold": setting.threshold,
        "threshold_share": setting.threshold_share,
        "weights": list(design.weights),
        "weight_vectors": np.array(list(design.weights.values())),
        "delta": design.delta,
        "q": design.q,
        "k": design.k if isinstance(next(iter(design.k)), str) else list(design.k),
        "seeds": np.asarray(design.seeds),
        "individuals": np.array(design.individuals),
        "precision": jax.numpy.result_type(float).name,
    }
    if not isinstance(setting.family, str):
        # Code cannot be recorded, and every lambda has the same name. A value tells them apart.
        record["welfare_of_means"] = f"{swf(jax.numpy.asarray(setting.population.means)):.5g}"
    if setting.serving != "lottery":
        record["serving"] = setting.serving
    if setting.limits is not None:
        record["limits"] = setting.limits._asdict()
    return describe(record)


def describe(value: Any) -> Any:
    """A JSON value that changes whenever `value` does. Long arrays stand as their digests."""
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, float):
        return value if math.isfinite(value) else str(value)
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        array = np.asarray(value)
        if array.size <= _LONGEST_LISTED:
            return describe(array.tolist())
        return {"shape": list(array.shape), "sha256": hashlib.sha256(array.tobytes()).hexdigest()}
    if type(value) in (list, tuple):
        return [describe(each) for each in value]
    if type(value) is dict:
        return {str(name): describe(each) for name, each in value.items()}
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
            names = list(stored)  # the order of learners is the order of their blocks
            return names == list(wanted) and all(_same(n, stored[n], wanted[n]) for n in names)
    return stored == wanted
