"""What a sweep runs: its arguments, checked and put in one form before any work starts."""

import contextlib
import dataclasses
import functools
import inspect
import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

import swfjax as sj
from swfjax._base import checks as check
from swfjax._common import catalogue
from swfjax._common.weights import default_scheme, resolve
from swfjax.experiments.sweeping.cells import Cells, Constant, Name, Setting
from swfjax.populations import Population
from swfjax.simulation import recorded_rounds

# Results are held in memory, and a NetCDF3 variable cannot be larger.
MOST_BYTES = 2**31
_LARGEST_INT = 2**31 - 1


@dataclasses.dataclass(frozen=True)
class Design:
    """The axes of a grid, each from its labels to its values, and what all runs share."""

    setting: Setting  # with no learner
    learners: dict[str, Any]
    weights: dict[str, np.ndarray]
    delta: np.ndarray
    q: np.ndarray
    k: dict[Any, np.ndarray]
    seeds: Sequence[int]
    individuals: Sequence[Any]

    @property
    def shape(self) -> tuple[int, ...]:
        """The grid of one learner: weights, delta, q, k, seed."""
        return tuple(map(len, self._axes))

    @property
    def _axes(self) -> list[Any]:
        return [list(self.weights.values()), self.delta, self.q, list(self.k.values()), self.seeds]

    @property
    def runs(self) -> int:
        """The number of runs of one learner."""
        return math.prod(self.shape)

    @property
    def bytes_a_result(self) -> int:
        """The most that is kept of one run."""
        n, recorded = len(self.individuals), len(self.setting.rounds)
        numbers = recorded + n + 1
        if self.setting.monitor is not None:
            numbers += 2 * recorded + n + 7
        return numbers * jax.numpy.result_type(float).itemsize

    def setting_of(self, learner: str) -> Setting:
        return dataclasses.replace(self.setting, learner=self.learners[learner])

    def cells(self, runs: np.ndarray) -> Cells:
        """The parameters of the runs at these positions in the flattened grid."""
        positions = zip(self._axes, np.unravel_index(runs, self.shape), strict=True)
        return Cells(*(np.array([axis[i] for i in indices]) for axis, indices in positions))


def design(
    population: Any,
    *,
    welfare: str | Callable[..., Any],
    q: Any,
    k: Any,
    delta: Any,
    weights: Any,
    learner: Any,
    seeds: Any,
    horizon: int,
    rounds: Sequence[int] | None,
    support: catalogue.Support,
    baseline: Any,
    oracle: Any,
    serving: str,
    monitor: Any,
    policy: Any,
    threshold: float | None,
    threshold_share: float | None,
    individuals: Sequence[Any] | None,
) -> Design:
    """Check the arguments of `sweep`, which explains them."""
    check.fits("population", population, Population, "populations.Bernoulli(probs)")
    n = len(check.vector("the population's means", population.means, check.NON_NEGATIVE))
    if baseline is not None:
        check.fits("baseline", baseline, Population, "populations.Bernoulli(probs)")
        check.vector("the baseline's means", baseline.means, check.NON_NEGATIVE, n=n)
    recorded = tuple(recorded_rounds(horizon, rounds).tolist())
    family, swf = _family_or_function(welfare, n)
    if family is None and (q is not None or weights is not None):
        raise ValueError(
            "`q` and `weights` cannot reach a welfare function that is already made: to sweep "
            "over them, give `welfare` a function from (weights, q) to a welfare function"
        )
    _check_monitor(monitor, policy, threshold, threshold_share)

    setting = Setting(
        family=_afresh(family),
        swf=swf,
        horizon=recorded[-1],
        rounds=recorded,
        support=_support(support, population, baseline),
        oracle=_afresh(oracle),
        serving=serving,
        population=population,
        baseline=baseline,
        learner=None,
        monitor=_named(monitor),
        policy=None if policy is None else check.vector("policy", policy, check.PROBABILITY, n=n),
        threshold=_optional_number("threshold", threshold),
        threshold_share=_optional_number("threshold_share", threshold_share),
    )
    names = _individuals(individuals, n)
    checked = Design(
        setting=jax.device_get(setting),
        learners=_learners(learner),
        weights=_weights(weights, names, family),
        delta=_numbers("delta", delta),
        q=_powers(q, family),
        k=_budgets(k, n, setting.horizon),
        seeds=_seeds(seeds),
        individuals=names,
    )
    _check_size(checked)
    _check_parts(checked)
    return checked


