"""How an optax optimiser moves a policy: in relative units, or in angles for a line search."""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import optax
from jax import lax

from swfjax._base.types import Scalar, Vector
from swfjax.oracles.gradient.feasible_set import Feasible
from swfjax.oracles.gradient.objective import Objective


class Position(NamedTuple):
    """A policy, its welfare, each slope less the going price, and a unit to measure that in."""

    policy: Vector
    welfare: Scalar
    excess: Vector
    unit: Scalar


class StepRule(Protocol):
    def init(self, policy: Vector) -> optax.OptState: ...

    def step(self, state: Any, at: Position) -> tuple[Vector, optax.OptState]:
        """The next policy, which is feasible, and the next state."""


def step_rule(
    optimizer: optax.GradientTransformation | None, objective: Objective, max_steps: int
) -> StepRule:
    if optimizer is None:
        return _Relative(_shrink_on_setback(max_steps), objective.feasible)
    descent = optax.with_extra_args_support(optimizer)
    if _needs_the_loss_function(descent, objective.means):
        return _InAngles(descent, objective, objective.feasible)
    return _Relative(descent, objective.feasible)


class _Relative(NamedTuple):
    """An update u leads to the feasible policy that is nearest to p·(1 + u)."""

    descent: optax.GradientTransformationExtraArgs
    feasible: Feasible

    def init(self, policy: Vector) -> optax.OptState:
        return self.descent.init(policy)

    def step(self, state: Any, at: Position) -> tuple[Vector, optax.OptState]:
        policy = at.policy
        change, state = self.descent.update(-at.excess / at.unit, state, policy, value=-at.welfare)
        # Stay off p = 0, where a slope may be infinite and a relative step is no step.
        policy += 15 / 16 * (self.feasible.nearest(policy, change) - policy)
        return _off_the_floor(policy, self.feasible), state


class _AnglesState(NamedTuple):
    descent: optax.OptState
    unit: Scalar  # that of the first step, since a line search needs one loss throughout


class _InAngles(NamedTuple):
    """The optimiser sees a smooth loss with no constraints, in θ: p = floor + room·sin²(θ/2)."""

    descent: optax.GradientTransformationExtraArgs
    objective: Objective
    feasible: Feasible

    def init(self, policy: Vector) -> optax.OptState:
        return _AnglesState(self.descent.init(policy), jnp.zeros((), policy.dtype))

    def step(self, state: Any, at: Position) -> tuple[Vector, optax.OptState]:
        unit = jnp.where(state.unit > 0, state.unit, at.unit)
        below, above = (jnp.sqrt(room) for room in self.feasible.rooms(at.policy))
        angles, gradient = 2 * jnp.arctan2(below, above), -below * above * at.excess / unit
        change, descent_state = self.descent.update(
            gradient,
            state.descent,
            angles,
            value=-at.welfare / unit,
            grad=gradient,
            value_fn=lambda angles: -self.objective.welfare(self._policy(angles)) / unit,
        )
        return self._policy(angles + change), _AnglesState(descent_state, unit)

    def _policy(self, angles: Vector) -> Vector:
        floor, cap = self.feasible.floor, self.feasible.cap
        point = floor + (cap - floor) * jnp.sin(angles / 2) ** 2
        freedom = (point - floor) * (cap - point)
        shares = freedom / jnp.maximum(freedom.sum(), jnp.finfo(point.dtype).eps ** 2)
        point += shares * (self.feasible.k - point.sum())
        # Only a long step can have left the feasible set.
        correction = (
            self.feasible.nearest(jnp.clip(point, floor, cap), jnp.zeros_like(point)) - point
        )
        return _off_the_floor(point + lax.stop_gradient(correction), self.feasible)


def _off_the_floor(policy: Vector, feasible: Feasible) -> Vector:
    return policy + jnp.finfo(policy.dtype).eps * (feasible.centre - policy)


def _needs_the_loss_function(descent: optax.GradientTransformationExtraArgs, like: Vector) -> bool:
    """A line search refuses to make an update from the loss's value and gradient alone."""
    try:
        jax.eval_shape(lambda x: descent.update(x, descent.init(x), x, value=x[0]), like)
    except TypeError:
        return True
    return False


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
