"""What both stages of the gradient oracle share: the objective, and the proof of the gap.

Concave welfare lies under each of its tangent planes, and so under any mean of them. The peak of
such a plane over the feasible policies therefore bounds the optimum.
"""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from swfjax._base import varying
from swfjax._base.types import Count, Flag, Mask, Scalar, Vector
from swfjax.oracles.gradient.feasible import Feasible
from swfjax.oracles.problem import Problem

# Leaves of a problem in which a derivative is wanted, by their place. Usually there are none.
Parameters: TypeAlias = dict[int, Array]


class Plane(NamedTuple):
    """p ↦ height + slope·p: a tangent of welfare, or a mean of tangents.

    `rates` is how fast the plane rises with each of the `Parameters`.
    """

    height: Scalar
    slope: Vector
    rates: Parameters


class Objective(NamedTuple):
    """A problem, the relative gap at which to stop, and the parameters to take derivatives in."""

    problem: Problem
    tolerance: Scalar | float
    parameters: Parameters

    @property
    def feasible(self) -> Feasible:
        return Feasible.of(self.problem)

    @property
    def movable(self) -> Mask:
        """Whose utility a policy can move."""
        return (self.feasible.centre > self.feasible.floor) & (self.problem.gain != 0)

    def welfare(self, policy: Vector, parameters: Parameters | None = None) -> Scalar:
        leaves, structure = jax.tree.flatten(self.problem)
        moved = [(parameters or {}).get(place, leaf) for place, leaf in enumerate(leaves)]
        return jnp.asarray(jax.tree.unflatten(structure, moved).welfare(policy))

    def tangent_at(self, point: Vector) -> tuple[Scalar, Plane]:
        """Welfare at `point`, and its tangent there."""
        arguments = varying.like_result(lambda both: self.welfare(*both), (point, self.parameters))
        value, (slope, rates) = jax.value_and_grad(self.welfare, (0, 1))(*arguments)
        # A utility that is stuck at 0 may have an infinite slope.
        slope = jnp.where(self.movable | jnp.isfinite(slope), slope, 0)
        return value, Plane(value - jnp.sum(slope * point), slope, jax.tree.map(finite_rate, rates))


def finite_rate(rate: Array) -> Array:
    """A large number stands for an infinite derivative."""
    most = jnp.finfo(jnp.result_type(float)).eps ** -2
    return jnp.clip(rate, -most, most)


class Certificate(NamedTuple):
    """No policy has more welfare than `ceiling`, which is the peak of `plane`."""

    ceiling: Scalar
    plane: Plane

    def scale(self, policy: Vector) -> Scalar:
        """The size of welfare, even where a constant in it happens to bring it near 0."""
        return jnp.abs(self.ceiling) + jnp.sum(jnp.abs(self.plane.slope) * policy)

    def or_lower(self, other: "Certificate") -> "Certificate":
        """The lower of the two. One that is NaN is never taken."""
        return self.replaced_if(other.ceiling < self.ceiling, other)

    def replaced_if(self, holds: Flag, other: "Certificate") -> "Certificate":
        return jax.tree.map(lambda new, old: jnp.where(holds, new, old), other, self)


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


def nothing_found(objective: Objective) -> tuple[Solution, Certificate]:
    centre = objective.feasible.centre
    zero, inf = jnp.zeros((), centre.dtype), jnp.full((), jnp.inf, centre.dtype)
    flat = Plane(zero, jnp.zeros_like(centre), jax.tree.map(jnp.zeros_like, objective.parameters))
    return Solution(centre, -inf, inf, jnp.int32(0), jnp.array(False), None), Certificate(inf, flat)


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


def with_concavity_checked(best: Solution, certificate: Certificate, seen: Scalar) -> Solution:
    """`best`, with no bound on its gap if a welfare was `seen` above the ceiling."""
    scale = certificate.scale(best.policy)
    # A user's formula may lose many digits, and a false alarm would stop their run.
    is_above = seen > certificate.ceiling + jnp.finfo(seen.dtype).eps ** (1 / 3) * scale
    gap = jnp.where(is_above, jnp.inf, best.gap)
    return best._replace(gap=gap, converged=best.converged & ~is_above)


def relative_gap(best: Solution, certificate: Certificate) -> Scalar:
    is_between = (best.gap > 0) & (best.gap < jnp.inf)
    return jnp.where(is_between, best.gap / certificate.scale(best.policy), best.gap)


def with_history_to_end(best: Solution) -> Solution:
    """`best`, with its welfare and gap recorded for its last step and all later ones."""
    if best.history is None:
        return best
    is_past = jnp.arange(len(best.history.gap), dtype=jnp.int32) < best.steps - 1
    welfare = jnp.where(is_past, best.history.welfare, best.welfare)
    return best._replace(history=History(welfare, jnp.where(is_past, best.history.gap, best.gap)))
