"""`grid`: the study of a user's own function, over any axes."""

import dataclasses
import numbers as kinds
import os
from collections.abc import Callable, Mapping, Sequence
from concurrent import futures
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array

from swfjax._base.pytree import Code
from swfjax.experiments.storage.configuration import describe
from swfjax.experiments.sweeping.cells import counts_of
from swfjax.experiments.sweeping.engine import Execution, results_of
from swfjax.experiments.sweeping.run_sweep import VARIABLES
from swfjax.experiments.sweeping.study import (
    LARGEST_INT,
    Axis,
    Footprint,
    Study,
    Variant,
    number_axis,
    numbers,
    require_distinct,
    seed_axis,
)
from swfjax.simulation import Run

_OUR_DIMENSIONS = ("seed", "seeds", "round", "individual", "step", "run")
_USUAL_N = 50  # sizes the blocks of a function that returns no `Run`


def grid(
    run: Callable[..., Run | Mapping[str, Any]],
    axes: Mapping[str, Any],
    *,
    seeds: int | Sequence[int] = 16,
    out: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    executor: futures.Executor | None = None,
    block_size: int | None = None,
    progress: bool | str = False,
) -> xr.Dataset:
    """Call `run(key, **values)` for every seed and every combination of values on the axes.

    Seed s is `jax.random.key(s)` in every cell. Runs are batched, shared out and stored as those
    of `sweep` are.

    Args:
        run: a function that JAX can trace, which returns a `Run` or a dict of arrays.
        axes: each argument of `run`, with its values. A list of numbers is traced and batched, so
            it costs no compilation. A dict from labels to anything is static: `run` gets each
            value as it is, and is compiled for each. Whatever sets a shape, such as n or the
            horizon, must be given so. A list of strings is its own labels.
        seeds: how many seeds, counting from 0, or a list of them.
        out: a folder for `results.nc`, as in `sweep`. A later call may add seeds or values.
        workers: as in `sweep`.
        executor: as in `sweep`.
        block_size: as in `sweep`.
        progress: whether to show a bar on standard error, or its label.

    Returns:
        Each result over the axes, `seed`, and its own dimensions. A `Run` gives `regret` over
        `round`, `counts` over `individual`, the fields of any `evidence`, and any trajectory over
        `step`. The array `x` of a dict has the dimensions `x_0`, `x_1` and so on. Shorter results
        are padded with NaN, and so is a round that a run did not record.

    >>> import swfjax as sj
    >>> def run(key, noise, n):
    ...     population = sj.populations.Gaussian(jnp.linspace(0.2, 0.8, n), noise)
    ...     return {"worst": population.sample(key).min()}
    >>> grid(run, {"noise": [0.1, 0.3], "n": {"few": 3, "many": 30}}, seeds=4).worst.dims
    ('noise', 'n', 'seed')
    """
    how = Execution(out, workers, executor, block_size, progress)
    if not callable(run) or not isinstance(axes, Mapping):
        raise ValueError("grid takes a function, and a dict from its arguments to their values")
    checked = {name: _axis(name, values) for name, values in axes.items()}
    return results_of(_Grid(checked | {"seed": seed_axis(seeds)}, Code(run)), how)


def _axis(name: str, values: Any) -> Axis:
    _require_free_name("an axis", name, _OUR_DIMENSIONS)
    if isinstance(values, list | tuple) and values and all(isinstance(v, str) for v in values):
        require_distinct(name, values)
        values = {each: each for each in values}
    if isinstance(values, Mapping):
        are_numbers = all(isinstance(n, kinds.Real) and not isinstance(n, bool) for n in values)
        labels = [np.asarray(each).item() if are_numbers else str(each) for each in values]
        require_distinct(name, labels)
        return Axis.of(dict(zip(labels, map(Code, values.values()), strict=True)), is_static=True)
    try:
        vector = numbers(name, values)
    except ValueError as error:
        advice = "; give anything else as a dict from labels to values"
        raise ValueError(f"{error}{advice if 'list of numbers' in str(error) else ''}") from None
    is_whole = np.asarray(values).dtype.kind in "biu" and abs(vector).max() <= LARGEST_INT
    return number_axis(vector.astype(int) if is_whole else vector)


def _require_free_name(what: str, name: Any, taken: Sequence[str]) -> None:
    """NetCDF3 has one set of names for dimensions and variables, and is safe only with ASCII."""
    if not (isinstance(name, str) and name.isascii() and name.isidentifier()):
        raise ValueError(f"{what} needs a name of ASCII letters, digits and _, got {name!r}")
    if name in taken:
        raise ValueError(f"{what} cannot be called {name!r}, as the results use that name")


