"""WPM's pivot by bisection, which most often takes no pass at all."""

import jax.numpy as jnp
from jaxtyping import Array

from swfjax._base import loops
from swfjax._cpu import store
from swfjax._numerics.batches import inline, pack
from swfjax._numerics.folds import fold
from swfjax.oracles.safe_arithmetic import sized

_REACH = 16


def bisect_pivot(k: Array, values: Array, sizes: Array | None = None, *, axis: int) -> Array:
    """A number at most `_REACH` below the ⌈k⌉-th smallest finite value of each row.

    With `sizes`, each value counts as that much.
    """

    @inline
    def is_wide(ends: Array) -> Array:
        low, high = ends
        middle = low / 2 + high / 2
        return (high - low > _REACH) & (low < middle) & (middle < high)

    @inline
    def halve(ends: Array) -> Array:
        low, high = ends
        middle = low / 2 + high / 2
        is_below = values <= jnp.expand_dims(middle, axis)
        enough = store(sized(is_below.astype(k.dtype), sizes)).sum(axis) >= k
        return pack(
            jnp.where(is_wide(ends) & ~enough, middle, low),
            jnp.where(is_wide(ends) & enough, middle, high),
        )

    finite = jnp.where(values < jnp.inf, values, -jnp.inf)
    least, most = fold(("min", values), ("max", finite), axis=axis)
    # The lower end must lie below every value.
    first = pack(least - 2 * jnp.finfo(k.dtype).eps * jnp.abs(least) - 1, most)
    low, high = loops.while_loop(lambda ends: is_wide(ends).any(), halve, first)
    # Large floats lie further apart than the reach. The upper end is then the value itself.
    return jnp.where(high - low > _REACH, high, low)
