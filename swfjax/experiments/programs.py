"""The program that JAX traces for one run, and the digest that identifies it.

Whatever a function reads, be it a global, a table or a helper, ends up in its traced program. So
that is what identifies stored runs, and it is also what workers are given to run.
"""

import hashlib
import itertools
import re
import uuid
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from swfjax._base.jax_names import open_jaxpr
from swfjax.experiments.axes import Axis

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
    calls_python: bool  # then nothing tells what it computes, and its digest equals no other

    def __call__(self, arrays: list[Any], cell: dict[str, Any]) -> dict[str, jax.Array]:
        flat = jax.tree.leaves((arrays, cell))
        found = jax.core.eval_jaxpr(open_jaxpr(self.traced), self.traced.consts, *flat)
        return dict(zip(sorted(self.outputs), found, strict=True))


def trace(jitted: Any, arrays: list[Any], traced: Mapping[str, Axis], *, afresh: bool) -> Program:
    """The program of `jitted(arrays, cell)`, where the cell has a value on each traced axis."""
    with _generation(uuid.uuid4() if afresh else None):
        inputs, staged, lowered = _with_fewest_integers(jitted, arrays, traced)
    text = lowered.as_text()
    # Newer JAX leaves large constants out of the text, and has no public way to them.
    constants = lowered._lowering.const_args if "jax.const" in text else []
    calls_python = bool(re.search(r"custom_call @\w*callback", text))
    unseen = uuid.uuid4() if calls_python else None
    digest = digest_of([_without_names(text), sorted(inputs), *constants, unseen])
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


# Whole numbers are traced as floats, so that an axis keeps its type when 0.5 joins it, and T**2
# does not overflow. They are integers only where `run` needs that, as for an index or a key.

# What gives the same on an int32 as on a Python int. Anything else could overflow.
_EXACT_ON_INTEGERS = {
    *("add", "sub", "remainder", "floor_divide", "lt", "le", "gt", "ge", "eq", "ne", "select_n"),
    *("convert_element_type", "broadcast_in_dim", "dynamic_slice", "gather", "true_divide"),
    *("random_seed", "random_fold_in"),
}
_INEXACT_ON_FLOATS = {"remainder", "floor_divide", "to integer"}


class CannotBeTraced(Exception):
    """An axis of whole numbers on which only Python's own integers give the right results."""


def _with_fewest_integers(jitted: Any, arrays: list[Any], traced: Mapping[str, Axis]) -> tuple:
    """The types that suit `run`, and its program for them, both traced and lowered."""
    firsts = {name: np.asarray(axis.values[0]) for name, axis in traced.items()}
    whole = [name for name, x in firsts.items() if x.dtype.kind in "iu" and name != "seed"]
    choices = (itertools.combinations(whole, count) for count in range(len(whole) + 1))
    for integers in itertools.chain(*choices):
        types = {name: _type(x, name in (*integers, "seed")) for name, x in firsts.items()}
        try:
            staged = jitted.trace(arrays, types)
            lowered = staged.lower(lowering_platforms=("cpu",))
        except (TypeError, ValueError, IndexError) as error:
            failure = error
            continue
        uses = _uses(open_jaxpr(staged.jaxpr), types)
        for name in integers:
            if uses[name] - _EXACT_ON_INTEGERS or np.abs(traced[name].values).max() >= 2**30:
                raise CannotBeTraced(name)
        for name in traced:
            if types[name].dtype == bool and "or" in uses[name]:
                raise ValueError(
                    f"the axis {name!r} is traced, so + would mean 'or' for it. Give that axis as "
                    "labels: {False: False, True: True}"
                )
        if not any(uses[name] & _INEXACT_ON_FLOATS for name in whole if name not in integers):
            return types, staged, lowered
    raise failure


def _type(value: np.ndarray, is_integer: bool) -> jax.ShapeDtypeStruct:
    if value.dtype == bool:
        return jax.ShapeDtypeStruct((), bool)
    dtype = np.int32 if is_integer else jnp.result_type(float)
    return jax.ShapeDtypeStruct(value.shape, dtype, weak_type=not value.shape)  # as in Python


def _uses(jaxpr: Any, inputs: Types) -> dict[str, set[str]]:
    """What is done to each axis, and to what comes of it while that would be a Python number."""
    variables = jaxpr.invars[-len(inputs) :]
    sources = {variable: {name} for variable, name in zip(variables, sorted(inputs), strict=True)}
    uses: dict[str, set[str]] = {name: set() for name in inputs}
    for step in jaxpr.eqns:
        given = [x for x in step.invars if not isinstance(x, Literal)]
        names = {name for x in given for name in sources.get(x, ())}
        use = step.params.get("name", step.primitive.name)
        if use == "or" and not all(x in sources for x in given):
            continue
        done = {use}
        for result in step.outvars if names else ():
            kinds = [jnp.issubdtype(x.aval.dtype, jnp.integer) for x in (given[0], result)]
            if use == "convert_element_type" and kinds == [False, True]:
                done.add("to integer")
            elif result.aval.weak_type and kinds[0] == kinds[1]:
                sources[result] = names
        for name in names:
            uses[name] |= done
    return uses
