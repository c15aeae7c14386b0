"""The rounding's tournament with the runs on the last axis, so that its last steps stay wide.

A match is one number: the pair's joint mass, negated if the left one comes first.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from swfjax._cpu.fence import store, subroutine
from swfjax._numerics.batches import inline, on_columns, take

# Steps with fewer matches repeat them to fill this many rows, and so share one compiled loop.
_FEWEST_ROWS = 8
_STEPS_AT_ONCE = 3


@on_columns
def tournament_across_runs(policy: Array, coins: Array, slack: Array) -> Array:
    """`rounding._tournament`, which explains the steps."""
    n, size = len(policy), len(coins)
    masses = jnp.pad(policy, ((0, size - n), (0, 0)))

    matches: list[Array] = []
    while size := size // 2:
        if matches and size < _FEWEST_ROWS:
            match = _play_late(matches[0], coins, np.full(len(masses), size, np.uint32))
        else:
            match = store(_play(masses[:size], masses[size:], coins[size : 2 * size]))
        matches.insert(0, match)
        masses = _carried(match)

    is_whole = jnp.minimum(masses, 1 - masses) <= slack[None]
    wins_the_final = jnp.where(is_whole, 0.5, coins[:1]) < masses
    served = jnp.where(wins_the_final, 1, jnp.zeros_like(masses))
    for step in range(0, len(matches), _STEPS_AT_ONCE):
        won = store(served) if step else served
        served = _hand_down(won, matches[step : step + _STEPS_AT_ONCE], step)
    return jnp.where(jnp.isnan(masses[:1]), 0, served[:n])


@inline
def _play(left: Array, right: Array, coin: Array) -> Array:
    sure = left + right >= 1
    for_left, for_right = jnp.where(sure, 1 - right, left), jnp.where(sure, 1 - left, right)
    left_first = coin * (for_left + for_right) < for_left
    return jnp.where(left_first, -(left + right), left + right)


@inline
def _carried(match: Array) -> Array:
    joint = jnp.abs(match)
    return jnp.where(joint >= 1, joint - 1, joint)


@subroutine
@jax.jit
def _play_late(before: Array, coins: Array, size: Array) -> Array:
    """`size` is a vector, as XLA would compile a copy of this for each scalar."""
    rows = lax.iota(jnp.uint32, len(before)) & (size - 1)
    left, right = _carried(take(before, rows)), _carried(take(before, rows + size))
    return _play(left, right, take(coins, rows + size))


@inline
def _hand_down(won: Array, matches: list[Array], first_step: int) -> Array:
    """Who is served some steps further from the final. Each follows its own path there.

    Marks stay floats of 0 and 1: loops that mix floats and booleans run slowly.
    """
    size = max(len(won), 2 ** (first_step + len(matches)))
    row = (np if size <= 64 else jnp).arange(size, dtype=np.int32)[:, None]
    served = jnp.tile(won, (size // len(won), 1))
    for step, match in enumerate(matches, first_step):
        is_right = (row & 2**step > 0).astype(won.dtype)
        match = jnp.tile(match, (size // len(match), 1))
        first = jnp.where(match < 0, 1 - is_right, is_right)
        served = jnp.where(jnp.abs(match) >= 1, served + first - served * first, served * first)
    return served
