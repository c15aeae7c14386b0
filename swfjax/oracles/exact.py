"""The exact oracle: what the three built-in families share, and the derivative of the optimum."""

import functools
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import lax

from swfjax import _cpu
from swfjax._base import checks as check
from swfjax._base.types import Flag, Mask, Scalar, Vector
from swfjax._cpu import kernels
from swfjax.oracles import gini, kolm, wpm
from swfjax.oracles.limits import Limits
from swfjax.oracles.problem import expected_utilities
from swfjax.oracles.safe_arithmetic import inverse
from swfjax.welfare import WPM, Family, Gini, Kolm, Welfare, family_of

BuiltIn = WPM | Kolm | Gini


class FamilyOracle(Protocol):
    """What a family's module supplies. Each function takes a member of that family as `swf`."""

    def adds_welfare(self, swf: Any, gain: Vector) -> Mask:
        """Whom it can pay to serve."""

    def policy(
        self,
        swf: Any,
        base: Vector | None,
        gain: Vector,
        useful: Mask,
        k: Scalar,
        method: str,
        limits: Limits | None,
    ) -> Vector:
        """The best policy for the utilities base + gain·p, if the `useful` can absorb k."""

    def is_nearly_linear(self, swf: Any, means: Vector) -> Flag:
        """Whether the policy is touchier than the gradient of welfare."""


_ORACLES: dict[Family | None, FamilyOracle] = {
    WPM.exact_family: wpm,
    Kolm.exact_family: kolm,
    Gini.exact_family: gini,
}


def has_exact_oracle(swf: Welfare) -> bool:
    return family_of(swf) in _ORACLES


@_cpu.subroutine
@functools.partial(jax.jit, static_argnames="method")
def exact_policy(
    swf: BuiltIn,
    means: Vector,
    k: Scalar,
    baseline: Vector | None,
    limits: Limits | None,
    method: str,
) -> Vector:
    """The best policy. The arrays are checked ones, and `method` is "auto", "sort" or "search".

    The family's oracle serves those who are useful. What they cannot absorb spills over to the
    others who are eligible, which with a baseline means that they gain from the resource.
    """
    oracle = _ORACLES[family_of(swf)]
    gain = means if baseline is None else means - baseline
    eligible = jnp.ones(len(means), bool) if baseline is None else gain > 0
    useful = eligible & oracle.adds_welfare(swf, gain)

    if limits is not None:
        policy = oracle.policy(swf, baseline, gain, useful, k, method, limits)
        policy = _with_spill(policy, k, limits, useful, eligible, baseline is not None)
        inputs = gain * swf.weights + limits.room, k, getattr(swf, "q", None)
        return check.nan_unless(check.has_no_nan(inputs), policy)

    # The second sum only serves to notice a NaN among the inputs.
    capacity, checksum = kernels.sums(useful.astype(k.dtype), abs(gain) * swf.weights)
    capacity = lax.stop_gradient(capacity)
    others = (len(means) if baseline is None else eligible.sum(dtype=k.dtype)) - capacity
    spills = (k >= capacity) & (capacity < len(means))
    budget = jnp.where(spills, capacity, k)
    policy = oracle.policy(swf, baseline, gain, useful, budget, method, None)
    spare = jnp.where(spills, (k - capacity) / jnp.maximum(others, 1), 0)
    policy = jnp.where(useful, policy, jnp.where(eligible, jnp.minimum(spare, 1), 0))
    return check.nan_unless(check.has_no_nan((checksum, k, getattr(swf, "q", None))), policy)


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
def exact_welfare(
    swf: BuiltIn,
    means: Vector,
    k: Scalar,
    baseline: Vector | None,
    limits: Limits | None,
    method: str,
) -> Scalar:
    """The welfare of `exact_policy`."""
    return _optimum(method, swf, means, k, baseline, limits)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _optimum(
    method: str,
    swf: BuiltIn,
    means: Vector,
    k: Scalar,
    baseline: Vector | None,
    limits: Limits | None,
) -> Scalar:
    return _value(swf, means, exact_policy(swf, means, k, baseline, limits, method), baseline)


def _value(swf: Welfare, means: Vector, policy: Vector, baseline: Vector | None) -> Scalar:
    return swf(expected_utilities(policy, means, baseline))


@_optimum.defjvp
def _optimum_jvp(method: str, primals: tuple, tangents: tuple) -> tuple[Scalar, Scalar]:
    """The chain rule, less the terms that the envelope theorem cancels where they are huge.

    Near linear welfare the policy is touchy, and near the minimum the gradient of welfare is.
    """
    swf, means, k, baseline, limits = primals
    d_swf, d_means, d_k, d_baseline, d_limits = tangents
    # At k = 0 everyone is tied at 0, where welfare has no gradient. Look from just above.
    just_above = jnp.finfo(k.dtype).eps ** 2
    k = k + jnp.where(k == 0, just_above, 0)
    envelope = _ORACLES[family_of(swf)].is_nearly_linear(swf, means)

    def unless_cancelled(tangent: Any) -> Any:
        return jax.tree.map(lambda d: jnp.where(envelope, 0, d), tangent)

    # The constraints, k and the limits, always move the policy.
    held_swf, held_means, held_baseline = unless_cancelled((d_swf, d_means, d_baseline))
    policy, d_policy = jax.jvp(
        functools.partial(exact_policy, method=method),
        (swf, means, k, baseline, limits),
        (held_swf, held_means, d_k, held_baseline, d_limits),
    )
    if limits is not None:
        # Likewise for those who are tied at a floor of 0: they take the ranks that it would give.
        policy += jnp.where(policy == 0, just_above, 0)
    _, d_value = jax.jvp(
        _value, (swf, means, policy, baseline), (d_swf, d_means, d_policy, d_baseline)
    )
    return _optimum(method, *primals), d_value
