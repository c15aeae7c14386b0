"""What a sweep runs: its arguments, checked and put in one form before any work starts."""

import contextlib
import dataclasses
import functools
import inspect
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

import swfjax as sj
from swfjax._base import checks as check
from swfjax._common import catalogue
from swfjax.confidence.protocol import checked_delta
from swfjax.experiments.sweeping import axes, welfare_argument
from swfjax.experiments.sweeping.cells import Cells, Setting, as_part
from swfjax.learners import Learner
from swfjax.oracles.problem import Limits, LimitsLike, checked_limits
from swfjax.populations import Population
from swfjax.populations.protocol import changes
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
        return Cells._make(np.array([axis[i] for i in indices]) for axis, indices in positions)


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
    limits: LimitsLike | None,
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
    _check_monitor(
        monitor, policy, threshold, threshold_share, changes(population) or changes(baseline)
    )
    names = axes.individual_axis(individuals, n)
    budgets = axes.k_axis(k, n, recorded[-1])
    if policy is not None:
        policy = check.vector(
            "policy", axes.in_order("policy", policy, names), check.PROBABILITY, n=n
        )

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
        policy=policy,
        threshold=_optional_number("threshold", threshold),
        threshold_share=_optional_number("threshold_share", threshold_share),
        limits=_limits(limits, names, budgets, has_baseline=baseline is not None),
    )
    checked = Design(
        setting=jax.device_get(setting),
        learners=axes.learner_axis(learner),
        weights=axes.weights_axis(weights, names, family),
        delta=axes.number_axis("delta", delta),
        q=axes.q_axis(q, family),
        k=budgets,
        seeds=axes.seed_axis(seeds),
        individuals=names,
    )
    _check_size(checked)
    _check_parts(checked)
    _check_rota(checked)
    _check_test(checked)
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


def _limits(
    limits: LimitsLike | None,
    names: Sequence[Any],
    budgets: dict[Any, np.ndarray],
    has_baseline: bool,
) -> Limits | None:
    """The floors and caps, if every k of the grid can meet them."""
    if isinstance(limits, tuple | list) and len(limits) == 2:
        limits = (
            axes.in_order("the floor", limits[0], names),
            axes.in_order("the cap", limits[1], names),
        )
    every_k = np.array(list(budgets.values()))
    checked_limits(limits, len(names), every_k.min(), has_baseline)
    return checked_limits(limits, len(names), every_k.max(), has_baseline)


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


def _check_monitor(
    monitor: Any, policy: Any, threshold: Any, share: Any, means_change: bool
) -> None:
    is_needed = any(each is not None for each in (policy, threshold, share))
    if means_change and (is_needed or monitor is not None):
        raise ValueError(
            "a monitor's bounds assume means that stay constant, so a population that changes "
            "can have no `monitor`, and no threshold or policy for one"
        )
    if is_needed and monitor is None:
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
    extremes = itertools.product(design.weights.values(), (design.q.min(), design.q.max()))
    *_, swf = [setting.welfare_function(weights, q) for weights, q in extremes]
    if not callable(swf) or jax.eval_shape(lambda: swf(jax.numpy.ones(n))).shape != ():
        raise ValueError(
            "`welfare` must be a name, a function from utilities to one number, or a function "
            "from (weights, q) to such a function"
        )
    sj.Allocator(swf, oracle=setting.oracle, serving=setting.serving)
    for delta in (design.delta.min(), design.delta.max()):
        checked_delta(delta)
        setting.sequence(delta)
        for label in design.learners:
            design.setting_of(label).make_learner(n, delta)
    for part in (setting.population, setting.baseline, setting.monitor, *design.learners.values()):
        _require_pytree(part)


def _require_pytree(part: object) -> None:
    """A part may hold functions. What any other object holds would be missing from the record."""
    for leaf in jax.tree.leaves(part):
        is_data = isinstance(leaf, jax.Array | np.ndarray | np.generic | int | float | str)
        if leaf is part or not (is_data or callable(leaf)):
            raise ValueError(f"{type(leaf).__name__} must be a pytree of arrays to run in a sweep")


def _check_rota(design: Design) -> None:
    """The learner named "fixed" gives everyone k / n, whatever the limits."""
    if "fixed" not in design.learners.values():
        return
    for k in design.k.values():
        if k.ndim:
            raise ValueError("the fixed learner needs a constant k, not a schedule")
        if design.setting.limits is not None:
            (floor, cap), share = design.setting.limits, int(k) / len(design.individuals)
            if floor.max() > share + 1e-6 or cap.min() < share - 1e-6:
                raise ValueError(f"the fixed learner gives everyone {share:g}, outside the limits")


def _check_test(design: Design) -> None:
    setting = design.setting
    tested = setting.threshold is not None or setting.threshold_share is not None
    if tested and setting.policy is None and any(k.ndim for k in design.k.values()):
        raise ValueError("a test of the optimum needs a constant k, not a schedule")
