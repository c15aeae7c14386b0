"""The margin: the price at which k runs out, and the windows that spread a jump across it.

A window is about as wide as one more observation moves the price. With a narrower one a derivative
would overshoot, by more in every round. A wider one would move those who are not at the margin.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from swfjax._base.types import Scalar, Vector
from swfjax.oracles.safe_arithmetic import inverse

# A share of a purchase that is smaller than this is rounding error.
_TRACE = 1e-4


class UtilityRanges(NamedTuple):
    """Each individual's utility at their floor, under the policy, and at their cap.

    `gain` is what a whole resource adds, and `blur` about what one observation moves that by. Of
    all these, only `gain` has a tangent.
    """

    low: Vector
    now: Vector
    high: Vector
    gain: Vector
    blur: Vector


def margin(price: Array, window: Array, bought: Array, among: Array) -> Scalar:
    """A price between the last thing that is bought and the first that is left.

    It puts those two in their windows together, for just as long as makes one whole jump.
    """
    last, last_window = _lowest(price, window, among & (bought > _TRACE))
    negated, next_window = _lowest(-price, window, among & (bought < 1 - _TRACE))
    return (last * next_window - negated * last_window) / (next_window + last_window)


def in_window(offset: Array, window: Array) -> Array:
    """The density of a jump that is spread evenly over a window."""
    return lax.stop_gradient(jnp.where(abs(offset) < window / 2, inverse(window), 0))


def rebalanced(rate: Array, moves: Array, cost: Array | float, spare: Array | float = 0) -> Array:
    """How shares follow their prices' `moves`, as the margin moves so that they spend `spare`."""
    per_rate = inverse(jnp.sum(rate * cost))
    return rate * (moves - jnp.sum(rate * cost * per_rate * moves) + spare * per_rate)


def _lowest(price: Array, window: Array, among: Array) -> tuple[Scalar, Scalar]:
    lowest = jnp.where(among, price, jnp.inf).min()
    return lowest, jnp.where(among & (price == lowest), window, 0).max()
