"""The arguments of `sweep`, each checked and put in one form before any work starts."""

import contextlib
import inspect
import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd

from swfjax import catalogue
from swfjax._base import checks as check
from swfjax._base.types import Numbers
from swfjax.confidence.protocol import checked_delta
from swfjax.confidence.stitched import if_scaled_enough
from swfjax.experiments.axes import Axis, axis_of, numbers, require_distinct, whole_numbers
from swfjax.experiments.sweep_cell import FamilyChoice, Setting
from swfjax.oracles.problem import LimitsLike, checked_limits
from swfjax.populations import Population
from swfjax.populations.protocol import PopulationExtras, in_round
from swfjax.quotas import has_groups
from swfjax.tables.weights import by_name, default_scheme, resolve

DEFAULT_DELTA = 0.1
_OWN_LABEL = "custom"


def individuals_of(
    population: Population, baseline: Population | None, individuals: Sequence[Any] | None
) -> Sequence[Any]:
    """The individuals' names, or else 0 to n − 1."""
    check.fits("population", population, Population, "populations.Bernoulli(probs)")
    n = len(check.vector("the population's means", population.means, check.NON_NEGATIVE))
    if baseline is not None:
        check.fits("baseline", baseline, Population, "populations.Bernoulli(probs)")
        check.vector("the baseline's means", baseline.means, check.NON_NEGATIVE, n=n)
    if individuals is None:
        return range(n)
    names = [str(name) for name in individuals]
    if len(names) != n:
        raise ValueError(f"individuals must have {n} names, got {len(names)}")
    require_distinct("individuals", names)
    return names


def family_of(welfare: Any, n: int) -> FamilyChoice | None:
    """The family, which takes each cell's weights and q; or None for one function of utilities."""
    if not callable(welfare):
        catalogue.require_name("welfare", str(welfare), catalogue.FAMILIES)
        return str(welfare)
    try:
        inspect.signature(welfare).bind("weights", "q")
    except (TypeError, ValueError):
        return None
    with contextlib.suppress(TypeError, AttributeError):
        return None if _gives_one_number(welfare, n) else welfare
    return welfare


def _gives_one_number(swf: Any, n: int) -> bool:
    return callable(swf) and jax.eval_shape(lambda: swf(jax.numpy.ones(n))).shape == ()


# The axes.


def learner_axis(learner: Any) -> Axis:
    """Each learner, or its name, by label."""
    learners = _labelled("learner", learner)
    for each in learners.values():
        if not isinstance(each, str) and not hasattr(each, "update"):
            raise ValueError(
                "learner must be a name, a learner, a list of names, or a dict from labels to "
                f"either, got {each!r}"
            )
    return Axis.of(learners, is_static=True)


def welfare_axes(
    family: FamilyChoice | None, weights: Any, q: Numbers | None, names: Sequence[Any]
) -> tuple[Axis, Axis]:
    """Each vector of weights, by label; and the powers, or one NaN where welfare takes none."""
    no_power = Axis.of({np.nan: np.nan})
    if family is None:
        if weights is not None or q is not None:
            raise ValueError(
                "`q` and `weights` cannot reach a welfare function that is already made: to sweep "
                "over them, give `welfare` a function from (weights, q) to a welfare function"
            )
        return Axis.of({"own": np.zeros(0)}), no_power
    if family == "gini" and q is not None:
        raise ValueError(catalogue.GINI_HAS_NO_Q)
    family = family if isinstance(family, str) else "wpm"
    if by_name(weights):  # one weight for each individual, not several sets of them
        weights = {_OWN_LABEL: weights}
    choices = _labelled("weights", default_scheme(family) if weights is None else weights)
    vectors = {label: resolve(each, names, family) for label, each in choices.items()}
    for vector in vectors.values():
        check.vector("weights", vector, check.NON_NEGATIVE)
    powers = axis_of("q", numbers("q", catalogue.DEFAULT_Q if q is None else q))
    return Axis.of(vectors), no_power if family == "gini" else powers


