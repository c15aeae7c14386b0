"""`sweep`: the study of learners, weights, delta, q, k and seeds on one population."""

import dataclasses
import functools
import math
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from concurrent import futures
from typing import Any, Literal

import jax
import numpy as np
import xarray as xr

from swfjax._base.pytree import with_code_unwrapped
from swfjax._base.types import Numbers
from swfjax.confidence.protocol import SequenceExtras
from swfjax.experiments.storage.configuration import describe
from swfjax.experiments.sweeping import arguments
from swfjax.experiments.sweeping.cells import Setting, for_jit, mean_utilities, simulate_cell
from swfjax.experiments.sweeping.engine import Execution, results_of
from swfjax.experiments.sweeping.slopes import doubts
from swfjax.experiments.sweeping.study import (
    LARGEST_INT,
    Footprint,
    Study,
    Variant,
    number_axis,
    numbers,
    seed_axis,
)
from swfjax.oracles.problem import LimitsLike
from swfjax.populations import Population
from swfjax.populations.protocol import PopulationExtras, responds
from swfjax.simulation import recorded_rounds

_DEFAULT_DELTA = 0.1
_WORKING_FLOATS = 64  # a generous count of one round's temporaries, for each individual

# Each variable's own last dimension, if any, and its meaning.
VARIABLES = {
    "regret": ("round", "cumulative regret"),
    "counts": ("individual", "times served"),
    "optimal_welfare": (None, "welfare of the best policy"),
    "optimal_slope": (None, "derivative in q of the welfare of the best policy"),
    "regret_slope": ("round", "derivative in q of cumulative regret"),
    "regret_difference": ("round", "central difference in q of cumulative regret"),
    "lower": ("round", "lower bound on welfare"),
    "upper": ("round", "upper bound on welfare"),
    "truth": (None, "the welfare that is bounded"),
    "covered": (None, "whether the bounds held whenever the monitor looked"),
    "contradicted": (None, "whether an interval became empty"),
    "threshold": (None, "the welfare tested against"),
    "above_at": (None, "first round with the lower bound above the threshold, or -1"),
    "below_at": (None, "first round with the upper bound below the threshold, or -1"),
    "deployed": ("individual", "the policy to deploy"),
    "deployed_welfare": (None, "true welfare of the policy to deploy"),
}
_SAME_FOR_EVERY_LEARNER = ("optimal_welfare", "optimal_slope", "truth", "threshold")


