"""A small run compiled as one function, where XLA would launch each of its steps by itself.

A round of a single run has some 150 steps, and launching one costs more than its arithmetic. From
JAX 0.12 on XLA joins them of its own accord. That of JAX 0.10.2 can too, but must be asked.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jaxtyping import Array

from swfjax._cpu import jaxprs
from swfjax._cpu.replacement import on_a_batch
from swfjax._cpu.switches import is_on

Run = Callable[..., list[Array]]

_JAX_VERSION = (0, 10, 2)  # the last JAX for Python 3.11, and the only one that this was tried on

# A step that XLA hands to a library, such as a sort or a scatter, would fail to compile.
_JOINABLE = {
    *jaxprs.ELEMENTWISE,
    *jaxprs.ALONG_AN_AXIS,
    *("broadcast_in_dim", "reshape", "squeeze", "transpose", "slice", "pad", "iota", "tile"),
    *("stack", "unstack", "split", "dynamic_slice", "dynamic_update_slice", "gather"),
    *("bitcast_convert_type", "random_wrap", "random_unwrap", "reduce", "dot_general"),
    *("jit", "custom_jvp_call", "scan", "while", "plain_or_kernel"),
}
# Sums of this many terms go to a library too.
_LIBRARY_SIZE = 4096


def joined_if_small(run: Run, *inputs: Array) -> list[Array]:
    """`run(*inputs)`, as one compiled function if all its steps allow that."""
    if jax.__version_info__[:3] != _JAX_VERSION or not is_on("one_loop"):
        return run(*inputs)
    from jax.experimental.xla_metadata import set_xla_metadata

    # XLA aborts if a joined function has an argument that it never reads. So the function returns
    # them all, and a barrier keeps XLA from putting a constant or an equal argument in their place.
    joined = jax.jit(lambda *inputs: (run(*inputs), inputs))
    if not _is_joinable(joined.trace(*inputs).jaxpr):
        return joined(*inputs)[0]
    hidden = set_xla_metadata(jax.jit(lax.optimization_barrier)(inputs), inlineable="false")
    return set_xla_metadata(joined(*hidden), inlineable="false", xla_cpu_small_call="true")[0]


def _is_joinable(program: Any) -> bool:
    has_empty_input = any(variable.aval.size == 0 for variable in program.invars)  # never read
    return not has_empty_input and all(map(_can_join, program.eqns))


def _can_join(step: Any) -> bool:
    name = step.primitive.name
    if name not in _JOINABLE:
        return False
    if name == "plain_or_kernel":
        return _is_joinable(_chosen_form(step))
    if name.startswith(("reduce", "dot")):
        is_matrix_product = name == "dot_general" and step.outvars[0].aval.size > 1
        sizes = (operand.aval.size for operand in step.invars)
        return not is_matrix_product and max(sizes) < _LIBRARY_SIZE
    return all(_is_joinable(inner) for inner in step.params.values() if hasattr(inner, "eqns"))


def _chosen_form(choice: Any) -> Any:
    def run(*arrays: Array) -> list[Array]:
        return on_a_batch(*arrays, **choice.params, is_split=False, on_cpu=True)

    return jax.make_jaxpr(run)(*(operand.aval for operand in choice.invars))
