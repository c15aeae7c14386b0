"""Projected gradient ascent on a policy, with tangent planes that bound the optimum from above."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jaxtyping import Array, Float

from swfjax._base import checks as check
from swfjax._base.types import Count, Flag, Scalar, Vector
from swfjax.oracles.water_filling import water_fill

MAX_STEPS = 20_000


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


class Plane(NamedTuple):
    """p ↦ height + slope·p. A tangent of concave welfare, or a mean of them, lies above it.

    `pull` is the gradient of welfare in its parameters, at the same points.
    """

    height: Scalar
    slope: Vector
    pull: Any


class Feasible(NamedTuple):
    """The policies worth trying: by monotonicity, those that serve all they can of who gains."""

    eligible: Array
    k: Scalar

    @classmethod
    def of(cls, means: Vector, k: Scalar, baseline: Vector | None) -> "Feasible":
        eligible = jnp.ones(len(means), bool) if baseline is None else means > baseline
        return cls(eligible, jnp.minimum(k, eligible.sum(dtype=k.dtype)))

    @property
    def centre(self) -> Vector:
        count = self.eligible.sum(dtype=self.k.dtype)
        return jnp.where(self.eligible, self.k / jnp.maximum(count, 1), 0)

    def fill(self, start: Vector, width: Vector) -> Vector:
        return water_fill(jnp.where(self.eligible, start, jnp.inf), width, self.k)

    def corner(self, slope: Vector) -> Vector:
        """The policy that is furthest along `slope`."""
        return self.fill(-slope, jnp.zeros_like(slope))

    def peak(self, plane: Plane) -> Scalar:
        return plane.height + jnp.sum(plane.slope * self.corner(plane.slope))


class _Ascent(NamedTuple):
    point: Vector
    optimizer: Any
    mean_plane: Plane
    weight: Scalar
    lowest: tuple[Scalar, Plane]
    best: Solution


def ascend(
    welfare: Callable[[Vector, Any], Scalar],
    parameters: Any,
    means: Vector,
    feasible: Feasible,
    *,
    tolerance: Scalar | None = None,
    optimizer: optax.GradientTransformation | None = None,
    max_steps: int = MAX_STEPS,
    history: bool = False,
) -> tuple[Solution, Plane]:
    """Maximise `welfare(policy, parameters)`. The plane is the one that certifies the gap."""
    centre, zero, eps = feasible.centre, 0 * feasible.k, jnp.finfo(means.dtype).eps
    ascent = optax.with_extra_args_support(optimizer or _shrink_on_setback(max_steps))
    if tolerance is None:
        tolerance = zero + (1e-5 if means.dtype == jnp.float32 else 1e-7)

    def step(state: _Ascent) -> _Ascent:
        point, steps = state.point, state.best.steps.astype(zero.dtype)
        value, (slope, pull) = jax.value_and_grad(welfare, (0, 1))(point, parameters)
        # A utility that no policy moves may have an infinite slope.
        slope = jnp.where((centre > 0) & (means > 0), slope, 0)
        pull = jax.tree.map(lambda x: jnp.clip(x, -(eps**-2), eps**-2), pull)
        excess, unit = _excess_slope(point, slope)

        # Where welfare has kinks no single tangent is tight, but a mean of recent ones is, if each
        # weighs what it did in the ascent.
        tangent = Plane(value - jnp.sum(slope * point), slope, pull)
        weight = state.weight * (1 - 8 / (8 + steps)) + 1 / unit
        mean_plane = jax.tree.map(
            lambda mean, new: mean + (new - mean) / (unit * weight).astype(mean.dtype),
            state.mean_plane,
            tangent,
        )
        drift = eps * jnp.sqrt(steps) * jnp.abs(value)  # its rounding error
        lowest = _lower(state.lowest, (feasible.peak(mean_plane) + drift, mean_plane))
        lowest = _lower(lowest, (feasible.peak(tangent), tangent))
        best = _keep_best(state.best, point, value, lowest[0], tolerance)

        update, memory = ascent.update(-excess / unit, state.optimizer, point, value=-value)
        # The nearest feasible point to point·(1 + update), with distances relative to `point`.
        target = feasible.fill(-(1 + update), 1 / jnp.maximum(point, eps**3))
        # Stay off p = 0, where a slope may be infinite and a relative step is no step.
        point += 15 / 16 * (target - point)
        point += eps * (centre - point)
        return _Ascent(point, memory, mean_plane, weight, lowest, best)

    def goes_on(state: _Ascent) -> Flag:
        return ~state.best.converged & (state.best.steps < max_steps) & ~jnp.isnan(state.best.gap)

    inf, blank = jnp.full((), jnp.inf, zero.dtype), jnp.zeros(max_steps)
    records = History(blank, blank) if history else None
    best = Solution(centre, -inf, inf, jnp.int32(0), jnp.array(False), records)
    flat = Plane(zero, 0 * centre, jax.tree.map(jnp.zeros_like, parameters))
    first = _Ascent(centre, ascent.init(centre), flat, zero, (inf, flat), best)
    *_, (ceiling, plane), best = lax.while_loop(goes_on, step, first)

    if best.history is not None:
        last = jnp.minimum(jnp.arange(max_steps, dtype=jnp.int32), best.steps - 1)
        best = best._replace(history=jax.tree.map(lambda x: x[last], best.history))
    pierced = _pierces(lambda policy: welfare(policy, parameters), feasible, best, plane, ceiling)
    valid = check.has_no_nan((means, feasible, tolerance)) & (best.welfare > -inf)
    converged = best.converged & valid & ~pierced
    best = best._replace(gap=jnp.where(pierced, inf, best.gap), converged=converged)
    return check.nan_unless(valid, (best, plane))


def _lower(old: tuple[Scalar, Plane], new: tuple[Scalar, Plane]) -> tuple[Scalar, Plane]:
    return jax.tree.map(lambda a, b: jnp.where(new[0] < old[0], a, b), new, old)


def _pierces(
    welfare: Callable[[Vector], Scalar],
    feasible: Feasible,
    best: Solution,
    plane: Plane,
    ceiling: Scalar,
) -> Flag:
    """Whether welfare rises above its own tangents, which proves that it is not concave."""
    order = jnp.arange(len(plane.slope), dtype=ceiling.dtype)
    directions = jnp.stack([plane.slope, order, -order])
    tried = lax.map(lambda direction: welfare(feasible.corner(direction)), directions)
    scale = jnp.abs(best.welfare) + jnp.sum(jnp.abs(plane.slope) * best.policy)
    # A user's formula may lose many digits, and a false alarm would stop their run.
    slack = jnp.finfo(ceiling.dtype).eps ** (1 / 3) * scale
    return jnp.any(jnp.append(tried, best.welfare) > ceiling + slack)


def _keep_best(
    best: Solution, point: Vector, value: Scalar, ceiling: Scalar, tolerance: Scalar
) -> Solution:
    welfare = jnp.fmax(best.welfare, value)
    rounding = 8 * jnp.finfo(value.dtype).eps * jnp.abs(welfare)
    gap = jnp.maximum(ceiling - welfare, 0) + rounding
    records = best.history
    if records is not None:
        records = jax.tree.map(lambda x, v: x.at[best.steps].set(v), records, History(welfare, gap))
    policy = jnp.where(value > best.welfare, point, best.policy)
    converged = gap <= tolerance * jnp.abs(welfare)
    return Solution(policy, welfare, gap, best.steps + 1, converged, records)


def _excess_slope(point: Vector, slope: Vector) -> tuple[Vector, Scalar]:
    """Each slope less the going price, and a unit to measure that in.

    The excess is 0 for all who are free at the optimum. Without this centring, an optimiser that
    scales each coordinate settles in the wrong place.
    """
    limits = jnp.finfo(point.dtype)
    freedom = point * (1 - point) + limits.eps * point
    price = jnp.sum(freedom * slope) / jnp.maximum(freedom.sum(), limits.tiny)
    excess = slope - price
    unit = jnp.maximum(jnp.abs(price), jnp.max(excess * (1 - point)))
    return excess, jnp.maximum(unit, limits.tiny**0.5)


class _Pace(NamedTuple):
    loss: Scalar
    setbacks: Scalar
    streak: Scalar


def _shrink_on_setback(max_steps: int) -> optax.GradientTransformationExtraArgs:
    """Gradient descent whose step shrinks each time the loss rises, after Kesten (1958).

    A long streak of progress means a flat slope, and lengthens the step until it ends.
    """

    def init(params: Any) -> _Pace:
        zero = jnp.zeros((), params.dtype)
        return _Pace(zero + jnp.inf, zero, zero)

    def update(updates: Any, state: Any, params: Any = None, **extra_args: Any) -> Any:
        loss = extra_args["value"]
        setbacks = state.setbacks + (loss > state.loss).astype(loss.dtype)
        streak = jnp.where(loss < state.loss, state.streak + 1, 0)
        size = jnp.exp(-6 * setbacks / max_steps) / jnp.sqrt(1 + setbacks)
        size *= 1.5 ** jnp.clip(streak - 8, 0, 24)
        return -size * updates, _Pace(loss, setbacks, streak)

    return optax.GradientTransformationExtraArgs(init, update)