def sweep(
    population: Population,
    *,
    k: Numbers | Mapping[str, Numbers],
    welfare: str | Callable[..., Any] = "wpm",
    q: Numbers | None = None,
    weights: Any = None,
    learner: Any = "ucb",
    delta: Numbers = _DEFAULT_DELTA,
    seeds: int | Sequence[int] = 16,
    horizon: int = 10_000,
    rounds: Sequence[int] | None = None,
    support: tuple[float, float] | None = None,
    baseline: Population | None = None,
    oracle: Any = None,
    serving: Literal["lottery", "even"] = "lottery",
    limits: LimitsLike | None = None,
    leap: float | None = None,
    slopes: bool = False,
    monitor: Any = None,
    policy: Numbers | None = None,
    threshold: float | None = None,
    threshold_share: float | None = None,
    individuals: Sequence[str] | None = None,
    out: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    executor: futures.Executor | None = None,
    block_size: int | None = None,
    progress: bool | str = False,
) -> xr.Dataset:
    """Simulate every combination of learner, weights, delta, q, k and seed.

    The run with seed s is `simulate(jax.random.key(s), ...)`, so cells share random numbers.
    Results are the same, bit for bit, whatever the workers and however often it is interrupted.

    Args:
        population: any population of n individuals that is a pytree. If it changes, regret is
            against each round's own optimum. If it changes, responds or has `present`, there can
            be no monitor.
        k: one or more whole numbers, or a dict from labels to schedules of shape (horizon,).
        welfare: "wpm", "kolm", "gini", or a function from (weights, q) to a welfare function.
            Or any one welfare function that `simulate` takes, and then no `q` or `weights`.
        q: one or more powers; −2 by default. Gini takes none, and its coordinate is NaN.
        weights: "uniform", "geometric", "linear" or "classical", or the path of a table; a list
            of those; a vector of shape (n,); a dict or Series of weights by name; or a dict from
            labels to any of these. Uniform by default, classical for Gini.
        learner: a built-in learner's name, such as "ucb" (the paper's) or "bayes"; a list of
            names; a learner; or a dict from labels to either. `swfjax sweep --help` lists them.
        delta: one or more error levels, for learners and monitors that are given by name. An
            object keeps its own, and a warning says so.
        seeds: how many seeds, counting from 0, or a list of them.
        horizon: the number of rounds in a run.
        rounds: the rounds to record, as in `simulate`.
        support: the least and greatest possible utility; by default the population's `support`.
        baseline: a second population, of utilities without the resource.
        oracle: as in `simulate`: "exact" (the default), "auto", "sort", "search", "gradient" or a
            function. Learners, the monitor, `optimal_welfare` and `threshold_share` all follow it.
        serving: "lottery" or "even", as in `simulate`.
        limits: (floor, cap), the least and the most probability of being served. Each is a
            scalar, of shape (n,), or a dict or Series by name. Every k must be able to meet them.
        leap: a share, such as 0.02, with which to approximate very long runs, as in `simulate`.
        slopes: whether to add derivatives in q, and check them against differences on the same
            keys. A warning names any cell in which they are not to be trusted.
        monitor: a confidence sequence with which to bound welfare as runs go, or a built-in
            one's name, such as "betting".
        policy: shape (n,), a fixed policy whose welfare to monitor in place of the optimum.
        threshold: a welfare for the monitor to test against.
        threshold_share: the same, as a share of each cell's optimal welfare.
        individuals: n names for the `individual` dimension.
        out: a folder for `results.nc`. The same call resumes there, even after an upgrade, or
            loads what is finished. A call with more seeds or values computes only those, and one
            with fewer returns that part. A different experiment is refused.
        workers: how many blocks to run at once; by default one a core. An accelerator takes one at
            a time.
        executor: runs the blocks in place of local threads, such as Dask's
            `client.get_executor()`.
        block_size: runs in a block, in place of the automatic choice.
        progress: whether to show a bar on standard error, or its label.

    Returns:
        `regret` over (learner, weights, delta, q, k, seed, round), `counts` with individual in
        place of round, `optimal_welfare`, `means` and `weight`; and the fields of each run's
        `evidence` if it is monitored. Where a population changes, `optimal_welfare` and `means`
        are averages over the rounds. `slopes` adds `optimal_slope`, and beside `regret` its
        derivative `regret_slope` and its central difference `regret_difference`.

    >>> from swfjax.populations import Bernoulli
    >>> results = sweep(Bernoulli([0.2, 0.5, 0.8]), q=[-2, 0.5], k=1, seeds=4, horizon=100)
    >>> results.regret.sel(round=100).mean("seed").squeeze().dims
    ('q',)
    """
    how = Execution(out, workers, executor, block_size, progress)
    names = arguments.individuals_of(population, baseline, individuals)
    recorded = tuple(recorded_rounds(horizon, rounds).tolist())
    family, swf = arguments.family_or_function(welfare, len(names))
    axes = {
        "learner": arguments.learner_axis(learner),
        "weights": arguments.weights_axis(weights, names, family),
        "delta": number_axis(numbers("delta", delta)),
        "q": arguments.q_axis(q, family),
        "k": arguments.k_axis(k, len(names), recorded[-1], leaps=leap is not None),
        "seed": seed_axis(seeds),
    }
    setting = Setting(
        family=family,
        swf=for_jit(swf),
        rounds=recorded,
        oracle=arguments.afresh(oracle),
        serving=serving,
        leap=arguments.optional_number("leap", leap),
        slopes_up_to=arguments.highest_q(family, axes) if slopes else None,
        support=arguments.support_of(support, population, baseline),
        population=arguments.recordable(population),
        baseline=arguments.recordable(baseline),
        monitor=arguments.recordable(monitor),
        policy=arguments.watched_policy(policy, names),
        threshold=arguments.optional_number("threshold", threshold),
        threshold_share=arguments.optional_number("threshold_share", threshold_share),
        limits=arguments.limits_of(limits, names, axes["k"], population, baseline),
    )
    study = _Sweep(axes, setting, names)
    arguments.check_together(study.setting, axes)
    _warn_of_unreached_delta(study)

    results = results_of(study, how)
    for doubt in doubts(results) if slopes else ():
        warnings.warn(doubt, RuntimeWarning, stacklevel=2)
    return results


