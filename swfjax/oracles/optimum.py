"""The best policy for known means, and its welfare."""

from swfjax._types import Numbers, Scalar, Vector
from swfjax.oracles.exact import exact_policy, exact_welfare, has_exact_oracle
from swfjax.oracles.problem import checked_problem
from swfjax.welfare import Welfare


def allocate(swf: Welfare, means: Numbers, k: Numbers, baseline: Numbers | None = None) -> Vector:
    """The policy p that maximises swf(means·p + baseline·(1 − p)), with 0 ≤ p ≤ 1 and Σp = k.

    It is exact, and differentiable in q, the weights, the means, k and the baseline.

    Args:
        swf: a `WPM`, `Kolm` or `Gini`.
        means: shape (n,), mean utilities with the resource, at least 0.
        k: the number of resources, from 0 to n; it may be fractional.
        baseline: shape (n,), mean utilities without the resource. With one, only those who
            gain are served, so Σp may fall short of k.

    Returns:
        Probabilities of shape (n,).

    >>> from swfjax import WPM
    >>> allocate(WPM([1, 1, 1], q=-float("inf")), [0.2, 0.4, 0.4], k=1).round(3).tolist()
    [0.5, 0.25, 0.25]
    """
    return exact_policy(_supported(swf), *checked_problem(swf, means, k, baseline), "auto")


def optimal_welfare(
    swf: Welfare, means: Numbers, k: Numbers, baseline: Numbers | None = None
) -> Scalar:
    """The welfare, a scalar, of the policy from `allocate`, which explains the arguments.

    Its derivative in k is the shadow price of one more resource.

    >>> import jax
    >>> from swfjax import WPM
    >>> price = jax.grad(lambda k: optimal_welfare(WPM([1, 1], q=1), [0.8, 0.4], k))(1.0)
    >>> print(f"{price:.3f}")
    0.200
    """
    return exact_welfare(_supported(swf), *checked_problem(swf, means, k, baseline), "auto")


def _supported(swf: Welfare) -> Welfare:
    if not has_exact_oracle(swf):
        raise TypeError(
            f"swf must be a WPM, Kolm or Gini to have an exact oracle, got {type(swf).__name__}; "
            "use projected_gradient"
        )
    return swf
