"""The level of water-filling and WPM's pivot, by searches that need no sort."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from swfjax._base import loops
from swfjax._base.safe_arithmetic import sized
from swfjax._cpu.columns import (
    as_ordered_integers,
    fold,
    from_ordered_integers,
    inline,
    larger,
    pack,
    smaller,
)
from swfjax._cpu.primitives import store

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
    full = jnp.where(opens, start + width, floats.min)
    # A trace too fast, so that each is surely full in the end. It is infinite for a width of 0.
    rate = store((1 + 2 * floats.eps) / abs(full - start))

    def for_all(values: Array) -> Array:
        return jnp.expand_dims(values, axis)

    def total(fractions: Array) -> tuple[str, Array]:
        return "sum", sized(fractions, sizes)

    @inline
    def uncapped(level: Array) -> Array:
        return (for_all(level) - start) * rate

    @inline
    def shares(level: Array) -> Array:
        """0 × inf is NaN, which counts as empty."""
        return smaller(larger(uncapped(level), jnp.zeros_like(start)), jnp.ones_like(start))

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

        filling = jnp.where((uncapped(level) >= 0) & (uncapped(level) < 1), rate, 0)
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
    is_gradual = opens & (rate < jnp.inf)
    low, high, capacity, mass, slope = fold(
        ("min", start),
        ("max", full),
        total(opens.astype(k.dtype)),
        total(jnp.where(is_gradual, -start * rate, 0)),
        total(jnp.where(is_gradual, rate, 0)),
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


def scale_and_cap(k: Array, rates: Array, *, axis: int) -> Array:
    """The level for vessels that all start at 0: share out k, cap those that overflow, and repeat.

    That is Newton's method from below. Every pass but the last caps at least one more vessel.
    """
    rates = store(rates)

    @inline
    def share_out(known: Array) -> Array:
        level = known[0]
        is_full = jnp.expand_dims(level, axis) * rates > 1
        filling = jnp.where(is_full, 0, rates)
        full, others, total, fastest = fold(
            ("sum", is_full.astype(k.dtype)),
            ("sum", (filling > 0).astype(k.dtype)),
            ("sum", filling),
            ("max", filling),
            axis=axis,
        )
        level = jnp.where(total > 0, larger((k - full) / total, level), level)
        level = jnp.where(k >= full + others, jnp.finfo(k.dtype).max, level)
        return pack(level, level * fastest)

    first = pack(jnp.zeros_like(k), jnp.full_like(k, jnp.inf))
    return loops.while_loop(lambda known: (known[1] > 1).any(), share_out, first)[0]


_REACH = 16


def bisect_pivot(k: Array, values: Array, sizes: Array | None = None, *, axis: int) -> Array:
    """A number at most `_REACH` below the ⌈k⌉-th smallest finite value of each row.

    With `sizes`, each value counts as that much. Most often the bisection takes no pass at all.
    """

    values = store(values)

    @inline
    def halve(ends: Array) -> Array:
        """Both ends are always among the values."""
        low, high = ends
        middle = low / 2 + high / 2
        is_below = values <= jnp.expand_dims(jnp.where(middle < high, middle, low), axis)
        count, below, above = fold(
            ("sum", sized(is_below.astype(k.dtype), sizes)),
            ("max", jnp.where(is_below, values, -jnp.inf)),
            ("min", jnp.where(is_below, jnp.inf, values)),
            axis=axis,
        )
        is_wide = high - low > _REACH
        return pack(
            jnp.where(is_wide & (count < k), above, low),
            jnp.where(is_wide & ~(count < k), below, high),
        )

    finite = jnp.where(values < jnp.inf, values, -jnp.inf)
    first = pack(*fold(("min", values), ("max", finite), axis=axis))
    return loops.while_loop(lambda ends: (ends[1] - ends[0] > _REACH).any(), halve, first)[0]
