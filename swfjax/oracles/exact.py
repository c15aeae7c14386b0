"""The exact oracle: what the three built-in families share, and the derivative of the optimum."""

import copy
import functools
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import lax

from swfjax import _cpu
from swfjax._base import checks as check
from swfjax._base.safe_arithmetic import clip_rounding_error, inverse
from swfjax._base.types import Flag, Mask, Scalar, Vector
from swfjax._numerics import elementary
from swfjax.oracles import gini, kolm, wpm
from swfjax.oracles.problem import Limits, Problem
from swfjax.quotas import has_groups
from swfjax.welfare import WPM, Family, Gini, Kolm, Welfare, family_of


class FamilyOracle(Protocol):
    """What a family's module supplies. Each function takes a member of that family as `swf`."""

    def adds_welfare(self, swf: Any, gain: Vector) -> Mask:
        """Whom it can pay to serve."""

    def policy(self, problem: Problem, useful: Mask, method: str) -> Vector:
        """The best policy if the `useful` can absorb k. The rest have their floor, or 0."""

    def is_nearly_linear(self, swf: Any, means: Vector) -> Flag:
        """Whether the policy is touchier than the gradient of welfare."""


_ORACLES: dict[Family | None, FamilyOracle] = {
    WPM.exact_family: wpm,
    Kolm.exact_family: kolm,
    Gini.exact_family: gini,
}


def has_exact_oracle(swf: Welfare, limits: Any = None) -> bool:
    """Gini has none with quotas, as its ranks tie the groups together."""
    family = family_of(swf)
    return family in _ORACLES and not (family == Gini.exact_family and has_groups(limits))


@_cpu.subroutine
@functools.partial(jax.jit, static_argnames="method")
def exact_policy(problem: Problem, method: str) -> Vector:
    """The best policy. `method` is "auto", "sort" or "search".

    The family's oracle serves those who are useful. What they cannot absorb spills over to the
    others who are eligible, which with a baseline means that they gain from the resource.
    """
    if problem.quotas is not None:
        problem = _with_quotas_as_limits(problem, method)
    swf, k, limits = problem.swf, problem.k, problem.limits
    oracle = _ORACLES[family_of(swf)]
    gain, eligible = problem.gain, problem.eligible
    useful = eligible & oracle.adds_welfare(swf, gain)
    if limits is not None:
        policy = oracle.policy(problem, useful, method)
        policy = _with_spill(policy, k, limits, useful, eligible, problem.has_baseline)
        inputs = gain * swf.weights + limits.room, k, getattr(swf, "q", None)
        return check.nan_unless(check.has_no_nan(inputs), policy)

    # The second sum only serves to notice a NaN among the inputs.
    capacity, checksum = elementary.sums(useful.astype(k.dtype), abs(gain) * swf.weights)
    capacity = lax.stop_gradient(capacity)
    everyone = problem.n if problem.present is None else problem.present.sum(dtype=k.dtype)
    others = (eligible.sum(dtype=k.dtype) if problem.has_baseline else everyone) - capacity
    spills = (k >= capacity) & (capacity < everyone)

    policy = oracle.policy(problem._replace(k=jnp.where(spills, capacity, k)), useful, method)
    spare = jnp.where(spills, (k - capacity) / jnp.maximum(others, 1), 0)
    policy = jnp.where(useful, policy, jnp.where(eligible, jnp.minimum(spare, 1), 0))
    return check.nan_unless(check.has_no_nan((checksum, k, getattr(swf, "q", None))), policy)


def _with_quotas_as_limits(problem: Problem, method: str) -> Problem:
    """Under WPM and Kolm every share rises as the price falls, so quotas are floors and caps."""
    if problem.quotas is None or not has_exact_oracle(problem.swf, problem.quotas):
        raise ValueError("Gini welfare has no exact oracle with quotas")

    def best_in_group(total: Scalar, weights: Vector, means: Vector, *options: Any) -> Vector:
        group = Problem(copy.copy(problem.swf)._set(weights=weights), means, total, *options)
        return _spending_all(group, method) if group.has_baseline else exact_policy(group, method)

    groups, least, most = quotas = problem.quotas
    if problem.has_baseline:  # beyond its least, a group takes only what it gains from
        wanted = groups.sums(jnp.where(problem.eligible, problem.shares.cap, problem.shares.floor))
        most = jnp.where(most > wanted, jnp.where(least > wanted, least, wanted), most)
    present = jnp.ones(problem.n, bool) if problem.present is None else problem.present
    floor, cap = quotas._replace(most=most).as_limits(
        best_in_group, problem.swf.weights, problem.means, problem.baseline, problem.limits, present
    )
    limits = Limits(floor, clip_rounding_error(cap, floor, 1))
    return problem._replace(limits=limits, quotas=None)


