"""The gradient oracle, for any monotone concave welfare, and the derivative of its optimum."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax.custom_derivatives import SymbolicZero

from swfjax._base import checks as check
from swfjax._base.pytree import jit_if_possible
from swfjax._base.types import Numbers, Scalar, Vector
from swfjax.oracles.gradient.ascent import MAX_STEPS, Feasible, Solution, ascend
from swfjax.oracles.problem import checked_problem, policy_welfare
from swfjax.welfare import Welfare

_NOT_DIFFERENTIABLE = (
    "the gradient oracle's policy cannot be differentiated, as its iterates do not follow the "
    "optimum; use allocate or optimal_welfare with a built-in family, or optimal_welfare with "
    "your own welfare function, which has first derivatives"
)
_NOT_CONCAVE = (
    "swf must be concave, with a true gradient, but it rises above its own tangent planes: "
    "the gradient oracle's policy may be far from the best, and nothing bounds the gap"
)


def projected_gradient(
    swf: Welfare,
    means: Numbers,
    k: Numbers,
    baseline: Numbers | None = None,
    *,
    optimizer: optax.GradientTransformation | None = None,
    max_steps: int = MAX_STEPS,
    tolerance: Numbers | None = None,
    history: bool = False,
) -> Solution:
    """Solve the problem of `allocate` by gradient ascent, for any monotone concave `swf`.

    Args:
        swf: any JAX function from utilities of shape (n,) to a scalar. The gap is a bound only
            if it is concave. If it is caught not to be, the gap is inf, with a warning.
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
    if tolerance is not None:
        tolerance = check.scalar("tolerance", tolerance, check.NON_NEGATIVE)
    found = solve(
        swf,
        means,
        k,
        baseline,
        tolerance,
        optimizer=optimizer,
        max_steps=check.whole("max_steps", max_steps),
        history=bool(history),
    )
    if not check.is_traced(found):
        _require_finite(found.welfare)
        if found.gap == jnp.inf:
            warnings.warn(_NOT_CONCAVE, RuntimeWarning, stacklevel=2)
    return found


def gradient_policy(swf: Welfare, means: Vector, k: Scalar, baseline: Vector | None) -> Vector:
    found = solve(swf, means, k, baseline)
    return _if_certified(found.policy, found.welfare, found.gap)


def gradient_welfare(swf: Welfare, means: Vector, k: Scalar, baseline: Vector | None) -> Scalar:
    welfare, gap = _envelope(swf, means, k, baseline)
    return _if_certified(welfare, welfare, gap)


@jit_if_possible("optimizer", "max_steps", "history")
def solve(
    swf: Welfare,
    means: Vector,
    k: Scalar,
    baseline: Vector | None,
    tolerance: Scalar | None = None,
    **options: Any,
) -> Solution:
    """`projected_gradient` for arguments that are already checked."""
    problem = check.forbid_derivative((swf, means, k, baseline), _NOT_DIFFERENTIABLE)
    swf, means, k, baseline = problem

    def welfare(policy: Vector, _: None) -> Scalar:
        return policy_welfare(swf, policy, means, baseline)

    feasible = Feasible.of(means, k, baseline)
    found, _ = ascend(welfare, None, means, feasible, tolerance=tolerance, **options)
    return check.forbid_derivative(found, _NOT_DIFFERENTIABLE)


@jit_if_possible()
def _envelope(
    swf: Welfare, means: Vector, k: Scalar, baseline: Vector | None
) -> tuple[Scalar, Scalar]:
    """The optimum and its gap. By the envelope theorem, the policy is held fixed in a derivative.

    At a kink one gradient is not enough, and the certifying plane has the right mixture of them.
    """
    # Tracing finds every parameter of swf, whether it is a field or is closed over.
    traced = jax.make_jaxpr(lambda policy: policy_welfare(swf, policy, means, baseline))(means)

    def ascend_moving(moving: dict[int, Any], parameters: Any, problem: Any) -> Any:
        def welfare(policy: Vector, moving: dict[int, Any]) -> Scalar:
            values = [moving.get(index, each) for index, each in enumerate(parameters)]
            return jax.core.eval_jaxpr(traced.jaxpr, values, policy)[0]

        return ascend(welfare, moving, problem[0], Feasible.of(*problem))

    @jax.custom_jvp
    def optimum(parameters: Any, problem: Any) -> tuple[Scalar, Scalar]:
        found, _ = ascend_moving({}, parameters, problem)
        return found.welfare, found.gap

    def derivative(primals: Any, tangents: Any) -> Any:
        parameters, (means, k, baseline) = check.forbid_derivative(primals, _NOT_DIFFERENTIABLE)
        d_parameters, (_, d_k, _) = tangents
        moves = {index: d for index, d in enumerate(d_parameters) if _moves(d)}
        moving = {index: parameters[index] for index in moves}
        found, plane = ascend_moving(moving, parameters, (means, k, baseline))
        zero = jnp.zeros_like(found.welfare)
        change = sum((jnp.sum(plane.pull[i] * d, dtype=zero.dtype) for i, d in moves.items()), zero)
        if _moves(d_k):
            change += d_k * _price(plane.slope, Feasible.of(means, k, baseline), k)
        return (found.welfare, found.gap), (change, zero)

    optimum.defjvp(derivative, symbolic_zeros=True)
    return optimum(list(traced.consts), (means, k, baseline))


def _moves(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


def _price(slope: Vector, feasible: Feasible, k: Scalar) -> Scalar:
    """The slope of whoever would get the next resource, or at k = n, of who got the last."""
    queue = -jnp.sort(-jnp.where(feasible.eligible, slope, 0))
    return queue[jnp.minimum(k.astype(jnp.int32), len(slope) - 1)]


def _if_certified(answer: Any, welfare: Scalar, gap: Scalar) -> Any:
    # Under jax.grad the gap is still concrete, although the answer is not.
    if not check.is_traced(welfare):
        _require_finite(welfare)
    certified = gap < jnp.inf
    if not check.is_traced(certified) and gap == jnp.inf:
        raise ValueError(_NOT_CONCAVE)
    return check.nan_unless(certified, answer)


def _require_finite(welfare: Scalar) -> None:
    if jnp.isnan(welfare):
        raise ValueError("swf must be finite, even where a utility is 0, but gave NaN or -inf")
