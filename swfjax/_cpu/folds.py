"""Several sums or extremes in one loop, together with the work that makes their terms.

XLA hands a lone reduction to a library, so its terms must be written out first. A joint reduction
it compiles itself, and if that spans few rows, LLVM unrolls them and works across the runs.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from swfjax._cpu.arrays import larger, smaller
from swfjax._cpu.fence import store

_ROWS_AT_ONCE = (8, 7, 6, 5)
_LAST_ROWS = 16
_KINDS: dict[str, tuple[Callable[[Array, Array], Array], float]] = {
    "sum": (lax.add, 0),
    "min": (smaller, np.inf),
    "max": (larger, -np.inf),
}


def fold(*parts: tuple[str, Array], axis: int = 0) -> list[Array]:
    """The "sum", "min" or "max" of each of two or more arrays. An extreme may pass over NaN."""
    if axis:
        return [getattr(store(terms), kind)(axis) for kind, terms in parts]
    kinds, arrays = zip(*parts, strict=True)
    neutral = [np.array(_KINDS[kind][1], terms.dtype) for kind, terms in parts]

    def combine(left: list[Array], right: list[Array]) -> list[Array]:
        return [_KINDS[kind][0](a, b) for kind, a, b in zip(kinds, left, right, strict=True)]

    rows = list(arrays)
    while (n := len(rows[0])) > _LAST_ROWS:
        size = min(_ROWS_AT_ONCE, key=lambda size: -n % size)
        padding = [(0, -n % size, 0), (0, 0, 0)]
        rows = [lax.pad(x, zero, padding) for x, zero in zip(rows, neutral, strict=True)]
        rows = [jnp.reshape(x, (-1, size, x.shape[1])) for x in rows]
        rows = store(lax.reduce(rows, neutral, combine, (1,)))
    return lax.reduce(rows, neutral, combine, (0,))


def any_run(flags: Array) -> Array:
    """`flags.any()` as one loop, where XLA would make three."""
    pair = flags, ~flags
    some, none = lax.reduce(pair, (False, True), lambda a, b: (a[0] | b[0], a[1] & b[1]), (0,))
    return some & ~none
