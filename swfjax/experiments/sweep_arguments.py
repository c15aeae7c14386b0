"""The arguments of `sweep`, each checked and put in one form before any work starts."""

import contextlib
import inspect
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

import swfjax as sj
from swfjax import catalogue
from swfjax._base import checks as check
from swfjax._base.types import Numbers
from swfjax.confidence.protocol import checked_delta
from swfjax.confidence.stitched import if_scaled_enough
from swfjax.experiments.axes import Axis, axis_of, numbers, require_distinct, whole_numbers
from swfjax.experiments.sweep_cell import FamilyChoice, Setting
from swfjax.oracles.problem import Limits, LimitsLike, checked_limits
from swfjax.populations import Population
from swfjax.populations.protocol import PopulationExtras, in_round
from swfjax.tables.weights import by_name, default_scheme, resolve
from swfjax.welfare import Welfare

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


def family_or_function(welfare: Any, n: int) -> tuple[FamilyChoice | None, Welfare | None]:
    """A family, which takes each cell's weights and q, or else one function of n utilities."""
    if not callable(welfare):
        catalogue.require_name("welfare", str(welfare), catalogue.FAMILIES)
        return str(welfare), None
    takes_utilities, takes_two = _accepts(welfare, 1), _accepts(welfare, 2)
    if takes_utilities == takes_two:  # then it is told by what it gives
        try:
            takes_utilities = jax.eval_shape(lambda: welfare(jax.numpy.ones(n))).shape == ()
        except (TypeError, AttributeError):
            takes_utilities = False
    return (None, welfare) if takes_utilities else (welfare, None)


def _accepts(function: Callable[..., Any], arguments: int) -> bool:
    try:
        inspect.signature(function).bind(*range(arguments))
    except (TypeError, ValueError):
        return False
    return True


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


def weights_axis(weights: Any, names: Sequence[Any], family: FamilyChoice | None) -> Axis:
    """Each vector of weights, by label. A welfare function that is already made needs none."""
    if family is None:
        _refuse_beside_a_function(weights)
        return Axis.of({"own": np.zeros(0)})
    family = family if isinstance(family, str) else "wpm"
    if by_name(weights):  # one weight for each individual, not several sets of them
        weights = {_OWN_LABEL: weights}
    choices = _labelled("weights", default_scheme(family) if weights is None else weights)
    vectors = {label: resolve(each, names, family) for label, each in choices.items()}
    for vector in vectors.values():
        check.vector("weights", vector, check.NON_NEGATIVE)
    return Axis.of(vectors)


def q_axis(q: Numbers | None, family: FamilyChoice | None) -> Axis:
    """The powers, or one NaN where welfare takes none."""
    if family is None:
        _refuse_beside_a_function(q)
    if q is None:
        default = np.nan if family in (None, "gini") else catalogue.DEFAULT_Q
        return Axis.of({default: default})
    if family == "gini":
        raise ValueError(catalogue.GINI_HAS_NO_Q)
    return axis_of("q", numbers("q", q))


def _refuse_beside_a_function(given: Any) -> None:
    if given is not None:
        raise ValueError(
            "`q` and `weights` cannot reach a welfare function that is already made: to sweep "
            "over them, give `welfare` a function from (weights, q) to a welfare function"
        )


def k_axis(k: Numbers | Mapping[str, Numbers], n: int, horizon: int, leaps: bool) -> Axis:
    """Constant budgets, labelled by themselves, or else schedules of shape (horizon,)."""
    everyone = ", the number of individuals"
    if not isinstance(k, Mapping):
        return Axis.of(
            {int(each): float(each) for each in whole_numbers("k", numbers("k", k), n, everyone)}
        )
    if leaps:
        raise ValueError("`leap` cannot go with a schedule of k: a leap holds one k")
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
    if isinstance(choices, Mapping):
        pairs = [(str(label), choice) for label, choice in choices.items()]
    elif isinstance(choices, str):
        pairs = [(choices, choices)]
    elif type(choices) in (list, tuple) and all(isinstance(each, str) for each in choices):
        pairs = [(each, each) for each in choices]
    else:
        pairs = [(_OWN_LABEL, choices)]
    require_distinct(name, [label for label, _ in pairs])
    return dict(pairs)


# What all runs share.


def optional_number(name: str, value: Any) -> np.float64 | None:
    if value is None:
        return None
    check.scalar(name, value, check.FINITE)
    return np.float64(value)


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


