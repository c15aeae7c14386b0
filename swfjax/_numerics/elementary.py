"""Logarithms, sums, sorts and two ratios that are 0/0 at zero, each with its derivative."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

from swfjax import _cpu
from swfjax._base.safe_arithmetic import positive

# Two ratios that are 0/0 at zero, with values and derivatives that stay right there.

SERIES_RADIUS = 0.25


@jax.custom_jvp
def log(x: Array) -> Array:
    """`jnp.log` of numbers above 0, to two units in the last place. It keeps inf and NaN."""
    return _cpu.stage(fused_log)(x)


log.defjvp(lambda primals, tangents: (log(*primals), tangents[0] / primals[0]))
# With no derivative, and in one loop with whatever reads it.
fused_log = _cpu.replaced_by(_cpu.polynomial_log)(jnp.log)


def finite_log(x: Array) -> Array:
    return log(positive(x))


def exprel_near_zero(x: Array) -> Array:
    """(exp(x) − 1) / x, for |x| up to `SERIES_RADIUS`."""
    terms = 7 if x.dtype == jnp.float32 else 13
    return horner([1 / math.factorial(j + 1) for j in range(terms)], x)


def logrel(x: Array) -> Array:
    """log(1 + x) / x, for x above −1."""
    small = jnp.abs(x) < 1 / 16
    terms = 8 if x.dtype == jnp.float32 else 15
    near, far = jnp.where(small, x, 0), jnp.where(small, 1, x)
    series = horner([(-1) ** j / (j + 1) for j in range(terms)], near)
    return jnp.where(small, series, jnp.log1p(far) / far)


def horner(coefficients: list[float], x: Array) -> Array:
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


@jax.custom_jvp
def sums(*vectors: Array) -> tuple[Array, ...]:
    """The sum of each of two or more vectors."""
    return reductions(*(("sum", vector) for vector in vectors))


@sums.defjvp
def _sums_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple:
    return sums(*primals), tuple(tangent.sum() for tangent in tangents)


def reductions(*parts: tuple[str, Array]) -> tuple[Array, ...]:
    """The "sum" or "max" of each of two or more vectors, with no derivative."""
    kinds, vectors = zip(*parts, strict=True)
    return _reducer(kinds)(jnp.zeros((), vectors[0].dtype), *vectors)


@functools.cache
def _reducer(kinds: tuple[str, ...]) -> Callable[..., tuple[Array, ...]]:
    @_cpu.replaced_by(_cpu.in_one_loop(kinds), results=len(kinds))
    def reduce(like: Array, *vectors: Array) -> list[Array]:
        """`like` gives the results their shape."""
        return [getattr(vector, kind)() for kind, vector in zip(kinds, vectors, strict=True)]

    return reduce


@jax.custom_jvp
def sort(values: Array) -> Array:
    """`jnp.sort` of a vector."""
    return _sort(values)


@sort.defjvp
def _sort_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return sort(*primals), tangents[0][argsort(primals[0])]


def argsort(values: Array) -> Array:
    """`jnp.argsort` of a vector of floats."""
    if len(values) > 2 ** jnp.finfo(values.dtype).nmant:  # a kernel must return them as floats
        return jnp.argsort(values)
    return _places_in_order(values).astype(jnp.int32)


_sort = _cpu.replaced_by(_cpu.sorting_network)(jnp.sort)


@_cpu.replaced_by(_cpu.ordering_network)
def _places_in_order(values: Array) -> Array:
    return jnp.argsort(values).astype(values.dtype)
