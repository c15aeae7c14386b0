"""Small steps on a whole batch of runs, which the searches and a CPU's kernels share."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from swfjax._cpu import store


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
