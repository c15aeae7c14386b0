"""Custom JAX primitives that lower differently for a CPU, with their decorators and switch."""

import dataclasses
import functools
import math
import os
import warnings
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from swfjax._base import varying
from swfjax._base.explicit_mesh import automatic_inside
from swfjax._base.jax_names import enable_x64

Result = TypeVar("Result")

SWITCH = "SWFJAX_CPU_TRICKS"

# For benchmarks: the names of tricks to leave out of what is compiled next.
SWITCHED_OFF: set[str] = set()

_failed: set[str] = set()


def _read_switch() -> bool:
    setting = os.environ.get(SWITCH) or "on"
    if setting.lower() not in ("on", "1", "off", "0"):
        raise ValueError(
            f'the environment variable {SWITCH} must be "on" or "off", got {setting!r}'
        )
    return setting.lower() in ("on", "1")


TRICKS_ARE_ON = _read_switch()


def is_on(trick: str) -> bool:
    return TRICKS_ARE_ON and trick not in SWITCHED_OFF


def attempt(trick: str, work: Callable[[], Result]) -> Result | None:
    """What `work` returns, or None if tricks are off or it fails. Only the first failure warns."""
    if not TRICKS_ARE_ON:
        return None
    try:
        return work()
    except Exception as error:  # a JAX that has changed may raise anything
        if not _failed:
            warnings.warn(
                f"swfjax cannot use its CPU trick {trick!r} with JAX {jax.__version__} "
                f"({type(error).__name__}: {error}). It runs the plain function instead, which is "
                f"as right but slower on a CPU. {SWITCH}=off leaves all tricks out.",
                RuntimeWarning,
                stacklevel=2,
            )
        _failed.add(trick)
        return None


# Each trick is a primitive, which the compiler's target turns into one of two forms.
# JAX may move the names that this needs, so they are imported only while a trick is being set up.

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


# Fences that keep XLA from fusing across them.
# Left alone, the CPU back end repeats cheap work inside each of its consumers, and one gather or
# concatenation stops a whole fused loop from using vector instructions.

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


# The choice between a plain function and its kernel, made when the target is known.
# A kernel computes what the plain function does, for a whole batch of runs: each of its arguments
# and results has one more axis. Its keyword `axis` is that of a run's own entries: 1 if the runs
# are in front, and 0 if they are last. So it can lay them out as it likes, and stop a loop when all
# are done. `lax.platform_dependent` could offer neither, and would trace both forms.

Function = Callable[..., Any]


@dataclasses.dataclass(frozen=True)
class TwoForms:
    """Two ways to the same results. Where `plain` is None, every target runs the kernel."""

    plain: Function | None
    kernel: Function
    results: int
    flattens: bool

    def cpu_uses_kernel(self, is_split: bool = False) -> bool:
        if self.plain is None:
            return True
        return is_on(self.kernel.__name__) and not (self.flattens and is_split)

    def kernel_on_rows(self, *rows: Array) -> list[Array]:
        found = self.kernel(*rows, axis=1) if rows[0].shape[0] != 0 else [rows[0]] * self.results
        return [x.reshape(rows[0].shape) for x in jax.tree.leaves(found)]

    def on_one_run(self, *arrays: Array) -> list[Array]:
        if self.plain is not None:
            return jax.tree.leaves(self.plain(*arrays))
        return [x[0] for x in self.kernel_on_rows(*(x[None] for x in arrays))]


def replaced_by(
    kernel: Function, results: int = 1, *, flattens: bool = False
) -> Callable[[Function], Function]:
    """Let `kernel` stand in for a function of arrays wherever that is compiled for a CPU.

    Each result must have the shape and type of the first argument, and has a derivative of 0.
    The function gains a keyword, `method`: "sort" is always the function as written, and
    "search" always the kernel. Say that a kernel `flattens` if it merges the runs' axis with
    another: it is then left out where XLA would have to gather the runs from several devices.
    """
    compiled = jax.jit(kernel, static_argnames="axis")

    def decorate(plain: Function) -> Function:
        @automatic_inside
        @functools.wraps(plain)
        def call(*arrays: Array, method: str = "auto") -> Any:
            fallback = {"auto": plain, "sort": plain, "search": None}[method]
            forms = TwoForms(fallback, compiled, results, flattens)
            if method == "sort" or _choice is None:
                found = forms.on_one_run(*lax.stop_gradient(jax.tree.map(jnp.asarray, arrays)))
            else:
                options = {"forms": forms, "axes": 0, "x64": has_x64()}
                found = _bind(*varying.alike(arrays), **options)
            return found[0] if results == 1 else tuple(found)

        return call

    return decorate


def on_a_batch(
    *arrays: Array, forms: TwoForms, axes: int, is_split: bool, on_cpu: bool, **_: Any
) -> list[Array]:
    """The arrays have this many `axes` of runs in front."""
    if forms.plain is not None and not (on_cpu and forms.cpu_uses_kernel(is_split)):
        return _under_vmaps(forms.on_one_run, axes)(*arrays)
    if is_split and axes > 1:  # any of the axes may be the one that is shared out
        return _under_vmaps(forms.kernel_on_rows, axes - 1)(*arrays)
    runs = math.prod(arrays[0].shape[:axes])
    found = forms.kernel_on_rows(*(x.reshape(runs, *x.shape[axes:]) for x in arrays))
    return [x.reshape(arrays[0].shape) for x in found]


def _under_vmaps(function: Function, levels: int) -> Function:
    for _ in range(levels):
        function = jax.vmap(function)
    return function


def _run_eagerly(*arrays: Array, **options: Any) -> Any:
    with jax.disable_jit(False):
        return _bind_compiled(*arrays, **options)


@functools.partial(jax.jit, static_argnames=("forms", "axes", "x64"))
def _bind_compiled(*arrays: Array, **options: Any) -> Any:
    return _bind(*arrays, **options)


def _bind(*arrays: Array, **options: Any) -> Any:
    assert _choice is not None
    return _choice.bind(*arrays, **options)


def _result_types(first: Any, *_: Any, forms: TwoForms, **__: Any) -> list[Any]:
    return [first.update(weak_type=False)] * forms.results


def _add_batch_axis(arrays: Any, mapped: Any, *, axes: int, **options: Any) -> tuple[Any, Any]:
    in_front = jax.vmap(lambda *arrays: arrays, tuple(mapped))(*arrays)
    found = _bind(*in_front, axes=axes + 1, **options)
    return found, [0] * len(found)


def _differentiate(arrays: Any, _: Any, **options: Any) -> tuple[Any, Any]:
    found = _bind(*arrays, **options)
    return found, [None] * len(found)


def _set_up() -> Primitive:
    return define(
        "plain_or_kernel",
        eagerly=_run_eagerly,
        result_types=_result_types,
        add_batch_axis=_add_batch_axis,
        differentiate=_differentiate,
        on_cpu=functools.partial(on_a_batch, on_cpu=True),
        elsewhere=functools.partial(on_a_batch, on_cpu=False),
    )


_choice: Primitive | None = attempt("plain_or_kernel", _set_up)