@dataclasses.dataclass(frozen=True)
class _Sweep(Study):
    individuals: Sequence[Any]

    run = staticmethod(simulate_cell)

    @functools.cached_property
    def setting(self) -> Setting:
        return with_code_unwrapped(self.shared)

    @property
    def learners(self) -> dict[str, Any]:
        choices = self.axes["learner"].as_dict()
        return {label: with_code_unwrapped(each) for label, each in choices.items()}

    def require_possible(self) -> None:
        """Tracing takes a second, so it comes first only where `simulate` has more to refuse."""
        super().require_possible()
        setting, has_slopes = self.setting, self.setting.slopes_up_to is not None
        is_plain = not (
            has_slopes
            or setting.leap is not None
            or setting.horizon > LARGEST_INT
            or any(map(responds, (setting.population, setting.baseline)))
            or PopulationExtras.get(setting.population, "present") is not None
        )
        try:
            for variant in [] if is_plain else self.variants:
                self.outputs(variant)
        except TypeError as error:
            if not has_slopes:
                raise
            raise ValueError(f"`slopes` cannot be had for this sweep: {error}") from error

    def footprint(self, variant: Variant) -> Footprint:
        setting, n, recorded = self.setting, len(self.individuals), len(self.setting.rounds)
        delta, choice = self.axes["delta"].values[0], self.static_values(variant)["learner"]
        learner, sequence = setting.learner(choice, n, delta), setting.sequence(delta)

        def held() -> Any:
            if sequence is None:
                return learner.init(n)
            watched, region = sequence.init(n), SequenceExtras.get(sequence, "region")
            return learner.init(n), watched, region and region(watched)

        state = sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(jax.eval_shape(held)))
        copies = 2 if setting.baseline is None else 4  # old and new, for each kind of observation
        schedule = np.size(self.axes["k"].values[0])
        working = copies * state + _WORKING_FLOATS * n + schedule + 3 * recorded
        kept = recorded + n + 1  # regret, counts and the optimum
        if sequence is not None:
            kept += 2 * recorded + n + 7  # both bounds, the policy to deploy, and scalars
        if setting.slopes_up_to is not None:
            working, kept = 2 * working, kept + 2 * recorded + 1
        return Footprint(n, kept * jax.numpy.result_type(float).itemsize, 8 * working)

    def labelled(self, block: Mapping[str, np.ndarray]) -> xr.Dataset:
        variables = {
            name: (("run", own) if own else "run", block[name])
            for name, (own, _) in VARIABLES.items()
            if name in block
        }
        return xr.Dataset(variables, {"round": np.array(self.setting.rounds)})

    def finished(self, runs: xr.Dataset) -> xr.Dataset:
        setting, results = self.setting, runs.assign_coords(individual=np.array(self.individuals))
        for name in map(str, runs):
            if name in _SAME_FOR_EVERY_LEARNER:
                results[name] = results[name].variable.isel(learner=0, delta=0, seed=0)
            results[name].attrs["long_name"] = VARIABLES[name][1]
        results["means"] = "individual", mean_utilities(setting.population, setting.horizon)
        if setting.family is not None:
            results["weight"] = ("weights", "individual"), np.array(self.axes["weights"].values)
        # A name, or an object's fields under the name of its class.
        welfare = describe(setting.swf if setting.family is None else setting.family)
        results.attrs["welfare"] = str(welfare) if isinstance(welfare, str) else next(iter(welfare))
        options = {"leap": setting.leap, "highest_q": setting.slopes_up_to}
        return results.assign_attrs({n: each for n, each in options.items() if each is not None})

    def configuration(self) -> dict[str, Any]:
        """Stored sweeps are compared with this, so a new option must be absent at its default."""
        setting, axes = self.setting, self.axes
        swf = setting.welfare_function(axes["weights"].values[0], axes["q"].values[0])
        record = {
            "welfare": swf if setting.family is None else setting.family,
            "horizon": setting.horizon,
            "rounds": np.array(setting.rounds),
            "oracle": setting.oracle,
            "support": setting.support,
            "population": setting.population,
            "baseline": setting.baseline,
            "learner": self.learners,
            "monitor": setting.monitor,
            "policy": setting.policy,
            "threshold": setting.threshold,
            "threshold_share": setting.threshold_share,
            "weights": axes["weights"].labels.tolist(),
            "weight_vectors": np.array(axes["weights"].values),
            "delta": np.asarray(axes["delta"].labels),
            "q": np.asarray(axes["q"].labels),
            "k": axes["k"].as_dict() if np.ndim(axes["k"].values[0]) else axes["k"].labels.tolist(),
            "seeds": np.asarray(axes["seed"].labels, np.int64),
            "individuals": np.array(self.individuals),
            "precision": jax.numpy.result_type(float).name,
        }
        if not isinstance(setting.family, str):
            # Every lambda has the same name. A value tells them apart.
            record["welfare_of_means"] = f"{swf(jax.numpy.asarray(setting.population.means)):.5g}"
        options = {
            "serving": None if setting.serving == "lottery" else setting.serving,
            "limits": setting.limits and setting.limits._asdict(),
            "leap": setting.leap,
            "slopes": None if setting.slopes_up_to is None else {"highest_q": setting.slopes_up_to},
        }
        return describe(record | {name: each for name, each in options.items() if each is not None})

    def entries_of(self, axis: str) -> tuple[str, ...]:
        return {"weights": ("weights", "weight_vectors"), "seed": ("seeds",)}.get(axis, (axis,))

    def parts(self) -> dict[str, Any]:
        setting = self.setting
        return {
            "the welfare function": (setting.family, setting.swf),
            "the oracle": setting.oracle,
            "the population": setting.population,
            "the baseline": setting.baseline,
            "the monitor": setting.monitor,
            **{f"the learner {label!r}": each for label, each in self.learners.items()},
        }


def _warn_of_unreached_delta(study: _Sweep) -> None:
    parts = {f"the learner {label!r}": each for label, each in study.learners.items()}
    parts["the monitor"] = study.setting.monitor
    objects = [name for name, part in parts.items() if not isinstance(part, str | None)]
    if objects and study.labels["delta"].tolist() != [_DEFAULT_DELTA]:
        warnings.warn(
            f"`delta` cannot reach {' or '.join(objects)}: an object stays as it was made, "
            "whatever the delta of its cell. Give a name, or one labelled object for each delta.",
            stacklevel=3,
        )
