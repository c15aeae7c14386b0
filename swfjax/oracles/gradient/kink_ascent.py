"""The second stage: ascent that converges on kinks.

It repeats three things: a stretch of steps by Shor's r-algorithm, a linear programme that mixes
the tangents of that stretch into a certificate, and a look at the policies that both suggest.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jax.scipy.linalg import cho_factor, cho_solve
from jaxtyping import Array, Float

from swfjax._base import loops, varying
from swfjax._base.safe_arithmetic import inverse
from swfjax._base.types import Count, Flag, Scalar, Vector
from swfjax.oracles.gradient.certificates import (
    Certificate,
    Objective,
    Parameters,
    Plane,
    Solution,
    finite_rate,
    with_ceiling,
    with_concavity_checked,
    with_history_to_end,
    with_policy,
)
from swfjax.oracles.gradient.feasible import Feasible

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
    objective: Objective, best: Solution, certificate: Certificate, *, max_steps: int
) -> tuple[Solution, Certificate]:
    """Carry on from `best` and `certificate`, where relative ascent has stalled."""
    means, feasible, tolerance = objective.problem.means, objective.feasible, objective.tolerance
    n, centre, eps = len(means), feasible.centre, jnp.finfo(means.dtype).eps
    if objective.parameters and means.dtype == jnp.float64:
        # A derivative depends on the policy, which is less exact than its welfare.
        tolerance = tolerance / 1000
    is_free = centre > feasible.floor
    # Stay off the floor, where a slope may be infinite. By concavity that costs almost nothing.
    margin = jnp.clip(tolerance, 16 * eps, 1e-3) / 16
    inner_floor = feasible.floor + margin * (centre - feasible.floor)
    # A fair move in each probability is between its own size and the usual one.
    usual = centre - feasible.floor
    scale = jnp.sqrt(usual * (jnp.maximum(best.policy - feasible.floor, 0) + usual / 100))
    descent = dilate_space(_FIRST_STRIDE * scale)

    def walk(walker: _Walker, penalty: Scalar) -> tuple[_Walker, _Tangents]:
        def step(walker: _Walker, _: None) -> tuple[_Walker, _Tangents]:
            point = walker.point
            inside = jnp.clip(point, inner_floor, feasible.cap)
            value, tangent = objective._replace(parameters={}).tangent_at(inside)
            # An exact penalty: more than the cap is worth nothing, and less than the floor is dear.
            slope = jnp.where(
                point < inner_floor, jnp.maximum(tangent.slope, penalty), tangent.slope
            )
            slope = jnp.where(is_free & (point <= feasible.cap), slope, 0)
            if feasible.quotas is not None:
                # So is straying from a quota, or past a cap in order to meet one.
                totals, (_, least, most) = feasible.by_group(point).sum(1), feasible.quotas
                way = jnp.where(totals > most, -1, jnp.where(totals < least, 1, 0 * totals))
                slope += jnp.where(is_free, penalty * way[np.array(feasible.quotas.groups.of)], 0)
                slope -= jnp.where(is_free & (point > feasible.cap), penalty, 0)
            change, optimizer_state = descent.update(-slope, walker.optimizer_state)
            return _Walker(point + change, optimizer_state), _Tangents(inside, value, tangent.slope)

        walker, tangents = loops.scan(step, walker, length=stretch_length(n))
        drift = walker.point.sum() - feasible.k
        return walker._replace(point=walker.point - drift * scale**2 / jnp.sum(scale**2)), tangents

    def with_nearest_policy(best: Solution, point: Vector) -> Solution:
        policy = feasible.nearest(jnp.clip(point, inner_floor, feasible.cap), jnp.zeros(n))
        return with_policy(best, policy, objective.welfare(policy))

    def stretch(climb: _Climb) -> _Climb:
        # At the optimum, what is spent above the floors earns at least its price on average.
        spent = climb.best.policy - feasible.floor
        penalty = 2 * (jnp.sum(climb.certificate.plane.slope * spent) / spent.sum())
        if feasible.quotas is not None:  # a group's own price may be that of anyone in it
            penalty = 2 * jnp.max(jnp.where(is_free, abs(climb.certificate.plane.slope), 0))
        walker, fresh = walk(climb.walker, penalty)
        overspent = jnp.maximum(fresh.points.sum(1) - feasible.k, 0)
        if feasible.quotas is not None:
            totals = jax.vmap(feasible.by_group)(fresh.points).sum(2)
            _, least, most = feasible.quotas
            overspent += abs(totals - jnp.clip(totals, least[None], most[None])).sum(1)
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
            rates=_rates(objective, tangents.points, mixture.weights, best.policy),
        )
        rounding = 4 * eps * jnp.sum(jnp.abs(slope) * origin)
        newest = Certificate(level + mixture.peak + rounding, plane)
        certificate = climb.certificate.or_lower(newest)

        best = best._replace(steps=best.steps + stretch_length(n))
        best = with_ceiling(best, certificate.ceiling, tolerance)
        if objective.parameters:
            # Only the newest rates are taken at the best policy, so their plane must be tight.
            is_tight = with_ceiling(best, newest.ceiling, tolerance).converged
            certificate = certificate.replaced_if(is_tight, newest)
            best = best._replace(converged=is_tight)
        best = with_concavity_checked(best, certificate, best.welfare)
        # Once the point has settled all new tangents are alike, so the weightiest are kept.
        useful = _chosen(tangents, lax.top_k(mixture.weights, 2 * n)[1])
        return _Climb(walker, useful, certificate, with_history_to_end(best))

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


# The mean of given planes that has the lowest peak: a linear programme, by interior points. Its
# primal is the highest point under all the planes, and its multipliers are the mixture. Any
# mixture bounds welfare, so an error here can loosen a certificate but never falsify it.

_MOST_ITERATIONS = 30
# How much of the way to the boundary an iteration may go.
_REACH = 0.9


class Mixture(NamedTuple):
    """Weights on the planes, the peak of their mean, and the summit under all of them."""

    weights: Float[Array, " planes"]
    peak: Scalar
    summit: Vector


class _Iterate(NamedTuple):
    """A move from the origin followed by a height, and each inequality's slack and multiplier."""

    unknowns: Array
    slacks: Array
    multipliers: Array