def _distinct(name: str, labels: Sequence[Any]) -> None:
    if not len(labels):
        raise ValueError(f"{name} must have at least one value")
    label, count = Counter(labels).most_common(1)[0]
    if count > 1:
        raise ValueError(f"{name} must not repeat a value, got {label!r} {count} times")


def _numbers(name: str, values: Any) -> np.ndarray:
    try:
        numbers = np.atleast_1d(np.asarray(values, float))
    except (TypeError, ValueError, OverflowError):
        numbers = np.array([np.nan])
    if numbers.ndim != 1 or np.isnan(numbers).any():
        raise ValueError(f"{name} must be a number or a list of numbers, got {values!r}")
    _distinct(name, numbers.tolist())
    return numbers


def _optional_number(name: str, value: float | None) -> float | None:
    if value is None:
        return None
    check.scalar(name, value, check.FINITE)
    return float(value)


def _whole_numbers(name: str, numbers: np.ndarray, most: int, meaning: str = "") -> np.ndarray:
    bad = numbers[~((numbers >= 0) & (numbers <= most) & (numbers == np.floor(numbers)))]
    if bad.size:
        raise ValueError(
            f"{name} must be a whole number from 0 to {most}{meaning}, got {bad[0]:.12g}"
        )
    return numbers.astype(np.int32)


def _family_or_function(welfare: Any, n: int) -> tuple[Any, Any]:
    """(welfare, None) if it makes welfare functions, and (None, welfare) if it is one."""
    if not callable(welfare):
        catalogue.require_name("welfare", str(welfare), catalogue.FAMILIES)
        return str(welfare), None
    if not _takes_utilities(welfare, n):
        return welfare, None
    return None, welfare if all(map(_is_array, jax.tree.leaves(welfare))) else Constant(welfare)


def _afresh(choice: Any) -> Any:
    """A function that JAX has not met, as the globals that it reads may have changed since."""
    return (
        functools.wraps(choice)(functools.partial(choice)) if inspect.isfunction(choice) else choice
    )


def _takes_utilities(function: Callable[..., Any], n: int) -> bool:
    """Tell f(utilities) from f(weights, q): by the signature, or if both fit, by what it gives."""
    one, two = _accepts(function, 1), _accepts(function, 2)
    if one != two:
        return one
    try:
        return jax.eval_shape(lambda: function(jax.numpy.ones(n))).shape == ()
    except (TypeError, AttributeError):
        return False


def _accepts(function: Callable[..., Any], arguments: int) -> bool:
    try:
        inspect.signature(function).bind(*range(arguments))
    except (TypeError, ValueError):
        return False
    return True


def _is_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.generic | int | float)


def _powers(q: Any, family: Any) -> np.ndarray:
    if q is None:
        return np.array([np.nan if family in (None, "gini") else catalogue.DEFAULT_Q])
    if family == "gini":
        raise ValueError(catalogue.GINI_HAS_NO_Q)
    return _numbers("q", q)


def _budgets(k: Any, n: int, horizon: int) -> dict[Any, np.ndarray]:
    everyone = ", the number of individuals"
    if not isinstance(k, Mapping):
        return {int(each): each for each in _whole_numbers("k", _numbers("k", k), n, everyone)}
    _distinct("k", [str(label) for label in k])
    schedules = {}
    for label, schedule in k.items():
        name, values = f"k[{label!r}]", np.asarray(schedule, float)
        if values.shape not in ((), (horizon,)):
            raise ValueError(f"{name} must have shape ({horizon},), got shape {values.shape}")
        schedules[str(label)] = _whole_numbers(name, np.broadcast_to(values, horizon), n, everyone)
    return schedules


def _seeds(seeds: Any) -> Sequence[int]:
    # A range stays lazy, so that an absurd count reaches the size check and not the allocator.
    if isinstance(seeds, range) and seeds and 0 <= seeds.start < seeds.stop <= _LARGEST_INT:
        return seeds
    if np.ndim(seeds) == 0:
        count = check.whole("seeds", seeds)
        return range(min(count, 2**62))
    return _whole_numbers("each seed", _numbers("seeds", seeds), _LARGEST_INT).tolist()


def _labelled(name: str, choices: Any) -> dict[str, Any]:
    """Accept one built-in name, a list of them, one object, or a mapping from labels to either."""
    if isinstance(choices, Mapping):
        pairs = [(str(label), choice) for label, choice in choices.items()]
    elif isinstance(choices, str):
        pairs = [(choices, choices)]
    elif type(choices) in (list, tuple) and all(isinstance(each, str) for each in choices):
        pairs = [(each, each) for each in choices]
    else:
        pairs = [("custom", choices)]
    _distinct(name, [label for label, _ in pairs])
    return dict(pairs)


