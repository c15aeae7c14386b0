"""`grid`: the study of a user's own function, over any axes."""

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from concurrent import futures
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
import xarray as xr

from swfjax import catalogue
from swfjax._base import checks as check
from swfjax._base.compilation_cache import compilation_cache
from swfjax.experiments import engine
from swfjax.experiments.axes import Axis, axis_of, seed_axis
from swfjax.experiments.differences import Step
from swfjax.experiments.programs import CannotBeTraced
from swfjax.experiments.study import RESERVED_NAMES, Experiment, Study, require_free_name
from swfjax.experiments.workers import Workers
from swfjax.learners.protocol import LearnerExtras, warn_of_unequal_warm_up
from swfjax.simulation import Run


def grid(
    run: Callable[..., Run | Mapping[str, Any]] | Experiment,
    axes: Mapping[str, Any],
    *,
    seeds: int | Sequence[int] = 16,
    differences: Mapping[str, Step] | None = None,
    out: str | os.PathLike[str] | None = None,
    stale: Literal["refuse", "recompute", "keep"] = "refuse",
    workers: int | None = None,
    executor: futures.Executor | None = None,
    block_size: int | None = None,
    progress: bool | str = False,
) -> xr.Dataset:
    """Call `run(key, **values)` for every seed and every combination of values on the axes.

    Seed s is `jax.random.key(s)` in every cell. Results are the same, bit for bit, whatever the
    workers and however often the call is interrupted.

    Args:
        run: a function that JAX can trace, which returns a `Run` or a dict of arrays.
        axes: each argument of `run`, with its values. A list of numbers or Booleans is traced and
            batched, so it costs no compilation. A dict from labels to anything is static: `run`
            gets each value as it is, and is compiled for each. Whatever sets a shape, such as n or
            the horizon, must be given so. A list of strings is its own labels.
        seeds: how many seeds, counting from 0, or a list of them.
        differences: a step for some axes of numbers, or a function from the value to its step.
            For each result `x` and such axis `a` it adds `x_by_a`, the central finite difference
            on common random numbers. Each axis costs two more runs.
        out: a folder for `results.nc`. The same call resumes there, or loads what is finished. A
            call with more seeds or values computes only those, and one with fewer gets that part.
        stale: what to do if `out` holds the runs of another program, or of other data. "refuse"
            raises an error. "recompute" moves them into a folder inside `out`, and computes
            afresh. "keep" takes your word that nothing that matters has changed.
        workers: how many blocks of runs to compute at once; by default one a core. An accelerator
            takes one at a time.
        executor: runs the blocks in place of local threads, such as Dask's
            `client.get_executor()`.
        block_size: runs in a block, in place of the automatic choice.
        progress: whether to show a bar on standard error, or its label.

    Returns:
        Each result over the axes, `seed`, and its own dimensions. A `Run` gives `regret` and
        `welfare` over `round`, `counts` over `individual`, the fields of any `evidence`, and any
        trajectory over `step`. The array `x` of a dict has the dimensions `x_0`, `x_1` and so on.
        Shorter results are padded with NaN. An axis of learners adds the `warm_up` of each.

    >>> import swfjax as sj
    >>> def run(key, noise, n):
    ...     population = sj.populations.Gaussian(jnp.linspace(0.2, 0.8, n), noise)
    ...     return {"worst": population.sample(key).min()}
    >>> grid(run, {"noise": [0.1, 0.3], "n": {"few": 3, "many": 30}}, seeds=4).worst.dims
    ('noise', 'n', 'seed')
    """
    catalogue.require_name("`stale`", stale, ("refuse", "recompute", "keep"))
    if workers is not None and executor is not None:
        raise ValueError("workers counts local threads, so it cannot go with a cluster's executor")
    workers = None if workers is None else check.whole("workers", workers)
    block_size = None if block_size is None else check.whole("block_size", block_size)
    if not (callable(run) or isinstance(run, Experiment)) or not isinstance(axes, Mapping):
        raise ValueError("grid takes a function, and a dict from its arguments to their values")
    for name in axes:
        require_free_name("an axis", name, RESERVED_NAMES)
    checked = {name: axis_of(name, values) for name, values in axes.items()}
    for name, step in (differences or {}).items():
        checked[name] = _axis_to_step_along(name, checked.get(name), step)

    if not isinstance(run, Experiment):
        added = warm_ups(checked)
        run = Experiment(run, finish=lambda x: x if "warm_up" in x else x.assign(added))
    with compilation_cache():
        study = _study(run, checked | {"seed": seed_axis(seeds)}, differences or {})
        with Workers(study, executor, workers, block_size) as pool:
            results = engine.results_of(study, pool, out, stale, progress)
    if failure := _failed_runs(study, results):
        warnings.warn(failure, RuntimeWarning, stacklevel=2)
    return results


def warm_ups(axes: Mapping[str, Axis]) -> dict[str, Any]:
    """If there is an axis of learners, a variable that says which begin by serving everyone."""
    for name, axis in axes.items():
        objects = [each for each in axis.values if not isinstance(each, type)]
        learners = [each for each in objects if hasattr(each, "policy") and hasattr(each, "update")]
        if len(learners) == len(axis.labels):
            warn_of_unequal_warm_up(learners)
            return {"warm_up": (name, [bool(LearnerExtras.get(x, "warm_up")) for x in learners])}
    return {}


def _study(experiment: Experiment, axes: dict[str, Axis], steps: Mapping[str, Step]) -> Study:
    try:
        return Study(experiment, axes, steps)
    except CannotBeTraced as refusal:
        (name,) = refusal.args
        static = Axis(axes[name].labels, axes[name].labels.tolist(), is_static=True)
        return _study(experiment, axes | {name: static}, steps)


def _axis_to_step_along(name: str, axis: Axis | None, step: Step) -> Axis:
    if axis is None or axis.is_static or axis.labels.dtype.kind not in "iuf":
        raise ValueError(f"`differences` need {name!r} to be an axis with a list of numbers")
    values = np.asarray(axis.values, jnp.result_type(float))
    if not callable(step):
        check.scalar(f"the step in {name}", step, check.POSITIVE)
        if not (values + values.dtype.type(step) > values).all():
            raise ValueError(f"a step of {step:g} does not move every {name} in {values.dtype}")
    return axis._replace(values=values)


def _failed_runs(study: Study, results: xr.Dataset) -> str | None:
    """How many simulations gave NaN, and what went wrong in the first. Padding is no failure."""
    if "round" not in results.dims:
        return None
    is_recorded = results["regret"].notnull()
    failed = ~is_recorded.any("round")
    if "lower" in results:
        failed |= (results["lower"].isnull() & is_recorded).any("round")
    if not failed.any():
        return None
    first = int(failed.values.argmax())
    cell = failed[np.unravel_index(first, failed.shape)]
    labels = ", ".join(f"{dim} {cell[dim].item()}" for dim in failed.dims if cell[dim].notnull())
    cause = "the failure does not recur when it is run alone"
    try:
        study.variant_of(first).run_alone(first)
    except ValueError as error:
        cause = str(error)
    return (
        f"{int(failed.sum()):,} of {failed.size:,} runs gave NaN. In the first ({labels}), {cause}"
    )
