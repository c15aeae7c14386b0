"""Fences that keep XLA from fusing across them.

Left alone, the CPU back end repeats cheap work inside each of its consumers, and one gather or
concatenation stops a whole fused loop from using vector instructions.
"""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from swfjax._cpu.replacement import SWITCHED_OFF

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


def _mark(primitive: Primitive, tree: Tree) -> Tree:
    return jax.tree.map(lambda x: primitive.bind(x) if isinstance(x, jax.core.Tracer) else x, tree)


def _identity_off_the_cpu(name: str, on_cpu: Callable[[Array], Array], **how: Any) -> Primitive:
    def lower_for_cpu(context: Any, operand: Any) -> Any:
        if name in SWITCHED_OFF:
            return [operand]
        return mlir.lower_fun(on_cpu, multiple_results=False)(context, operand)

    primitive = Primitive(name)
    primitive.def_impl(lambda x: x)
    primitive.def_abstract_eval(lambda x: x)
    batching.defvectorized(primitive)
    ad.defjvp(primitive, lambda tangent, _: tangent)
    mlir.register_lowering(primitive, lambda _, operand: [operand], **how)
    mlir.register_lowering(primitive, lower_for_cpu, platform="cpu", **how)
    return primitive


def _forbid_inlining(result: Array) -> Array:
    return set_xla_metadata(result, inlineable="false")


def _barrier(array: Array) -> Array:
    if jax.__version_info__ >= (0, 12):
        return lax.optimization_barrier(array)
    # Older back ends drop a barrier before they fuse, but keep a call.
    return _forbid_inlining(jax.jit(lax.optimization_barrier)(array))


_fence = _identity_off_the_cpu("fence", _barrier)
_keep_call = _identity_off_the_cpu("subroutine", _forbid_inlining, cacheable=False)
