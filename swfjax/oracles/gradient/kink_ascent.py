"""Ascent that converges on kinks: stretches of space dilation, each certified by its tangents."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jaxtyping import Array, Float

from swfjax._base import loops, varying
from swfjax._base.types import Flag, Mask, Scalar, Vector
from swfjax.oracles.gradient import solution
from swfjax.oracles.gradient.feasible_set import Feasible
from swfjax.oracles.gradient.lowest_mixture import lowest_mixture
from swfjax.oracles.gradient.objective import Objective, Parameters
from swfjax.oracles.gradient.solution import Solution
from swfjax.oracles.gradient.space_dilation import dilate_space
from swfjax.oracles.gradient.tangent_planes import (
    Certificate,
    Plane,
    finite_pull,
    is_pierced,
    tangent_at,
)

# Above this many individuals, the n × n basis and the 6n tangents are too dear.
MOST_INDIVIDUALS = 500
_FIRST_STRIDE = 0.3


class _Tangents(NamedTuple):
    points: Float[Array, "tangents n"]
    values: Float[Array, " tangents"]
    slopes: Float[Array, "tangents n"]


class _Walker(NamedTuple):
    """Where the optimiser stands. The point sums to k, but may stray past floors and caps."""

    point: Vector
    optimizer_state: optax.OptState


class _Climb(NamedTuple):
    walker: _Walker
    useful: _Tangents
    certificate: Certificate
    best: Solution


def stretch_length(n: int) -> int:
    """The steps between one certificate and the next."""
    return max(4 * n, 24)


def ascend_kinks(
    objective: Objective,
    best: Solution,
    certificate: Certificate,
    *,
    max_steps: int,
) -> tuple[Solution, Certificate]:
    """Carry on from `best` and `certificate`, where relative ascent has stalled."""
    means, feasible, tolerance = objective.means, objective.feasible, objective.tolerance
    n, centre, eps = len(means), feasible.centre, jnp.finfo(means.dtype).eps
    if objective.parameters and means.dtype == jnp.float64:
        # A derivative depends on the policy, which is less exact than its welfare.
        tolerance = tolerance / 1000
    is_free = centre > feasible.floor
    movable = is_free & (means > 0)
    # Stay off the floor, where a slope may be infinite. By concavity that costs almost nothing.
    margin = jnp.clip(tolerance, 16 * eps, 1e-3) / 16
    inner_floor = feasible.floor + margin * (centre - feasible.floor)
    scale = _natural_scale(best.policy, feasible)
    descent = dilate_space(_FIRST_STRIDE * scale)

    def walk(walker: _Walker, penalty: Scalar) -> tuple[_Walker, _Tangents]:
        def step(walker: _Walker, _: None) -> tuple[_Walker, _Tangents]:
            point = walker.point
            inside = jnp.clip(point, inner_floor, feasible.cap)
            value, tangent = tangent_at(inside, objective.held_fixed(), movable)
            # An exact penalty: more than the cap is worth nothing, and less than the floor is dear.
            slope = jnp.where(
                point < inner_floor, jnp.maximum(tangent.slope, penalty), tangent.slope
            )
            slope = jnp.where(is_free & (point <= feasible.cap), slope, 0)
            change, optimizer_state = descent.update(-slope, walker.optimizer_state)
            return _Walker(point + change, optimizer_state), _Tangents(inside, value, tangent.slope)

        walker, tangents = loops.scan(step, walker, length=stretch_length(n))
        drift = walker.point.sum() - feasible.k
        return walker._replace(point=walker.point - drift * scale**2 / jnp.sum(scale**2)), tangents

    def with_nearest_policy(best: Solution, point: Vector) -> Solution:
        policy = feasible.nearest(jnp.clip(point, inner_floor, feasible.cap), jnp.zeros(n))
        return solution.with_policy(best, policy, objective.welfare(policy))

    def stretch(climb: _Climb) -> _Climb:
        penalty = 2 * _mean_slope(climb.certificate.plane, climb.best.policy, feasible)
        walker, fresh = walk(climb.walker, penalty)
        overspent = jnp.maximum(fresh.points.sum(1) - feasible.k, 0)
        promising = _chosen(fresh, jnp.nanargmax(fresh.values - penalty * overspent))
        best = with_nearest_policy(climb.best, promising.points)
        tangents = _pooled(climb.useful, fresh, stand_in=promising)

        # Heights are measured at the best policy and from its welfare, which keeps their digits.
        origin, level = best.policy, best.welfare
        heights = tangents.values - level + _rises(tangents.slopes, tangents.points, origin)
        mixture = lowest_mixture(heights, tangents.slopes, origin, scale, feasible)
        best = with_nearest_policy(best, mixture.summit)

        slope = jnp.sum(mixture.weights[:, None] * tangents.slopes, 0)
        plane = Plane(
            height=level + jnp.sum(mixture.weights * heights) - jnp.sum(slope * origin),
            slope=slope,
            pull=_pull(objective, movable, tangents.points, mixture.weights, best.policy),
        )
        rounding = 4 * eps * jnp.sum(jnp.abs(slope) * origin)
        newest = Certificate(level + mixture.peak + rounding, plane)
        certificate = climb.certificate.or_lower(newest)

        best = best._replace(steps=best.steps + stretch_length(n))
        best = solution.with_ceiling(best, certificate.ceiling, tolerance)
        if objective.parameters:
            # Only the newest pull is taken at the best policy, so that one must be tight.
            is_tight = solution.with_ceiling(best, newest.ceiling, tolerance).converged
            certificate = certificate.replaced_if(is_tight, newest)
            best = best._replace(converged=is_tight)
        best = solution.not_concave_if(is_pierced(certificate, best.policy, best.welfare), best)
        # Once the point has settled all new tangents are alike, so the weightiest are kept.
        useful = _chosen(tangents, lax.top_k(mixture.weights, 2 * n)[1])
        return _Climb(walker, useful, certificate, solution.with_history_to_end(best))

    missing = jnp.full((2 * n, n), jnp.nan, means.dtype)
    useful = _Tangents(missing, missing[:, 0], missing)
    first = _Climb(_Walker(best.policy, descent.init(best.policy)), useful, certificate, best)
    last = loops.while_loop(lambda climb: has_more_to_do(climb.best, max_steps), stretch, first)
    return last.best, last.certificate


def has_more_to_do(best: Solution, max_steps: int) -> Flag:
    has_time = best.steps + stretch_length(len(best.policy)) <= max_steps
    return ~best.converged & (best.gap < jnp.inf) & has_time


def _chosen(tangents: _Tangents, index: Array) -> _Tangents:
    return jax.tree.map(lambda column: column[index], tangents)


def _pooled(old: _Tangents, new: _Tangents, stand_in: _Tangents) -> _Tangents:
    """Both sets of tangents, with `stand_in` for any that is missing or not finite."""
    points, values, slopes = jax.tree.map(lambda *both: jnp.concatenate(both), old, new)
    is_sound = jnp.isfinite(values + slopes.sum(1))
    return _Tangents(
        jnp.where(is_sound[:, None], points, stand_in.points[None]),
        jnp.where(is_sound, values, stand_in.values),
        jnp.where(is_sound[:, None], slopes, stand_in.slopes[None]),
    )


def _natural_scale(policy: Vector, feasible: Feasible) -> Vector:
    """The size of a fair move in each probability: between its own size and the usual one."""
    usual = feasible.centre - feasible.floor
    return jnp.sqrt(usual * (jnp.maximum(policy - feasible.floor, 0) + usual / 100))


def _mean_slope(plane: Plane, policy: Vector, feasible: Feasible) -> Scalar:
    """What the resources above the floors earn on average. At the optimum, at least their price."""
    spent = policy - feasible.floor
    return jnp.sum(plane.slope * spent) / spent.sum()


def _rises(slopes: Array, points: Array, policy: Vector) -> Array:
    """How much each tangent rises from its own point to `policy`."""
    return jnp.sum(slopes * (policy[None] - points), 1)


def _pull(
    objective: Objective,
    movable: Mask,
    points: Array,
    weights: Array,
    policy: Vector,
) -> Parameters:
    """How fast the mixture of the tangents at `points` rises at `policy`, with each parameter.

    The points may be far from `policy`, so it matters that the tangents tilt as well as rise.
    """
    if not objective.parameters:
        return {}
    welfare = objective.function

    def mean_value(parameters: Parameters) -> Scalar:
        return jnp.sum(weights * jax.vmap(welfare, (0, None))(points, parameters))

    def mean_rise(parameters: Parameters) -> Scalar:
        slopes = jax.vmap(jax.grad(welfare), (0, None))(points, parameters)
        return jnp.sum(weights * _rises(jnp.where(movable[None], slopes, 0), points, policy))

    parameters = varying.like_result(mean_value, objective.parameters)
    rising, tilting = jax.grad(mean_value)(parameters), jax.grad(mean_rise)(parameters)
    # A utility that is stuck at 0 has no tilt, though its formula may give NaN.
    return jax.tree.map(
        lambda a, b: finite_pull(a + jnp.where(jnp.isnan(b), 0, b)), rising, tilting
    )
