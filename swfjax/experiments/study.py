"""A study: one function, traced for each combination of static labels, to run in every cell."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array

from swfjax.experiments import programs
from swfjax.experiments.axes import Axis, spelt
from swfjax.experiments.differences import Step, with_differences
from swfjax.simulation import Run

Arrays = dict[str, np.ndarray]  # each result of some runs, with the runs in front

RESERVED_NAMES = ("seed", "seeds", "round", "individual", "step", "run", "all_nan")


class Experiment(NamedTuple):
    """A function `run(*shared, key, **values)`, with what `sweep` knows beyond a user of `grid`.

    The arrays in `shared` are arguments of the program, so other data need no compiling.
    """

    run: Callable[..., Any]
    shared: tuple[Any, ...] = ()
    individuals: Sequence[Any] | None = None
    finish: Callable[[xr.Dataset], xr.Dataset] = lambda results: results
    is_built_in: bool = False  # no user's code is in it, so JAX's earlier traces hold


class Study:
    """An experiment over some axes, `seed` last. Runs are numbered in the order of the axes."""

    def __init__(
        self, experiment: Experiment, axes: dict[str, Axis], steps: Mapping[str, Step]
    ) -> None:
        self.experiment, self.axes, self.steps = experiment, axes, steps
        self.shape = tuple(len(axis.labels) for axis in axes.values())
        self.size = math.prod(self.shape)
        self.traced = {name: axis for name, axis in axes.items() if not axis.is_static}
        self.arrays = [leaf for leaf in jax.tree.leaves(experiment.shared) if _is_array(leaf)]
        self.data_digest = programs.digest_of([*self.arrays, experiment.individuals])

        static = [name for name in axes if name not in self.traced]
        combinations = np.ndindex(*(len(axes[name].labels) for name in static))
        self.variants = [Variant(self, dict(zip(static, at, strict=True))) for at in combinations]
        # A vector of weights, or a schedule, is not its own label.
        self.vector_digests = {
            f"{name} {label}": programs.digest_of([np.asarray(values, jnp.result_type(float))])
            for name, axis in self.traced.items()
            if np.ndim(axis.values[0])
            for label, values in zip(axis.labels, axis.values, strict=True)
        }

    def runs_at(self, places: Mapping[str, np.ndarray]) -> np.ndarray:
        """The runs at every combination of some places on each axis."""
        return np.ravel_multi_index(np.ix_(*places.values()), self.shape).ravel()

    def places(self, runs: Any) -> dict[str, Any]:
        """Where some runs lie on each axis."""
        return dict(zip(self.axes, np.unravel_index(runs, self.shape), strict=True))

    def variant_of(self, run: int) -> "Variant":
        places = self.places(run).items()
        return next(each for each in self.variants if each.static.items() <= places)


class Variant:
    """The part of a study at one place on each static axis. Its runs share a program."""

    def __init__(self, study: Study, static: dict[str, int]) -> None:
        self._study, self.static = study, static
        labels = {name: study.axes[name].labels.tolist()[at] for name, at in static.items()}
        self.name = ", ".join(map(str, labels.values()))
        self.title = ", ".join(f"{axis} {spelt(x)}" for axis, x in labels.items()) or "every cell"

        experiment = study.experiment
        values = tuple((name, study.axes[name].values[at]) for name, at in static.items())
        leaves, structure = jax.tree.flatten(experiment.shared)
        others = tuple(None if _is_array(leaf) else leaf for leaf in leaves)
        is_ours = experiment.is_built_in and all(isinstance(each, str) for _, each in values)
        build = _remembered_run if is_ours else _jitted_run
        self._run = build(experiment.run, structure, others, values, tuple(study.steps.items()))
        try:
            self.program = programs.trace(self._run, study.arrays, study.traced, afresh=not is_ours)
        except (TypeError, ValueError, IndexError) as error:
            if not experiment.shared:
                self._blame_an_axis(error)
            raise
        self.digest = programs.digest_of([self.program.digest, study.data_digest])
        self.outputs = {name: x for name, x in self.program.outputs.items() if name != "round"}

        self.rounds = None
        if "round" in self.program.outputs:  # they are constants, so no simulation is compiled
            first = {name: each[0] for name, each in self.cells(np.array([0])).items()}
            only_rounds = jax.jit(lambda *given: self.program(*given)["round"])
            self.rounds = np.asarray(only_rounds(study.arrays, first))

    @property
    def places(self) -> dict[str, np.ndarray]:
        """The places that its runs take on each axis."""
        every = {name: np.arange(len(axis.labels)) for name, axis in self._study.axes.items()}
        return every | {name: np.array([at]) for name, at in self.static.items()}

    def cells(self, runs: np.ndarray) -> Arrays:
        """The values of some runs on each traced axis."""
        places, types = self._study.places(runs), self.program.inputs
        return {
            name: np.array([axis.values[at] for at in places[name]], types[name].dtype)
            for name, axis in self._study.traced.items()
        }

    def coords(self, name: str) -> dict[str, Any]:
        """A result's own dimensions and their labels. A difference has those of its source."""
        shape = self.outputs[name].shape
        sources = (name.removesuffix(f"_by_{axis}") for axis in self._study.steps)
        name = min((each for each in sources if each in self.outputs), key=len, default=name)
        if self.rounds is None or not shape:
            return {f"{name}_{axis}": range(size) for axis, size in enumerate(shape)}
        individuals = self._study.experiment.individuals or range(shape[-1])
        if len(shape) == 2:
            return {"step": range(shape[0]), "individual": individuals}
        is_by_individual = name in ("counts", "deployed")
        return {"individual": individuals} if is_by_individual else {"round": self.rounds}

    def run_alone(self, run: int) -> None:
        """Call the function by hand, so that its checks see concrete values and can raise."""
        places = self._study.places(run)
        cell = {name: axis.values[places[name]] for name, axis in self._study.traced.items()}
        self._run.__wrapped__(jax.device_put(self._study.arrays), cell)

    def _blame_an_axis(self, error: Exception) -> None:
        """If `run` fails only because some number is traced, say which."""
        axes = self._study.traced
        cell = {name: np.asarray(axis.values[0]).item() for name, axis in axes.items()}

        def works(traced: str) -> bool:
            try:
                jax.eval_shape(
                    lambda x: self._run.__wrapped__([], cell | {traced: x}), cell[traced]
                )
            except (TypeError, ValueError, IndexError, OverflowError):
                return False
            return True

        for name in cell if works("seed") else ():
            if not works(name):
                example = {each: each for each in axes[name].labels[:2].tolist()}
                raise ValueError(
                    f"the axis {name!r} is a list of numbers, so it is traced, but run needs its "
                    f"value, as for a shape. Give that axis as labels, such as {example}"
                ) from error