class _LinearProgramme(NamedTuple):
    """Maximise the last unknown, with rows·unknowns ≤ bounds and balance·unknowns = 0."""

    rows: Float[Array, "inequalities unknowns"]
    bounds: Float[Array, " inequalities"]
    balance: Float[Array, " unknowns"]


class _Progress(NamedTuple):
    iterations: Count
    iterate: _Iterate
    lowest: Mixture


@jax.default_matmul_precision("highest")
def lowest_mixture(
    heights: Float[Array, " planes"],
    slopes: Float[Array, "planes n"],
    origin: Vector,
    scale: Vector,
    feasible: Feasible,
) -> Mixture:
    """Mix the planes p ↦ height + slope·(p − origin), where `origin` is a good policy.

    `scale` is the natural size of a move in each probability, and 0 for those that are fixed.
    """
    count, eps = len(heights), jnp.finfo(origin.dtype).eps
    programme, lengths = _scaled_programme(heights, slopes, origin, scale, feasible)

    def improve(progress: _Progress) -> _Progress:
        iterate = _predict_and_correct(programme, progress.iterate)
        weights = iterate.multipliers[:count] / lengths
        weights /= weights.sum()
        slope = weights @ slopes
        peak = weights @ heights + (feasible.highest(slope) - slope @ origin)
        found = Mixture(weights, peak, origin + scale * iterate.unknowns[:-1])
        # Rounding error spoils the last iterations, so the best is kept.
        is_lower = peak < progress.lowest.peak
        lowest = jax.tree.map(lambda a, b: jnp.where(is_lower, a, b), found, progress.lowest)
        return _Progress(progress.iterations + 1, iterate, lowest)

    def goes_on(progress: _Progress) -> Flag:
        duality_gap = progress.iterate.slacks @ progress.iterate.multipliers
        return (progress.iterations < _MOST_ITERATIONS) & (duality_gap > eps / count)

    halfway_to_centre = (feasible.centre - origin) / jnp.where(scale > 0, 2 * scale, jnp.inf)
    start = _interior_start(programme, halfway_to_centre)
    if feasible.quotas is not None:
        programme, start = _with_quotas(programme, start, origin, scale, feasible)
    nothing = Mixture(jnp.zeros(count), jnp.full((), jnp.inf, origin.dtype), origin)
    return loops.while_loop(goes_on, improve, _Progress(jnp.int32(0), start, nothing)).lowest


def _scaled_programme(
    heights: Array, slopes: Array, origin: Vector, scale: Vector, feasible: Feasible
) -> tuple[_LinearProgramme, Array]:
    """The programme with rows of length 1, and the length that each plane's row had.

    The rows are the planes, then the caps, then the floors.
    """
    (count, n), eps = slopes.shape, jnp.finfo(origin.dtype).eps
    balance = scale / jnp.linalg.norm(scale)
    slopes = slopes * scale[None]
    # Moves keep the sum, so the part of a slope that everyone shares does nothing.
    tilts = slopes - jnp.outer(slopes @ balance, balance)
    unit = jnp.median(jnp.linalg.norm(tilts, axis=1) + eps * jnp.abs(slopes @ balance))
    planes = jnp.concatenate([-tilts / unit, jnp.ones((count, 1))], axis=1)
    lengths = jnp.linalg.norm(planes, axis=1)

    # A fixed probability gets a move that does nothing, between −1 and 1.
    room = jnp.stack([feasible.cap - origin, origin - feasible.floor])
    room = jnp.where(scale[None] > 0, room / scale[None], 1)
    rows = jnp.concatenate([planes / lengths[:, None], jnp.eye(n, n + 1), -jnp.eye(n, n + 1)])
    bounds = jnp.concatenate([heights / unit / lengths, room.ravel()])
    return _LinearProgramme(rows, bounds, jnp.pad(balance, (0, 1))), lengths


