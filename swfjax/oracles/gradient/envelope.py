"""The optimum of any welfare function, with the derivatives that the envelope theorem gives it."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.tree_util import Partial
from jaxtyping import Array

from swfjax._base import checks as check
from swfjax._base import varying
from swfjax._base.jax_names import open_jaxpr
from swfjax._base.pytree import jit_if_possible
from swfjax._base.types import Scalar, Vector
from swfjax.oracles.gradient.objective import (
    Objective,
    Parameters,
    constraints_of,
    default_tolerance,
)
from swfjax.oracles.gradient.stages import NOT_DIFFERENTIABLE, maximise
from swfjax.oracles.problem import Problem


@jit_if_possible()
def optimum_and_gap(problem: Problem) -> tuple[Scalar, Scalar]:
    """The optimum moves as the peak of its certifying plane does, with the policy held fixed.

    At a kink one gradient is not enough, and that plane has the right mixture of them.
    """

    means, k, baseline, limits = constraints_of(problem)
    of_policy = problem.welfare
    axes = varying.axes_of_result(lambda: (of_policy(means), k, limits))
    # Tracing finds every parameter of swf, whether it is a field or is closed over.
    traced = jax.make_jaxpr(of_policy)(varying.along(axes, means))
    program = open_jaxpr(traced)

    def welfare(parameters: list[Array], policy: Vector, moving: Parameters) -> Scalar:
        values = [moving.get(index, each) for index, each in enumerate(parameters)]
        return jax.core.eval_jaxpr(program, values, varying.along(axes, policy))[0]

    def objective_of(parameters: list[Array], moving: Parameters, problem: Problem) -> Objective:
        _, means, k, baseline, limits, _ = problem
        function = Partial(welfare, parameters)
        return Objective(function, moving, means, k, baseline, limits, default_tolerance())

    @jax.custom_jvp
    def optimum(parameters: list[Array], problem: Problem) -> tuple[Scalar, Scalar]:
        found, _ = maximise(objective_of(parameters, {}, problem))
        return found.welfare, found.gap

    def derivative(primals: Any, tangents: Any) -> Any:
        parameters, problem = check.forbid_derivative(primals, NOT_DIFFERENTIABLE)
        d_parameters, d_problem = tangents
        moving = {index: parameters[index] for index, d in enumerate(d_parameters) if _moves(d)}
        objective = objective_of(parameters, moving, problem)
        found, (_, plane) = maximise(objective)

        rates_and_moves = [(plane.pull[index], d_parameters[index]) for index in moving]
        price = _price(plane.slope, objective)
        rates_and_moves.append((price, d_problem.k))
        if problem.limits is not None:
            # A floor costs those who are worth less than the price, and a cap those worth more.
            excess = plane.slope - price
            rates_and_moves.append((jnp.minimum(excess, 0), d_problem.limits.floor))
            rates_and_moves.append((jnp.maximum(excess, 0), d_problem.limits.cap))
        zero = jnp.zeros_like(found.welfare)
        changes = (jnp.sum(rate * d, dtype=zero.dtype) for rate, d in rates_and_moves if _moves(d))
        return (found.welfare, found.gap), (sum(changes, zero), zero)

    optimum.defjvp(derivative, symbolic_zeros=True)
    return optimum(list(traced.consts), Problem(None, means, k, baseline, limits))


def _moves(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


def _price(slope: Vector, objective: Objective) -> Scalar:
    """The slope of whoever would get the next resource, or if k can rise no more, the last."""
    feasible = objective.feasible
    rounding = 16 * jnp.finfo(slope.dtype).eps * jnp.maximum(feasible.k, 1)
    has_room = feasible.corner(slope) < feasible.cap - rounding
    of_next = jnp.max(slope, where=has_room, initial=0)
    of_last = jnp.min(slope, where=feasible.cap > feasible.floor, initial=jnp.abs(slope).max())
    # With a baseline, a resource that nobody has room for may go unused.
    may_go_unused = objective.baseline is not None and feasible.k < len(slope)
    return jnp.where(has_room.any() | may_go_unused, of_next, of_last)