def _is_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.generic)


def _jitted_run(run: Callable, structure: Any, others: tuple, static: tuple, steps: tuple) -> Any:
    """What is kept of one run. `others` are the leaves of `shared`, with None for each array."""

    def one_run(arrays: list[Any], cell: dict[str, Any]) -> dict[str, Array]:
        given = iter(arrays)
        shared = structure.unflatten(next(given) if leaf is None else leaf for leaf in others)

        def results_at(cell: dict[str, Any]) -> dict[str, Array]:
            values = cell | dict(static)
            result = run(*shared, jax.random.key(values.pop("seed")), **values)
            return result if shared else _checked(result, axes=[*values])

        results = with_differences(results_at, cell, dict(steps)) if steps else results_at(cell)
        if "round" not in results:
            return results
        # A failed run's fractional counts become -1, since NaN marks a run that was never made.
        results["counts"] = jnp.nan_to_num(results["counts"], nan=-1)
        return {name: each for name, each in results.items() if not name.startswith("round_by_")}

    return jax.jit(one_run, keep_unused=True)


_remembered_run = functools.lru_cache(64)(_jitted_run)


def _checked(result: Any, axes: list[str]) -> dict[str, Array]:
    """What a user's function returned, as arrays that can be stored."""
    taken = [*axes, *RESERVED_NAMES]
    if isinstance(result, Run):
        if result.regret.ndim != 1:
            raise ValueError("run must return one Run, not a batch: make the batch an axis")
        fields = result._asdict() | ({} if result.evidence is None else result.evidence._asdict())
        del fields["state"], fields["evidence"]
        renamed = {"rounds": "round"} | (
            {"welfare": "welfare_attained"} if "welfare" in axes else {}
        )
        result = {renamed.get(name, name): x for name, x in fields.items() if x is not None}
        taken = axes
    if not isinstance(result, Mapping) or not result:
        raise ValueError(f"run must return a Run or a dict of arrays, got {type(result).__name__}")
    for name in result:
        require_free_name("a result", name, taken)
    return {name: _storable(name, each) for name, each in result.items()}


def require_free_name(what: str, name: Any, taken: Sequence[str]) -> None:
    """NetCDF3 has one set of names for dimensions and variables, and is safe only with ASCII."""
    if not (isinstance(name, str) and name.isascii() and name.isidentifier()):
        raise ValueError(f"{what} needs a name of ASCII letters, digits and _, got {name!r}")
    if name in taken:
        raise ValueError(f"{what} cannot be called {name!r}, as the results use that name")


def _storable(name: str, value: Any) -> Array:
    try:
        array = jnp.asarray(value)
    except (TypeError, ValueError):
        kind = type(value).__name__
        raise ValueError(f"the result {name!r} must be an array, got {kind}") from None
    if array.size == 0:
        raise ValueError(f"the result {name!r} is an empty array, which cannot be stored")
    if jnp.issubdtype(array.dtype, jnp.floating):
        return array.astype(jnp.float32) if array.dtype.itemsize < 4 else array
    if not (jnp.issubdtype(array.dtype, jnp.integer) or array.dtype == bool):
        raise ValueError(f"the result {name!r} must hold real numbers, got {array.dtype}")
    return array
