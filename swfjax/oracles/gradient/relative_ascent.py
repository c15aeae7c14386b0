"""The first stage: ascent by steps that are relative to each probability. It needs no matrix."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax

from swfjax._base import checks as check
from swfjax._base import loops
from swfjax._base.types import Count, Flag, Scalar, Vector
from swfjax.oracles.gradient.certificates import (
    Certificate,
    History,
    Objective,
    Plane,
    Solution,
    nothing_found,
    with_ceiling,
    with_concavity_checked,
    with_history_to_end,
    with_policy,
)
from swfjax.oracles.gradient.feasible import Feasible


class Handover(NamedTuple):
    """Give up once the gap has not halved in `patience` steps, if that is by step `latest`."""

    patience: int
    latest: int


class _Ascent(NamedTuple):
    point: Vector
    rule_state: optax.OptState
    mean_plane: Plane
    mean_weight: Scalar
    certificate: Certificate
    best: Solution
    halved: tuple[Scalar, Count]  # the gap when it had last halved, and the step at which it did


def ascend(
    objective: Objective,
    *,
    max_steps: int,
    optimizer: optax.GradientTransformation | None = None,
    history: bool = False,
    handover: Handover | None = None,
) -> tuple[Solution, Certificate]:
    """Climb from the centre, by steps to about p·(1 + size·(slope/price − 1))."""
    means, feasible, tolerance = objective.problem.means, objective.feasible, objective.tolerance
    centre, eps = feasible.centre, jnp.finfo(means.dtype).eps
    rule = _step_rule(optimizer, objective, max_steps)

    def step(state: _Ascent) -> _Ascent:
        point, steps = state.point, state.best.steps.astype(means.dtype)
        value, tangent = objective.tangent_at(point)
        slope = jnp.where(objective.movable, tangent.slope, 0)
        excess, unit = excess_slope(point, slope, feasible)

        # Where welfare has kinks no single tangent is tight, but a mean of recent ones is, if each
        # weighs what it did in the ascent.
        mean_weight = state.mean_weight * (1 - 8 / (8 + steps)) + 1 / unit
        mean_plane = jax.tree.map(
            lambda mean, new: mean + (new - mean) / (unit * mean_weight).astype(mean.dtype),
            state.mean_plane,
            tangent,
        )
        mean_error = eps * jnp.sqrt(steps) * jnp.abs(value)
        peaks = jax.vmap(feasible.highest)(jnp.stack([mean_plane.slope, tangent.slope]))
        of_mean = Certificate(mean_plane.height + peaks[0] + mean_error, mean_plane)
        of_tangent = Certificate(tangent.height + peaks[1], tangent)
        certificate = state.certificate.or_lower(of_mean).or_lower(of_tangent)

        best = with_policy(state.best, point, value)
        best = with_ceiling(best, certificate.ceiling, tolerance)
        if (records := best.history) is not None:
            now = History(best.welfare, best.gap)
            records = jax.tree.map(lambda column, new: column.at[best.steps].set(new), records, now)
        best = best._replace(steps=best.steps + 1, history=records)
        if objective.parameters:
            # Rates are right only where their tangent was taken, so the last must be tight alone.
            # Near a corner the gap falls fast, and a few more steps make the policy exact.
            is_tight = of_tangent.ceiling - value <= tolerance * jnp.abs(value)
            is_falling_fast = best.gap < state.best.gap / 4
            certificate = certificate.replaced_if(is_tight, of_tangent)
            best = best._replace(converged=best.converged & is_tight & ~is_falling_fast)
        gap, when = state.halved
        has_halved = best.gap < gap / 2
        halved = jnp.where(has_halved, best.gap, gap), jnp.where(has_halved, best.steps, when)

        point, rule_state = rule.step(state.rule_state, _Position(point, value, excess, unit))
        return _Ascent(point, rule_state, mean_plane, mean_weight, certificate, best, halved)

    def goes_on(state: _Ascent) -> Flag:
        best = state.best
        is_open = ~best.converged & (best.steps < max_steps) & ~jnp.isnan(best.gap)
        if handover is None:
            return is_open
        has_stalled = best.steps - state.halved[1] >= handover.patience
        return is_open & ~(has_stalled & (best.steps <= handover.latest))

    best, certificate = nothing_found(objective)
    if history:
        best = best._replace(history=History(jnp.zeros(max_steps), jnp.zeros(max_steps)))
    no_mean = certificate.plane, certificate.plane.height
    first = _Ascent(centre, rule.init(centre), *no_mean, certificate, best, (best.gap, best.steps))
    last = loops.while_loop(goes_on, step, first)

    best, certificate = with_history_to_end(last.best), last.certificate
    # A function that is not concave tends to show it at a corner.
    order = jnp.arange(len(centre), dtype=centre.dtype)
    directions = jnp.stack([certificate.plane.slope, order, -order])
    at_corners = lax.map(lambda way: objective.welfare(feasible.corner(way)), directions)
    best = with_concavity_checked(best, certificate, jnp.fmax(jnp.nanmax(at_corners), best.welfare))
    valid = check.has_no_nan((means, feasible, tolerance)) & (best.welfare > -jnp.inf)
    return check.nan_unless(valid, (best._replace(converged=best.converged & valid), certificate))


def excess_slope(point: Vector, slope: Vector, feasible: Feasible) -> tuple[Vector, Scalar]:
    """Each slope less the going price, and a unit to measure that in.

    The excess is 0 for all who are free at the optimum. Without this centring, an optimiser that
    scales each coordinate settles in the wrong place.
    """
    floats = jnp.finfo(point.dtype)
    room_below, room_above = feasible.rooms(point)
    freedom = room_below * room_above + floats.eps * room_below
    price = jnp.sum(freedom * slope) / jnp.maximum(freedom.sum(), floats.tiny)
    excess = slope - price
    unit = jnp.maximum(jnp.abs(price), jnp.max(excess * room_above))
    return excess, jnp.maximum(unit, floats.tiny**0.5)


# How an optimiser moves a policy: in relative units, or in angles for a line search.


class _Position(NamedTuple):
    """A policy, its welfare, each slope less the going price, and a unit to measure that in."""

    policy: Vector
    welfare: Scalar
    excess: Vector
    unit: Scalar


def _step_rule(
    optimizer: optax.GradientTransformation | None, objective: Objective, max_steps: int
) -> "_Relative | _InAngles":
    if optimizer is None:
        return _Relative(_shrink_on_setback(max_steps), objective.feasible)
    descent, like = optax.with_extra_args_support(optimizer), objective.problem.means
    try:
        jax.eval_shape(lambda x: descent.update(x, descent.init(x), x, value=x[0]), like)
    except TypeError:  # a line search needs the loss function too
        return _InAngles(descent, objective, objective.feasible)
    return _Relative(descent, objective.feasible)


class _Relative(NamedTuple):
    """An update u leads to the feasible policy that is nearest to p·(1 + u)."""

    descent: optax.GradientTransformationExtraArgs
    feasible: Feasible

    def init(self, policy: Vector) -> optax.OptState:
        return self.descent.init(policy)

    def step(self, state: Any, at: _Position) -> tuple[Vector, optax.OptState]:
        policy = at.policy
        change, state = self.descent.update(-at.excess / at.unit, state, policy, value=-at.welfare)
        # Stay off p = 0, where a slope may be infinite and a relative step is no step.
        policy += 15 / 16 * (self.feasible.nearest(policy, change) - policy)
        return off_the_floor(policy, self.feasible), state


class _InAngles(NamedTuple):
    """The optimiser sees a smooth loss with no constraints, in θ: p = floor + room·sin²(θ/2)."""

    descent: optax.GradientTransformationExtraArgs
    objective: Objective
    feasible: Feasible

    def init(self, policy: Vector) -> optax.OptState:
        return self.descent.init(policy), jnp.zeros((), policy.dtype)

    def step(self, state: Any, at: _Position) -> tuple[Vector, optax.OptState]:
        state, first_unit = state  # a line search needs one loss throughout
        unit = jnp.where(first_unit > 0, first_unit, at.unit)
        below, above = (jnp.sqrt(room) for room in self.feasible.rooms(at.policy))
        angles, gradient = 2 * jnp.arctan2(below, above), -below * above * at.excess / unit
        change, state = self.descent.update(
            gradient,
            state,
            angles,
            value=-at.welfare / unit,
            grad=gradient,
            value_fn=lambda angles: -self.objective.welfare(self._policy(angles)) / unit,
        )
        return self._policy(angles + change), (state, unit)

    def _policy(self, angles: Vector) -> Vector:
        floor, cap = self.feasible.floor, self.feasible.cap
        point = floor + (cap - floor) * jnp.sin(angles / 2) ** 2
        freedom = (point - floor) * (cap - point)
        shares = freedom / jnp.maximum(freedom.sum(), jnp.finfo(point.dtype).eps ** 2)
        point += shares * (self.feasible.k - point.sum())
        # Only a long step can have left the feasible set.
        fixed = lax.stop_gradient(point)
        inside = self.feasible.nearest(jnp.clip(fixed, floor, cap), jnp.zeros_like(point))
        return off_the_floor(point + (inside - fixed), self.feasible)


def off_the_floor(policy: Vector, feasible: Feasible) -> Vector:
    return policy + jnp.finfo(policy.dtype).eps * (feasible.centre - policy)


class _StepSizeState(NamedTuple):
    loss: Scalar
    setbacks: Scalar
    streak: Scalar


def _shrink_on_setback(max_steps: int) -> optax.GradientTransformationExtraArgs:
    """Gradient descent whose step shrinks each time the loss rises, after Kesten (1958).

    A long streak of progress means a flat slope, and lengthens the step until it ends.
    """

    def init(params: Any) -> _StepSizeState:
        zero = jnp.zeros((), params.dtype)
        return _StepSizeState(zero + jnp.inf, zero, zero)

    def update(updates: Any, state: Any, params: Any = None, **extra_args: Any) -> Any:
        loss = extra_args["value"]
        setbacks = state.setbacks + (loss > state.loss).astype(loss.dtype)
        streak = jnp.where(loss < state.loss, state.streak + 1, 0)
        size = jnp.exp(-6 * setbacks / max_steps) / jnp.sqrt(1 + setbacks)
        size *= 1.5 ** jnp.clip(streak - 8, 0, 24)
        return -size * updates, _StepSizeState(loss, setbacks, streak)

    return optax.GradientTransformationExtraArgs(init, update)
