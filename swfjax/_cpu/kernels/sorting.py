"""Sorting, for which a CPU uses a network that sorts all the runs of a batch at once."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from swfjax._cpu.replacement import replaced_by
from swfjax._numerics.batches import on_columns
from swfjax._numerics.bitonic_sort import argsort_columns, sort_columns


@jax.custom_jvp
def sort(values: Array) -> Array:
    """`jnp.sort` of a vector."""
    return _sort(values)


@sort.defjvp
def _sort_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return sort(*primals), tangents[0][argsort(primals[0])]


def argsort(values: Array) -> Array:
    """`jnp.argsort` of a vector of floats."""
    if len(values) > 2 ** jnp.finfo(values.dtype).nmant:  # a kernel must return them as floats
        return jnp.argsort(values)
    return _places_in_order(values).astype(jnp.int32)


@on_columns
def sorting_network(values: Array) -> Array:
    return sort_columns(values)


_sort = replaced_by(sorting_network)(jnp.sort)


@on_columns
def ordering_network(values: Array) -> Array:
    return argsort_columns(values).astype(values.dtype)


@replaced_by(ordering_network)
def _places_in_order(values: Array) -> Array:
    return jnp.argsort(values).astype(values.dtype)
