"""Arithmetic at 0 and at infinity, with the values and derivatives that the oracles need there."""

import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array


def positive(x: Array) -> Array:
    """Zeros become a constant too small to matter, so that their policy is the limit's."""
    return jnp.where(x > 0, x, jnp.finfo(x.dtype).tiny ** 0.75)


def inverse(x: Array) -> Array:
    """1 / x where x is finite and above 0, and elsewhere a constant 0."""
    usable = (x > 0) & (x < jnp.inf)
    return jnp.where(usable, 1 / jnp.where(usable, x, 1), 0)


def clip_rounding_error(x: Array, low: ArrayLike, high: ArrayLike) -> Array:
    """`jnp.clip` for an x that only rounding can take out of range. It keeps the slope of x."""
    return x + lax.stop_gradient(jnp.clip(x, low, high) - x)


def sized(fractions: Array, sizes: Array | None) -> Array:
    """Fractions as amounts. Sizes of None are all 1, and cost nothing."""
    return fractions if sizes is None else fractions * jnp.broadcast_to(sizes, fractions.shape)


def mixture(under: Array, over: Array, least: Array, most: Array, k: Array) -> Array:
    """The policy that spends k, between two that spend `least` and `most`.

    If both are optimal at one price, it is optimal for what it spends.
    """
    part = jnp.where(k > least, (k - least) / (most - least), 0)
    return jnp.minimum(jnp.where(k >= most, over, under + part * (over - under)), 1)
