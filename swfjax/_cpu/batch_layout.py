"""The choice of how to lay out a batch of whole runs, made when its size and target are known."""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from swfjax._cpu import jaxprs
from swfjax._cpu.jaxprs import Flags, varying_results
from swfjax._cpu.lanes import Lanes
from swfjax._cpu.replacement import SWITCHED_OFF

Function = TypeVar("Function", bound=Callable[..., Any])

# LLVM unrolls a shorter loop over the runs whole, and then fails to use vector instructions.
_FEWEST_RUNS = 32

# It runs a `program` under nested vmaps, the outermost first. For each of them, `mapped` flags the
# inputs that it maps, and `sizes` has its length. Their axes are in front of inputs and results.
_runs_last = Primitive("runs_last")
_runs_last.multiple_results = True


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
        if jaxprs.has_only_plain_steps(closed.jaxpr) and not any(map(_is_traced, closed.consts)):
            results = _runs_last.bind(*leaves, program=closed, mapped=(), sizes=())
        else:
            results = jaxpr_as_fun(closed)(*leaves)
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return cast(Function, call)


def _is_traced(x: Any) -> bool:
    return isinstance(x, jax.core.Tracer)


def _runs_first(*inputs: Array, program: ClosedJaxpr, mapped: tuple[Flags, ...], **_: Any) -> Any:
    function = jaxpr_as_fun(program)
    for flags in reversed(mapped):
        results = varying_results(program.jaxpr, flags)
        function = jax.vmap(function, tuple(_as_axes(flags)), _as_axes(results))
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
    if not all(isinstance(size, int) for size in sizes) or math.prod(sizes) < _FEWEST_RUNS:
        return False
    by_level = [jaxprs.varying_variables(jaxpr, flags) for flags in mapped]
    in_some, in_all = set.union(*by_level), set.intersection(*by_level)
    # A run that works on a matrix of its own, such as a grid of bets, has long rows already.
    has_matrix = any(
        v.aval.shape[1:] not in ((), (1,)) for v in in_some & jaxprs.operands_of(jaxpr)
    )
    # Nested batches become one, so what varies in only some of them is copied for the others.
    largest = max((v.aval.size for v in in_all), default=0)
    return not has_matrix and all(v.aval.size <= largest for v in in_some)


def _as_axes(flags: Flags) -> list[int | None]:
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
    sizes = (inputs[flags.index(True)].shape[0], *sizes)
    results = _runs_last.bind(*inputs, program=program, mapped=(flags, *mapped), sizes=sizes)
    return results, _as_axes(varying_results(program.jaxpr, flags))


def _differentiate(primals: Any, tangents: Any, **options: Any) -> tuple[Any, Any]:
    moving = {i: t for i, t in enumerate(tangents) if not isinstance(t, ad.Zero)}

    def run(moved: dict[int, Array]) -> Any:
        return _runs_first(*(moved.get(i, x) for i, x in enumerate(primals)), **options)

    return jax.jvp(run, ({i: primals[i] for i in moving},), (moving,))


def _check(*given: Any, **options: Any) -> Any:
    count = len(options["program"].in_avals)
    (*context, error, enabled), inputs = given[:-count], given[-count:]  # newer JAX adds a context
    program = jax.make_jaxpr(functools.partial(_runs_first, **options))(*inputs)
    return checkify.checkify_jaxpr(*context, program, enabled, error, *inputs)


_runs_last.def_impl(_runs_first)
_runs_last.def_abstract_eval(_describe_results)
batching.primitive_batchers[_runs_last] = _add_batch_axis
ad.primitive_jvps[_runs_last] = _differentiate
mlir.register_lowering(_runs_last, mlir.lower_fun(_runs_first))
mlir.register_lowering(_runs_last, mlir.lower_fun(_on_a_cpu), platform="cpu")
# Or `checkify` would find no fault in users' parts. JAX has no public place for such a rule.
with contextlib.suppress(ImportError, AttributeError):
    from jax._src import checkify

    checkify.error_checks[_runs_last] = _check
