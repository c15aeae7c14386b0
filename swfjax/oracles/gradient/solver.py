"""The gradient oracle, for any monotone concave welfare: its arguments and its errors."""

import warnings

import jax.numpy as jnp
import optax
from jax.tree_util import Partial
from jaxtyping import Array

from swfjax._base import checks as check
from swfjax._base.types import Numbers, Scalar, Vector
from swfjax.oracles.gradient.envelope import optimum_and_gap
from swfjax.oracles.gradient.objective import Objective, Parameters, default_tolerance
from swfjax.oracles.gradient.solution import Solution
from swfjax.oracles.gradient.stages import MAX_STEPS, first_stage, maximise
from swfjax.oracles.limits import Limits, LimitsLike, checked_limits
from swfjax.oracles.problem import checked_problem, policy_welfare
from swfjax.welfare import Welfare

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
    limits: LimitsLike | None = None,
    optimizer: optax.GradientTransformation | None = None,
    max_steps: int = MAX_STEPS,
    tolerance: Numbers | None = None,
    history: bool = False,
) -> Solution:
    """Solve the problem of `allocate` by gradient ascent, for any monotone concave `swf`.

    Each step moves p to about p·(1 + size·(slope/price − 1)). If that stalls, as it does on kinks,
    and n is at most 500, Shor's r-algorithm (Shor, 1985) takes over. The gap is the peak of a mean
    of tangent planes, less the welfare found.

    Args:
        swf: any JAX function from utilities of shape (n,) to a scalar. The gap is a bound only
            if it is concave. If it is caught not to be, the gap is inf, with a warning.
        means: shape (n,), mean utilities with the resource, at least 0.
        k: the number of resources, from 0 to n.
        baseline: shape (n,), mean utilities without the resource.
        limits: (floor, cap) on each probability, each a scalar or of shape (n,).
        optimizer: an optax optimiser to take every step. It works in relative units: it is given
            gradients of order 1, and an update of 0.1 raises a probability by a tenth. One with a
            line search, such as `optax.lbfgs()`, works on angles θ with p = sin²(θ/2).
        max_steps: the most steps to take.
        tolerance: stop at this relative gap; 1e-7 in float64 and 1e-5 in float32 by default.
        history: whether to return welfare and gap at every step.

    >>> found = projected_gradient(lambda v: jnp.sqrt(v).sum(), [0.2, 0.6], k=1)
    >>> print(f"{found.policy[0]:.2f} {found.converged}")
    0.25 True
    """
    means, budget, baseline = checked_problem(swf, means, k, baseline)
    limits = checked_limits(limits, len(means), k, baseline is not None)
    objective = _objective(swf, means, budget, baseline, limits)
    if tolerance is not None:
        tolerance = check.scalar("tolerance", tolerance, check.NON_NEGATIVE)
        objective = objective._replace(tolerance=tolerance)
    max_steps = check.whole("max_steps", max_steps)
    found, _ = maximise(objective, max_steps=max_steps, optimizer=optimizer, history=bool(history))
    if not check.is_traced(found):
        _require_finite(found.welfare)
        if found.gap == jnp.inf:
            warnings.warn(_NOT_CONCAVE, RuntimeWarning, stacklevel=2)
    return found


def gradient_policy(
    swf: Welfare, means: Vector, k: Scalar, baseline: Vector | None, *, limits: Limits | None = None
) -> Vector:
    """What `allocate` returns. Like the next two, it takes arguments that are already checked."""
    found, _ = maximise(_objective(swf, means, k, baseline, limits))
    return _if_certified(found.policy, found.welfare, found.gap)


def gradient_welfare(
    swf: Welfare, means: Vector, k: Scalar, baseline: Vector | None, *, limits: Limits | None = None
) -> Scalar:
    """What `optimal_welfare` returns."""
    welfare, gap = optimum_and_gap(swf, means, k, baseline, limits)
    return _if_certified(welfare, welfare, gap)


def solve(
    swf: Welfare,
    means: Vector,
    k: Scalar,
    baseline: Vector | None,
    *,
    limits: Limits | None = None,
    max_steps: int,
) -> Solution:
    """What a round has time for: a few steps of relative ascent, which batch well."""
    return first_stage(_objective(swf, means, k, baseline, limits), max_steps=max_steps)[0]


def _objective(
    swf: Welfare, means: Vector, k: Scalar, baseline: Vector | None, limits: Limits | None
) -> Objective:
    function = Partial(_welfare, swf, means, baseline)
    return Objective(function, {}, means, k, baseline, limits, default_tolerance())


def _welfare(
    swf: Welfare, means: Vector, baseline: Vector | None, policy: Vector, _: Parameters
) -> Scalar:
    return policy_welfare(swf, policy, means, baseline)


def _if_certified(answer: Array, welfare: Scalar, gap: Scalar) -> Array:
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
