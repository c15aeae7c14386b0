"""The choice of how to lay out a batch of whole runs, made when its size and target are known."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from swfjax._cpu.jaxprs import Flags, is_understood, varying_operands, varying_results
from swfjax._cpu.lanes import Lanes
from swfjax._cpu.seam import SWITCHED_OFF

Function = TypeVar("Function", bound=Callable[..., Any])

# LLVM unrolls a shorter loop over the runs whole, and then fails to use vector instructions.
_FEWEST_RUNS = 32
# Nested batches become one, so what only some of them map is copied for the others.
_LARGEST_COPY = 4096

_batch = Primitive("runs_last")
_batch.multiple_results = True


def runs_last(function: Function) -> Function:
    """Mark a jitted function that users `vmap`. A CPU then keeps the batch on the last axis.

    It computes what `jax.vmap` does, up to the order of sums. Its keywords must be static.
    """

    @functools.wraps(function)
    def call(*args: Any, **static: Any) -> Any:
        leaves = jax.tree.leaves(args)
        if not all(map(_is_traced, leaves)):
            return function(*args, **static)
        trace = jax.make_jaxpr(functools.partial(function, **static), return_shape=True)
        closed, shapes = trace(*args)
        if is_understood(closed.jaxpr) and not any(map(_is_traced, closed.consts)):
            results = _batch.bind(*leaves, program=closed, mapped=(), sizes=())
        else:
            results = jaxpr_as_fun(closed)(*leaves)
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return cast(Function, call)


def _is_traced(x: Any) -> bool:
    return isinstance(x, jax.core.Tracer)


# `mapped` says which inputs each vmap maps, the outermost first, and `sizes` how long each is.
def _runs_first(*inputs: Array, program: ClosedJaxpr, mapped: tuple[Flags, ...], **_: Any) -> Any:
    function = jaxpr_as_fun(program)
    for flags in reversed(mapped):
        results = varying_results(program.jaxpr, flags)
        function = jax.vmap(function, tuple(_in_front(flags)), _in_front(results))
    return function(*inputs)


def _on_a_cpu(
    *inputs: Array, program: ClosedJaxpr, mapped: tuple[Flags, ...], sizes: tuple[int, ...]
) -> list[Array]:
    if "runs_last" in SWITCHED_OFF or not _suits_lanes(program.jaxpr, mapped, sizes):
        return _runs_first(*inputs, program=program, mapped=mapped)

    def into_lanes(x: Array, flags: Flags) -> Array:
        own = x.shape[sum(flags) :]
        x = jnp.expand_dims(x, [axis for axis, flag in enumerate(flags) if not flag])
        return jnp.moveaxis(jnp.broadcast_to(x, (*sizes, *own)).reshape(runs, *own), 0, -1)

    def out_of_lanes(x: Array, flags: Flags) -> Array:
        x = jnp.moveaxis(x, -1, 0).reshape(*sizes, *x.shape[:-1])
        return x[tuple(slice(None) if flag else 0 for flag in flags)]

    def each(change: Callable, arrays: Any, levels: Any) -> list[Array]:
        pairs = zip(arrays, zip(*levels, strict=True), strict=True)
        return [change(x, flags) if any(flags) else x for x, flags in pairs]

    runs = math.prod(sizes)
    results = Lanes(runs).evaluate(program, *each(into_lanes, inputs, mapped))
    return each(out_of_lanes, results, [varying_results(program.jaxpr, f) for f in mapped])


def _suits_lanes(jaxpr: Any, mapped: tuple[Flags, ...], sizes: tuple[int, ...]) -> bool:
    """Whether there are enough runs, and each works only on numbers and vectors of its own."""
    if math.prod(sizes) < _FEWEST_RUNS:
        return False
    by_input = list(zip(*mapped, strict=True))
    copied = (v for v, flags in zip(jaxpr.invars, by_input, strict=True) if len(set(flags)) > 1)
    operands = varying_operands(jaxpr, list(map(any, by_input)))
    has_tables = any(v.aval.shape[1:] not in ((), (1,)) for v in operands)
    return not has_tables and all(v.aval.size <= _LARGEST_COPY for v in copied)


def _in_front(flags: Flags) -> list[int | None]:
    return [0 if flag else None for flag in flags]


def _describe_results(
    *_: Any, program: ClosedJaxpr, mapped: tuple[Flags, ...], sizes: tuple[int, ...]
) -> list[Any]:
    results: list[Any] = program.out_avals
    for flags, size in zip(reversed(mapped), reversed(sizes), strict=True):
        pairs = zip(results, varying_results(program.jaxpr, flags), strict=True)
        results = [x.update(shape=(size, *x.shape)) if varies else x for x, varies in pairs]
    return results


def _add_batch_axis(
    inputs: Any, axes: Any, *, program: ClosedJaxpr, mapped: tuple[Flags, ...], sizes: Any
) -> tuple[Any, Any]:
    flags, pairs = tuple(axis is not None for axis in axes), zip(inputs, axes, strict=True)
    inputs = [x if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in pairs]
    sizes = (len(inputs[flags.index(True)]), *sizes)
    results = _batch.bind(*inputs, program=program, mapped=(flags, *mapped), sizes=sizes)
    return results, _in_front(varying_results(program.jaxpr, flags))


def _differentiate(primals: Any, tangents: Any, **options: Any) -> tuple[Any, Any]:
    moving = {i: t for i, t in enumerate(tangents) if not isinstance(t, ad.Zero)}

    def run(moved: dict[int, Array]) -> Any:
        return _runs_first(*(moved.get(i, x) for i, x in enumerate(primals)), **options)

    return jax.jvp(run, ({i: primals[i] for i in moving},), (moving,))


_batch.def_impl(_runs_first)
_batch.def_abstract_eval(_describe_results)
batching.primitive_batchers[_batch] = _add_batch_axis
ad.primitive_jvps[_batch] = _differentiate
mlir.register_lowering(_batch, mlir.lower_fun(_runs_first))
mlir.register_lowering(_batch, mlir.lower_fun(_on_a_cpu), platform="cpu")
