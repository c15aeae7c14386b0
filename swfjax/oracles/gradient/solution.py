"""What the gradient oracle returns."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from swfjax._base.types import Count, Flag, Scalar, Vector


class History(NamedTuple):
    """The best welfare and its gap after each step; the last values repeat after the stop."""

    welfare: Float[Array, " max_steps"]
    gap: Float[Array, " max_steps"]


class Solution(NamedTuple):
    """What `projected_gradient` found.

    Attributes:
        policy: shape (n,), the best policy seen.
        welfare: its welfare.
        gap: a certified upper bound on the optimum less `welfare`; inf if welfare was found
            not to be concave.
        steps: the number of gradients taken.
        converged: whether gap ≤ tolerance·|welfare|.
        history: if asked for, `.welfare` and `.gap` after each step, of shape (max_steps,).
    """

    policy: Vector
    welfare: Scalar
    gap: Scalar
    steps: Count
    converged: Flag
    history: History | None


def with_policy(best: Solution, policy: Vector, welfare: Scalar) -> Solution:
    """`best`, with this policy if it is better."""
    return best._replace(
        policy=jnp.where(welfare > best.welfare, policy, best.policy),
        welfare=jnp.fmax(best.welfare, welfare),
    )


def with_ceiling(best: Solution, ceiling: Scalar, tolerance: Scalar | float) -> Solution:
    """`best`, with its gap measured up to a bound on the optimum."""
    rounding = 8 * jnp.finfo(ceiling.dtype).eps * jnp.abs(best.welfare)
    gap = jnp.maximum(ceiling - best.welfare, 0) + rounding
    return best._replace(gap=gap, converged=gap <= tolerance * jnp.abs(best.welfare))


def not_concave_if(is_caught: Flag, best: Solution) -> Solution:
    gap = jnp.where(is_caught, jnp.inf, best.gap)
    return best._replace(gap=gap, converged=best.converged & ~is_caught)


def with_history_to_end(best: Solution) -> Solution:
    """`best`, with its welfare and gap recorded for its last step and all later ones."""
    if best.history is None:
        return best
    is_past = jnp.arange(len(best.history.gap), dtype=jnp.int32) < best.steps - 1
    welfare = jnp.where(is_past, best.history.welfare, best.welfare)
    return best._replace(history=History(welfare, jnp.where(is_past, best.history.gap, best.gap)))
