"""Two sums, which a CPU takes in one loop with the work that makes their terms."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from swfjax._cpu.replacement import replaced_by
from swfjax._numerics.folds import fold


@jax.custom_jvp
def sums(first: Array, second: Array) -> tuple[Array, Array]:
    """The sum of each of two vectors."""
    return _sums(jnp.zeros((), first.dtype), first, second)


@sums.defjvp
def _sums_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple:
    return sums(*primals), (tangents[0].sum(), tangents[1].sum())


def sums_in_one_loop(like: Array, first: Array, second: Array, axis: int) -> list[Array]:
    return fold(("sum", first), ("sum", second), axis=axis)


@replaced_by(sums_in_one_loop, results=2)
def _sums(like: Array, first: Array, second: Array) -> tuple[Array, Array]:
    """`like` gives the results their shape."""
    return first.sum(), second.sum()
