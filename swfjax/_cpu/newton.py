"""Water-filling by Newton's method, which costs a CPU a few O(n) passes and no sort."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from swfjax._cpu.arrays import as_ordered_integers, from_ordered_integers, pack
from swfjax._cpu.fence import store

_NEWTON_PASSES = 24
_PRODUCT_UP_TO = 64


def newton_fill(start: Array, width: Array, k: Array, axis: int) -> Array:
    """Close in on the level until only rounding error is left.

    The mass is piecewise linear in the level, so Newton's method lands on it as soon as it finds
    the right piece. Bisection bounds the number of passes. The search keeps the levels `low` and
    `high`, which hold the masses `under` ≤ k ≤ `over`, and a guess.
    """
    limits = jnp.finfo(k.dtype)
    start, full, k = store((start, store(start) + width, k))
    rate = store(jnp.where(full > start, 1 / (full - start), 0))

    def total(values: Array) -> Array:
        return store(values).sum(axis)

    def shares(level: Array) -> Array:
        level = jnp.expand_dims(level, axis)
        return jnp.where(level <= start, 0, jnp.where(level >= full, 1, (level - start) * rate))

    def is_wide(known: Array) -> Array:
        low, high, under, over, _, k = known
        in_mass = over - under > 8 * limits.eps * k
        return in_mass & (high - low > 4 * limits.eps * jnp.abs(high) + limits.tiny)

    def narrow(state: tuple[Array, Array]) -> tuple[Array, Array]:
        known, passes = state
        low, high, under, over, guess, k = known
        is_inside = (low < guess) & (guess < high) & (passes < _NEWTON_PASSES)
        level = store(jnp.where(is_inside, guess, _middle(low, high, passes)))
        mass = total(shares(level))
        is_filling = (start <= jnp.expand_dims(level, axis)) & (jnp.expand_dims(level, axis) < full)
        slope = total(jnp.where(is_filling, rate, 0))
        # Any level is optimal for the mass that it holds, so one this close to k ends the search.
        slack = jnp.minimum(4 * limits.eps * k, 1e-3)
        is_low, is_high = is_wide(known) & (mass <= k + slack), is_wide(known) & (mass >= k - slack)
        # Aim a hair past the root, so that the other end of the bracket closes in too.
        hair = limits.eps * jnp.maximum(k * (1 / slope), jnp.abs(level))
        known = pack(
            jnp.where(is_low, level, low),
            jnp.where(is_high, level, high),
            jnp.where(is_low, mass, under),
            jnp.where(is_high, mass, over),
            level + (k - mass) * (1 / slope) + jnp.where(mass < k, hair, -hair),
            k,
        )
        return known, passes + 1

    def goes_on(state: tuple[Array, Array]) -> Array:
        return is_wide(state[0]).any() & (state[1] < _NEWTON_PASSES + limits.bits)

    opens = start < jnp.inf
    low, high = start.min(axis), store(jnp.where(opens, full, limits.min)).max(axis)
    high += 2 * limits.eps * jnp.abs(high) + limits.tiny
    capacity = total(opens.astype(k.dtype))
    first = pack(
        jnp.where(k >= capacity, high, low),
        jnp.where(k <= 0, low, high),
        jnp.where(k >= capacity, capacity, 0),
        jnp.where(k <= 0, 0, capacity),
        (k + total(jnp.where(opens, start * rate, 0))) / total(rate),
        k,  # or XLA would compile a loop for each multiple of it, to lift out of the search
    )
    low, high, under, over, *_ = lax.while_loop(goes_on, narrow, (store(first), jnp.int32(0)))[0]
    # Filling is linear between the two levels, or it jumps there. A mixture is right for both.
    missing = jnp.expand_dims(store(jnp.where(over > under, (k - under) / (over - under), 0)), axis)
    mixture = shares(low) + missing * (shares(high) - shares(low))
    return store(jnp.where(mixture > 1, 1, mixture))


def _middle(low: Array, high: Array, passes: Array) -> Array:
    """Halfway in value at first; later halfway in the list of floats, which ends on any scale."""
    a, b = as_ordered_integers(low), as_ordered_integers(high)
    in_list = from_ordered_integers((a >> 1) + (b >> 1) + (a & b & 1))
    return jnp.where(passes < _NEWTON_PASSES, low / 2 + high / 2, in_list)
