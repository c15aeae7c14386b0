"""A logarithm for positive numbers. XLA's own runs one number at a time."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from swfjax._cpu.fence import store
from swfjax._cpu.replacement import replaced_by
from swfjax._numerics.batches import inline

_MANTISSAS = np.sqrt([0.5, 2])


@jax.custom_jvp
def log(x: Array) -> Array:
    """`jnp.log` of numbers above 0, to two units in the last place. It keeps inf and NaN."""
    return _log(x)


@log.defjvp
def _log_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return log(*primals), tangents[0] / primals[0]


@inline
def polynomial_log(x: Array, axis: int) -> Array:
    """With x = 2^e·(1 + f) and f near 0, ln x = e·ln 2 + f + f²·P(f).

    It is one flat loop between fences, and so the same code for every call.
    """
    shape, x, info = x.shape, store(x).ravel(), jnp.finfo(x.dtype)
    integer = np.dtype(f"int{info.bits}")
    bits = x.view(integer)
    exponent = (bits - _MANTISSAS.astype(x.dtype).view(integer)[0]) >> info.nmant
    f = (bits - (exponent << info.nmant)).view(x.dtype) - 1
    # Three short chains of products, in f³, overlap where one long chain would wait on itself.
    coefficients = _coefficients(degree=8 if info.bits == 32 else 20)
    rest = _horner([_horner(coefficients[j::3], f * f * f) for j in range(3)], f)
    value = exponent.astype(jnp.int32).astype(x.dtype) * math.log(2) + (f + f * f * rest)
    return store(jnp.where(x < jnp.inf, value, x)).reshape(shape)


_log = replaced_by(polynomial_log, flattens=True)(jnp.log)


def _horner(coefficients: Sequence[Any], x: Array) -> Array:
    return functools.reduce(lambda total, coefficient: total * x + coefficient, coefficients)


@functools.cache
def _coefficients(degree: int) -> list[float]:
    """Those of P, highest first: its Taylor series, shortened in Chebyshev's basis."""
    taylor = np.polynomial.Polynomial([-((-1) ** j) / (j + 2) for j in range(50)])
    short = taylor.convert(_MANTISSAS - 1, np.polynomial.Chebyshev).cutdeg(degree)
    return short.convert(kind=np.polynomial.Polynomial).coef[::-1].tolist()
