"""The choice between a plain function and its kernel, made when the target is known.

A kernel computes what the plain function does, for a whole batch of runs: each of its arguments
and results has one more axis. Its keyword `axis` is that of a run's own entries: 1 if the runs are
in front, and 0 if they are last. So it can lay them out as it likes, and stop a loop when all are
done. `lax.platform_dependent` could offer neither, and would trace both forms.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

Function = Callable[..., Any]

# For benchmarks: the names of tricks to leave out of what is compiled next.
SWITCHED_OFF: set[str] = set()

_choice = Primitive("plain_or_kernel")
_choice.multiple_results = True


def replaced_by(kernel: Function, results: int = 1) -> Callable[[Function], Function]:
    """Let `kernel` stand in for a function of arrays wherever that is compiled for a CPU.

    Each result must have the shape and type of the first argument, and has a derivative of 0.
    The function gains a keyword, `method`: "sort" is always the function as written, and
    "search" always the kernel.
    """
    compiled = jax.jit(kernel, static_argnames="axis")

    def decorate(plain: Function) -> Function:
        @functools.wraps(plain)
        def call(*arrays: Array, method: str = "auto") -> Any:
            if method == "sort":
                return plain(*lax.stop_gradient(arrays))
            elsewhere = {"auto": plain, "search": None}[method]
            found = _choice.bind(*arrays, plain=elsewhere, kernel=compiled, results=results, axes=0)
            return found[0] if results == 1 else tuple(found)

        return call

    return decorate


def uses_kernel(*, plain: Function | None, kernel: Function, **_: Any) -> bool:
    """A CPU's answer to a choice with these options."""
    return plain is None or kernel.__name__ not in SWITCHED_OFF


def _lower(
    context: Any,
    *operands: Any,
    plain: Function | None,
    kernel: Function,
    results: int,
    axes: int,
    on_cpu: bool,
) -> Any:
    batch = context.avals_in[0].shape[:axes]

    def run(*arrays: Array) -> list[Array]:
        rows = [x.reshape(math.prod(batch), *x.shape[axes:]) for x in arrays]
        if plain is None or (on_cpu and uses_kernel(plain=plain, kernel=kernel)):
            found = kernel(*rows, axis=1) if math.prod(batch) else [rows[0]] * results
        else:
            found = jax.vmap(plain)(*rows)
        return [x.reshape(arrays[0].shape) for x in jax.tree.leaves(found)]

    return mlir.lower_fun(run)(context, *operands)


def _run_eagerly(*arrays: Array, **options: Any) -> Any:
    with jax.disable_jit(False):
        return _bind_compiled(*arrays, **options)


@functools.partial(jax.jit, static_argnames=("plain", "kernel", "results", "axes"))
def _bind_compiled(*arrays: Array, **options: Any) -> Any:
    return _choice.bind(*arrays, **options)


def _describe_results(first: Any, *_: Any, results: int, **__: Any) -> list[Any]:
    return [first.update(weak_type=False)] * results


def _add_batch_axis(arrays: Any, mapped: Any, *, axes: int, **options: Any) -> tuple[Any, Any]:
    in_front = jax.vmap(lambda *arrays: arrays, tuple(mapped))(*arrays)
    found = _choice.bind(*in_front, axes=axes + 1, **options)
    return found, [0] * len(found)


def _differentiate(primals: Any, _: Any, **options: Any) -> tuple[Any, Any]:
    found = _choice.bind(*primals, **options)
    return found, [ad.Zero(jax.typeof(x).to_tangent_aval()) for x in found]


_choice.def_impl(_run_eagerly)
_choice.def_abstract_eval(_describe_results)
batching.primitive_batchers[_choice] = _add_batch_axis
ad.primitive_jvps[_choice] = _differentiate
mlir.register_lowering(_choice, functools.partial(_lower, on_cpu=False))
mlir.register_lowering(_choice, functools.partial(_lower, on_cpu=True), platform="cpu")
