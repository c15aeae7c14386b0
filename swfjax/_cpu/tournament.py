"""The rounding's tournament with the runs on the last axis, so that its last steps stay wide."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from swfjax._cpu.arrays import on_columns
from swfjax._cpu.fence import store

# The steps nearest the final are handed down in one loop, and the others two to a loop.
_STEPS_AT_ONCE = 4


@on_columns
@jax.disable_jit()  # or each operator is traced as a function of its own, anew for each shape
def tournament_across_runs(policy: Array, coins: Array, slack: Array) -> Array:
    """`rounding._tournament`, which explains the steps."""
    n, size = len(policy), len(coins)
    masses = jnp.pad(policy, ((0, size - n), (0, 0)))

    # A match is one number: the pair's joint mass, negated if the left one comes first.
    matches: list[Array] = []
    while size > 1:
        size //= 2
        left, right, coin = masses[:size], masses[size:], coins[size : 2 * size]
        sure = left + right >= 1
        for_left, for_right = jnp.where(sure, 1 - right, left), jnp.where(sure, 1 - left, right)
        left_first = coin * (for_left + for_right) < for_left
        matches.insert(0, store(jnp.where(left_first, -(left + right), left + right)))
        joint = jnp.abs(matches[0])
        masses = joint - jnp.where(joint >= 1, 1, 0).astype(joint.dtype)

    is_whole = jnp.minimum(masses, 1 - masses) <= slack[None]
    served = (jnp.where(is_whole, 0.5, coins[:1]) < masses).astype(policy.dtype)
    served = _hand_down(store(served), matches[:_STEPS_AT_ONCE])
    for step in range(_STEPS_AT_ONCE, len(matches), 2):
        served = _hand_down(store(served), matches[step : step + 2])
    return jnp.where(jnp.isnan(masses), 0, served[:n])


def _hand_down(won: Array, matches: list[Array]) -> Array:
    """Who is served some steps further from the final. Each follows its own path there.

    Marks stay floats of 0 and 1: loops that mix floats and booleans run slowly.
    """
    size = len(won) << len(matches)
    row = (np if size <= 64 else jnp).arange(size, dtype=np.int32)[:, None]
    served = jnp.tile(won, (size // len(won), 1))
    for match in matches:
        is_right = (row & len(match) > 0).astype(won.dtype)
        match = jnp.tile(match, (size // len(match), 1))
        first = jnp.where(match < 0, 1 - is_right, is_right)
        served = jnp.where(jnp.abs(match) >= 1, served + first - served * first, served * first)
    return served
