"""Concave welfare lies under each of its tangent planes, so their peaks bound the optimum."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from swfjax._base import varying
from swfjax._base.types import Flag, Mask, Scalar, Vector
from swfjax.oracles.gradient.feasible_set import Feasible
from swfjax.oracles.gradient.objective import Objective, Parameters


class Plane(NamedTuple):
    """p ↦ height + slope·p: a tangent of welfare, or a mean of tangents.

    `pull` is how fast the plane rises with each of welfare's parameters.
    """

    height: Scalar
    slope: Vector
    pull: Parameters

    def peak(self, feasible: Feasible) -> Scalar:
        return self.height + jnp.sum(self.slope * feasible.corner(self.slope))


class Certificate(NamedTuple):
    """No policy has more welfare than `ceiling`, which is the peak of `plane`."""

    ceiling: Scalar
    plane: Plane

    def or_lower(self, other: "Certificate") -> "Certificate":
        """The lower of the two. One that is NaN is never taken."""
        return self.replaced_if(other.ceiling < self.ceiling, other)

    def replaced_if(self, holds: Flag, other: "Certificate") -> "Certificate":
        return jax.tree.map(lambda new, old: jnp.where(holds, new, old), other, self)


def tangent_at(point: Vector, objective: Objective, movable: Mask) -> tuple[Scalar, Plane]:
    """Welfare at `point`, and its tangent there. `movable` marks utilities that a policy moves."""
    arguments = (point, objective.parameters)
    arguments = varying.like_result(lambda both: objective.function(*both), arguments)
    value, (slope, pull) = jax.value_and_grad(objective.function, (0, 1))(*arguments)
    # A utility that is stuck at 0 may have an infinite slope.
    slope = jnp.where(movable | jnp.isfinite(slope), slope, 0)
    return value, Plane(value - jnp.sum(slope * point), slope, jax.tree.map(finite_pull, pull))


def is_pierced(certificate: Certificate, policy: Vector, welfare: Scalar) -> Flag:
    """Whether `welfare` is above the ceiling, which proves that the function is not concave."""
    scale = jnp.abs(certificate.ceiling) + jnp.sum(jnp.abs(certificate.plane.slope) * policy)
    # A user's formula may lose many digits, and a false alarm would stop their run.
    return welfare > certificate.ceiling + jnp.finfo(welfare.dtype).eps ** (1 / 3) * scale


def best_of_corners(objective: Objective, slope: Vector) -> Scalar:
    """The most welfare at three corners, where a function that is not concave tends to show it."""
    order = jnp.arange(len(slope), dtype=slope.dtype)
    directions, feasible = jnp.stack([slope, order, -order]), objective.feasible
    return jnp.nanmax(lax.map(lambda way: objective.welfare(feasible.corner(way)), directions))


def finite_pull(pull: Array) -> Array:
    """A large number stands for an infinite derivative."""
    most = jnp.finfo(jnp.result_type(float)).eps ** -2
    return jnp.clip(pull, -most, most)
