"""The best policy for known means, and its welfare."""

from typing import Literal, get_args

from swfjax._base import checks as check
from swfjax._base.explicit_mesh import automatic_inside
from swfjax._base.types import Numbers, Scalar, Vector
from swfjax.oracles.exact import exact_policy, exact_welfare, has_exact_oracle
from swfjax.oracles.gradient.solver import gradient_policy, gradient_welfare
from swfjax.oracles.limits import LimitsLike
from swfjax.oracles.problem import Problem
from swfjax.welfare import Welfare

Method = Literal["auto", "sort", "search"]


@automatic_inside
def allocate(
    swf: Welfare,
    means: Numbers,
    k: Numbers,
    baseline: Numbers | None = None,
    *,
    method: Method = "auto",
    limits: LimitsLike | None = None,
) -> Vector:
    """The policy p that maximises swf(means·p + baseline·(1 − p)), with 0 ≤ p ≤ 1 and Σp = k.

    For `WPM`, `Kolm` and `Gini` it is exact, and differentiable in q, the weights, the means, k,
    the baseline and the limits. For any other welfare function it is the policy of
    `projected_gradient`, which has no derivative.

    WPM and Kolm have p = clip((level − start) / width, 0, 1), at the level where Σp = k. Gini buys
    layers of utility, the cheapest first. Both follow Pardeshi, Foubert and Singh (2026).

    Args:
        swf: a built-in family, or any monotone concave JAX function of the utilities.
        means: shape (n,), mean utilities with the resource, at least 0.
        k: the number of resources, from 0 to n; it may be fractional.
        baseline: shape (n,), mean utilities without the resource. With one, only those who
            gain are served, so Σp may fall short of k.
        method: for a built-in family, "sort" takes a sort and cumulative sums, and "search"
            closes in on the same answer. "auto" searches in code that is compiled for a CPU, and
            sorts elsewhere.
        limits: a pair (floor, cap), each a scalar or of shape (n,), that holds p between them.
            The floors may not sum to more than k, nor, without a baseline, the caps to less.
            With a baseline, those who do not gain get their floor.

    Returns:
        Probabilities of shape (n,).

    >>> from swfjax import WPM
    >>> allocate(WPM([1, 1, 1], q=-float("inf")), [0.2, 0.4, 0.4], k=1).round(3).tolist()
    [0.5, 0.25, 0.25]
    >>> allocate(WPM([1, 1, 1], q=1), [0.2, 0.3, 0.4], k=1, limits=(0.125, 0.5)).tolist()
    [0.125, 0.375, 0.5]
    """
    return best_policy(swf, Problem.checked(swf, means, k, baseline, limits), method)


@automatic_inside
def optimal_welfare(
    swf: Welfare,
    means: Numbers,
    k: Numbers,
    baseline: Numbers | None = None,
    *,
    method: Method = "auto",
    limits: LimitsLike | None = None,
) -> Scalar:
    """The welfare, a scalar, of the policy from `allocate`, which explains the arguments.

    It is differentiable for any welfare function, in the function's own parameters too. Its
    derivative in k is the shadow price of one more resource. Those in the floors and caps say what
    each limit costs.

    >>> import jax
    >>> from swfjax import WPM
    >>> price = jax.grad(lambda k: optimal_welfare(WPM([1, 1], q=1), [0.8, 0.4], k))(1.0)
    >>> print(f"{price:.3f}")
    0.200
    """
    return best_welfare(swf, Problem.checked(swf, means, k, baseline, limits), method)


def best_policy(swf: Welfare, problem: Problem, method: Method) -> Vector:
    """`allocate` for a problem that is already checked."""
    if is_exact(swf, method):
        return exact_policy(swf, *problem, method)
    return gradient_policy(swf, **problem._asdict())


def best_welfare(swf: Welfare, problem: Problem, method: Method) -> Scalar:
    """`optimal_welfare` for a problem that is already checked."""
    if is_exact(swf, method):
        return exact_welfare(swf, *problem, method)
    return gradient_welfare(swf, **problem._asdict())


def is_exact(swf: Welfare, method: str) -> bool:
    """Whether `method` solves `swf` exactly. Only "auto" may fall back on gradients."""
    if method not in get_args(Method):
        raise ValueError(f'method must be "auto", "sort" or "search", got {method!r}')
    if method != "auto" and not has_exact_oracle(swf):
        raise ValueError(
            f'"{method}" needs a WPM, Kolm or Gini, and {check.named("welfare function", swf)} '
            'has no exact oracle; "auto" uses gradients for it'
        )
    return has_exact_oracle(swf)