def k_axis(k: Numbers | Mapping[str, Numbers], n: int, horizon: int) -> Axis:
    """Constant budgets, labelled by themselves, or else schedules of shape (horizon,)."""
    everyone = ", the number of individuals"
    if not isinstance(k, Mapping):
        budgets = whole_numbers("k", numbers("k", k), n, everyone).tolist()
        return Axis.of({each: float(each) for each in budgets})
    require_distinct("k", [str(label) for label in k])
    schedules = {}
    for label, schedule in k.items():
        name, values = f"k[{label!r}]", np.asarray(schedule, float)
        if values.shape not in ((), (horizon,)):
            raise ValueError(f"{name} must have shape ({horizon},), got shape {values.shape}")
        schedules[str(label)] = whole_numbers(name, np.broadcast_to(values, horizon), n, everyone)
    return Axis.of(schedules)


def _labelled(name: str, choices: Any) -> dict[str, Any]:
    """Accept one built-in name, a list of them, one object, or a mapping from labels to either."""
    choices = [choices] if isinstance(choices, str) else choices
    if isinstance(choices, Mapping):
        pairs = [(str(label), choice) for label, choice in choices.items()]
    elif type(choices) in (list, tuple) and all(isinstance(each, str) for each in choices):
        pairs = [(each, each) for each in choices]
    else:
        pairs = [(_OWN_LABEL, choices)]
    require_distinct(name, [label for label, _ in pairs])
    return dict(pairs)


# What all runs share.


def support_of(declared: catalogue.Support, *parts: Population | None) -> catalogue.Support:
    """The declared range of utilities, or else the populations' own if they are bounded."""
    ends = np.array([_range_of(each) for each in parts if each is not None], float)
    low, high = float(ends[:, 0].min()), float(ends[:, 1].max())
    if declared is None:
        return (low, high) if -np.inf < low < high < np.inf else None
    pair = np.asarray(declared, float)
    if pair.shape != (2,) or not -np.inf < pair[0] < pair[1] < np.inf:
        raise ValueError(f"support must be finite (low, high) with low < high, got {declared}")
    least, most = check.as_floats("support", pair)
    leaves_some_out = -np.inf < low < least or most < high < np.inf
    if leaves_some_out:
        raise ValueError(f"support {declared} must contain every utility, {low:g} to {high:g}")
    return float(pair[0]), float(pair[1])


def _range_of(population: Any) -> np.ndarray:
    """The population's `support`, if it has one that is a pair of numbers."""
    with contextlib.suppress(TypeError, ValueError):
        return np.asarray(PopulationExtras.get(population, "support"), float).reshape(2)
    return np.array([-np.inf, np.inf])


def features_of(features: Any, names: Sequence[Any], learners: Axis) -> np.ndarray | None:
    """About their means, since a learner is blind to that and float32 would lose their digits."""
    if features is None:
        return None
    takers = [name for name, entry in catalogue.LEARNERS.items() if entry.takes_features]
    if not any(isinstance(each, str) and each in takers for each in learners.values):
        raise ValueError(f"`features` reach only the learners named {' and '.join(takers)}")
    table = pd.DataFrame(_in_order("`features`", features, names), dtype=float)
    if len(table) != len(names):
        raise ValueError(f"`features` must have {len(names)} rows, got {len(table)}")
    return (table - table.mean()).to_numpy()


def monitored(
    monitor: Any, policy: Any, threshold: Any, share: Any, names: Sequence[Any], k: Axis
) -> dict[str, Any]:
    """The policy that the monitor watches, and its threshold in either form."""
    test = {"policy": policy, "threshold": threshold, "threshold_share": share}
    given = [name for name, value in test.items() if value is not None]
    if given and monitor is None:
        sequences = ", ".join(catalogue.SEQUENCES)
        raise ValueError(f"a threshold or a policy to watch needs a monitor: one of {sequences}")
    if threshold is not None and share is not None:
        raise ValueError("give the threshold as a welfare or as a share of the optimum, not both")
    if given and policy is None and np.ndim(k.values[0]):
        raise ValueError("a test of the optimum needs a constant k, not a schedule")
    for name in given:
        if name == "policy":
            in_order = _in_order(name, policy, names)
            test[name] = np.asarray(check.vector(name, in_order, check.PROBABILITY, n=len(names)))
        else:
            check.scalar(name, test[name], check.FINITE)
            test[name] = np.float64(test[name])
    return test


