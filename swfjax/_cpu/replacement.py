"""The choice between a plain function and its kernel, made when the target is known.

A kernel computes what the plain function does, for a whole batch of runs: each of its arguments
and results has one more axis. Its keyword `axis` is that of a run's own entries: 1 if the runs are
in front, and 0 if they are last. So it can lay them out as it likes, and stop a loop when all are
done. `lax.platform_dependent` could offer neither, and would trace both forms.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from swfjax._base import varying
from swfjax._base.explicit_mesh import automatic_inside
from swfjax._cpu import primitives
from swfjax._cpu.switches import attempt, is_on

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
                options = {"forms": forms, "axes": 0, "x64": primitives.has_x64()}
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


def _set_up() -> primitives.Primitive:
    return primitives.define(
        "plain_or_kernel",
        eagerly=_run_eagerly,
        result_types=_result_types,
        add_batch_axis=_add_batch_axis,
        differentiate=_differentiate,
        on_cpu=functools.partial(on_a_batch, on_cpu=True),
        elsewhere=functools.partial(on_a_batch, on_cpu=False),
    )


_choice: primitives.Primitive | None = attempt("plain_or_kernel", _set_up)