def watched_policy(policy: Numbers | None, names: Sequence[Any]) -> np.ndarray | None:
    if policy is None:
        return None
    in_order = _in_order("policy", policy, names)
    return np.asarray(check.vector("policy", in_order, check.PROBABILITY, n=len(names)))


def limits_of(
    limits: LimitsLike | None, names: Sequence[Any], k: Axis, population: Any, baseline: Any
) -> Limits | None:
    """The floors and caps, if every k of the grid can meet them."""
    if limits is None:
        return None
    if isinstance(limits, tuple | list) and len(limits) == 2:
        limits = _in_order("the floor", limits[0], names), _in_order("the cap", limits[1], names)
    present = PopulationExtras.get(in_round(population, 0), "present")
    for extreme in (np.min(k.values), np.max(k.values)):
        checked = checked_limits(limits, len(names), extreme, baseline is not None, present)
    return jax.device_get(checked)


def _in_order(name: str, values: Any, names: Sequence[Any]) -> Any:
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


# What the arguments must meet together.


def check_together(setting: Setting, axes: dict[str, Axis]) -> None:
    _check_monitor(setting, axes["k"])
    _check_parts(setting, axes)
    _check_delta(setting, axes)
    if any(isinstance(each, str) and each == "fixed" for each in axes["learner"].values):
        _check_rota(setting, axes["k"])


def _check_monitor(setting: Setting, k: Axis) -> None:
    thresholds = [each for each in (setting.threshold, setting.threshold_share) if each is not None]
    if setting.monitor is None and setting.policy is None and not thresholds:
        return
    if setting.monitor is None:
        names = ", ".join(catalogue.SEQUENCES)
        raise ValueError(f"a threshold or a policy to watch needs a monitor: one of {names}")
    if len(thresholds) > 1:
        raise ValueError("give the threshold as a welfare or as a share of the optimum, not both")
    if thresholds and setting.policy is None and np.ndim(k.values[0]):
        raise ValueError("a test of the optimum needs a constant k, not a schedule")


def _check_parts(setting: Setting, axes: dict[str, Axis]) -> None:
    """Build each part from concrete values, since inside a run a bad one would only give NaN."""
    n, q, delta = len(setting.population.means), axes["q"].values, axes["delta"].values
    extremes = itertools.product(axes["weights"].values, (np.min(q), np.max(q)))
    *_, swf = [setting.welfare_function(weights, end) for weights, end in extremes]
    if not callable(swf) or jax.eval_shape(lambda: swf(jax.numpy.ones(n))).shape != ():
        raise ValueError(
            "`welfare` must be a name, a function from utilities to one number, or a function "
            "from (weights, q) to such a function"
        )
    sj.Allocator(swf, oracle=setting.oracle, serving=setting.serving)
    for end in (np.min(delta), np.max(delta)):
        checked_delta(end)
        if_scaled_enough(setting.sequence(end), setting.scale)
        for choice in axes["learner"].values:
            if_scaled_enough(getattr(setting.learner(choice, n, end), "cs", None), setting.scale)


def _check_delta(setting: Setting, axes: dict[str, Axis]) -> None:
    """An object keeps the delta that it was made with, which no other may label."""
    learners = zip(axes["learner"].labels, axes["learner"].values, strict=True)
    objects = [label for label, each in learners if not isinstance(each, str)]
    deltas = axes["delta"].labels.tolist()
    reaches_a_part = len(objects) < len(axes["learner"].labels) or isinstance(setting.monitor, str)
    if objects and (len(deltas) > 1 or not (reaches_a_part or deltas == [DEFAULT_DELTA])):
        raise ValueError(
            f"`delta` cannot reach the learner {objects[0]!r}, which stays as it was made. Give a "
            "name, or one labelled object for each delta."
        )


def _check_rota(setting: Setting, k: Axis) -> None:
    """The learner named "fixed" gives everyone k / n, whatever the limits."""
    for each in k.values:
        if each.ndim:
            raise ValueError("the fixed learner needs a constant k, not a schedule")
        if setting.limits is not None:
            (floor, cap), share = setting.limits, int(each) / len(setting.population.means)
            if floor.max() > share + 1e-6 or cap.min() < share - 1e-6:
                raise ValueError(f"the fixed learner gives everyone {share:g}, outside the limits")
