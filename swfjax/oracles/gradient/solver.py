"""The gradient oracle, for any monotone concave welfare: its arguments and its errors."""

import warnings
from typing import Any

import jax.numpy as jnp
import optax
from jax.tree_util import Partial
from jaxtyping import Array

from swfjax._base import checks as check
from swfjax._base.types import Numbers, Scalar, Vector
from swfjax.oracles.gradient.envelope import optimum_and_gap
from swfjax.oracles.gradient.objective import (
    Objective,
    Parameters,
    constraints_of,
    default_tolerance,
)
from swfjax.oracles.gradient.solution import Solution
from swfjax.oracles.gradient.stages import MAX_STEPS, first_stage, maximise
from swfjax.oracles.problem import (
    LimitsLike,
    Problem,
)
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
    present: Numbers | None = None,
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
        present: shape (n,), a mask of who takes part, as in `allocate`.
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
    problem = Problem.checked(swf, means, k, baseline, limits, present)
    if tolerance is not None:
        tolerance = check.scalar("tolerance", tolerance, check.NON_NEGATIVE)
    max_steps = check.whole("max_steps", max_steps)
    return solve(
        problem, tolerance, max_steps=max_steps, optimizer=optimizer, history=bool(history)
    )


def solve(problem: Problem, tolerance: Any = None, **options: Any) -> Solution:
    """`projected_gradient` of a problem that is already checked."""
    found, _ = maximise(_objective(problem, tolerance), **options)
    if not check.is_traced(found):
        _require_finite(found.welfare)
        if found.gap == jnp.inf:
            warnings.warn(_NOT_CONCAVE, RuntimeWarning, stacklevel=2)
    return found


def gradient_policy(problem: Problem) -> Vector:
    """What `allocate` returns."""
    found, _ = maximise(_objective(problem))
    return _if_certified(found.policy, found.welfare, found.gap)


def gradient_welfare(problem: Problem) -> Scalar:
    """What `optimal_welfare` returns."""
    welfare, gap = optimum_and_gap(problem)
    return _if_certified(welfare, welfare, gap)


def solve_quickly(problem: Problem, *, max_steps: int) -> Solution:
    """What a round has time for: a few steps of relative ascent, which batch well."""
    return first_stage(_objective(problem), max_steps=max_steps)[0]


def _objective(problem: Problem, tolerance: Any = None) -> Objective:
    tolerance = default_tolerance() if tolerance is None else tolerance
    return Objective(Partial(_welfare, problem), {}, *constraints_of(problem), tolerance)


def _welfare(problem: Problem, policy: Vector, _: Parameters) -> Scalar:
    return problem.welfare(policy)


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