def _spending_all(problem: Problem, method: str) -> Vector:
    """The best policy that spends k, even if that means serving some who do not gain.

    They come last, and first among them those who lose nothing. Whom to spare among the others is
    the same kind of problem, in 1 − p, with the means and the baseline swapped.
    """
    (floor, cap), room, gain = problem.shares, problem.shares.room, problem.gain
    left = problem.k - jnp.where(gain > 0, cap, floor).sum()
    harmless = jnp.where(gain == 0, room, 0).sum()
    harmful = jnp.where(left > harmless, left - harmless, 0)
    sparing = problem._replace(
        means=problem.tracked_means[problem.n :],
        baseline=problem.means,
        limits=Limits(jnp.where(gain < 0, 1 - cap, 0), jnp.where(gain < 0, 1 - floor, 0)),
        k=jnp.where(gain < 0, 1 - floor, 0).sum() - harmful,
    )
    either = jax.tree.map(functools.partial(jnp.where, left > 0), sparing, problem)
    policy = exact_policy(either, method)

    taken = clip_rounding_error(jnp.where(gain < 0, 1 - policy - floor, 0), 0, room)
    # A sum of small shares has lost digits in 1 − p. Those who are between their limits mend it.
    freedom = lax.stop_gradient(taken * (room - taken))
    taken += freedom * inverse(freedom.sum()) * (harmful - taken.sum())
    fraction = jnp.where(left > harmless, 1, left * inverse(harmless))
    taken = jnp.where(gain > 0, room, jnp.where(gain == 0, room * fraction, taken))
    return jnp.where(left > 0, clip_rounding_error(floor + taken, floor, cap), policy)


def _with_spill(
    policy: Vector, k: Scalar, limits: Limits, useful: Mask, eligible: Mask, may_go_unused: bool
) -> Vector:
    """`policy`, or if k puts all the useful at their caps, one that shares out the rest by room."""
    saturated = jnp.where(useful, limits.cap, limits.floor)
    spare = k - saturated.sum()
    room = jnp.where(eligible & ~useful, limits.room, 0)
    # If the rest has nowhere to go, k is at its greatest, and `policy` has its slope from below.
    has_outlet = (saturated < 1).any() if may_go_unused else room.sum() > 0
    fraction = jnp.minimum(spare * inverse(room.sum()), 1)
    spilled = limits.policy(jnp.where(useful, 1, jnp.where(eligible, fraction, 0)))
    return jnp.where((spare >= 0) & has_outlet, spilled, policy)


@functools.partial(jax.jit, static_argnames="method")
def exact_welfare(problem: Problem, method: str) -> Scalar:
    """The welfare of `exact_policy`."""
    return _optimum(method, problem)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _optimum(method: str, problem: Problem) -> Scalar:
    return problem.welfare(exact_policy(problem, method))


@_optimum.defjvp
def _optimum_jvp(method: str, primals: tuple, tangents: tuple) -> tuple[Scalar, Scalar]:
    """The chain rule, less the terms that the envelope theorem cancels where they are huge.

    Near linear welfare the policy is touchy, and near the minimum the gradient of welfare is.
    """
    (problem,), (tangent,) = primals, tangents
    problem = problem._replace(k=gini.just_above_zero(problem.k, problem.n))
    envelope = _ORACLES[family_of(problem.swf)].is_nearly_linear(problem.swf, problem.means)

    # The constraints, k and the limits, always move the policy.
    cancelled = {"swf": tangent.swf, "means": tangent.means, "baseline": tangent.baseline}
    held = tangent._replace(**jax.tree.map(lambda d: jnp.where(envelope, 0, d), cancelled))
    policy, d_policy = jax.jvp(functools.partial(exact_policy, method=method), (problem,), (held,))
    if problem.limits is not None:
        policy = gini.just_above_zero(policy, problem.limits.cap)
    _, d_value = jax.jvp(Problem.welfare, (problem, policy), (tangent, d_policy))
    return _optimum(method, *primals), d_value
