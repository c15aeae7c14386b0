"""Fences that keep XLA from fusing across them.

Left alone, the CPU back end repeats cheap work inside each of its consumers, and one gather or
concatenation stops a whole fused loop from using vector instructions.
"""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
from jax import lax
from jaxtyping import Array

from swfjax._cpu.primitives import Primitive
from swfjax._cpu.switches import attempt, is_on

Arguments = ParamSpec("Arguments")
Tree = TypeVar("Tree")


def stage(function: Callable[Arguments, Tree]) -> Callable[Arguments, Tree]:
    """Mark a step whose result a CPU should compute once and keep. It changes no value."""

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Tree:
        return store(function(*args, **kwargs))

    return call


def subroutine(function: Callable[Arguments, Tree]) -> Callable[Arguments, Tree]:
    """Mark a jitted function that a program calls in several places. A CPU keeps it as a call.

    Every use is then optimised alike, and XLA compiles loops that are alike only once.
    """

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Tree:
        return _mark(_keep_call, function(*args, **kwargs))

    return call


def store(tree: Tree) -> Tree:
    """The identity, with each array kept in memory."""
    return _mark(_fence, tree)


def _mark(primitive: Primitive | None, tree: Tree) -> Tree:
    if primitive is None:
        return tree
    return jax.tree.map(lambda x: primitive.bind(x) if isinstance(x, jax.core.Tracer) else x, tree)


def _identity_off_the_cpu(name: str, on_cpu: Callable[[Array], Array], **how: Any) -> Primitive:
    from jax.extend import core
    from jax.interpreters import ad, batching, mlir

    lower = mlir.lower_fun(on_cpu, multiple_results=False)

    def lower_for_cpu(context: Any, operand: Any) -> Any:
        lowered = attempt(name, lambda: lower(context, operand)) if is_on(name) else None
        return [operand] if lowered is None else lowered

    primitive = core.Primitive(name)
    primitive.def_impl(lambda x: x)
    primitive.def_abstract_eval(lambda x: x)
    batching.defvectorized(primitive)
    ad.defjvp(primitive, lambda tangent, _: tangent)
    mlir.register_lowering(primitive, lambda _, operand: [operand], **how)
    mlir.register_lowering(primitive, lower_for_cpu, platform="cpu", **how)
    return primitive


def _forbid_inlining(result: Array) -> Array:
    # `jit(inline=...)` is newer, but would keep the call on every back end.
    from jax.experimental.xla_metadata import set_xla_metadata

    return set_xla_metadata(result, inlineable="false")


def _barrier(array: Array) -> Array:
    if jax.__version_info__ >= (0, 12):
        return lax.optimization_barrier(array)
    # Older back ends drop a barrier before they fuse, but keep a call.
    return _forbid_inlining(jax.jit(lax.optimization_barrier)(array))


_fence = attempt("fence", lambda: _identity_off_the_cpu("fence", _barrier))
# A cached rule is lowered apart from its operand, and so could not mark the call that made it.
_keep_call = attempt(
    "subroutine", lambda: _identity_off_the_cpu("subroutine", _forbid_inlining, cacheable=False)
)
