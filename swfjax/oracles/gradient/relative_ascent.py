"""Projected gradient ascent with steps relative to each probability. It needs no matrix."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from swfjax._base import checks as check
from swfjax._base import loops
from swfjax._base.types import Count, Flag, Scalar, Vector
from swfjax.oracles.gradient import solution
from swfjax.oracles.gradient.feasible_set import Feasible
from swfjax.oracles.gradient.objective import Objective
from swfjax.oracles.gradient.solution import History, Solution
from swfjax.oracles.gradient.step_rules import Position, step_rule
from swfjax.oracles.gradient.tangent_planes import (
    Certificate,
    Plane,
    best_of_corners,
    is_pierced,
    tangent_at,
)


class Handover(NamedTuple):
    """Give up once the gap has not halved in `patience` steps, if that is by step `latest`."""

    patience: int
    latest: int


class _Halving(NamedTuple):
    """The gap when it had last halved, and the step at which it did."""

    gap: Scalar
    step: Count


class _Ascent(NamedTuple):
    point: Vector
    rule_state: optax.OptState
    mean_plane: Plane
    mean_weight: Scalar
    certificate: Certificate
    best: Solution
    halving: _Halving


def ascend(
    objective: Objective,
    *,
    max_steps: int,
    optimizer: optax.GradientTransformation | None = None,
    history: bool = False,
    handover: Handover | None = None,
) -> tuple[Solution, Certificate]:
    """Climb from the centre, by steps to about p·(1 + size·(slope/price − 1))."""
    means, feasible, tolerance = objective.means, objective.feasible, objective.tolerance
    centre, eps = feasible.centre, jnp.finfo(means.dtype).eps
    movable = (centre > feasible.floor) & (means > 0)
    rule = step_rule(optimizer, objective, max_steps)

    def step(state: _Ascent) -> _Ascent:
        point, steps = state.point, state.best.steps.astype(means.dtype)
        value, tangent = tangent_at(point, objective, movable)
        excess, unit = _excess_slope(point, jnp.where(movable, tangent.slope, 0), feasible)

        # Where welfare has kinks no single tangent is tight, but a mean of recent ones is, if each
        # weighs what it did in the ascent.
        mean_weight = state.mean_weight * (1 - 8 / (8 + steps)) + 1 / unit
        mean_plane = jax.tree.map(
            lambda mean, new: mean + (new - mean) / (unit * mean_weight).astype(mean.dtype),
            state.mean_plane,
            tangent,
        )
        mean_error = eps * jnp.sqrt(steps) * jnp.abs(value)
        of_mean = Certificate(mean_plane.peak(feasible) + mean_error, mean_plane)
        of_tangent = Certificate(tangent.peak(feasible), tangent)
        certificate = state.certificate.or_lower(of_mean).or_lower(of_tangent)

        best = solution.with_policy(state.best, point, value)
        best = _counted(solution.with_ceiling(best, certificate.ceiling, tolerance))
        if objective.parameters:
            # A pull is right only where its tangent was taken, so the last one must be tight alone.
            # Near a corner the gap falls fast, and a few more steps make the policy exact.
            is_tight = of_tangent.ceiling - value <= tolerance * jnp.abs(value)
            is_falling_fast = best.gap < state.best.gap / 4
            certificate = certificate.replaced_if(is_tight, of_tangent)
            best = best._replace(converged=best.converged & is_tight & ~is_falling_fast)
        has_halved = best.gap < state.halving.gap / 2
        halving = _Halving(
            jnp.where(has_halved, best.gap, state.halving.gap),
            jnp.where(has_halved, best.steps, state.halving.step),
        )

        point, rule_state = rule.step(state.rule_state, Position(point, value, excess, unit))
        return _Ascent(point, rule_state, mean_plane, mean_weight, certificate, best, halving)

    def goes_on(state: _Ascent) -> Flag:
        best = state.best
        is_open = ~best.converged & (best.steps < max_steps) & ~jnp.isnan(best.gap)
        if handover is None:
            return is_open
        has_stalled = best.steps - state.halving.step >= handover.patience
        return is_open & ~(has_stalled & (best.steps <= handover.latest))

    zero, inf, none_yet = jnp.zeros(()), jnp.full((), jnp.inf, means.dtype), jnp.int32(0)
    flat = Plane(zero, jnp.zeros_like(centre), jax.tree.map(jnp.zeros_like, objective.parameters))
    records = History(jnp.zeros(max_steps), jnp.zeros(max_steps)) if history else None
    first = _Ascent(
        point=centre,
        rule_state=rule.init(centre),
        mean_plane=flat,
        mean_weight=zero,
        certificate=Certificate(inf, flat),
        best=Solution(centre, -inf, inf, none_yet, jnp.array(False), records),
        halving=_Halving(inf, none_yet),
    )
    last = loops.while_loop(goes_on, step, first)

    best, certificate = solution.with_history_to_end(last.best), last.certificate
    highest = jnp.fmax(best_of_corners(objective, certificate.plane.slope), best.welfare)
    best = solution.not_concave_if(is_pierced(certificate, best.policy, highest), best)
    valid = check.has_no_nan((means, feasible, tolerance)) & (best.welfare > -inf)
    return check.nan_unless(valid, (best._replace(converged=best.converged & valid), certificate))


def _counted(best: Solution) -> Solution:
    """`best`, one step later."""
    records = best.history
    if records is not None:
        now = History(best.welfare, best.gap)
        records = jax.tree.map(lambda column, new: column.at[best.steps].set(new), records, now)
    return best._replace(steps=best.steps + 1, history=records)


def _excess_slope(point: Vector, slope: Vector, feasible: Feasible) -> tuple[Vector, Scalar]:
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
