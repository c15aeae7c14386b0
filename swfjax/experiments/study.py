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

Variant = tuple[int, ...]  # a place on each static axis
Arrays = dict[str, np.ndarray]  # each result of some runs, with the runs in front

RESERVED_NAMES = ("seed", "seeds", "round", "individual", "step", "run", "all_nan")


class RunResults(dict[str, Any]):
    """Results that are those of a simulation, with its recorded rounds as "round"."""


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
        self.experiment, self.axes, self._steps = experiment, axes, tuple(steps.items())
        self.shape = tuple(len(axis.labels) for axis in axes.values())
        self.size = math.prod(self.shape)
        self._static = {name: axis for name, axis in axes.items() if axis.is_static}
        self._traced = {name: axis for name, axis in axes.items() if not axis.is_static}
        self.variants = list(np.ndindex(*(len(axis.labels) for axis in self._static.values())))

        leaves, structure = jax.tree.flatten(experiment.shared)
        self.arrays = [leaf for leaf in leaves if _is_array(leaf)]
        self._around_arrays = structure, tuple(None if _is_array(x) else x for x in leaves)
        self._given = programs.digest_of([*self.arrays, experiment.individuals])
        self.programs = {variant: self._trace(variant) for variant in self.variants}
        self.rounds = {variant: self._recorded_rounds(variant) for variant in self.variants}

    def name_of(self, variant: Variant) -> str:
        chosen = zip(self._static.values(), variant, strict=True)
        return ", ".join(str(axis.labels[place]) for axis, place in chosen)

    def described(self, variant: Variant) -> str:
        chosen = zip(self._static.items(), variant, strict=True)
        labels = (f"{name} {spelt(axis.labels.tolist()[place])}" for (name, axis), place in chosen)
        return ", ".join(labels) or "every cell"

    def variant_of(self, run: int) -> Variant:
        return tuple(int(self.places(run)[name]) for name in self._static)

    def places_in(self, variant: Variant) -> dict[str, np.ndarray]:
        """The places that a variant's runs take on each axis."""
        every = {name: np.arange(len(axis.labels)) for name, axis in self.axes.items()}
        return every | {
            name: np.array([at]) for name, at in zip(self._static, variant, strict=True)
        }

    def runs_at(self, places: Mapping[str, np.ndarray]) -> np.ndarray:
        """The runs at every combination of some places on each axis."""
        return np.ravel_multi_index(np.ix_(*places.values()), self.shape).ravel()

    def places(self, runs: Any) -> dict[str, Any]:
        """Where some runs lie on each axis."""
        return dict(zip(self.axes, np.unravel_index(runs, self.shape), strict=True))

    def cells(self, variant: Variant, runs: np.ndarray) -> Arrays:
        """The values of some runs on each traced axis."""
        places, types = self.places(runs), self.programs[variant].inputs
        return {
            name: np.array([axis.values[place] for place in places[name]], types[name].dtype)
            for name, axis in self._traced.items()
        }

    def outputs(self, variant: Variant) -> programs.Types:
        return {name: x for name, x in self.programs[variant].outputs.items() if name != "round"}

    def dimensions(self, name: str) -> tuple[str, ...]:
        """A result's own. A difference has those of what it is a difference of."""
        first = self.variants[0]
        count = self.outputs(first)[name].ndim
        sources = (name.removesuffix(f"_by_{axis}") for axis, _ in self._steps)
        name = min((x for x in sources if x in self.outputs(first)), key=len, default=name)
        if self.rounds[first] is None or count == 0:
            return tuple(f"{name}_{place}" for place in range(count))
        if count == 2:
            return "step", "individual"
        return ("individual",) if name in ("counts", "deployed") else ("round",)

    def digests(self, variant: Variant, runs: np.ndarray) -> dict[str, str]:
        """What identifies some runs: their program, and each value that is not its own label."""
        program = self.programs[variant]
        found = {self.described(variant): programs.digest_of([program.digest, self._given])}
        for name, axis in self._traced.items():
            for place in np.unique(self.places(runs)[name]) if np.ndim(axis.values[0]) else ():
                values = np.asarray(axis.values[place], program.inputs[name].dtype)
                found[f"{name} {axis.labels[place]}"] = programs.digest_of([values])
        return found

    def run_alone(self, run: int) -> None:
        """Call the function by hand, so that its checks see concrete values and can raise."""
        cell = {name: self.axes[name].values[place] for name, place in self.places(run).items()}
        self._call(self.variant_of(run))(jax.device_put(self.arrays), cell)

    def _call(self, variant: Variant) -> "_Call":
        chosen = zip(self._static.items(), variant, strict=True)
        static = tuple((name, axis.values[place]) for (name, axis), place in chosen)
        return _Call(self.experiment.run, *self._around_arrays, static, self._steps)

    def _trace(self, variant: Variant) -> programs.Program:
        call = self._call(variant)
        is_ours = self.experiment.is_built_in and all(isinstance(x, str) for _, x in call.static)
        jitted = _remembered_jit(call) if is_ours else _jit(call)
        try:
            return programs.trace(jitted, self.arrays, self._traced, may_have_changed=not is_ours)
        except (TypeError, ValueError, IndexError) as error:
            if not self.experiment.shared:
                self._blame_an_axis(call, error)
            raise

    def _blame_an_axis(self, call: "_Call", error: Exception) -> None:
        """If `run` fails only because some number is traced, say which."""
        cell = {name: np.asarray(axis.values[0]).item() for name, axis in self._traced.items()}

        def works(traced: str) -> bool:
            try:
                jax.eval_shape(lambda value: call([], cell | {traced: value}), cell[traced])
            except (TypeError, ValueError, IndexError, OverflowError):
                return False
            return True

        for name in cell if works("seed") else ():
            if not works(name):
                example = {each: each for each in self.axes[name].labels[:2].tolist()}
                raise ValueError(
                    f"the axis {name!r} is a list of numbers, so it is traced, but run needs its "
                    f"value, as for a shape. Give that axis as labels, such as {example}"
                ) from error

    def _recorded_rounds(self, variant: Variant) -> np.ndarray | None:
        """They are constants of the program, so the simulation itself is not compiled for this."""
        program = self.programs[variant]
        if "round" not in program.outputs:
            return None
        first = {name: each[0] for name, each in self.cells(variant, np.array([0])).items()}
        return np.asarray(jax.jit(lambda *given: program(*given)["round"])(self.arrays, first))


