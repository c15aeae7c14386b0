"""Arithmetic at 0 and at infinity, with the values and derivatives that the oracles need there."""

import jax.numpy as jnp
from jaxtyping import Array

from swfjax._cpu import kernels


def positive(x: Array) -> Array:
    """Zeros become a constant too small to matter, so that their policy is the limit's."""
    return jnp.where(x > 0, x, jnp.finfo(x.dtype).tiny ** 0.75)


def finite_log(x: Array) -> Array:
    return kernels.log(positive(x))


def inverse(x: Array) -> Array:
    """1 / x where x is finite and above 0, and elsewhere a constant 0."""
    usable = (x > 0) & (x < jnp.inf)
    return jnp.where(usable, 1 / jnp.where(usable, x, 1), 0)
