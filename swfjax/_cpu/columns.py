"""Steps on a whole batch of runs, one in each column, of which the kernels are made."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from swfjax._cpu.primitives import is_on, store


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """Trace loop-free code faster: JAX would trace each operator as a function, for each shape."""
    return jax.disable_jit()(function)


def on_columns(kernel: Callable[..., Any]) -> Callable[..., Any]:
    """Give a kernel the runs on the last axis, however they come."""

    def turned(tree: Any, axis: int) -> Any:
        return jax.tree.map(
            lambda x: store(store(x).T if axis == 1 else x) if x.ndim > 1 else x, tree
        )

    def call(*arrays: Array, axis: int) -> Any:
        return turned(kernel(*turned(arrays, axis)), axis)

    call.__name__ = kernel.__name__
    return call


@inline
def pack(*rows: Array) -> Array:
    """`jnp.stack` of vectors, as one loop. XLA would compile and launch a loop for each row."""
    row = np.arange(len(rows))[:, None]
    packed = rows[0][None]
    for index, values in enumerate(rows[1:], 1):
        packed = jnp.where(row == index, values[None], packed)
    return packed


def take(values: Array, index: Array) -> Array:
    """`values[index]` for unsigned indices in range."""
    return values.at[index].get(mode="promise_in_bounds")


def take_rows(values: Array, rows: Array) -> Array:
    """`values[rows[i, run], run]` for unsigned rows in range. Each run reads its own column."""
    return jnp.take_along_axis(values, rows, axis=0, mode="promise_in_bounds")


def shift(values: Array, places: int) -> Array:
    """Move rows to higher indices, or to lower ones if negative, with zeros coming in."""
    padding = [(0, 0, 0)] * (values.ndim - 2) + [(places, -places, 0), (0, 0, 0)]
    return lax.pad(values, np.zeros((), values.dtype), padding)


def larger(a: Array, b: Array) -> Array:
    """`jnp.maximum`, less the instructions that pass NaN on."""
    return jnp.where(a > b, a, b)


def smaller(a: Array, b: Array) -> Array:
    return jnp.where(a < b, a, b)


def as_ordered_integers(floats: Array) -> Array:
    """Integers in the same order as the floats, and 1 apart where the floats are neighbours."""
    return _flip_negative(floats.view(f"int{8 * floats.dtype.itemsize}"))


def from_ordered_integers(integers: Array) -> Array:
    return _flip_negative(integers).view(f"float{8 * integers.dtype.itemsize}")


def _flip_negative(bits: Array) -> Array:
    return jnp.where(bits < 0, bits ^ jnp.iinfo(bits.dtype).max, bits)


# Sums and extremes over the individuals: several in one loop, and running ones.
# XLA hands a lone reduction to YNNPACK, so its terms must be written out first. A joint reduction
# it compiles itself, with the work that makes the terms. If that spans only a few rows, LLVM
# unrolls them and works across the runs.

Combine = Callable[[Array, Array], Array]

_KINDS: dict[str, tuple[Combine, float]] = {
    "sum": (lax.add, 0),
    "min": (smaller, np.inf),
    "max": (larger, -np.inf),
}
_ROWS_AT_ONCE = (8, 7, 6, 5)  # a pass takes whichever needs the least padding
_LAST_ROWS = 16  # so few are finished in one pass
_RADIX = 4


def fold(*parts: tuple[str, Array], axis: int = 0) -> list[Array]:
    """The "sum", "min" or "max" of each of two or more arrays. An extreme may pass over NaN."""
    if axis == 1 or not is_on("fold"):
        return [getattr(store(terms), kind)(axis) for kind, terms in parts]
    kinds, rows = [kind for kind, _ in parts], [terms for _, terms in parts]
    neutral = [np.array(_KINDS[kind][1], terms.dtype) for kind, terms in parts]

    def combine(left: list[Array], right: list[Array]) -> list[Array]:
        return [_KINDS[kind][0](a, b) for kind, a, b in zip(kinds, left, right, strict=True)]

    while (n := len(rows[0])) > _LAST_ROWS:
        size = min(_ROWS_AT_ONCE, key=lambda size: -n % size)
        padding = [(0, -n % size, 0), (0, 0, 0)]
        rows = [lax.pad(x, zero, padding) for x, zero in zip(rows, neutral, strict=True)]
        rows = [x.reshape(-1, size, x.shape[1]) for x in rows]
        rows = lax.reduce(rows, neutral, combine, (1,))
    return lax.reduce(rows, neutral, combine, (0,))


def in_one_loop(kinds: tuple[str, ...]) -> Callable[..., list[Array]]:
    """The kernel that takes one of these `kinds` of reduction of each array after the first."""

    def reductions(like: Array, *terms: Array, axis: int) -> list[Array]:
        return fold(*zip(kinds, terms, strict=True), axis=axis)

    return reductions


def accumulate(combine: Combine, values: Array, step: int) -> Array:
    """Running sums or maxima of rows, from the first if `step` is 1 and the last if it is −1.

    Each pass multiplies the reach by `_RADIX`. Long columns go by blocks, which keeps the work
    linear. XLA's cumulative operations take far longer.
    """
    values = store(values)
    n, runs = values.shape
    if n > _RADIX**3 and runs != 1:
        blocks = jnp.pad(values, ((0, -n % _RADIX), (0, 0))).reshape(-1, _RADIX, runs)
        totals = functools.reduce(combine, (blocks[:, j] for j in range(_RADIX)))
        before = shift(accumulate(combine, totals, step), step)[:, None]
        within = (shift(blocks, step * j) for j in range(_RADIX))
        return store(functools.reduce(combine, within, before).reshape(-1, runs)[:n])
    while abs(step) < n:
        reach = [step * j for j in range(1, _RADIX) if abs(step * j) < n]
        values = store(functools.reduce(combine, (shift(values, by) for by in reach), values))
        step *= _RADIX
    return values


def pick(values: Array, rows: Array) -> Array:
    """`take_rows` as a loop of its own, as a gather would slow any work that shared the loop."""
    return store(take_rows(*store((values, rows))))


def sums_by_row(rows: Array, terms: Array) -> Array:
    """Zeros in the shape of `terms`, with each term added to the row that it names."""

    def one_run(rows: Array, terms: Array) -> Array:
        return jnp.zeros_like(terms).at[rows].add(terms, mode="promise_in_bounds")

    return jax.vmap(one_run, 1, 1)(*store((rows, terms)))
