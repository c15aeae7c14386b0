"""The program that JAX traces for one run, and the digest that identifies it.

Whatever a function reads, be it a global, a table or a helper, ends up in its traced program. So
that is what identifies stored runs, and it is also what workers are given to run.
"""

import hashlib
import itertools
import re
import uuid
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from swfjax._base.jax_names import open_jaxpr
from swfjax.experiments.axes import LARGEST_INT, Axis

Types = dict[str, jax.ShapeDtypeStruct]

# A new value of this makes every `jit` trace again, though it has met the same function before.
_generation = jax.make_user_context()

_FUNCTION = re.compile(r'^  func\.func \w+ (@"[^"]*"|@[\w.$]+)(.*?)^  \}$', re.S | re.M)
_CALL = re.compile(r'(?<![\w])call (@"[^"]*"|@[\w.$]+)')


class Program(NamedTuple):
    """One run, as a function of the study's shared arrays and of its cell's traced values."""

    traced: Any
    inputs: Types
    outputs: Types
    digest: str
    calls_python: bool  # then the digest cannot tell what it computes

    def __call__(self, arrays: list[Any], cell: dict[str, Any]) -> dict[str, jax.Array]:
        flat = jax.tree.leaves((arrays, cell))
        found = jax.core.eval_jaxpr(open_jaxpr(self.traced), self.traced.consts, *flat)
        return dict(zip(sorted(self.outputs), found, strict=True))


def trace(
    jitted: Any, arrays: list[Any], traced: Mapping[str, Axis], *, may_have_changed: bool
) -> Program:
    """The program of `jitted(arrays, cell)`, where the cell has a value on each traced axis."""

    def stage(types: Types) -> tuple[Any, Any]:
        staged = jitted.trace(arrays, types)
        return staged, staged.lower(lowering_platforms=("cpu",))

    with _generation(uuid.uuid4() if may_have_changed else None):
        inputs, (staged, lowered) = _staged(stage, traced)
    _require_exact_whole_numbers(open_jaxpr(staged.jaxpr), inputs, traced)
    text = lowered.as_text()
    # Newer JAX leaves large constants out of the text, and has no public way to them.
    constants = lowered._lowering.const_args if "jax.const" in text else []
    calls_python = bool(re.search(r"custom_call @\w*callback", text))
    digest = digest_of([_without_names(text), sorted(inputs), *constants])
    return Program(staged.jaxpr, inputs, staged.out_info, digest, calls_python)


def digest_of(things: Iterable[Any]) -> str:
    """Of arrays, and of whatever has a faithful `repr`."""
    digest = hashlib.sha256()
    for thing in things:
        if hasattr(thing, "dtype"):
            is_key = jax.dtypes.issubdtype(thing.dtype, jax.dtypes.prng_key)
            array = np.asarray(jax.random.key_data(thing) if is_key else thing)
            thing = array.shape, array.dtype.name, hashlib.sha256(array.tobytes()).hexdigest()
        digest.update(repr(thing).encode())
    return digest.hexdigest()[:24]


def _without_names(text: str) -> str:
    """The main function, in which each call names the digest of what it calls."""
    bodies, digests = dict(_FUNCTION.findall(text)), dict[str, str]()

    def digest(name: str) -> str:
        if name not in digests:
            digests[name] = digest_of([_CALL.sub(lambda call: digest(call[1]), bodies[name])])
        return digests[name]

    return digest("@main")


# Whole numbers. They are traced as floats, so that an axis keeps its type when 0.5 joins it, and
# T**2 does not overflow. Only where `run` cannot take a float, as for an index, are they integers.


def _staged(stage: Callable[[Types], Any], traced: Mapping[str, Axis]) -> tuple[Types, Any]:
    """The types under which `run` can be traced, with the fewest integers, and that trace."""
    whole = [name for name, axis in traced.items() if _is_whole(axis) and name != "seed"]
    needed = [name for name in whole if _largest(traced[name]) > _exact_up_to(float)]
    optional = [name for name in whole if name not in needed]
    failures = []
    for count in range(len(optional) + 1):
        for chosen in itertools.combinations(optional, count):
            integers = {"seed", *needed, *chosen}
            types = {name: _type(axis, name in integers) for name, axis in traced.items()}
            try:
                return types, stage(types)
            except (TypeError, ValueError, IndexError) as error:
                failures.append(error)
    raise failures[-1]


def _type(axis: Axis, is_integer: bool) -> jax.ShapeDtypeStruct:
    first = np.asarray(axis.values[0])
    dtype = bool if first.dtype == bool else np.int32 if is_integer else jnp.result_type(float)
    # Weak, as the Python number would be.
    return jax.ShapeDtypeStruct(first.shape, dtype, weak_type=not first.shape and dtype is not bool)


def _is_whole(axis: Axis) -> bool:
    is_array = isinstance(axis.values, np.ndarray) and axis.values.dtype.kind in "iu"
    return is_array and _largest(axis) <= LARGEST_INT


def _largest(axis: Axis) -> float:
    return float(abs(np.asarray(axis.values, float)).max())


def _exact_up_to(dtype: Any) -> float:
    dtype = jnp.result_type(dtype)
    return jnp.iinfo(dtype).max if dtype.kind == "i" else 2.0 / float(jnp.finfo(dtype).eps)


def _require_exact_whole_numbers(jaxpr: Any, inputs: Types, traced: Mapping[str, Axis]) -> None:
    """Refuse arithmetic on a whole number that Python would do exactly, and a tracer would not.

    It follows a bound on the size of each plain scalar that comes from the axes alone.
    """
    variables = dict(zip(sorted(inputs), jaxpr.invars[-len(inputs) :], strict=True))
    known = {
        variables[name]: (name, _largest(axis))
        for name, axis in traced.items()
        if isinstance(axis.values, np.ndarray) and axis.values.dtype.kind in "iu" and name != "seed"
    }
    for step in jaxpr.eqns:
        given = [x for x in step.invars if not isinstance(x, Literal)]
        if not given or not all(x in known for x in given) or step.outvars[0].aval.shape:
            continue
        name, kind = known[given[0]][0], step.params.get("name", step.primitive.name)
        sizes = [abs(float(x.val)) if isinstance(x, Literal) else known[x][1] for x in step.invars]
        grown = {"add": sum(sizes), "sub": sum(sizes), "mul": np.prod(sizes)}
        size = grown.get(kind, max(sizes)) ** np.float64(step.params.get("y", 1))
        result, operand = step.outvars[0].aval, given[0].aval.dtype
        is_integer = result.weak_type and result.dtype.kind == "i"
        # An integer power is found by shifts, and gives 0 for a negative exponent.
        is_a_power = kind in ("shift_left", "shift_right_logical")
        overflows = is_a_power or (is_integer and size > LARGEST_INT)
        needs_every_digit = kind in ("remainder", "floor_divide") and operand.kind == "f"
        if overflows or (needs_every_digit and size > _exact_up_to(operand)):
            example = {each: each for each in traced[name].labels[:2].tolist()}
            raise ValueError(
                f"the axis {name!r} is traced, and run does arithmetic on it that could overflow "
                f"in {operand}. Give that axis as labels, such as {example}"
            )
        if result.weak_type:
            known[step.outvars[0]] = name, size
