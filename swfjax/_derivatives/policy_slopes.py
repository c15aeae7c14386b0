"""The best policy for a learner's means, with a derivative that allows for its jumps.

A policy jumps under Gini welfare and under a weighted mean. With resources to spare it jumps in any
family, where someone's gain over their baseline crosses 0. Its own derivative misses those jumps,
and is useless close to them, where one observation crosses a whole steep slope.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from swfjax._base import checks as check
from swfjax._base.stand_ins import scaled_tangent, tangent_only
from swfjax._base.types import Vector
from swfjax._derivatives import gini_jumps
from swfjax._derivatives.margin import UtilityRanges, in_window, margin, rebalanced
from swfjax.oracles.by_name import Oracle
from swfjax.oracles.limits import Limits
from swfjax.oracles.problem import Problem
from swfjax.oracles.safe_arithmetic import finite_log, inverse
from swfjax.welfare import WPM, Gini, family_of

SECOND_ORDER = (
    "a sampled run has no second derivative: the estimate of the first is right only to first "
    "order. Take differences of the gradient, or pass relaxed=True to simulate."
)


def policy_with_slopes(oracle: Oracle, swf: Any, problem: Problem, blur: Vector) -> Vector:
    """`oracle.policy`. `blur` is about how far one more observation moves each tracked mean."""
    means, k, baseline, limits = problem
    if oracle != Oracle(oracle.method):
        raise TypeError(
            "a sampled run can be differentiated only with the exact oracles of WPM, Kolm and "
            "Gini: the slopes and jumps of another oracle are unknown. Take differences instead."
        )
    is_gini = family_of(swf) == Gini.exact_family
    # Gini's own derivative is right between its jumps. The others' is replaced.
    given = (swf, problem) if is_gini else lax.stop_gradient((swf, problem))
    policy = oracle.policy(given[0], *given[1][:3], limits=given[1].limits)

    floor, cap = limits or Limits(jnp.zeros_like(means), jnp.ones_like(means))
    base = jnp.zeros_like(means) if baseline is None else baseline
    gain, blur = means - base, blur.reshape(-1, len(means)).sum(0)
    low, now, high = (lax.stop_gradient(base + gain * share) for share in (floor, policy, cap))
    ranges = UtilityRanges(low, now, jnp.maximum(high, low), gain, blur)

    if is_gini:
        has_one_order = baseline is None and limits is None
        jumps = gini_jumps.in_one_order if has_one_order else gini_jumps.by_layers
        moved = jumps(swf.weights, ranges)
    else:
        is_low, is_high = policy <= floor, policy >= cap
        with_limits = tangent_only(jnp.where(is_low, floor, jnp.where(is_high, cap, 0)))
        spare = tangent_only(k) - with_limits.sum()
        moved = _along_the_level(swf, ranges, base, policy, ~is_low & ~is_high, spare)
        policy += with_limits
    if baseline is not None:
        # Whoever begins to gain takes what the others leave, up to their own cap.
        wanted = jnp.where(gain > 0, cap, floor)
        jump = jnp.clip(k - (wanted.sum() - wanted) - floor, 0, cap - floor)
        moved += in_window(gain, blur) * lax.stop_gradient(jump) * tangent_only(gain)
    return _to_first_order(policy + moved)


@jax.custom_jvp
def _to_first_order(policy: Vector) -> Vector:
    return policy


@_to_first_order.defjvp
def _to_first_order_jvp(primals: tuple[Vector], tangents: tuple[Vector]) -> tuple[Vector, Vector]:
    return check.forbid_derivative(primals[0], SECOND_ORDER), tangents[0]


def _along_the_level(
    swf: Any, ranges: UtilityRanges, base: Vector, policy: Vector, is_free: Vector, spare: Any
) -> Vector:
    """Zero, with the derivative of the policy of WPM or Kolm, whose free shares have one price.

    The log of someone's price is ln(w·gain) − aversion·u(v), with u = ln for WPM and the identity
    for Kolm. If their whole range moves it less than their window, they jump at its middle.
    """
    low, now, high, gain, blur = ranges
    is_power = family_of(swf) == WPM.exact_family
    aversion = 1 - swf.q if is_power else -swf.q
    # Dividing by max(1, aversion) makes the minimum an ordinary case.
    is_mild = aversion < 1
    on_utility, on_priority = (
        jnp.where(is_mild, aversion, 1),
        inverse(jnp.where(is_mild, 1, aversion)),
    )
    priority = on_priority * (finite_log(swf.weights) + finite_log(gain))

    def price_at(utilities: Vector) -> Vector:
        return priority - on_utility * (finite_log(utilities) if is_power else utilities)

    def fall_at(utilities: Vector) -> Vector:
        """How fast the price falls as the share grows."""
        return on_utility * gain * (inverse(utilities) if is_power else 1)

    window, room = lax.stop_gradient(
        (on_priority * blur * inverse(gain), (high - low) * inverse(gain))
    )
    counts = (room > 0) & ((swf.weights > 0) | (on_priority == 0))
    level = lax.stop_gradient(
        margin(price_at(now), window, (now - low) * inverse(high - low), counts)
    )

    middle = lax.stop_gradient((low + high) / 2)
    # Windows are even in the price itself, whose log is far from even as a gain nears 0.
    offset = -on_priority * jnp.expm1((level - price_at(middle)) * inverse(on_priority))
    sudden_rate = room * in_window(offset, window)
    smooth_rate = inverse(jnp.maximum(fall_at(now), window * inverse(room)))
    is_sudden = (fall_at(high) * room < window) & (sudden_rate > 0)
    rate = jnp.where(is_sudden, sudden_rate, jnp.where(is_free, smooth_rate, 0))
    share = lax.stop_gradient(jnp.where(is_sudden, (middle - base) * inverse(gain), policy))
    moves = tangent_only(price_at(base + gain * share))
    moved = rebalanced(lax.stop_gradient(jnp.where(counts, rate, 0)), moves, 1, spare)
    # At its end, q also turns the jumps into slopes, and no window accounts for that.
    return moved + scaled_tangent(swf.q, jnp.where(aversion == 0, jnp.nan, jnp.zeros_like(swf.q)))
