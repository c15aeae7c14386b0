"""From a policy's probabilities to the set that is served."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from swfjax import _cpu
from swfjax._base import checks as check
from swfjax._base.explicit_mesh import automatic_inside
from swfjax._base.types import Key, Mask, Numbers, Scalar, Vector
from swfjax._numerics.random import as_threefry, uniform
from swfjax.quotas import Groups

__all__ = ["dependent_round"]


@automatic_inside
def dependent_round(key: Key, policy: Numbers, *, groups: Any = None) -> Mask:
    """Draw whom to serve: exactly k = Σ policy individuals, each with their own probability.

    This is pairwise dependent rounding (Gandhi, Khuller, Parthasarathy and Srinivasan, 2006), so
    no two individuals are positively correlated. If k is fractional, one of the two nearest
    whole numbers is served, k on average. A bad traced policy serves nobody, as a mask has no NaN.

    Args:
        key: a JAX random key.
        policy: shape (n,), probabilities in [0, 1].
        groups: one label for each individual, as in `Quotas`. Each group's count is then one of
            the two whole numbers nearest to its own sum, so whole quotas hold in every draw.

    Returns:
        A boolean mask of shape (n,).

    >>> int(dependent_round(jax.random.key(0), [0.5, 0.5, 1.0, 0.0]).sum())
    2
    """
    groups = None if groups is None else Groups.labelled(groups)
    policy = check.vector("policy", policy, check.PROBABILITY, n=groups and len(groups.of))
    return round_checked(key, policy, groups)


def sum_tolerance(k: Scalar) -> Scalar:
    """How far rounding error may take a policy's sum from the k that it stands for."""
    # A policy that was computed in float32 keeps that error when it is widened.
    eps = float(jnp.finfo(jnp.float32).eps)
    return jnp.minimum(16 * eps * k, 0.5)


def round_checked(key: Key, policy: Vector, groups: Groups | None = None) -> Mask:
    """`dependent_round` of a policy that is known to hold probabilities, or NaN."""
    key = as_threefry(key)
    return _round(key, policy) if groups is None else _round_in_groups(key, policy, groups)


@jax.jit
def _round(key: Key, policy: Vector) -> Mask:
    coins = uniform(key, _power_of_two(len(policy)))
    return _tournament(policy, coins, sum_tolerance(policy.sum())) == 1


@jax.jit
def _round_in_groups(key: Key, policy: Vector, groups: Groups) -> Mask:
    """The first matches pair those who are far apart, so a group is given one column of a table."""
    rows = groups.split(policy)
    table = jnp.pad(rows, ((0, _power_of_two(len(rows)) - len(rows)), (0, 0))).T
    coins = uniform(key, _power_of_two(table.size))
    # Twice what a policy's check forgives. The final must also forgive what the groups have.
    slacks, slack = sum_tolerance(2 * table.sum(0)), sum_tolerance(3 * policy.sum())
    served = _play(table.ravel(), coins, slack, slacks)
    return groups.join(served.reshape(table.shape).T[: len(rows)]) == 1


def _power_of_two(n: int) -> int:
    return 1 << (n - 1).bit_length()


class _Matches(NamedTuple):
    """One step of the tournament, with an entry for each pair."""

    sure: Mask  # of one resource between them
    left_first: Mask


@_cpu.replaced_by(_cpu.tournament_across_runs)
def _tournament(policy: Vector, coins: Vector, slack: Scalar) -> Vector:
    return _play(policy, coins, slack)


def _play(policy: Vector, coins: Vector, slack: Scalar, of_groups: Vector | None = None) -> Vector:
    """Round all disjoint pairs at once, then the pairs of survivors: log₂ n steps in all.

    A sum that is within `slack` of a whole number is taken for it. So is each group's, within the
    slacks `of_groups`, when one survivor of each is left.
    """
    masses = jnp.pad(policy, (0, len(coins) - len(policy)))

    # Each pair is sure of the whole part of its joint mass, and carries the fraction to the next
    # step. A coin says which of the two comes first for whatever the pair gets in the end.
    matches = []
    while size := len(masses) // 2:
        if of_groups is not None and len(masses) == len(of_groups):
            masses = jnp.where(jnp.minimum(masses, 1 - masses) <= of_groups, masses.round(), masses)
        left, right, coin = masses[:size], masses[size:], coins[size : 2 * size]
        sure = left + right >= 1
        for_left, for_right = jnp.where(sure, 1 - right, left), jnp.where(sure, 1 - left, right)
        matches.append(_Matches(sure, left_first=coin * (for_left + for_right) < for_left))
        masses = jnp.where(sure, left + right - 1, left + right)

    is_whole = jnp.minimum(masses, 1 - masses) <= slack
    served = jnp.where(is_whole, 0.5, coins[0]) < masses
    # Back from the final, each individual follows their own path through the matches.
    index = jnp.arange(len(policy), dtype=jnp.int32)
    for match in reversed(matches):
        sure, left_first = (jnp.resize(outcome, policy.shape) for outcome in match)
        is_left = index & len(match.sure) == 0
        is_first = left_first == is_left
        served = jnp.where(sure, served | is_first, served & is_first)
    return (served & ~jnp.isnan(masses)).astype(policy.dtype)
