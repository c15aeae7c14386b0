"""The gradient oracle in a run, where each round's problem is much like the last one.

Smooth welfare takes a few secant steps from the last policy. Kinked welfare is most often solved
by the last round's tangents alone. Either way the answer is certified, or the round fails.
"""

from typing import Any, NamedTuple

import jax
import jax.extend.core
import jax.numpy as jnp
from jaxtyping import Array

from swfjax._base import checks as check
from swfjax._base import loops
from swfjax._base.pytree import jit_if_possible
from swfjax._base.types import Count, Flag, Scalar, Vector
from swfjax.oracles.gradient import kink_ascent, relative_ascent, solver
from swfjax.oracles.gradient.certificates import (
    Certificate,
    Objective,
    Solution,
    nothing_found,
    relative_gap,
    with_ceiling,
    with_policy,
)
from swfjax.oracles.problem import Problem

_WIDEST_GAP = 1e-4  # relative; rounds aim lower
_SECANT_STEPS = 100
_FIRST_SIZE = 0.25
_TRACES: Any = jax.extend.core if hasattr(jax.extend.core, "get_opaque_trace_state") else jax.core


class WarmStart(NamedTuple):
    """What one round leaves for the next. `utilities` are where its best tangents touched."""

    policy: Vector
    step_size: Scalar
    rounds_on_kinks: Count
    utilities: Array | None

    @classmethod
    def cold(cls, n: int) -> "WarmStart":
        utilities = jnp.zeros((kink_ascent.KEPT * n, n)) if kink_ascent.can_afford(n) else None
        return cls(jnp.zeros(n), jnp.zeros(()) + _FIRST_SIZE, jnp.int32(0), utilities)


class WarmStartedSolver:
    """Solves a learner's problems of one round, each from its own start, which it then replaces.

    Unless the answers are `wanted`, as they are not in the warm-up, it takes no trouble over them.
    """

    def __init__(self, starts: tuple[WarmStart, ...], wanted: Flag) -> None:
        self.starts, self._wanted = list(starts), wanted
        self._calls, self._trace = 0, _TRACES.get_opaque_trace_state()

    def __call__(self, problem: Problem) -> Vector:
        call, self._calls = self._calls % len(self.starts), self._calls + 1
        found, gap, start = _solve_round(problem, self.starts[call], self._wanted)
        # Nothing can be carried out of a learner's own `vmap`, loop or branch.
        if _TRACES.get_opaque_trace_state() == self._trace:
            self.starts[call] = start
        return solver.if_certified(found.policy, found.welfare, gap, _WIDEST_GAP)


@jit_if_possible()
def _solve_round(problem: Problem, last: WarmStart, wanted: Flag) -> tuple[Any, Any, WarmStart]:
    problem = check.forbid_derivative(problem, solver.NOT_DIFFERENTIABLE)
    objective, kinked = solver.objective_of(problem), last.rounds_on_kinks
    # Where secant steps have failed, they are tried again after 1, 2, 4, 8, ... rounds.
    is_tried = wanted & (kinked & (kinked - 1) == 0)
    best, certificate, size = _secant_ascent(objective, last, jnp.where(is_tried, _SECANT_STEPS, 1))

    def carry_on() -> Any:
        if last.utilities is None:
            return *solver.maximise(objective), None
        looser = objective._replace(tolerance=10 * objective.tolerance)
        options: Any = {"max_steps": solver.MAX_STEPS, "earlier": last.utilities}
        return kink_ascent.ascend_kinks(looser, best, certificate, **options)

    is_needed, found = wanted & ~best.converged & (best.welfare > -jnp.inf), (best, certificate)
    best, certificate, utilities = solver.only_if(is_needed, carry_on, (*found, last.utilities))
    start = WarmStart(best.policy, size, jnp.where(is_needed, kinked + 1, 0), utilities)
    best = best._replace(welfare=check.nan_unless(best.welfare > -jnp.inf, best.welfare))
    gap = check.nan_unless(check.has_no_nan((best.welfare, problem[1:])), best.gap)
    start = jax.tree.map(lambda values: jnp.where(jnp.isfinite(values), values, 0), start)
    return best, relative_gap(best._replace(gap=gap), certificate), start


class _Secant(NamedTuple):
    point: Vector
    before: tuple[Vector, Vector]  # the last point, and its slopes less the price
    size: Scalar
    certificate: Certificate
    best: Solution


def _secant_ascent(objective: Objective, last: WarmStart, max_steps: Count) -> Any:
    """Relative steps, whose size is that of Barzilai and Borwein (1988)."""
    feasible, eps = objective.feasible, jnp.finfo(last.policy.dtype).eps

    def step(state: _Secant) -> _Secant:
        point, (earlier, earlier_excess) = state.point, state.before
        value, tangent = objective.tangent_at(point)
        peak = Certificate(tangent.height + feasible.highest(tangent.slope), tangent)
        here = with_ceiling(state.best._replace(policy=point, welfare=value), peak.ceiling, 0)
        is_close = relative_gap(here, peak) <= objective.tolerance / 2
        # Near the optimum, rounding error hides which is best, but the last is nearest.
        certificate = state.certificate.or_lower(peak).replaced_if(is_close, peak)
        best = jax.tree.map(lambda a, b: jnp.where(is_close, a, b), here, state.best)
        best = with_ceiling(with_policy(best, point, value), certificate.ceiling, 0)
        best = best._replace(steps=best.steps + 1, converged=is_close)

        slope = jnp.where(objective.movable, tangent.slope, 0)
        excess, unit = relative_ascent.excess_slope(point, slope, feasible)
        length = 2 * jnp.sum((point - earlier) ** 2 / jnp.maximum(point + earlier, eps**3))
        bend = jnp.sum((point - earlier) * (earlier_excess - excess)) / unit
        size = jnp.minimum(length / jnp.maximum(bend, length / 1e6), 16 * state.size)
        size = jnp.where(length > 0, size, state.size)
        # Stay off the floor, where a slope may be infinite and a relative step is no step.
        within = feasible._replace(floor=feasible.floor + (point - feasible.floor) / 16)
        after = relative_ascent.off_the_floor(within.nearest(point, size * excess / unit), feasible)
        return _Secant(after, (point, excess), size, certificate, best)

    def goes_on(state: _Secant) -> Flag:
        # One step is always taken, or errors would pile up to the tolerance and stay there.
        return (~state.best.converged | (state.best.steps < 2)) & (state.best.steps < max_steps)

    point = relative_ascent.off_the_floor(jnp.clip(last.policy, *feasible[:2]), feasible)
    point = relative_ascent.off_the_floor(feasible.nearest(point, 0 * point), feasible)
    first = _Secant(point, (point, 0 * point), last.step_size, *nothing_found(objective)[::-1])
    found = loops.while_loop(goes_on, step, first)
    return found.best, found.certificate, jnp.where(found.best.converged, found.size, _FIRST_SIZE)
