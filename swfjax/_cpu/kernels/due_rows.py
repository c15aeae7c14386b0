"""Steps that concern a few rows of a large table, done without reading the others.

Their arguments end with `due`, a header for the columns that is the same in every run, and any
number of arrays with an entry for each row. Runs that hold tables are always in front.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from swfjax._base import loops

Step = Callable[..., Array]

_CHUNK = 256  # rows whose pages stay in the address cache from one look-up to the next


def change_due_rows(step: Step) -> Step:
    """The kernel of `step(table, due, header, *by_row)`, which changes only rows that are due."""

    def due_rows(table: Array, due: Array, header: Array, *by_row: Array, axis: int) -> Array:
        table, due, *own = _end_to_end(table, due, *by_row)
        rows, count = _listed(due)

        def change_one(place: Array, table: Array) -> Array:
            fast: dict[str, Any] = {"axis": 0, "allow_negative_indices": False}
            row = lax.dynamic_index_in_dim(rows, place, keepdims=False, **fast)
            old, *rest = (lax.dynamic_slice_in_dim(x, row, 1, **fast) for x in (table, *own))
            new = step(old, jnp.ones(1, bool), header[0], *rest)
            return lax.dynamic_update_slice_in_dim(table, new, row, **fast)

        return loops.fori_loop(jnp.int32(0), count, change_one, table)

    return due_rows


def read_due_rows(read: Step) -> Step:
    """The kernel that replaces the values that are due by `read(table, rows, header, *by_row)`."""

    def due_values(
        values: Array, table: Array, due: Array, header: Array, *by_row: Array, axis: int
    ) -> Array:
        values, table, due, *own = _end_to_end(values, table, due, *by_row)
        rows, count = _listed(due)
        size = min(_CHUNK, len(rows))

        def read_some(chunk: Array, values: Array) -> Array:
            some = lax.dynamic_slice_in_dim(rows, chunk * size, size)
            found = read(table, some, header[0], *(x.at[some].get(mode="clip") for x in own))
            return values.at[some].set(found, mode="drop")

        return loops.fori_loop(jnp.int32(0), -(-count // size), read_some, values)

    return due_values


def _end_to_end(*runs: Array) -> list[Array]:
    return [x.reshape(-1, *x.shape[2:]) for x in runs]


def _listed(due: Array) -> tuple[Array, Array]:
    """The rows that are due, followed by indices past the end, and their number."""
    places = jnp.where(due, jnp.cumsum(due, dtype=jnp.int32) - 1, len(due))
    rows = jnp.arange(len(due), dtype=jnp.int32)
    return jnp.full_like(rows, len(due)).at[places].set(rows, mode="drop"), due.sum(dtype=jnp.int32)
