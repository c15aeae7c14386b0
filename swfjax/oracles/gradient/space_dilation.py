"""Shor's r-algorithm, as an optax transformation."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

from swfjax._base import loops
from swfjax._base.types import Count, Vector

_SHRINKAGE = 3.0
# The stride grows by this factor at every third step along one line.
_GROWTH = 1.1


class _Course(NamedTuple):
    basis: Float[Array, "n n"]
    stride: Vector
    gradient_at_turn: Vector
    steps_since_turn: Count


def dilate_space(scale: Vector) -> optax.GradientTransformation:
    """Go straight while the loss falls. At each turn, shrink space across the kink just crossed.

    With r the change in gradient since the last turn and ξ = Bᵀr / ‖Bᵀr‖, the basis B becomes
    B·(I − (1 − 1/3)·ξξᵀ), and the new stride is −B·Bᵀg / ‖Bᵀg‖. So later strides run along the
    kinks. From Shor, *Minimization Methods for Non-Differentiable Functions* (1985), chapter 3.

    Updates sum to 0, and each coordinate's first is of the order of its `scale`.
    """
    shares = scale**2 / jnp.sum(scale**2)

    def summing_to_zero(basis: Array) -> Array:
        return basis - jnp.outer(shares, basis.sum(0))

    def init(params: Any) -> _Course:
        still = jnp.zeros_like(params)
        return _Course(summing_to_zero(jnp.diag(scale)), still, still, jnp.int32(0))

    def go_straight(course: _Course, gradient: Vector) -> _Course:
        growth = jnp.where(course.steps_since_turn % 3 == 0, _GROWTH, 1).astype(scale.dtype)
        return _Course(
            growth * course.basis,
            growth * course.stride,
            course.gradient_at_turn,
            course.steps_since_turn + 1,
        )

    def turn(course: _Course, gradient: Vector) -> _Course:
        across = _unit((gradient - course.gradient_at_turn) @ course.basis)
        basis = course.basis - (1 - 1 / _SHRINKAGE) * jnp.outer(course.basis @ across, across)
        basis = summing_to_zero(basis)  # again, or rounding error would outlast the shrinking
        return _Course(basis, -basis @ _unit(gradient @ basis), gradient, jnp.int32(1))

    @jax.default_matmul_precision("highest")
    def update(updates: Any, state: Any, params: Any = None) -> tuple[Vector, _Course]:
        is_falling = state.stride @ updates < 0
        course = loops.cond(is_falling, go_straight, turn, state, updates)
        return course.stride, course

    return optax.GradientTransformation(init, update)


def _unit(vector: Vector) -> Vector:
    """The vector at length 1, however small it is. Zero stays zero."""
    vector /= jnp.maximum(jnp.abs(vector).max(), jnp.finfo(vector.dtype).tiny)
    return vector / jnp.maximum(jnp.linalg.norm(vector), 0.5)
