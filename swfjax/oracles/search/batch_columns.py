"""Reading and tallying the columns of an array, one column a run."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from swfjax._cpu import store
from swfjax._numerics.batches import take_rows


def pick(values: Array, rows: Array) -> Array:
    """`take_rows` as a loop of its own, as a gather would slow any work that shared the loop."""
    return store(take_rows(*store((values, rows))))


def sums_by_row(rows: Array, terms: Array) -> Array:
    """Zeros in the shape of `terms`, with each term added to the row that it names."""

    def one_run(rows: Array, terms: Array) -> Array:
        return jnp.zeros_like(terms).at[rows].add(terms, mode="promise_in_bounds")

    return jax.vmap(one_run, 1, 1)(*store((rows, terms)))
