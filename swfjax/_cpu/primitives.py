"""How a trick enters JAX: as a primitive, which the compiler's target turns into one of two forms.

JAX may move the names that this needs, so they are imported only while a trick is being set up.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import jax

from swfjax._base.jax_names import enable_x64
from swfjax._cpu.switches import attempt

Rule = Callable[..., Any]


class Primitive(Protocol):
    def bind(self, *arrays: Any, **options: Any) -> Any: ...


def define(
    name: str,
    *,
    eagerly: Rule,
    result_types: Rule,
    add_batch_axis: Rule,
    differentiate: Rule,
    on_cpu: Rule,
    elsewhere: Rule,
) -> Primitive:
    """A primitive with a list of results. Every rule also gets the options that it is bound with.

    `add_batch_axis(arrays, axes)` is called only if some axis is mapped. `differentiate(arrays,
    tangents)` has None for a tangent of 0, and may return None for one too. `on_cpu(*arrays)` and
    `elsewhere(*arrays)` are ordinary JAX functions, with the keyword `is_split`: whether XLA itself
    may share out the work among several devices. If `on_cpu` fails, `elsewhere` stands in.
    """
    from jax.extend import core
    from jax.interpreters import ad, batching, mlir

    primitive, zero, lower_fun = core.Primitive(name), ad.Zero, mlir.lower_fun

    def batch(_: Any, arrays: Sequence[Any], axes: Sequence[int | None], /, **options: Any) -> Any:
        if any(axis is not None for axis in axes):
            return add_batch_axis(arrays, axes, **options)
        results = primitive.bind(*arrays, **options)
        return results, [None] * len(results)

    def jvp(arrays: Sequence[Any], tangents: Sequence[Any], **options: Any) -> Any:
        tangents = [None if isinstance(tangent, zero) else tangent for tangent in tangents]
        results, tangents = differentiate(arrays, tangents, **options)
        zeros = (zero(jax.typeof(result).to_tangent_aval()) for result in results)
        return results, [z if t is None else t for t, z in zip(tangents, zeros, strict=True)]

    def lower(form: Rule, context: Any, *operands: Any, **options: Any) -> Any:
        # Lowering comes later than the call, and perhaps outside the caller's `enable_x64`.
        with enable_x64(options["x64"]):
            return lower_fun(form)(context, *operands, is_split=_is_split(context), **options)

    def lower_for_cpu(*given: Any, **options: Any) -> Any:
        lowered = attempt(name, lambda: lower(on_cpu, *given, **options))
        return lower(elsewhere, *given, **options) if lowered is None else lowered

    primitive.multiple_results = True
    primitive.def_impl(eagerly)
    primitive.def_abstract_eval(result_types)
    batching.fancy_primitive_batchers[primitive] = batch
    ad.primitive_jvps[primitive] = jvp
    mlir.register_lowering(primitive, functools.partial(lower, elsewhere))
    mlir.register_lowering(primitive, lower_for_cpu, platform="cpu")
    return primitive


def has_x64() -> bool:
    """The option `x64`, with which each of these primitives is bound."""
    return jax.dtypes.canonicalize_dtype(float).itemsize == 8


def _is_split(context: Any) -> bool:
    devices: Any = getattr(context.module_context, "axis_context", None)
    if hasattr(devices, "manual_axes"):  # inside `shard_map`, which may leave some axes to XLA
        sizes = devices.mesh.shape
        return any(sizes[axis] > 1 for axis in sizes if axis not in devices.manual_axes)
    return getattr(devices, "num_devices", 1) > 1