def run_cell(function: Code, static: dict[str, Code], cell: dict[str, Any]) -> dict[str, Array]:
    """What is kept of one call. A `Run` alone has the entry "round"."""
    values = cell | {name: each.value for name, each in static.items()}
    result = function.value(jax.random.key(values.pop("seed")), **values)
    if isinstance(result, Run):
        evidence = {} if result.evidence is None else result.evidence._asdict()
        kept: dict[str, Any] = {
            "round": result.rounds,
            "regret": result.regret,
            "counts": counts_of(result),
        }
        kept |= evidence | {"policies": result.policies, "served": result.served}
        if result.regret.ndim != 1:
            raise ValueError("run must return one Run, not a batch: make the batch an axis")
        kept, taken = {name: each for name, each in kept.items() if each is not None}, [*values]
    elif isinstance(result, Mapping) and result:
        kept, taken = dict(result), [*values, *_OUR_DIMENSIONS]
    else:
        raise ValueError(f"run must return a Run or a dict of arrays, got {type(result).__name__}")
    for name in kept:
        _require_free_name("a result", name, taken)
    return {name: _storable(name, each) for name, each in kept.items()}


def _storable(name: str, value: Any) -> Array:
    try:
        array = jnp.asarray(value)
    except (TypeError, ValueError):
        raise ValueError(
            f"the result {name!r} must be an array, got {type(value).__name__}"
        ) from None
    if jnp.issubdtype(array.dtype, jnp.floating):
        return array.astype(jnp.float32) if array.dtype.itemsize < 4 else array
    if not (jnp.issubdtype(array.dtype, jnp.integer) or array.dtype == bool):
        raise ValueError(f"the result {name!r} must hold real numbers, got {array.dtype}")
    return array


@dataclasses.dataclass(frozen=True)
class _Grid(Study):
    run = staticmethod(run_cell)

    def require_possible(self) -> None:
        ranks = {}
        for variant in self.variants:
            try:
                outputs = self.outputs(variant)
            except (TypeError, ValueError, IndexError) as error:
                self._blame_an_axis(variant, error)
                raise
            ranks[self.name_of(variant)] = {name: each.ndim for name, each in outputs.items()}
            if any(0 in each.shape for each in outputs.values()):
                raise ValueError("run must not return an empty array, which cannot be stored")
        (first, expected), *others = ranks.items()
        for name, found in others:
            if found != expected:
                raise ValueError(
                    "run must return the same results in every cell, each with as many dimensions, "
                    f"but gave {expected} for {first} and {found} for {name}"
                )
        super().require_possible()

    def _blame_an_axis(self, variant: Variant, error: Exception) -> None:
        """If `run` fails only because some number is traced, say which."""
        static, cell = self.static_values(variant), self.first_cell()

        def works(traced: str) -> bool:
            known = {name: value.item() for name, value in cell.items() if name != traced}
            try:
                jax.eval_shape(
                    lambda given: run_cell(self.shared, static, known | given),
                    {traced: cell[traced]},
                )
            except (TypeError, ValueError, IndexError):
                return False
            return True

        for name in [each for each in cell if each != "seed"] if works("seed") else []:
            if not works(name):
                example = {each: each for each in self.labels[name][:2].tolist()}
                raise ValueError(
                    f"the axis {name!r} is a list of numbers, so it is traced, but run needs its "
                    f"value, as for a shape. Give that axis as labels, such as {example}"
                ) from error

    def footprint(self, variant: Variant) -> Footprint:
        outputs = self.outputs(variant)
        n = outputs["counts"].size if "round" in outputs else _USUAL_N
        # Whole numbers that are padded become floats of 8 bytes.
        is_ragged = {name: {self.outputs(v)[name].shape for v in self.variants} for name in outputs}
        size = sum(
            np.prod(np.max([*is_ragged[name]], axis=0), dtype=int)
            * (8 if len(is_ragged[name]) > 1 and each.dtype.kind != "f" else each.dtype.itemsize)
            for name, each in outputs.items()
            if name != "round"
        )
        return Footprint(n, int(size), working_bytes=None)

    def labelled(self, block: Mapping[str, np.ndarray]) -> xr.Dataset:
        variables = {}
        for name, values in block.items():
            own = [f"{name}_{axis}" for axis in range(values.ndim - 1)]
            if own and "round" in block:
                own = [str(VARIABLES[name][0])] if name in VARIABLES else ["step", "individual"]
            if name != "round":
                variables[name] = ("run", *own), values
        return xr.Dataset(variables, {"round": block["round"][0]} if "round" in block else {})

    def configuration(self) -> dict[str, Any]:
        function = self.shared.value
        record: dict[str, Any] = {
            "function": getattr(function, "__name__", type(function).__name__),
            "axes": list(self.axes),
            "precision": jnp.result_type(float).name,
        }
        for name, axis in self.axes.items():
            (entry,) = self.entries_of(name)
            record[entry] = np.asarray(axis.labels.tolist())
            if axis.is_static:
                record[entry] = {label: each.value for label, each in axis.as_dict().items()}
        return describe(record)

    def entries_of(self, axis: str) -> tuple[str, ...]:
        return (f"axis {axis}",)

    def parts(self) -> dict[str, Any]:
        parts = {"the function `run`": self.shared.value}
        for name, axis in self.axes.items():
            for label, each in axis.as_dict().items() if axis.is_static else ():
                parts[f"the {name} {label!r}"] = each.value
        return parts
