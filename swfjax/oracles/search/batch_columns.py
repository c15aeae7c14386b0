"""Ordering, reading and tallying the columns of an array, one column a run."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from swfjax._cpu import store
from swfjax._numerics.batches import take_rows
from swfjax._numerics.bitonic_sort import rows_of, sort_columns

_LONGEST_PACKED = 2**15  # so that a rank and a row fit in 30 bits


def argsort_columns(values: Array) -> Array:
    """A stable `jnp.argsort`. The network carries nothing along, so each key holds its own row."""
    n = len(values)
    if n > _LONGEST_PACKED:
        return jnp.argsort(values, axis=0).astype(jnp.uint32)
    ranks = store(rows_of(sort_columns(values), values))
    keys = ranks * n + lax.broadcasted_iota(jnp.uint32, values.shape, 0)
    # The network compares floats by their bits, which order these keys as they are.
    return store(sort_columns(keys.view(jnp.float32)).view(jnp.uint32) % n)


def pick(values: Array, rows: Array) -> Array:
    """`take_rows` as a loop of its own, as a gather would slow any work that shared the loop."""
    return store(take_rows(*store((values, rows))))


def sums_by_row(rows: Array, terms: Array) -> Array:
    """Zeros in the shape of `terms`, with each term added to the row that it names."""

    def one_run(rows: Array, terms: Array) -> Array:
        return jnp.zeros_like(terms).at[rows].add(terms, mode="promise_in_bounds")

    return jax.vmap(one_run, 1, 1)(*store((rows, terms)))
