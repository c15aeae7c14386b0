"""A fence that keeps XLA from fusing across it.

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

from swfjax._cpu.seam import SWITCHED_OFF

Arguments = ParamSpec("Arguments")
Tree = TypeVar("Tree")

_fence = Primitive("fence")


def stage(function: Callable[Arguments, Tree]) -> Callable[Arguments, Tree]:
    """Mark a step whose result a CPU should compute once and keep. It changes no value."""

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Tree:
        return store(function(*args, **kwargs))

    return call


def store(tree: Tree) -> Tree:
    """The identity, with each array kept in memory."""
    return jax.tree.map(lambda x: _fence.bind(x) if isinstance(x, jax.core.Tracer) else x, tree)


def _lower_for_cpu(context: Any, operand: Any) -> Any:
    if "fence" in SWITCHED_OFF:
        return [operand]
    barrier = lax.optimization_barrier if jax.__version_info__ >= (0, 12) else _call_out_of_line
    return mlir.lower_fun(barrier, multiple_results=False)(context, operand)


def _call_out_of_line(array: Array) -> Array:
    """Older CPU back ends drop barriers before they fuse, but keep a call."""
    with set_xla_metadata(inlineable="false"):
        return _barrier(array)


_barrier = jax.jit(lax.optimization_barrier)

_fence.def_impl(lambda x: x)
_fence.def_abstract_eval(lambda x: x)
batching.defvectorized(_fence)
ad.defjvp(_fence, lambda tangent, _: tangent)
mlir.register_lowering(_fence, lambda _, operand: [operand])
mlir.register_lowering(_fence, _lower_for_cpu, platform="cpu")
