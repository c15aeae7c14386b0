"""What every oracle shares: its checked arguments, and the utilities that a policy gives."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from swfjax._base import checks as check
from swfjax._base.types import Flag, Mask, Numbers, Scalar, Vector
from swfjax.oracles.limits import Limits, LimitsLike, checked_limits
from swfjax.rounding import sum_tolerance
from swfjax.welfare import Welfare, family_of

_FORGIVEN = 1e-4


class Problem(NamedTuple):
    """The checked arguments of an oracle."""

    means: Vector
    k: Scalar
    baseline: Vector | None
    limits: Limits | None

    @classmethod
    def checked(
        cls,
        swf: Welfare,
        means: Numbers,
        k: Numbers,
        baseline: Numbers | None,
        limits: LimitsLike | None,
    ) -> "Problem":
        n = len(swf.weights) if family_of(swf) else None  # type: ignore[attr-defined]
        checked = checked_problem(swf, means, k, baseline, n=n)
        # The k that was given is still concrete under jit, so it can raise an error.
        return cls(*checked, checked_limits(limits, len(checked[0]), k, baseline is not None))


def checked_problem(
    swf: Welfare, means: Numbers, k: Numbers, baseline: Numbers | None, *, n: int | None = None
) -> tuple[Vector, Scalar, Vector | None]:
    if isinstance(swf, type) or not callable(swf):
        raise ValueError(f"swf must be a welfare function, such as WPM(weights, q), got {swf!r}")
    means = check.vector("means", means, check.NON_NEGATIVE, n=n)
    if baseline is not None:
        baseline = check.vector("baseline", baseline, check.NON_NEGATIVE, n=len(means))
    return means, check.scalar("k", k, check.budget(len(means))), baseline


def expected_utilities(policy: Vector, means: Vector, baseline: Vector | None) -> Vector:
    return means * policy if baseline is None else means * policy + baseline * (1 - policy)


def policy_welfare(swf: Welfare, policy: Vector, means: Vector, baseline: Vector | None) -> Scalar:
    welfare = swf(expected_utilities(policy, means, baseline))
    return check.shaped(f"what {check.named('welfare function', swf)} returns", welfare, ())


def observations(served: Mask, utilities: Vector, has_baseline: bool) -> tuple[Mask, Vector]:
    """Which of the tracked means a round has sampled, and their values, with NaN for the rest."""
    if has_baseline:
        served, utilities = jnp.concatenate([served, ~served]), jnp.concatenate([utilities] * 2)
    return served, jnp.where(served, utilities, jnp.nan)


def split_means(means: Vector, has_baseline: bool) -> tuple[Vector, Vector | None]:
    """Means with and without the resource. With a baseline, learners track both in one vector."""
    if not has_baseline:
        return means, None
    n, odd = divmod(len(means), 2)
    if odd:
        raise ValueError(f"with a baseline the state must track 2n means, got {len(means)}")
    return means[:n], means[n:]


def checked_policy(
    author: str, policy: Any, n: int, k: Scalar, *, limits: Limits | None = None
) -> Vector:
    """A policy from a user's part, which may not serve anyone twice, or too many, or break limits.

    Rounding error is forgiven, and taken off.
    """
    name = f"the policy of {author}"
    floor, cap = (0, 1) if limits is None else limits
    rules = [("lie in [0, 1]", lambda p: (p >= -_FORGIVEN) & (p <= 1 + _FORGIVEN))]
    if limits is not None:
        rules.append(("be at least the floor of `limits`", lambda p: floor - _FORGIVEN <= p))
        rules.append(("be at most the cap of `limits`", lambda p: cap + _FORGIVEN >= p))
    policy = check.require(name, check.shaped(name, policy, (n,)), *rules)
    policy = jnp.where(policy < floor, floor, jnp.where(policy > cap, cap, policy))

    spent = policy.sum()
    affordable = spent <= k + _FORGIVEN * jnp.maximum(k, 1)
    if not check.is_traced(affordable) and not affordable:
        raise ValueError(f"{name} must sum to at most k = {k:g}, got a sum of {spent:g}")
    over = spent > k + sum_tolerance(k)
    if limits is None:
        return check.nan_unless(affordable, policy * _share_kept(over, k, spent))
    # Only what lies above the floors can be taken off.
    owed = limits.floor.sum()
    trimmed = floor + (policy - floor) * _share_kept(over, jnp.maximum(k - owed, 0), spent - owed)
    return check.nan_unless(affordable, jnp.where(over, trimmed, policy))


def _share_kept(over: Flag, budget: Scalar, spent: Scalar) -> Scalar:
    return jnp.where(over, budget / jnp.where(over, spent, 1), 1)
