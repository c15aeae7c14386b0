"""The second stage: a cutting-plane method, which converges on kinks.

It repeats three things: a stretch of steps by Shor's r-algorithm, a linear programme that mixes
the tangents of that stretch into a certificate, and a look at the policies that both suggest.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, Float

from swfjax._base import loops, varying
from swfjax._base.types import Count, Flag, Scalar, Vector
from swfjax.oracles.gradient.certificates import (
    Certificate,
    Objective,
    Parameters,
    Plane,
    Solution,
    finite_rate,
    relative_gap,
    with_ceiling,
    with_concavity_checked,
    with_history_to_end,
    with_policy,
)
from swfjax.oracles.gradient.linear_programme import lowest_mixture
from swfjax.oracles.problem import expected_utilities

# Above this many individuals, the n × n basis and the 7n tangents are too dear.
MOST_INDIVIDUALS = 500
KEPT = 3  # tangents for each individual, from one certificate to the next
_FIRST_STRIDE, _WARM_STRIDE = 0.3, 0.02
_WARM_REACH = 0.25


class _Tangents(NamedTuple):
    """Planes p ↦ value + slope·(p − point), and the utilities at which they touch welfare."""

    points: Float[Array, "tangents n"]
    values: Float[Array, " tangents"]
    slopes: Float[Array, "tangents n"]
    utilities: Float[Array, "tangents n"]


class _Search(NamedTuple):
    point: Vector  # it sums to k, but may stray past the limits
    course: optax.OptState
    useful: _Tangents
    certificate: Certificate
    best: Solution


def can_afford(n: int) -> bool:
    return n <= MOST_INDIVIDUALS


def stretch_length(n: int) -> int:
    """The steps between one certificate and the next."""
    return max(4 * n, 24)


def ascend_kinks(
    objective: Objective,
    best: Solution,
    certificate: Certificate,
    *,
    max_steps: int,
    earlier: Array | None = None,
) -> tuple[Solution, Certificate, Array]:
    """Carry on from `best` and `certificate`, where the first stage has stalled.

    It also returns the utilities whose tangents were of most use. Given as `earlier`
    to a similar problem, they often solve it with no step at all.
    """
    problem, feasible, tolerance = objective.problem, objective.feasible, objective.tolerance
    n, centre, eps = problem.n, feasible.centre, jnp.finfo(problem.means.dtype).eps
    if objective.parameters and centre.dtype == jnp.float64:
        # A derivative depends on the policy, which is less exact than its welfare.
        tolerance = tolerance / 1000
    is_free = centre > feasible.floor
    # Stay off the floor, where a slope may be infinite. By concavity that costs almost nothing.
    margin = jnp.clip(tolerance, 16 * eps, 1e-3) / 16
    inner_floor = feasible.floor + margin * (centre - feasible.floor)
    # A fair move in each probability is between its own size and the usual one.
    usual = centre - feasible.floor
    scale = jnp.sqrt(usual * (jnp.maximum(best.policy - feasible.floor, 0) + usual / 100))
    descent = dilate_space(scale)

    def step(walker: tuple[Vector, Any], penalty: Scalar) -> tuple[Any, _Tangents]:
        point, course = walker
        inside = jnp.clip(point, inner_floor, feasible.cap)
        value, tangent = objective._replace(parameters={}).tangent_at(inside)
        # An exact penalty: more than the cap is worth nothing, and less than the floor is dear.
        slope = jnp.where(point < inner_floor, jnp.maximum(tangent.slope, penalty), tangent.slope)
        slope = jnp.where(point <= feasible.cap, slope, 0)
        if feasible.quotas is not None:
            # So is straying from a quota, and more so a step past a limit in order to meet one.
            pushes = jnp.sign(feasible.beyond_quotas(point))[np.array(feasible.quotas.groups.of)]
            slope -= penalty * (pushes + 2 * jnp.sign(point - inside))
        change, course = descent.update(-jnp.where(is_free, slope, 0), course)
        utilities = expected_utilities(inside, problem.means, problem.baseline)
        return (point + change, course), _Tangents(inside, value, tangent.slope, utilities)

    def with_nearest_policy(best: Solution, point: Vector) -> Solution:
        policy = feasible.nearest(jnp.clip(point, inner_floor, feasible.cap), jnp.zeros(n))
        return with_policy(best, policy, objective.welfare(policy))

    def certified(search: _Search, tangents: _Tangents, reach: float | None = None) -> _Search:
        # Heights are measured at the best policy and from its welfare, which keeps their digits.
        origin, level = search.best.policy, search.best.welfare
        heights = tangents.values - level + _rises(tangents.slopes, tangents.points, origin)
        accuracy = 0 if earlier is None else tolerance / 16 * abs(level)
        mixture = lowest_mixture(heights, tangents.slopes, origin, scale, feasible, accuracy, reach)
        best = with_nearest_policy(search.best, mixture.summit)

        slope = jnp.sum(mixture.weights[:, None] * tangents.slopes, 0)
        plane = Plane(
            height=level + jnp.sum(mixture.weights * heights) - jnp.sum(slope * origin),
            slope=slope,
            rates=_rates(objective, tangents.points, mixture.weights, best.policy),
        )
        rounding = 4 * eps * jnp.sum(jnp.abs(slope) * origin)
        newest = Certificate(level + mixture.peak + rounding, plane)
        certificate = search.certificate.or_lower(newest)

        best = with_ceiling(best, certificate.ceiling, tolerance)
        if objective.parameters:
            # Only the newest rates are taken at the best policy, so their plane must be tight.
            is_tight = with_ceiling(best, newest.ceiling, tolerance).converged
            certificate = certificate.replaced_if(is_tight, newest)
            best = best._replace(converged=is_tight)
        best = with_history_to_end(with_concavity_checked(best, certificate, best.welfare))
        # A sample by weight surrounds the mixture, where the weightiest would lie to one side.
        lots = (np.arange(1, len(heights) + 1) * (5**0.5 - 1) / 2 % 1).astype(centre.dtype)
        useful = _chosen(tangents, lax.top_k(mixture.weights / lots, KEPT * n)[1])
        return search._replace(useful=useful, certificate=certificate, best=best)

    def afresh(search: _Search, stride: Scalar | float) -> _Search:
        return search._replace(point=search.best.policy, course=descent.init(stride * scale))

    def stretch(search: _Search) -> _Search:
        # At the optimum, what is spent above the floors earns at least its price on average.
        spent, slope = search.best.policy - feasible.floor, search.certificate.plane.slope
        penalty = 2 * (jnp.sum(slope * spent) / spent.sum())
        if feasible.quotas is not None:  # a group's own price may be that of anyone in it
            penalty = 2 * jnp.max(jnp.where(is_free, abs(slope), 0))
        (point, course), fresh = loops.scan(
            lambda walker, _: step(walker, penalty), search[:2], length=stretch_length(n)
        )
        point -= (point.sum() - feasible.k) * scale**2 / jnp.sum(scale**2)

        overspent = jnp.maximum(fresh.points.sum(1) - feasible.k, 0)
        if feasible.quotas is not None:
            overspent += abs(jax.vmap(feasible.beyond_quotas)(fresh.points)).sum(1)
        promising = _chosen(fresh, jnp.nanargmax(fresh.values - penalty * overspent))
        best = with_nearest_policy(search.best, promising.points)
        best = best._replace(steps=best.steps + stretch_length(n))
        pooled = jax.tree.map(lambda *both: jnp.concatenate(both), search.useful, fresh)
        search = search._replace(point=point, course=course, best=best)
        search = certified(search, _made_finite(pooled, stand_in=promising))

        # Steps that have become too short to close the gap start again.
        gap = relative_gap(search.best, search.certificate)
        has_collapsed = jnp.all(jnp.ptp(fresh.points, 0) <= scale * gap / 10)
        restarted = afresh(search, _FIRST_STRIDE * jnp.sqrt(jnp.minimum(gap, 1)))
        return jax.tree.map(lambda a, b: jnp.where(has_collapsed, a, b), restarted, search)

    missing = jnp.full((KEPT * n, n), jnp.nan, centre.dtype)
    useful = _Tangents(missing, missing[:, 0], missing, missing)
    search, stride = _Search(centre, None, useful, certificate, best), _FIRST_STRIDE
    if earlier is not None:
        here = expected_utilities(best.policy, problem.means, problem.baseline)
        tangents = _tangents_at(jnp.concatenate([here[None], earlier]), objective, best.policy)
        # Shares to which these tangents are indifferent should stay where they are.
        search = certified(search, _made_finite(tangents, _chosen(tangents, 0)), _WARM_REACH)
        stride = _WARM_STRIDE
    last = loops.while_loop(
        lambda search: has_more_to_do(search.best, max_steps), stretch, afresh(search, stride)
    )
    return last.best, last.certificate, last.useful.utilities


def has_more_to_do(best: Solution, max_steps: int) -> Flag:
    has_time = best.steps + stretch_length(len(best.policy)) <= max_steps
    return ~best.converged & (best.gap < jnp.inf) & has_time


def _tangents_at(utilities: Array, objective: Objective, policy: Vector) -> _Tangents:
    """Welfare lies under its tangent at any utilities, even those that no policy now gives."""
    problem, everyone = objective.problem, jnp.ones_like(policy)
    now = expected_utilities(policy, problem.means, problem.baseline)
    utilities = jnp.where(objective.movable[None], utilities, now[None])

    def tangent(utilities: Vector) -> _Tangents:
        value, slope = jax.value_and_grad(
            lambda means: problem._replace(means=means, baseline=None).welfare(everyone)
        )(varying.like_result(objective.welfare, utilities))
        slope = jnp.where(objective.movable, slope, 0)
        value += jnp.sum(slope * (now - utilities))
        return _Tangents(policy, value, slope * problem.gain, utilities)

    return jax.vmap(tangent)(utilities)


def _chosen(tangents: _Tangents, index: Array | int) -> _Tangents:
    return jax.tree.map(lambda column: column[index], tangents)


def _made_finite(tangents: _Tangents, stand_in: _Tangents) -> _Tangents:
    """The tangents, with `stand_in` for any that is missing or not finite."""
    is_sound = jnp.isfinite(tangents.values + tangents.slopes.sum(1))
    return jax.vmap(
        lambda is_sound, own: jax.tree.map(lambda a, b: jnp.where(is_sound, a, b), own, stand_in)
    )(is_sound, tangents)


def _rises(slopes: Array, points: Array, policy: Vector) -> Array:
    """How much each tangent rises from its own point to `policy`."""
    return jnp.sum(slopes * (policy[None] - points), 1)


def _rates(objective: Objective, points: Array, weights: Array, policy: Vector) -> Parameters:
    """How fast the mixture of the tangents at `points` rises at `policy`, with each parameter.

    The points may be far from `policy`, so it matters that the tangents tilt as well as rise.
    """
    if not objective.parameters:
        return {}
    welfare, movable = objective.welfare, objective.movable

    def mean_value(parameters: Parameters) -> Scalar:
        return jnp.sum(weights * jax.vmap(welfare, (0, None))(points, parameters))

    def mean_rise(parameters: Parameters) -> Scalar:
        slopes = jax.vmap(jax.grad(welfare), (0, None))(points, parameters)
        return jnp.sum(weights * _rises(jnp.where(movable[None], slopes, 0), points, policy))

    parameters = varying.like_result(mean_value, objective.parameters)
    rising, tilting = jax.grad(mean_value)(parameters), jax.grad(mean_rise)(parameters)
    # A utility that is stuck at 0 has no tilt, though its formula may give NaN.
    return jax.tree.map(
        lambda a, b: finite_rate(a + jnp.where(jnp.isnan(b), 0, b)), rising, tilting
    )


# Shor's r-algorithm, as an optax transformation.

_SHRINKAGE = 3.0
# The stride grows by this factor at every third step along one line.
_GROWTH = 1.1


class _DilationState(NamedTuple):
    basis: Float[Array, "n n"]
    stride: Vector
    gradient_at_turn: Vector
    steps_since_turn: Count


def dilate_space(scale: Vector) -> optax.GradientTransformation:
    """Go straight while the loss falls. At each turn, shrink space across the kink just crossed.

    With r the change in gradient since the last turn and ξ = Bᵀr / ‖Bᵀr‖, the basis B becomes
    B·(I − (1 − 1/3)·ξξᵀ), and the new stride is −B·Bᵀg / ‖Bᵀg‖. So later strides run along the
    kinks. From Shor, *Minimization Methods for Non-Differentiable Functions* (1985), chapter 3.

    Updates sum to 0, and the first is of the order of what `init` is given: a multiple of `scale`.
    """
    shares = scale**2 / jnp.sum(scale**2)

    def summing_to_zero(basis: Array) -> Array:
        return basis - jnp.outer(shares, basis.sum(0))

    def init(params: Any) -> _DilationState:
        still = jnp.zeros_like(params)
        return _DilationState(summing_to_zero(jnp.diag(params)), still, still, jnp.int32(0))

    def go_straight(course: _DilationState, gradient: Vector) -> _DilationState:
        growth = jnp.where(course.steps_since_turn % 3 == 0, _GROWTH, 1).astype(scale.dtype)
        return _DilationState(
            growth * course.basis,
            growth * course.stride,
            course.gradient_at_turn,
            course.steps_since_turn + 1,
        )

    def turn(course: _DilationState, gradient: Vector) -> _DilationState:
        across = _unit((gradient - course.gradient_at_turn) @ course.basis)
        basis = course.basis - (1 - 1 / _SHRINKAGE) * jnp.outer(course.basis @ across, across)
        basis = summing_to_zero(basis)  # again, or rounding error would outlast the shrinking
        return _DilationState(basis, -basis @ _unit(gradient @ basis), gradient, jnp.int32(1))

    @jax.default_matmul_precision("highest")
    def update(updates: Any, state: Any, params: Any = None) -> tuple[Vector, _DilationState]:
        is_falling = state.stride @ updates < 0
        course = loops.cond(is_falling, go_straight, turn, state, updates)
        return course.stride, course

    return optax.GradientTransformation(init, update)


def _unit(vector: Vector) -> Vector:
    """The vector at length 1, however small it is. Zero stays zero."""
    vector /= jnp.maximum(jnp.abs(vector).max(), jnp.finfo(vector.dtype).tiny)
    return vector / jnp.maximum(jnp.linalg.norm(vector), 0.5)
