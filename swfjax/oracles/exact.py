"""The exact oracle: what the three built-in families share, and the derivative of the optimum."""

import functools
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from swfjax import _cpu
from swfjax._base import checks as check
from swfjax._base.types import Mask, Scalar, Vector
from swfjax.oracles import gini, kolm, wpm
from swfjax.oracles.problem import expected_utilities
from swfjax.welfare import Welfare

_ORACLES = {"wpm": wpm, "kolm": kolm, "gini": gini}


def has_exact_oracle(swf: Welfare) -> bool:
    return family_name(swf) in _ORACLES


def family_name(swf: Welfare) -> Any:
    """An oracle belongs to a formula, so only the class that supplies `__call__` can name it."""
    members = next((vars(cls) for cls in type(swf).__mro__ if "__call__" in vars(cls)), None)
    return members and members.get("_exact_oracle")


def _oracle(swf: Welfare) -> ModuleType:
    return _ORACLES[family_name(swf)]


@_cpu.subroutine
@functools.partial(jax.jit, static_argnames="method")
def exact_policy(
    swf: Any, means: Vector, k: Scalar, baseline: Vector | None, method: str
) -> Vector:
    """The best policy. The arrays are checked ones, and `method` is "auto", "sort" or "search"."""
    gain = means if baseline is None else means - baseline
    eligible = jnp.ones(len(means), bool) if baseline is None else gain > 0
    useful = eligible & _oracle(swf).adds_welfare(swf, gain)

    # What the useful cannot absorb is spread over the others who are eligible.
    capacity = lax.stop_gradient(_ones_where(useful, gain * swf.weights).sum())
    others = (len(means) if baseline is None else eligible.sum(dtype=k.dtype)) - capacity
    spills = (k >= capacity) & (capacity < len(means))
    budget = jnp.where(spills, capacity, k)
    policy = _oracle(swf).policy(swf, baseline, gain, useful, budget, method)
    spare = jnp.where(spills, (k - capacity) / jnp.maximum(others, 1), 0)
    policy = jnp.where(useful, policy, jnp.where(eligible, jnp.minimum(spare, 1), 0))
    return check.nan_unless(check.has_no_nan((capacity, k, getattr(swf, "q", None))), policy)


@_cpu.stage
def _ones_where(mask: Mask, values: Vector) -> Vector:
    """The mask as numbers, with NaN where the values have it, so that one sum notices both."""
    return jnp.where(jnp.isnan(values), jnp.nan, mask.astype(values.dtype))


@functools.partial(jax.jit, static_argnames="method")
def exact_welfare(
    swf: Welfare, means: Vector, k: Scalar, baseline: Vector | None, method: str
) -> Scalar:
    """The welfare of `exact_policy`."""
    return _optimum(swf, means, k, baseline, method)


@functools.partial(jax.custom_jvp, nondiff_argnums=(4,))
def _optimum(swf: Any, means: Vector, k: Scalar, baseline: Vector | None, method: str) -> Scalar:
    return _value(swf, means, exact_policy(swf, means, k, baseline, method), baseline)


def _value(swf: Welfare, means: Vector, policy: Vector, baseline: Vector | None) -> Scalar:
    return swf(expected_utilities(policy, means, baseline))


@_optimum.defjvp
def _optimum_jvp(method: str, primals: Any, tangents: Any) -> tuple[Scalar, Scalar]:
    """The chain rule, less the terms that the envelope theorem cancels where they are huge.

    Near linear welfare the policy is touchy, and near the minimum the gradient of welfare is.
    """
    (swf, means, k, baseline), (d_swf, d_means, d_k, d_baseline) = primals, tangents
    # At k = 0 everyone is tied at 0, where welfare has no gradient. Look from just above.
    k = k + jnp.where(k == 0, jnp.finfo(k.dtype).eps ** 2, 0)
    envelope = _oracle(swf).is_nearly_linear(swf, means)
    held = jax.tree.map(lambda d: jnp.where(envelope, 0, d), (d_swf, d_means, d_baseline))
    solve = functools.partial(exact_policy, method=method)
    policy, d_policy = jax.jvp(solve, (swf, means, k, baseline), (*held[:2], d_k, held[2]))
    _, d_value = jax.jvp(
        _value, (swf, means, policy, baseline), (d_swf, d_means, d_policy, d_baseline)
    )
    return _optimum(*primals, method), d_value