def _named(choice: Any) -> Any:
    return Name(choice) if isinstance(choice, str) else choice


def _learners(learner: Any) -> dict[str, Any]:
    learners = _labelled("learner", learner)
    for each in learners.values():
        if not isinstance(each, str) and not hasattr(each, "update"):
            raise ValueError(
                "learner must be a name, a learner, a list of names, or a dict from labels to "
                f"either, got {each!r}"
            )
    return {label: jax.device_get(_named(each)) for label, each in learners.items()}


def _weights(weights: Any, names: Sequence[Any], family: Any) -> dict[str, np.ndarray]:
    if family is None:
        return {"own": np.zeros(0)}
    family = family if isinstance(family, str) else "wpm"
    choices = _labelled("weights", default_scheme(family) if weights is None else weights)
    vectors = {label: resolve(each, names, family) for label, each in choices.items()}
    for vector in vectors.values():
        check.vector("weights", vector, check.NON_NEGATIVE)
    return vectors


def _individuals(individuals: Sequence[Any] | None, n: int) -> Sequence[Any]:
    if individuals is None:
        return range(n)
    names = [str(name) for name in individuals]
    if len(names) != n:
        raise ValueError(f"individuals must have {n} names, got {len(names)}")
    _distinct("individuals", names)
    return names


def _support(support: catalogue.Support, *parts: Any) -> catalogue.Support:
    """The declared range of utilities, or else the populations' own if they are bounded."""
    ends = np.array([_range_of(each) for each in parts if each is not None], float)
    low, high = float(ends[:, 0].min()), float(ends[:, 1].max())
    if support is None:
        return (low, high) if -np.inf < low < high < np.inf else None
    declared = np.asarray(support, float)
    if declared.shape != (2,) or not -np.inf < declared[0] < declared[1] < np.inf:
        raise ValueError(f"support must be finite (low, high) with low < high, got {support}")
    least, most = check.as_floats("support", declared)
    if -np.inf < low < least or most < high < np.inf:
        raise ValueError(f"support {support} must contain every utility, {low:g} to {high:g}")
    return float(declared[0]), float(declared[1])


def _range_of(population: Any) -> np.ndarray:
    """The population's `support`, if it has one that is a pair of numbers."""
    with contextlib.suppress(AttributeError, TypeError, ValueError):
        return np.asarray(population.support, float).reshape(2)
    return np.array([-np.inf, np.inf])


def _check_monitor(monitor: Any, policy: Any, threshold: Any, share: Any) -> None:
    if monitor is None and any(each is not None for each in (policy, threshold, share)):
        names = ", ".join(catalogue.SEQUENCES)
        raise ValueError(f"a threshold or a policy to watch needs a monitor: one of {names}")
    if threshold is not None and share is not None:
        raise ValueError("give the threshold as a welfare or as a share of the optimum, not both")


def _check_size(design: Design) -> None:
    runs = len(design.learners) * design.runs
    size = runs * design.bytes_a_result
    if size >= MOST_BYTES:
        raise ValueError(
            f"the results of {runs:,} runs would take {size / 2**30:,.1f} GiB, and the limit is "
            f"{MOST_BYTES / 2**30:g} GiB: split the grid, or use fewer seeds or recorded rounds"
        )


def _check_parts(design: Design) -> None:
    """Build each part from concrete values, since inside a run a bad one would only give NaN."""
    setting, n = design.setting, len(design.individuals)
    for weights in design.weights.values():
        for q in (design.q.min(), design.q.max()):
            swf = setting.welfare_function(weights, q)
    if not callable(swf) or jax.eval_shape(lambda: swf(jax.numpy.ones(n))).shape != ():
        raise ValueError(
            "`welfare` must be a name, a function from utilities to one number, or a function "
            "from (weights, q) to such a function"
        )
    sj.Allocator(swf, oracle=setting.oracle, serving=setting.serving)
    for delta in (design.delta.min(), design.delta.max()):
        sj.confidence.Stitched(delta)
        setting.sequence(delta)
        for label in design.learners:
            design.setting_of(label).make_learner(n, delta)
    for leaf in jax.tree.leaves((setting, design.learners)):
        if not _is_array(leaf):
            raise ValueError(f"{type(leaf).__name__} must be a pytree of arrays to run in a sweep")
    if any(k.ndim for k in design.k.values()):
        if "fixed" in design.learners.values():
            raise ValueError("the fixed learner needs a constant k, not a schedule")
        tested = setting.threshold is not None or setting.threshold_share is not None
        if tested and setting.policy is None:
            raise ValueError("a test of the optimum needs a constant k, not a schedule")
