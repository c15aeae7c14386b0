"""`jnp.sort`, for which a CPU uses a network that sorts all the runs of a batch at once."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from swfjax._cpu.replacement import replaced_by
from swfjax._numerics.batches import on_columns
from swfjax._numerics.bitonic_sort import sort_columns


@jax.custom_jvp
def sort(values: Array) -> Array:
    """`jnp.sort` of a vector."""
    return _sort(values)


@sort.defjvp
def _sort_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return sort(*primals), tangents[0][jnp.argsort(primals[0])]


@on_columns
def sorting_network(values: Array) -> Array:
    return sort_columns(values)


_sort = replaced_by(sorting_network)(jnp.sort)
