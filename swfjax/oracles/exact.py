"""The exact oracle for the three built-in families."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from swfjax import _checks as check
from swfjax._primitives.fusion import store
from swfjax._primitives.summation import total
from swfjax._types import Flag, Mask, Scalar, Vector
from swfjax.oracles._gini import gini_policy
from swfjax.oracles._smooth import kolm_policy, wpm_policy
from swfjax.oracles.problem import expected_utilities
from swfjax.welfare import WPM, Gini, Kolm, Welfare

_POLICIES: dict[type, Callable[..., Vector]] = {
    WPM: wpm_policy,
    Kolm: kolm_policy,
    Gini: gini_policy,
}


def exact_policy(
    swf: Welfare, means: Vector, k: Scalar, baseline: Vector | None, method: str
) -> Vector:
    return _allocate(swf, means, k, baseline)


def exact_welfare(
    swf: Welfare, means: Vector, k: Scalar, baseline: Vector | None, method: str
) -> Scalar:
    return _compiled_optimum(swf, means, k, baseline)


def has_exact_oracle(swf: Welfare) -> bool:
    return type(swf) in _POLICIES


@jax.jit
def _allocate(swf: Any, means: Vector, k: Scalar, baseline: Vector | None) -> Vector:
    gain = store(means if baseline is None else means - baseline)
    eligible = jnp.ones(len(means), bool) if baseline is None else gain > 0
    useful = eligible & _adds_welfare(swf, gain)

    # What the useful cannot absorb is spread over the others who are eligible.
    # The product with 0 lets this one sum notice any NaN as well.
    capacity = lax.stop_gradient(total(useful.astype(k.dtype) + 0 * gain * swf.weights))
    others = (len(means) if baseline is None else eligible.sum(dtype=k.dtype)) - capacity
    spills = (k >= capacity) & (capacity < len(means))
    policy = _POLICIES[type(swf)](swf, baseline, gain, useful, jnp.where(spills, capacity, k))
    spare = jnp.where(spills, (k - capacity) / jnp.maximum(others, 1), 0)
    policy = jnp.where(useful, policy, jnp.where(eligible, jnp.minimum(spare, 1), 0))
    return check.nan_unless(check.has_no_nan((capacity, k, getattr(swf, "q", None))), policy)


def _adds_welfare(swf: WPM | Kolm | Gini, gain: Vector) -> Mask:
    if isinstance(swf, Gini):
        return gain > 0
    # Where a mean of 0 makes every policy worthless, it gets the policy of a tiny mean.
    egalitarian = swf.q == -jnp.inf
    needs_everyone = swf.q <= 0 if isinstance(swf, WPM) else egalitarian
    return ((swf.weights > 0) | egalitarian) & ((gain > 0) | needs_everyone)


@jax.custom_jvp
def _optimum(swf: Any, means: Vector, k: Scalar, baseline: Vector | None) -> Scalar:
    return _value(swf, means, _allocate(swf, means, k, baseline), baseline)


_compiled_optimum = jax.jit(_optimum)


def _value(swf: Welfare, means: Vector, policy: Vector, baseline: Vector | None) -> Scalar:
    return swf(expected_utilities(policy, means, baseline))


@_optimum.defjvp
def _optimum_jvp(primals: Any, tangents: Any) -> tuple[Scalar, Scalar]:
    """The chain rule, less the terms that the envelope theorem cancels where they are huge."""
    (swf, means, k, baseline), (d_swf, d_means, d_k, d_baseline) = primals, tangents
    # At k = 0 everyone is tied at 0, where welfare has no gradient. Look from just above.
    k = k + jnp.where(k == 0, jnp.finfo(k.dtype).eps ** 2, 0)
    envelope = _is_nearly_linear(swf, means)
    held = jax.tree.map(lambda d: jnp.where(envelope, 0, d), (d_swf, d_means, d_baseline))
    policy, d_policy = jax.jvp(_allocate, (swf, means, k, baseline), (*held[:2], d_k, held[2]))
    _, d_value = jax.jvp(
        _value, (swf, means, policy, baseline), (d_swf, d_means, d_policy, d_baseline)
    )
    return _optimum(*primals), d_value


def _is_nearly_linear(swf: WPM | Kolm | Gini, means: Vector) -> Flag:
    """Near linear welfare the policy is touchy, and near the minimum the gradient of welfare is."""
    if isinstance(swf, Gini):
        return jnp.array(False)
    return (swf.q if isinstance(swf, WPM) else swf.q * means.max()) > -1
