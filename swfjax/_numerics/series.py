"""Two ratios that are 0/0 at zero, with values and derivatives that stay right there."""

import math

import jax.numpy as jnp
from jaxtyping import Array

SERIES_RADIUS = 0.25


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
