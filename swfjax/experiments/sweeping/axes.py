"""The axes of a sweep's grid, each from what the user gave to checked labels and values."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from swfjax._base import checks as check
from swfjax._base.types import Numbers
from swfjax._common import catalogue
from swfjax._common.weights import by_name, default_scheme, resolve
from swfjax.experiments.sweeping.cells import FamilyChoice, as_part
from swfjax.learners import Learner

_LARGEST_INT = 2**31 - 1
_OWN_LABEL = "custom"


def learner_axis(learner: Any) -> dict[str, Learner | str]:
    """Each learner, or its name, by label."""
    learners = _labelled("learner", learner)
    for each in learners.values():
        if not isinstance(each, str) and not hasattr(each, "update"):
            raise ValueError(
                "learner must be a name, a learner, a list of names, or a dict from labels to "
                f"either, got {each!r}"
            )
    return {label: jax.device_get(as_part(each)) for label, each in learners.items()}


def weights_axis(
    weights: Any, names: Sequence[Any], family: FamilyChoice | None
) -> dict[str, np.ndarray]:
    """Each vector of weights, by label. A welfare function that is already made needs none."""
    if family is None:
        return {"own": np.zeros(0)}
    family = family if isinstance(family, str) else "wpm"
    if by_name(weights):  # one weight for each individual, not several sets of them
        weights = {_OWN_LABEL: weights}
    choices = _labelled("weights", default_scheme(family) if weights is None else weights)
    vectors = {label: resolve(each, names, family) for label, each in choices.items()}
    for vector in vectors.values():
        check.vector("weights", vector, check.NON_NEGATIVE)
    return vectors


def q_axis(q: Numbers | None, family: FamilyChoice | None) -> np.ndarray:
    """The powers, or one NaN where welfare takes none."""
    if q is None:
        return np.array([np.nan if family in (None, "gini") else catalogue.DEFAULT_Q])
    if family == "gini":
        raise ValueError(catalogue.GINI_HAS_NO_Q)
    return number_axis("q", q)


def k_axis(k: Numbers | Mapping[str, Numbers], n: int, horizon: int) -> dict[Any, np.ndarray]:
    """Constant budgets, labelled by themselves, or else schedules of shape (horizon,)."""
    everyone = ", the number of individuals"
    if not isinstance(k, Mapping):
        return {int(each): each for each in _whole_numbers("k", number_axis("k", k), n, everyone)}
    _require_distinct("k", [str(label) for label in k])
    schedules = {}
    for label, schedule in k.items():
        name, values = f"k[{label!r}]", np.asarray(schedule, float)
        if values.shape not in ((), (horizon,)):
            raise ValueError(f"{name} must have shape ({horizon},), got shape {values.shape}")
        schedules[str(label)] = _whole_numbers(name, np.broadcast_to(values, horizon), n, everyone)
    return schedules


def seed_axis(seeds: int | Sequence[int]) -> Sequence[int]:
    """The seeds, from their number or a list."""
    # A range stays lazy, so that an absurd count reaches the size check and not the allocator.
    if isinstance(seeds, range) and seeds and 0 <= seeds.start < seeds.stop <= _LARGEST_INT:
        return seeds
    if np.ndim(seeds) == 0:
        count = check.whole("seeds", seeds)
        return range(min(count, 2**62))
    return _whole_numbers("each seed", number_axis("seeds", seeds), _LARGEST_INT).tolist()


def individual_axis(individuals: Sequence[Any] | None, n: int) -> Sequence[Any]:
    """The individuals' names, or else 0 to n − 1."""
    if individuals is None:
        return range(n)
    names = [str(name) for name in individuals]
    if len(names) != n:
        raise ValueError(f"individuals must have {n} names, got {len(names)}")
    _require_distinct("individuals", names)
    return names


def in_order(name: str, values: Any, names: Sequence[Any]) -> Any:
    """A dict or Series of one number for each name, as a list in their order. Else `values`."""
    if not by_name(values):
        return values
    labelled = {str(label): value for label, value in values.items()}
    missing = [str(each) for each in names if str(each) not in labelled]
    if not missing:
        return [labelled[str(each)] for each in names]
    # A Series has labels even if nobody gave it any, and individuals may have no names to match.
    goes_by_place = isinstance(names, range) or list(values.keys()) == list(range(len(values)))
    if goes_by_place and not isinstance(values, Mapping):
        return values.to_numpy()
    raise ValueError(f"{name} has no entry for the individual {missing[0]!r}")


def number_axis(name: str, values: Any) -> np.ndarray:
    """One number or several different ones, as a vector."""
    try:
        numbers = np.atleast_1d(np.asarray(values, float))
    except (TypeError, ValueError, OverflowError):
        numbers = np.array([np.nan])
    if numbers.ndim != 1 or np.isnan(numbers).any():
        raise ValueError(f"{name} must be a number or a list of numbers, got {values!r}")
    _require_distinct(name, numbers.tolist())
    return numbers


def _whole_numbers(name: str, numbers: np.ndarray, most: int, meaning: str = "") -> np.ndarray:
    bad = numbers[~((numbers >= 0) & (numbers <= most) & (numbers == np.floor(numbers)))]
    if bad.size:
        raise ValueError(
            f"{name} must be a whole number from 0 to {most}{meaning}, got {bad[0]:.12g}"
        )
    return numbers.astype(np.int32)


def _labelled(name: str, choices: Any) -> dict[str, Any]:
    """Accept one built-in name, a list of them, one object, or a mapping from labels to either."""
    if isinstance(choices, Mapping):
        pairs = [(str(label), choice) for label, choice in choices.items()]
    elif isinstance(choices, str):
        pairs = [(choices, choices)]
    elif type(choices) in (list, tuple) and all(isinstance(each, str) for each in choices):
        pairs = [(each, each) for each in choices]
    else:
        pairs = [(_OWN_LABEL, choices)]
    _require_distinct(name, [label for label, _ in pairs])
    return dict(pairs)


def _require_distinct(name: str, labels: Sequence[Any]) -> None:
    if not len(labels):
        raise ValueError(f"{name} must have at least one value")
    label, count = Counter(labels).most_common(1)[0]
    if count > 1:
        raise ValueError(f"{name} must not repeat a value, got {label!r} {count} times")
