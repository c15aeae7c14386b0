"""The best policy for known means, its welfare, and which oracle finds them."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal, get_args

import jax.numpy as jnp

from swfjax._base import checks as check
from swfjax._base.explicit_mesh import automatic_inside
from swfjax._base.types import Numbers, Scalar, Vector
from swfjax.oracles.exact import exact_policy, exact_welfare, has_exact_oracle
from swfjax.oracles.gradient import solver
from swfjax.oracles.gradient.solver import gradient_policy, gradient_welfare
from swfjax.oracles.gradient.warm_start import WarmStart
from swfjax.oracles.problem import LimitsLike, Problem
from swfjax.welfare import Welfare

Method = Literal["auto", "sort", "search"]
OracleChoice = Literal["exact", "auto", "sort", "search", "gradient"] | Callable[..., Vector] | None
ORACLES = ("exact", "auto", "sort", "search", "gradient")


@automatic_inside
def allocate(
    swf: Welfare,
    means: Numbers,
    k: Numbers,
    baseline: Numbers | None = None,
    *,
    method: Method = "auto",
    limits: LimitsLike | None = None,
    present: Numbers | None = None,
) -> Vector:
    """The policy p that maximises swf(means·p + baseline·(1 − p)), with 0 ≤ p ≤ 1 and Σp = k.

    For `WPM`, `Kolm` and `Gini` it is exact, and differentiable in q, the weights, the means, k,
    the baseline and the limits. For any other welfare function, and for Gini with quotas, it is the
    policy of `projected_gradient`, which has no derivative, and is refused unless proved within
    0.1%.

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
            sorts elsewhere. Above n = 256 Gini searches, even with "sort".
        limits: a pair (floor, cap), each a scalar or of shape (n,), that holds p between them.
            The floors may not sum to more than k, nor, without a baseline, the caps to less.
            With a baseline, those who do not gain get their floor. `Quotas` limit groups too.
        present: shape (n,), a mask of who takes part. The answer is that of the smaller problem,
            with 0 for the absent, whose means and limits are ignored. If those present cannot
            take all k resources, each gets their cap.

    Returns:
        Probabilities of shape (n,).

    >>> from swfjax import WPM
    >>> allocate(WPM([1, 1, 1], q=-float("inf")), [0.2, 0.4, 0.4], k=1).round(3).tolist()
    [0.5, 0.25, 0.25]
    >>> allocate(WPM([1, 1, 1], q=1), [0.2, 0.3, 0.4], k=1, limits=(0.125, 0.5)).tolist()
    [0.125, 0.375, 0.5]
    """
    problem = Problem.checked(swf, means, k, baseline, limits, present)
    is_exact = _is_exact(swf, method, limits)
    return exact_policy(problem, method) if is_exact else gradient_policy(problem)


@automatic_inside
def optimal_welfare(
    swf: Welfare,
    means: Numbers,
    k: Numbers,
    baseline: Numbers | None = None,
    *,
    method: Method = "auto",
    limits: LimitsLike | None = None,
    present: Numbers | None = None,
) -> Scalar:
    """The welfare, a scalar, of the policy from `allocate`, which explains the arguments.

    It is differentiable for any welfare function, in the function's own parameters too. Its
    derivative in k is the shadow price of one more resource. Those in the floors, caps and quotas
    say what each limit costs.

    >>> import jax
    >>> from swfjax import WPM
    >>> price = jax.grad(lambda k: optimal_welfare(WPM([1, 1], q=1), [0.8, 0.4], k))(1.0)
    >>> print(f"{price:.3f}")
    0.200
    """
    return Oracle(method).optimum(Problem.checked(swf, means, k, baseline, limits, present))


@dataclasses.dataclass(frozen=True)
class Oracle:
    """What `oracle=` means to the learner, the monitor and the optimum. This one is exact."""

    method: Method = "auto"

    def policy(self, problem: Problem) -> Vector:
        """A feasible policy."""
        return exact_policy(problem, self.method)

    def warm_start(self, n: int) -> WarmStart | None:
        """What it would carry from round to round, if anything."""
        return None

    def certified(self, problem: Problem) -> tuple[Vector, Scalar | float]:
        """A feasible policy, and the most by which its welfare falls short of the optimum."""
        return self.policy(problem), 0.0

    def optimum(self, problem: Problem) -> Scalar:
        """The best welfare. It is exact wherever it can be, so a poor oracle shows as regret."""
        if _is_exact(problem.swf, self.method, problem.quotas):
            return exact_welfare(problem, self.method)
        return gradient_welfare(problem)


class _Gradient(Oracle):
    def policy(self, problem: Problem) -> Vector:
        return solver.solve(problem).policy

    def warm_start(self, n: int) -> WarmStart:
        return WarmStart.cold(n)

    def certified(self, problem: Problem) -> tuple[Vector, Scalar]:
        found = solver.solve(problem)
        return found.policy, found.gap


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Given(Oracle):
    """A user's function. Where no exact oracle can check it, it is taken to be exact.

    It is not told of any limits, but its policy must keep to them.
    """

    function: Callable[..., Vector]

    def policy(self, problem: Problem) -> Vector:
        author = check.named("oracle", self.function)
        if problem.present is not None:
            raise ValueError(f"{author} cannot go with `present`: it is not told who is absent")
        policy = self.function(problem.swf, problem.means, problem.k, problem.baseline)
        return problem.checked_policy(author, policy)

    def certified(self, problem: Problem) -> tuple[Vector, Scalar | float]:
        policy = self.policy(problem)
        if not has_exact_oracle(problem.swf, problem.quotas):
            return policy, 0.0
        return policy, jnp.maximum(self.optimum(problem) - problem.welfare(policy), 0)

    def optimum(self, problem: Problem) -> Scalar:
        if has_exact_oracle(problem.swf, problem.quotas):
            return super().optimum(problem)
        return problem.welfare(self.policy(problem))


def resolve_oracle(choice: Any, swf: Welfare, limits: Any = None) -> Oracle:
    """The oracle for None, one of `ORACLES`, or a function `(swf, means, k, baseline)`."""
    if isinstance(choice, Oracle):
        return choice
    if callable(choice):
        return _Given(function=choice)
    if choice is not None and choice not in ORACLES:
        raise ValueError(
            f"oracle must be one of {', '.join(ORACLES)} or a function, got {choice!r}"
        )
    method: Method = choice if choice in ("sort", "search") else "auto"
    is_exact = choice != "gradient" and _is_exact(swf, method, limits)
    return Oracle(method) if is_exact else _Gradient()


def _is_exact(swf: Welfare, method: str, limits: Any) -> bool:
    """Whether `method` solves `swf` exactly. Only "auto" may fall back on gradients."""
    if method not in get_args(Method):
        raise ValueError(f'method must be "auto", "sort" or "search", got {method!r}')
    if method != "auto" and not has_exact_oracle(swf, limits):
        raise ValueError(
            f'"{method}" needs a WPM, Kolm or Gini, and {check.named("welfare function", swf)} '
            f'has no exact oracle{" with quotas" * has_exact_oracle(swf)}; "auto" uses gradients '
            "for it"
        )
    return has_exact_oracle(swf, limits)