def _interior_start(programme: _LinearProgramme, move: Vector) -> _Iterate:
    """A start from `move` that meets every constraint, of the primal and of the dual."""
    rows, bounds, _ = programme
    count = len(bounds) - 2 * len(move)
    tilts, rises = rows[:count, :-1], rows[:count, -1]
    heights = (bounds[:count] - tilts @ move) / rises
    margin = jnp.median(heights) - heights.min() + 0.01 * (1 + jnp.abs(heights.min()))
    unknowns = jnp.append(move, heights.min() - margin)
    slacks = bounds - rows @ unknowns

    multipliers = 1 / slacks / (rises @ (1 / slacks[:count]))
    # The caps and floors take up the slope of this first mixture.
    tilt = multipliers[:count] @ tilts
    taken_up = jnp.concatenate([jnp.zeros(count), jnp.maximum(-tilt, 0), jnp.maximum(tilt, 0)])
    return _Iterate(unknowns, slacks, multipliers + taken_up)


def _with_quotas(
    programme: _LinearProgramme, start: _Iterate, origin: Vector, scale: Vector, feasible: Feasible
) -> tuple[_LinearProgramme, _Iterate]:
    """Two more rows for each group. Its least may be its most, so they need not start feasible."""
    totals, (_, least, most) = feasible.by_group(origin).sum(1), feasible.quotas
    rows = jnp.pad(feasible.by_group(scale), ((0, 0), (0, 1)))
    rows, room = jnp.concatenate([rows, -rows]), jnp.concatenate([most - totals, totals - least])
    lengths = jnp.linalg.norm(rows, axis=1)
    rows *= inverse(lengths)[:, None]
    bounds = jnp.where(lengths > 0, jnp.maximum(room, 0) * inverse(lengths), 1)
    slacks = jnp.maximum(bounds - rows @ start.unknowns, 0.1)
    multipliers = jnp.mean(start.slacks * start.multipliers) / slacks
    return programme._replace(
        rows=jnp.concatenate([programme.rows, rows]), bounds=jnp.append(programme.bounds, bounds)
    ), _Iterate(
        start.unknowns, jnp.append(start.slacks, slacks), jnp.append(start.multipliers, multipliers)
    )


def _predict_and_correct(programme: _LinearProgramme, now: _Iterate) -> _Iterate:
    """One iteration of Mehrotra's method (1992): two Newton steps that share a factorisation."""
    rows, bounds, balance = programme
    upwards = jnp.zeros_like(balance).at[-1].set(1)
    residuals = bounds - rows @ now.unknowns - now.slacks

    curvature = (rows.T * (now.multipliers / now.slacks)[None]) @ rows
    # Neither term moves the answer beyond rounding error. Both keep the matrix definite.
    diagonal = jnp.diag(curvature)
    curvature += jnp.median(diagonal) * jnp.outer(balance, balance)
    curvature += jnp.diag(4 * jnp.finfo(diagonal.dtype).eps * diagonal)
    factors = cho_factor(curvature)
    rebalance = cho_solve(factors, balance)
    rebalance /= balance @ rebalance

    def newton_step(products: Array) -> _Iterate:
        """The step after which each slack times its multiplier would be as in `products`."""
        force = upwards - ((products - now.multipliers * residuals) / now.slacks) @ rows
        move = cho_solve(factors, force - balance * (rebalance @ force))
        move -= rebalance * (balance @ (now.unknowns + move))
        slacks = residuals - rows @ move
        multipliers = (products - now.multipliers * slacks) / now.slacks - now.multipliers
        return _Iterate(move, slacks, multipliers)

    def after(step: _Iterate) -> _Iterate:
        primal = _REACH / jnp.maximum(_REACH, jnp.max(-step.slacks / now.slacks))
        dual = _REACH / jnp.maximum(_REACH, jnp.max(-step.multipliers / now.multipliers))
        return _Iterate(
            now.unknowns + primal * step.unknowns,
            now.slacks + primal * step.slacks,
            now.multipliers + dual * step.multipliers,
        )

    greedy = newton_step(jnp.zeros_like(bounds))
    predicted = after(greedy)
    gap, predicted_gap = now.slacks @ now.multipliers, predicted.slacks @ predicted.multipliers
    aim = (predicted_gap / gap) ** 3 * gap / len(bounds)
    return after(newton_step(aim - greedy.slacks * greedy.multipliers))
