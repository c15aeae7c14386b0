"""From a policy's probabilities to the set that is served."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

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
    """Each group is sure of the whole part of its sum. The groups draw first for the fractions."""
    rows = groups.split(policy)
    totals, (count, size) = rows.sum(1), map(_power_of_two, rows.shape)
    coins = uniform(key, count + len(rows) * size)
    # Twice what a policy's check forgives. The draw must also forgive what the groups have.
    is_whole = abs(totals - totals.round()) <= sum_tolerance(2 * totals)
    fractions = jnp.where(is_whole, 0, totals - jnp.floor(totals))
    wins = _tournament(fractions, coins[:count], sum_tolerance(3 * policy.sum()))
    # A group's first coin decides its final, unless a slack of a half rounds that.
    is_first = np.arange(size)[None] == 0
    coins = jnp.where(is_first, 1 - wins[:, None], coins[count:].reshape(-1, size))
    served = jax.vmap(_tournament)(rows, coins, jnp.where(is_whole, 0.5, 0 * totals - 1))
    return (groups.join(served) == 1) & ~jnp.isnan(totals.sum())


def _power_of_two(n: int) -> int:
    return 1 << (n - 1).bit_length()


class _Matches(NamedTuple):
    """One step of the tournament, with an entry for each pair."""

    sure: Mask  # of one resource between them
    left_first: Mask


@_cpu.replaced_by(_cpu.tournament_across_runs)
def _tournament(policy: Vector, coins: Vector, slack: Scalar) -> Vector:
    """Round all disjoint pairs at once, then the pairs of survivors: log₂ n steps in all."""
    masses = jnp.pad(policy, (0, len(coins) - len(policy)))

    # Each pair is sure of the whole part of its joint mass, and carries the fraction to the next
    # step. A coin says which of the two comes first for whatever the pair gets in the end.
    matches = []
    while size := len(masses) // 2:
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
