"""A CPU's forms of the logarithm, the cipher, the rounding, and steps on a few rows of a table."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from swfjax._base import loops
from swfjax._cpu.columns import inline, on_columns, pack
from swfjax._cpu.primitives import store, subroutine

_MANTISSAS = np.sqrt([0.5, 2])


@inline
def polynomial_log(x: Array, axis: int) -> Array:
    """For x > 0. With x = 2^e·(1 + f) and f near 0, ln x = e·ln 2 + f + f²·P(f)."""
    info = jnp.finfo(x.dtype)
    integer = np.dtype(f"int{info.bits}")
    bits = x.view(integer)
    exponent = (bits - _MANTISSAS.astype(x.dtype).view(integer)[0]) >> info.nmant
    f = (bits - (exponent << info.nmant)).view(x.dtype) - 1
    # Three short chains of products, in f³, overlap where one long chain would wait on itself.
    coefficients = _coefficients(degree=8 if info.bits == 32 else 20)
    rest = _horner([_horner(coefficients[j::3], f * f * f) for j in range(3)], f)
    value = exponent.astype(jnp.int32).astype(x.dtype) * math.log(2) + (f + f * f * rest)
    return jnp.where(x < jnp.inf, value, x)


def _horner(coefficients: Sequence[Any], x: Array) -> Array:
    return functools.reduce(lambda total, coefficient: total * x + coefficient, coefficients)


@functools.cache
def _coefficients(degree: int) -> list[float]:
    """Those of P, highest first: its Taylor series, shortened in Chebyshev's basis."""
    taylor = np.polynomial.Polynomial([-((-1) ** j) / (j + 2) for j in range(50)])
    short = taylor.convert(_MANTISSAS - 1, np.polynomial.Chebyshev).cutdeg(degree)
    return short.convert(kind=np.polynomial.Polynomial).coef[::-1].tolist()


# JAX's own cipher, written out. JAX lowers it to a loop whose every step goes through memory.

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


# The rounding's tournament with the runs on the last axis, so that its last steps stay wide.
# A match is one number: twice the pair's joint mass, negated if the left one comes first. So its
# highest bit says who comes first, and the next whether the pair is sure of a resource.

_STEPS_AT_ONCE = 3


@on_columns
def tournament_across_runs(policy: Array, coins: Array, slack: Array) -> Array:
    """`rounding._tournament`, which explains the steps."""
    n, size = len(policy), len(coins)
    masses = jnp.pad(policy, ((0, size - n), (0, 0)))

    matches: list[Array] = []
    while size := size // 2:
        match = store(_play(masses[:size], masses[size:], coins[size : 2 * size]))
        matches.insert(0, match)
        joint = jnp.abs(match) / 2
        masses = jnp.where(joint >= 1, joint - 1, joint)

    is_whole = jnp.minimum(masses, 1 - masses) <= slack[None]
    wins_the_final = jnp.where(is_whole, 0.5, coins[:1]) < masses
    served = -wins_the_final.astype(f"int{8 * policy.dtype.itemsize}")
    for step in range(0, len(matches), _STEPS_AT_ONCE):
        won = store(served) if step else served
        served = _hand_down(won, matches[step : step + _STEPS_AT_ONCE], step)
    return jnp.where((served[:n] < 0) & ~jnp.isnan(masses), 1, jnp.zeros_like(policy))


@inline
def _play(left: Array, right: Array, coin: Array) -> Array:
    sure = left + right >= 1
    for_left, for_right = jnp.where(sure, 1 - right, left), jnp.where(sure, 1 - left, right)
    left_first = coin * (for_left + for_right) < for_left
    return jnp.where(left_first, -2 * (left + right), 2 * (left + right))


@inline
def _hand_down(won: Array, matches: list[Array], first_step: int) -> Array:
    """Who is served some steps further from the final. Each follows its own path there.

    They are marked by the highest bit of an integer: loops of booleans run slowly.
    """
    size = 2 ** (first_step + len(matches))
    row = (np if size <= 64 else jnp).arange(size, dtype=np.int32)[:, None]
    served = jnp.tile(won, (size // len(won), 1))
    for step, match in enumerate(matches, first_step):
        is_right = (row & 2**step > 0).astype(won.dtype) << (8 * won.dtype.itemsize - 1)
        match = jnp.tile(match.view(won.dtype), (size // len(match), 1))
        first, sure = match ^ is_right, match << 1
        served = (served & first) | (sure & (served | first))
    return served


# Steps that concern a few rows of a large table, done without reading the others.
# Their arguments end with `due`, a header for the columns that is the same in every run, and any
# number of arrays with an entry for each row. Runs that hold tables are always in front.

Step = Callable[..., Array]

_CHUNK = 256  # rows whose pages stay in the address cache from one look-up to the next


def change_due_rows(step: Step) -> Step:
    """The kernel of `step(table, due, header, *by_row)`, which changes only rows that are due."""

    def due_rows(table: Array, due: Array, header: Array, *by_row: Array, axis: int) -> Array:
        table, due, *own = _end_to_end(table, due, *by_row)
        rows, count = _listed(due)

        def change_one(place: Array, table: Array) -> Array:
            fast: dict[str, Any] = {"axis": 0, "allow_negative_indices": False}
            row = lax.dynamic_index_in_dim(rows, place, keepdims=False, **fast)
            old, *rest = (lax.dynamic_slice_in_dim(x, row, 1, **fast) for x in (table, *own))
            new = step(old, jnp.ones(1, bool), header[0], *rest)
            return lax.dynamic_update_slice_in_dim(table, new, row, **fast)

        return loops.fori_loop(jnp.int32(0), count, change_one, table)

    return due_rows


def read_due_rows(read: Step) -> Step:
    """The kernel that replaces the values that are due by `read(table, rows, header, *by_row)`."""

    def due_values(
        values: Array, table: Array, due: Array, header: Array, *by_row: Array, axis: int
    ) -> Array:
        values, table, due, *own = _end_to_end(values, table, due, *by_row)
        rows, count = _listed(due)
        size = min(_CHUNK, len(rows))

        def read_some(chunk: Array, values: Array) -> Array:
            some = lax.dynamic_slice_in_dim(rows, chunk * size, size)
            found = read(table, some, header[0], *(x.at[some].get(mode="clip") for x in own))
            return values.at[some].set(found, mode="drop")

        return loops.fori_loop(jnp.int32(0), -(-count // size), read_some, values)

    return due_values


def _end_to_end(*runs: Array) -> list[Array]:
    return [x.reshape(-1, *x.shape[2:]) for x in runs]


def _listed(due: Array) -> tuple[Array, Array]:
    """The rows that are due, followed by indices past the end, and their number."""
    places = jnp.where(due, jnp.cumsum(due, dtype=jnp.int32) - 1, len(due))
    rows = jnp.arange(len(due), dtype=jnp.int32)
    return jnp.full_like(rows, len(due)).at[places].set(rows, mode="drop"), due.sum(dtype=jnp.int32)
