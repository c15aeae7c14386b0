"""Projected gradient ascent for any monotone concave welfare, with a certificate."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jaxtyping import Array, Float

from swfjax import _checks as check
from swfjax._pytree import jit_if_possible
from swfjax._types import Count, Flag, Numbers, Scalar, Vector
from swfjax.oracles.problem import checked_problem, expected_utilities
from swfjax.oracles.water_filling import water_fill
from swfjax.welfare import Welfare

_NOT_DIFFERENTIABLE = (
    "projected_gradient cannot be differentiated, as its iterates do not follow the optimum; "
    "use allocate or optimal_welfare"
)


class History(NamedTuple):
    """The best welfare and its gap after each step; the last values repeat after the stop."""

    welfare: Float[Array, " max_steps"]
    gap: Float[Array, " max_steps"]


class Solution(NamedTuple):
    """What `projected_gradient` found.

    Attributes:
        policy: shape (n,), the best policy seen.
        welfare: its welfare.
        gap: a certified upper bound on the optimum less `welfare`.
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


def projected_gradient(
    swf: Welfare,
    means: Numbers,
    k: Numbers,
    baseline: Numbers | None = None,
    *,
    optimizer: optax.GradientTransformation | None = None,
    max_steps: int = 20_000,
    tolerance: Numbers | None = None,
    history: bool = False,
) -> Solution:
    """Solve the problem of `allocate` by gradient ascent, for any monotone concave `swf`.

    Args:
        swf: any JAX function from utilities of shape (n,) to a scalar. The gap is a bound only
            if it is concave.
        means: shape (n,), mean utilities with the resource, at least 0.
        k: the number of resources, from 0 to n.
        baseline: shape (n,), mean utilities without the resource.
        optimizer: an optax optimiser. It works in relative units: it is given gradients of
            order 1, and an update of 0.1 raises a probability by a tenth. The default shortens
            its step whenever welfare falls.
        max_steps: the most steps to take.
        tolerance: stop at this relative gap; 1e-7 in float64 and 1e-5 in float32 by default.
        history: whether to return welfare and gap at every step.

    >>> found = projected_gradient(lambda v: jnp.sqrt(v).sum(), [0.2, 0.6], k=1)
    >>> print(f"{found.policy[0]:.2f} {found.converged}")
    0.25 True
    """
    means, k, baseline = checked_problem(swf, means, k, baseline)
    if tolerance is None:
        tolerance = 1e-5 if means.dtype == jnp.float32 else 1e-7
    found = _ascend(
        *check.forbid_derivative((swf, means, k, baseline), _NOT_DIFFERENTIABLE),
        check.scalar("tolerance", tolerance, check.NON_NEGATIVE),
        optimizer=optimizer,
        max_steps=check.whole("max_steps", max_steps),
        history=bool(history),
    )
    if not check.is_traced(found) and jnp.isnan(found.welfare):
        raise ValueError("swf must be finite, even where a utility is 0, but gave NaN or -inf")
    return found


class _Plane(NamedTuple):
    """p ↦ height + slope·p. A tangent of concave welfare, or a mean of them, lies above it."""

    height: Scalar
    slope: Vector


class _Ascent(NamedTuple):
    point: Vector
    optimizer: Any
    mean_plane: _Plane
    weight: Scalar
    ceiling: Scalar
    best: Solution


@jit_if_possible("optimizer", "max_steps", "history")
def _ascend(
    swf: Welfare,
    means: Vector,
    k: Scalar,
    baseline: Vector | None,
    tolerance: Scalar,
    *,
    optimizer: optax.GradientTransformation | None,
    max_steps: int,
    history: bool,
) -> Solution:
    eps = jnp.finfo(means.dtype).eps
    ascent = optax.with_extra_args_support(optimizer or _shrink_on_setback(max_steps))
    # By monotonicity it is optimal to serve only those who gain, and as many of them as possible.
    eligible = jnp.ones(len(means), bool) if baseline is None else means > baseline
    k = jnp.minimum(k, eligible.sum(dtype=k.dtype))
    centre = jnp.where(eligible, k / jnp.maximum(eligible.sum(dtype=k.dtype), 1), 0)

    def welfare(policy: Vector) -> Scalar:
        return swf(expected_utilities(policy, means, baseline))

    def fill(start: Vector, width: Vector) -> Vector:
        return water_fill(jnp.where(eligible, start, jnp.inf), width, k)

    def peak(plane: _Plane) -> Scalar:
        return plane.height + jnp.sum(plane.slope * fill(-plane.slope, jnp.zeros_like(means)))

    def step(state: _Ascent) -> _Ascent:
        point, best = state.point, state.best
        value, slope = jax.value_and_grad(welfare)(point)
        # A utility that no policy moves may have an infinite slope.
        slope = jnp.where((centre > 0) & (means > 0), slope, 0)

        excess, unit = _excess_slope(point, slope)

        # Where welfare has kinks no single tangent is tight, but a mean of recent ones is, if each
        # weighs what it did in the ascent.
        tangent = _Plane(value - jnp.sum(slope * point), slope)
        weight = state.weight * (1 - 8 / (8 + best.steps.astype(k.dtype))) + 1 / unit
        mean_plane = jax.tree.map(
            lambda mean, new: mean + (new - mean) / (unit * weight), state.mean_plane, tangent
        )
        drift = eps * jnp.sqrt(best.steps.astype(k.dtype)) * jnp.abs(value)  # its rounding error
        ceiling = jnp.fmin(state.ceiling, jnp.fmin(peak(tangent), peak(mean_plane) + drift))
        best = _keep_best(best, point, value, ceiling, tolerance)

        update, memory = ascent.update(-excess / unit, state.optimizer, point, value=-value)
        # The nearest feasible point to point·(1 + update), with distances relative to `point`.
        target = fill(-(1 + update), 1 / jnp.maximum(point, eps**3))
        # Stay off p = 0, where a slope may be infinite and a relative step is no step.
        point += 15 / 16 * (target - point)
        point += eps * (centre - point)
        return _Ascent(point, memory, mean_plane, weight, ceiling, best)

    def goes_on(state: _Ascent) -> Flag:
        return ~state.best.converged & (state.best.steps < max_steps) & ~jnp.isnan(state.best.gap)

    inf, blank = jnp.full((), jnp.inf, k.dtype), jnp.zeros(max_steps)
    records = History(blank, blank) if history else None
    best = Solution(centre, -inf, inf, jnp.int32(0), jnp.array(False), records)
    first = _Ascent(centre, ascent.init(centre), _Plane(0 * k, 0 * centre), 0 * k, inf, best)
    best = lax.while_loop(goes_on, step, first).best
    if best.history is not None:
        last = jnp.minimum(jnp.arange(max_steps, dtype=jnp.int32), best.steps - 1)
        best = best._replace(history=jax.tree.map(lambda x: x[last], best.history))
    valid = check.has_no_nan((swf, means, k, baseline, tolerance)) & (best.welfare > -inf)
    best = check.nan_unless(valid, best._replace(converged=best.converged & valid))
    return check.forbid_derivative(best, _NOT_DIFFERENTIABLE)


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
