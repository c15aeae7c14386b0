"""The level of water-filling and WPM's pivot, by searches that need no sort."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from swfjax._base import loops
from swfjax._base.safe_arithmetic import sized
from swfjax._cpu.columns import as_ordered_integers, fold, from_ordered_integers, inline, pack
from swfjax._cpu.seam import store

# Water-filling by Newton's method, which costs a CPU a few O(n) passes and no sort.

_NEWTON_PASSES = 24


class _Search(NamedTuple):
    """`known` has the rows low, high, under, over, level and k.

    The levels low and high hold the masses under ≤ k ≤ over. The last level tried had this `mass`
    and `slope`.
    """

    known: Array
    mass: Array
    slope: Array
    passes: Array


def newton_fill(
    start: Array, width: Array, k: Array, sizes: Array | None = None, *, axis: int
) -> Array:
    """Close in on the level until only rounding error is left.

    The mass is piecewise linear in the level, so Newton's method lands on it as soon as it finds
    the right piece. Bisection bounds the number of passes. The result is how full each vessel is.
    When full it holds its size, or 1 if there are no `sizes`.
    """
    floats = jnp.finfo(k.dtype)
    start, k, sizes = store((start, k, sizes))
    opens = start < jnp.inf
    full = store(jnp.where(opens, start + width, floats.min))
    rate = store(jnp.where(full > start, 1 / (full - start), 0))

    def for_all(values: Array) -> Array:
        return jnp.expand_dims(values, axis)

    def total(fractions: Array) -> tuple[str, Array]:
        return "sum", sized(fractions, sizes)

    @inline
    def shares(level: Array) -> Array:
        level = for_all(level)
        return jnp.where(level <= start, 0, jnp.where(level >= full, 1, (level - start) * rate))

    @inline
    def is_wide(known: Array) -> Array:
        low, high, under, over, _, k = known
        in_mass = over - under > 8 * floats.eps * k
        return in_mass & (high - low > 4 * floats.eps * jnp.abs(high) + floats.tiny)

    @inline
    def narrow(search: _Search) -> _Search:
        (low, high, under, over, level, k), mass, slope, passes = search
        # Aim a hair past the root, so that the other end of the bracket closes in too.
        hair = jnp.where(passes > 0, floats.eps * jnp.maximum(k / slope, jnp.abs(level)), 0)
        guess = level + (k - mass) / slope + jnp.where(mass < k, hair, -hair)
        is_inside = (low < guess) & (guess < high) & (passes < _NEWTON_PASSES)
        level = store(jnp.where(is_inside, guess, _middle(low, high, passes)))

        filling = jnp.where((start <= for_all(level)) & (for_all(level) < full), rate, 0)
        mass, slope = fold(total(shares(level)), total(filling), axis=axis)
        # Any level is optimal for the mass that it holds, so one this close to k ends the search.
        slack, is_open = jnp.minimum(4 * floats.eps * k, 1e-3), is_wide(search.known)
        is_low, is_high = is_open & (mass <= k + slack), is_open & (mass >= k - slack)
        known = pack(
            jnp.where(is_low, level, low),
            jnp.where(is_high, level, high),
            jnp.where(is_low, mass, under),
            jnp.where(is_high, mass, over),
            level,
            k,
        )
        return _Search(known, mass, slope, passes + 1)

    def goes_on(search: _Search) -> Array:
        return (is_wide(search.known) & (search.passes < _NEWTON_PASSES + floats.bits)).any()

    # The first step is from level 0, as if shares were not held between 0 and 1.
    low, high, capacity, mass, slope = fold(
        ("min", start),
        ("max", full),
        total(opens.astype(k.dtype)),
        total(jnp.where(opens, -start * rate, 0)),
        total(rate),
        axis=axis,
    )
    high += 2 * floats.eps * jnp.abs(high) + floats.tiny
    known = pack(
        jnp.where(k >= capacity, high, low),
        jnp.where(k <= 0, low, high),
        jnp.where(k >= capacity, capacity, 0),
        jnp.where(k <= 0, 0, capacity),
        jnp.zeros_like(k),
        k,  # or XLA would compile a loop for each multiple of it, to lift out of the search
    )
    first = _Search(store(known), mass, slope, jnp.int32(0))
    low, high, under, over, *_ = loops.while_loop(goes_on, narrow, first).known
    # Filling is linear between the two levels, or it jumps there. A mixture is right for both.
    missing = store(jnp.where(over > under, (k - under) / (over - under), 0))
    mixture = shares(low) + for_all(missing) * (shares(high) - shares(low))
    return jnp.where(mixture > 1, 1, mixture)


def _middle(low: Array, high: Array, passes: Array) -> Array:
    """Halfway in value at first; later halfway in the list of floats, which ends on any scale."""
    a, b = as_ordered_integers(low), as_ordered_integers(high)
    in_list = from_ordered_integers((a >> 1) + (b >> 1) + (a & b & 1))
    return jnp.where(passes < _NEWTON_PASSES, low / 2 + high / 2, in_list)


# WPM's pivot by bisection, which most often takes no pass at all.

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
