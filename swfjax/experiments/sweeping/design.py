"""What a sweep runs: its arguments, checked and put in one form before any work starts."""

import contextlib
import dataclasses
import functools
import inspect
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

import swfjax as sj
from swfjax._base import checks as check
from swfjax._common import catalogue
from swfjax.experiments.sweeping import axes, welfare_argument
from swfjax.experiments.sweeping.cells import Cells, Setting, as_part, is_array
from swfjax.learners import Learner
from swfjax.populations import Population
from swfjax.simulation import recorded_rounds

# Results are held in memory, and a NetCDF3 variable cannot be larger.
MOST_BYTES = 2**31


@dataclasses.dataclass(frozen=True)
class Design:
    """The axes of a grid, each from its labels to its values, and what all runs share."""

    setting: Setting  # with no learner
    learners: dict[str, Learner | str]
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
        numbers = recorded + n + 1  # regret, counts and the optimum
        if self.setting.monitor is not None:
            numbers += 2 * recorded + n + 7  # both bounds, the policy to deploy, and scalars
        return numbers * jax.numpy.result_type(float).itemsize

    def setting_of(self, learner: str) -> Setting:
        return dataclasses.replace(self.setting, learner=self.learners[learner])

    def cells(self, runs: np.ndarray) -> Cells:
        """The parameters of the runs at these positions in the flattened grid."""
        positions = zip(self._axes, np.unravel_index(runs, self.shape), strict=True)
        return Cells(*(np.array([axis[i] for i in indices]) for axis, indices in positions))


def design(
    population: Population,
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
    baseline: Population | None,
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
    family, swf = welfare_argument.understood(welfare, n)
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
        monitor=as_part(monitor),
        policy=None if policy is None else check.vector("policy", policy, check.PROBABILITY, n=n),
        threshold=_optional_number("threshold", threshold),
        threshold_share=_optional_number("threshold_share", threshold_share),
    )
    names = axes.individual_axis(individuals, n)
    checked = Design(
        setting=jax.device_get(setting),
        learners=axes.learner_axis(learner),
        weights=axes.weights_axis(weights, names, family),
        delta=axes.number_axis("delta", delta),
        q=axes.q_axis(q, family),
        k=axes.k_axis(k, n, setting.horizon),
        seeds=axes.seed_axis(seeds),
        individuals=names,
    )
    _check_size(checked)
    _check_parts(checked)
    _check_schedules(checked)
    return checked


def _optional_number(name: str, value: float | None) -> float | None:
    if value is None:
        return None
    check.scalar(name, value, check.FINITE)
    return float(value)


def _afresh(choice: Any) -> Any:
    """A function that JAX has not met, as the globals that it reads may have changed since."""
    if not inspect.isfunction(choice):
        return choice
    return functools.wraps(choice)(functools.partial(choice))


def _support(support: catalogue.Support, *parts: Population | None) -> catalogue.Support:
    """The declared range of utilities, or else the populations' own if they are bounded."""
    ends = np.array([_range_of(each) for each in parts if each is not None], float)
    low, high = float(ends[:, 0].min()), float(ends[:, 1].max())
    if support is None:
        return (low, high) if -np.inf < low < high < np.inf else None
    declared = np.asarray(support, float)
    if declared.shape != (2,) or not -np.inf < declared[0] < declared[1] < np.inf:
        raise ValueError(f"support must be finite (low, high) with low < high, got {support}")
    least, most = check.as_floats("support", declared)
    leaves_some_out = -np.inf < low < least or most < high < np.inf
    if leaves_some_out:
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
        if not is_array(leaf):
            raise ValueError(f"{type(leaf).__name__} must be a pytree of arrays to run in a sweep")


def _check_schedules(design: Design) -> None:
    setting = design.setting
    if not any(k.ndim for k in design.k.values()):
        return
    if "fixed" in design.learners.values():
        raise ValueError("the fixed learner needs a constant k, not a schedule")
    tested = setting.threshold is not None or setting.threshold_share is not None
    if tested and setting.policy is None:
        raise ValueError("a test of the optimum needs a constant k, not a schedule")