def limits_of(
    limits: LimitsLike | None, names: Sequence[Any], k: Axis, population: Any, baseline: Any
) -> Any:
    """The limits or quotas, if every k of the grid can meet them."""
    if limits is None:
        return None
    if isinstance(limits, tuple | list) and len(limits) == 2:
        if any(each is None or has_groups(each) for each in limits):
            raise ValueError(
                "`limits` is one pair (floor, cap) or one Quotas. To compare several, build them "
                "inside the `run` of a grid."
            )
        limits = _in_order("the floor", limits[0], names), _in_order("the cap", limits[1], names)
    present = PopulationExtras.get(in_round(population, 0), "present")
    for extreme in (np.min(k.values), np.max(k.values)):
        checked = checked_limits(limits, len(names), extreme, baseline is not None, present)
    return jax.device_get(checked)


def _in_order(name: str, values: Any, names: Sequence[Any]) -> Any:
    """A dict, Series or DataFrame with an entry for each name, in their order. Else `values`."""
    if not (by_name(values) or isinstance(values, pd.DataFrame)):
        return values
    table = pd.Series(values) if isinstance(values, Mapping) else values
    labelled, wanted = table.rename(index=str), [str(each) for each in names]
    if not (missing := [each for each in wanted if each not in labelled.index]):
        return labelled.loc[wanted].to_numpy()
    # A Series has labels even if nobody gave it any, and individuals may have no names to match.
    goes_by_place = isinstance(names, range) or list(table.index) == list(range(len(table)))
    if goes_by_place and not isinstance(values, Mapping):
        return table.to_numpy()
    raise ValueError(f"{name} has no entry for the individual {missing[0]!r}")


def highest_q(family: FamilyChoice | None, axes: dict[str, Axis]) -> float:
    """The end of the range of q, which a difference must not pass."""
    if family is None or family == "gini":
        raise ValueError("`slopes` are in q, and this `welfare` has none")
    highest = 0.0 if family == "kolm" else 1.0
    if callable(family):
        try:
            family(axes["weights"].values[0], highest)
        except ValueError:
            highest = 0.0
    for q in axes["q"].values:
        if not -np.inf < q < highest:
            raise ValueError(
                f"`slopes` need a finite `q` below {highest:g}: regret has no derivative at {q:g}"
            )
    return highest


def checked_learners(setting: Setting, axes: dict[str, Axis]) -> list[Any]:
    """Build each part from concrete values, since inside a run a bad one would only give NaN."""
    n, q, deltas = len(setting.population.means), axes["q"].values, axes["delta"].labels.tolist()
    extremes = itertools.product(axes["weights"].values, (np.min(q), np.max(q)))
    *_, swf = [setting.welfare_function(weights, end) for weights, end in extremes]
    if not _gives_one_number(swf, n):
        raise ValueError(
            "`welfare` must be a name, a function from utilities to one number, or a function "
            "from (weights, q) to such a function"
        )
    choices = dict(zip(axes["learner"].labels, axes["learner"].values, strict=True))
    for delta in {min(deltas), max(deltas)}:
        checked_delta(delta)
        learners = [setting.learner(each, n, delta) for each in choices.values()]
        for sequence in (setting.sequence(delta), *(getattr(x, "cs", None) for x in learners)):
            if_scaled_enough(sequence, setting.scale)

    # An object keeps the delta that it was made with, which no other may label.
    objects = [label for label, each in choices.items() if not isinstance(each, str)]
    reaches_a_part = len(objects) < len(choices) or isinstance(setting.monitor, str)
    if objects and (len(deltas) > 1 or not (reaches_a_part or deltas == [DEFAULT_DELTA])):
        raise ValueError(
            f"`delta` cannot reach the learner {objects[0]!r}, which stays as it was made. Give a "
            "name, or one labelled object for each delta."
        )
    if any(isinstance(each, str) and each == "fixed" for each in choices.values()):
        for k in axes["k"].values:
            if k.ndim:
                raise ValueError("the fixed learner needs a constant k, not a schedule")
            if setting.options["limits"] is not None:
                author = f"the fixed learner, which gives everyone {k / n:g},"
                setting.problem(swf, k, 0).checked_policy(author, np.full(n, k / n))
    return learners
