"""Exploring only those who would be starved: hopeful means, and how far to act on them."""

import functools

import jax
import jax.numpy as jnp

from swfjax._base.types import Vector
from swfjax.learners.shrinkage import Shrunk

_STARVED = 3  # someone is starved if hope would serve them over this many times as often
_NEAR_ZERO = 0.1  # a sample mean under this share of the typical mean may be a run of zeros
_UNSEEN_SUCCESS = 6  # the size, in typical means, of a success that such a run may have missed


def hopeful_means(shrunk: Shrunk, count: Vector, total: Vector) -> Vector:
    """What each mean might be. Hope grows with neglect: ln(the average count / one's own)."""
    neglect = jnp.log(jnp.maximum((count.mean() + 1) / (count + 1), 1))
    deviations = 1.5 + neglect / 3  # a tangent of √(2·neglect), the classical bonus, so never below
    within_the_noise = shrunk.likely + deviations * shrunk.spread

    # Zeros show no noise, yet N of them in a row only put the chance of a success under about
    # neglect / N. This is the term that Bernstein's inequality has for the range.
    tries = jnp.maximum(count, 1)
    near_zero = jnp.maximum(1 - abs(total / tries) / (_NEAR_ZERO * shrunk.unit), 0)
    chance_of_success = near_zero * jnp.minimum(count, 1) * neglect / tries
    return jnp.maximum(within_the_noise, chance_of_success * _UNSEEN_SUCCESS * shrunk.unit)


@functools.partial(jax.jit, static_argnums=2)
def feed_the_starved(likely: Vector, hopeful: Vector, has_baseline: bool) -> Vector:
    """Move towards the hopeful policy, by the share of its changes that goes to the starved."""
    starved = jnp.maximum(hopeful - _STARVED * likely, 0)
    moved = jnp.maximum(hopeful - likely, 0)
    if has_baseline:  # someone who is always served starves their baseline of data
        starved += jnp.maximum((1 - hopeful) - _STARVED * (1 - likely), 0)
        moved = abs(hopeful - likely)
    share = starved.sum() / jnp.maximum(moved.sum(), jnp.finfo(moved.dtype).eps)
    return likely + jnp.minimum(share, 1) * (hopeful - likely)
