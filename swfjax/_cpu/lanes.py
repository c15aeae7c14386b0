"""`jax.vmap`, but with the runs on the last axis of every array, one in each vector lane.

JAX keeps moving a batch's axis to the front. Each loop then runs along the individuals: sums go
across the lanes, short rows leave remainders, and the kernels transpose what they are given.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from swfjax._base import varying
from swfjax._cpu.jaxprs import (
    ALONG_AN_AXIS,
    ELEMENTWISE,
    body_of,
    carry_of,
    is_variable,
    varying_in_scan,
)


class Lanes:
    """Evaluates the program of one run for many.

    A value that differs between runs has an extra last axis, beyond its shape in the program.
    """

    def __init__(self, runs: int) -> None:
        self._runs = runs
        self._calls: dict[Any, Callable[..., list[Any]]] = {}

    def evaluate(self, jaxpr: Any, *inputs: Any) -> list[Any]:
        values = dict(zip(jaxpr.constvars + jaxpr.invars, [*jaxpr.consts, *inputs], strict=True))

        def read(atoms: list[Any]) -> list[Any]:
            return [values[atom] if is_variable(atom) else atom.val for atom in atoms]

        # A call is inlined, unless `subroutine` marks its result.
        marked = {id(step.invars[0]) for step in jaxpr.eqns if step.primitive.name == "subroutine"}
        for step in (step for step in jaxpr.eqns if step.outvars):
            stays_a_call = step.primitive.name == "jit" and marked & set(map(id, step.outvars))
            run = self._call if stays_a_call else self._step
            with step.ctx.manager:
                results = run(step, read(step.invars))
            values.update(zip(step.outvars, jax.tree.leaves(results), strict=True))
        return read(jaxpr.outvars)

    def _step(self, step: Any, given: list[Any]) -> Any:
        name, options = step.primitive.name, step.params
        bind = functools.partial(step.primitive.bind, **options)
        varies = [np.ndim(x) > atom.aval.ndim for x, atom in zip(given, step.invars, strict=True)]
        if name in ("jit", "custom_jvp_call"):
            return self.evaluate(body_of(step), *given)
        if not any(varies):
            return bind(*given)

        first, shape = given[0], step.outvars[0].aval.shape
        spread = functools.partial(self._spread, given, step.invars)
        if name in ELEMENTWISE or (name == "bitcast_convert_type" and first.shape[:-1] == shape):
            return bind(*spread(shape))
        if name in ALONG_AN_AXIS:
            return bind(*spread())
        if name == "slice" and options["strides"] is None:
            return first[tuple(map(slice, options["start_indices"], options["limit_indices"]))]
        if name in ("reshape", "squeeze") and (name == "squeeze" or not options["dimensions"]):
            return first.reshape(*shape, self._runs)
        if name == "broadcast_in_dim":
            axes = (*options["broadcast_dimensions"], len(shape))
            return lax.broadcast_in_dim(first, (*shape, self._runs), axes)
        if name == "dynamic_slice" and len(shape) == 1 and not varies[1]:
            return bind(*given, _zero_like(given[1]), slice_sizes=(*shape, self._runs))
        if name == "dynamic_update_slice" and len(shape) == 1 and not varies[2]:
            return bind(*spread()[:2], given[2], _zero_like(given[2]))
        if name == "gather" and not varies[0] and not options["dimension_numbers"].offset_dims:
            return bind(first, jnp.swapaxes(given[1], -1, -2))
        if name == "plain_or_kernel" and options["forms"].cpu_uses_kernel():
            return _on_columns(options["forms"].kernel, spread(), options["axes"])
        if name == "scan":
            return self._scan(step, given, varies)
        # Any other step is left to JAX, with the runs in front, where its rules expect them.
        given = [jnp.moveaxis(x, -1, 0) if f else x for x, f in zip(given, varies, strict=True)]
        return jax.vmap(bind, tuple(0 if flag else None for flag in varies), -1)(*given)

    def _spread(self, given: list[Any], atoms: list[Any], shape: Any = None) -> list[Array]:
        """The values with a lane for every run, and with one `shape` if that is given."""

        def one(x: Any, own: tuple[int, ...]) -> Array:
            full = (*(own if shape is None else shape), self._runs)
            axes = (*range(len(own)), len(full) - 1)[: np.ndim(x)]
            return x if getattr(x, "shape", ()) == full else lax.broadcast_in_dim(x, full, axes)

        return [one(x, atom.aval.shape) for x, atom in zip(given, atoms, strict=True)]

    def _call(self, step: Any, given: list[Any]) -> list[Any]:
        """A subroutine stays one function for all its uses."""
        if (body := body_of(step)) not in self._calls:
            self._calls[body] = jax.jit(functools.partial(self.evaluate, body))
        return self._calls[body](*given)

    def _scan(self, scan: Any, given: list[Any], varies: list[bool]) -> Any:
        body, carry = body_of(scan), carry_of(scan)
        carried = varying_in_scan(scan, varies)[carry]

        def widened(values: list[Any]) -> list[Any]:
            wide = self._spread(values, scan.invars[carry])
            return [a if flag else b for a, b, flag in zip(wide, values, carried, strict=True)]

        def once(state: list[Any], slices: list[Any]) -> tuple[list[Any], list[Any]]:
            results = self.evaluate(body, *given[: carry.start], *state, *slices)
            return widened(results[: len(state)]), results[len(state) :]

        how = {key: scan.params[key] for key in ("length", "reverse", "unroll")}
        return lax.scan(once, widened(given[carry]), given[carry.stop :], **how)


def _on_columns(kernel: Callable[..., Any], arrays: list[Array], axes: int) -> list[Array]:
    """The first `axes` are a batch within each run, as of groups, and take lanes too."""
    batch, last = range(axes), range(-axes - 1, -1)
    moved = [jnp.moveaxis(x, batch, last) for x in arrays]
    found = kernel(*(x.reshape(*x.shape[: -axes - 1], -1) for x in moved), axis=0)
    return [jnp.moveaxis(x.reshape(moved[0].shape), last, batch) for x in jax.tree.leaves(found)]


def _zero_like(index: Any) -> Any:
    return varying.along(varying.axes_of_result(lambda: index), np.zeros((), index.dtype))
