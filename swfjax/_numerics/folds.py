"""Sums and extremes over the individuals: several in one loop, and running ones.

XLA hands a lone reduction to YNNPACK, so its terms must be written out first. A joint reduction
it compiles itself, with the work that makes the terms. If that spans only a few rows, LLVM unrolls
them and works across the runs.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from swfjax._cpu import is_on, store
from swfjax._numerics.batches import larger, shift, smaller

Combine = Callable[[Array, Array], Array]

_KINDS: dict[str, tuple[Combine, float]] = {
    "sum": (lax.add, 0),
    "min": (smaller, np.inf),
    "max": (larger, -np.inf),
}
_ROWS_AT_ONCE = (8, 7, 6, 5)  # a pass takes whichever needs the least padding
_LAST_ROWS = 16  # so few are finished in one pass
_PRODUCT_UP_TO = 64  # with the runs in front, rows this short sum faster as a product
_RADIX = 4


def fold(*parts: tuple[str, Array], axis: int = 0) -> list[Array]:
    """The "sum", "min" or "max" of each of two or more arrays. An extreme may pass over NaN."""
    if axis == 1 or not is_on("fold"):
        return [_fold_one(kind, terms, axis) for kind, terms in parts]
    kinds, rows = [kind for kind, _ in parts], [terms for _, terms in parts]
    neutral = [np.array(_KINDS[kind][1], terms.dtype) for kind, terms in parts]

    def combine(left: list[Array], right: list[Array]) -> list[Array]:
        return [_KINDS[kind][0](a, b) for kind, a, b in zip(kinds, left, right, strict=True)]

    while (n := len(rows[0])) > _LAST_ROWS:
        size = min(_ROWS_AT_ONCE, key=lambda size: -n % size)
        padding = [(0, -n % size, 0), (0, 0, 0)]
        rows = [lax.pad(x, zero, padding) for x, zero in zip(rows, neutral, strict=True)]
        rows = [x.reshape(-1, size, x.shape[1]) for x in rows]
        rows = store(lax.reduce(rows, neutral, combine, (1,)))
    return lax.reduce(rows, neutral, combine, (0,))


def _fold_one(kind: str, terms: Array, axis: int) -> Array:
    if kind == "sum" and axis == 1 and terms.shape[1] <= _PRODUCT_UP_TO:
        return jnp.dot(terms, jnp.ones(terms.shape[1], terms.dtype), precision="highest")
    return getattr(store(terms), kind)(axis)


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