def _is_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.generic)


def _jit(call: "_Call") -> Any:
    return jax.jit(lambda arrays, cell: call(arrays, cell), keep_unused=True)


_remembered_jit = functools.lru_cache(64)(_jit)


class _Call(NamedTuple):
    """One call of an experiment's function, and what is kept of its result."""

    run: Callable[..., Any]
    structure: Any
    leaves: tuple[Any, ...]  # of `shared`, with None for each array
    static: tuple[tuple[str, Any], ...]
    steps: tuple[tuple[str, Step], ...]

    def __call__(self, arrays: list[Any], cell: dict[str, Any]) -> dict[str, Array]:
        given = iter(arrays)
        shared = self.structure.unflatten(next(given) if x is None else x for x in self.leaves)

        def results_at(cell: dict[str, Any]) -> dict[str, Array]:
            values = cell | dict(self.static)
            key = jax.random.key(values.pop("seed"))
            return _kept(self.run(*shared, key, **values), taken=[*values])

        steps = dict(self.steps)
        results = with_differences(results_at, cell, steps) if steps else results_at(cell)
        if "round" not in results:
            return results
        # A failed run's fractional counts become -1, since NaN marks a run that was never made.
        results["counts"] = jnp.nan_to_num(results["counts"], nan=-1)
        return {name: each for name, each in results.items() if not name.startswith("round_by_")}


def _kept(result: Any, taken: list[str]) -> dict[str, Array]:
    if isinstance(result, Run):
        if result.regret.ndim != 1:
            raise ValueError("run must return one Run, not a batch: make the batch an axis")
        fields = result._asdict() | {"round": result.rounds, "rounds": None, "state": None}
        del fields["evidence"]
        fields.pop("welfare", None)
        fields |= {} if result.evidence is None else result.evidence._asdict()
        result = RunResults({name: each for name, each in fields.items() if each is not None})
    if not isinstance(result, Mapping) or not result:
        raise ValueError(f"run must return a Run or a dict of arrays, got {type(result).__name__}")
    for name in result:
        reserved = () if isinstance(result, RunResults) else RESERVED_NAMES
        require_free_name("a result", name, [*taken, *reserved])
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
        raise ValueError(
            f"the result {name!r} must be an array, got {type(value).__name__}"
        ) from None
    if array.size == 0:
        raise ValueError(f"the result {name!r} is an empty array, which cannot be stored")
    if jnp.issubdtype(array.dtype, jnp.floating):
        return array.astype(jnp.float32) if array.dtype.itemsize < 4 else array
    if not (jnp.issubdtype(array.dtype, jnp.integer) or array.dtype == bool):
        raise ValueError(f"the result {name!r} must hold real numbers, got {array.dtype}")
    return array
