"""Sorting many runs at once. XLA's own sort compares one pair at a time, through a call."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from swfjax._base import loops
from swfjax._cpu.columns import (
    as_ordered_integers,
    from_ordered_integers,
    inline,
    on_columns,
    take,
    take_rows,
)
from swfjax._cpu.primitives import store, subroutine

_FEWEST_RUNS = 8
_COUNTED_UP_TO = 128
_BLOCK = 8
_PIVOTS = 64
_LONGEST_PACKED = 2**15  # so that a rank and a row fit in 30 bits


@on_columns
def sorting_network(values: Array) -> Array:
    return sort_columns(values)


@on_columns
def ordering_network(values: Array) -> Array:
    return argsort_columns(values).astype(values.dtype)


@subroutine
@jax.jit
def sort_columns(values: Array) -> Array:
    """Batcher's bitonic network, whose steps are the same for every run."""
    n, runs = values.shape
    keys = as_ordered_integers(values)
    if _is_left_to_xla(n, runs):
        return from_ordered_integers(lax.sort(keys, dimension=0, is_stable=False))
    if runs == 1:
        return from_ordered_integers(_sort_by_counting(keys[:, 0]))[:, None]

    # A step pairs row i with row i ^ mask, if there is one, and puts the smaller first.
    masks = [
        mask
        for merge in range((n - 1).bit_length())
        for mask in (2 ** (merge + 1) - 1, *(2**bit for bit in reversed(range(merge))))
    ]

    def after(steps: list[Array], keys: Array, rows: Array) -> Array:
        if not steps:
            return take(keys, rows)
        partners = jnp.where(rows ^ steps[-1] < n, rows ^ steps[-1], rows)
        own, other = after(steps[:-1], keys, rows), after(steps[:-1], keys, partners)
        return jnp.where((rows < partners)[:, None], lax.min(own, other), lax.max(own, other))

    def there_and_back(keys: Array, pairs: Array) -> tuple[Array, None]:
        """Two loops of two steps each. A single loop would have its result copied back."""
        there = store(after(list(pairs[0]), keys, lax.iota(jnp.uint32, n)))
        return after(list(pairs[1]), there, lax.iota(jnp.uint32, n)), None

    # The first step shares the loop that makes the keys. A mask of 0 changes nothing.
    first, rest = jnp.uint32(1), masks[1:]
    keys = after([first], keys, lax.iota(jnp.uint32, n))
    fours = np.array(rest + [0] * (-len(rest) % 4), np.uint32).reshape(-1, 2, 2)
    return from_ordered_integers(loops.scan(there_and_back, keys, jnp.asarray(fours))[0])


def argsort_columns(values: Array) -> Array:
    """A stable `jnp.argsort`. The network carries nothing along, so each key holds its own row."""
    n, runs = values.shape
    if n > _LONGEST_PACKED or _is_left_to_xla(n, runs):
        return jnp.argsort(values, axis=0).astype(jnp.uint32)
    ranks = store(rows_of(sort_columns(values), values))
    keys = ranks * n + lax.broadcasted_iota(jnp.uint32, values.shape, 0)
    # The network compares floats by their bits, which order these keys as they are.
    return store(sort_columns(keys.view(jnp.float32)).view(jnp.uint32) % n)


def _is_left_to_xla(n: int, runs: int) -> bool:
    if runs == 1:
        return n > _COUNTED_UP_TO
    return isinstance(runs, int) and runs < _FEWEST_RUNS  # the number may be symbolic


@inline
def _sort_by_counting(keys: Array) -> Array:
    """Place i gets the largest key that has at most i below it: n² steps, but in vector loops."""
    n, limits = len(keys), jnp.iinfo(keys.dtype)
    padding = -n % _BLOCK
    keys = store(jnp.pad(keys, (0, padding), constant_values=limits.max))
    below = _down_the_rows(lax.add, (keys[:, None] < keys[None]).astype(keys.dtype))
    fits = below[:, None] <= lax.iota(keys.dtype, len(keys))[None]
    return _down_the_rows(lax.max, jnp.where(fits, keys[:, None], limits.min))[:n]


def _down_the_rows(combine: Callable[[Array, Array], Array], matrix: Array) -> Array:
    """A reduction, written out in two steps. XLA's own would take one entry at a time."""
    blocks = store(functools.reduce(combine, matrix.reshape(-1, _BLOCK, matrix.shape[1])))
    return store(functools.reduce(combine, blocks))


def rows_of(ordered: Array, values: Array) -> Array:
    """The row at which each value stands in its sorted column: the last, if there are several."""
    n = len(ordered)
    halvings = ((n - 1) // _PIVOTS).bit_length()
    stride = 1 << halvings
    # Gathering is slow, so the first steps of the binary search select among whole rows instead.
    # Each keeps one half of those that are left, and no value passes the NaN beyond the last.
    pivots = [jnp.broadcast_to(ordered[r : r + 1], values.shape) for r in range(0, n, stride)]
    row = jnp.zeros(values.shape, jnp.uint32)
    for half in (1 << bit for bit in reversed(range((len(pivots) - 1).bit_length()))):
        is_past = pivots[half] <= values
        upper = pivots[half:] + [jnp.full_like(values, jnp.nan)] * half
        pivots = [jnp.where(is_past, b, a) for a, b in zip(pivots[:half], upper, strict=False)]
        row = jnp.where(is_past, row + half * stride, row)

    def halve(row: Array, step: Array) -> tuple[Array, None]:
        further = jnp.where(row + step < n, row + step, row)
        return jnp.where(take_rows(ordered, further) <= values, further, row), None

    steps = jnp.array([stride >> (j + 1) for j in range(halvings)], jnp.uint32)
    return loops.scan(halve, store(row), steps)[0]
