"""JAX's own cipher, written out. JAX lowers it to a loop whose every step goes through memory."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from swfjax._cpu.fence import subroutine
from swfjax._numerics.batches import inline, pack

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = 0x1BD11BDA


def unrolled_threefry(keys: Array, counters: Array, axis: int) -> Array:
    """Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw, 2011), on (0, counter)."""
    return _cipher(keys.T, counters).T if axis == 1 else _cipher(keys, counters)


@subroutine
@jax.jit
@inline
def _cipher(keys: Array, counters: Array) -> Array:
    first, second = keys
    schedule = (first, second, first ^ second ^ jnp.uint32(_PARITY))
    x, y = first, counters + second
    for group in range(1, 6):
        for distance in _ROTATIONS[(group - 1) % 2]:
            x = x + y
            y = x ^ ((y << distance) | (y >> (32 - distance)))
        x, y = x + schedule[group % 3], y + schedule[(group + 1) % 3] + group
    return pack(x, y)
