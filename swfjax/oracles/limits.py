"""Floors and caps: the least and the most probability with which each individual is served."""

from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np

from swfjax._base import checks as check
from swfjax._base.types import Numbers, Vector
from swfjax.oracles.safe_arithmetic import clip_rounding_error

LimitsLike: TypeAlias = tuple[Numbers, Numbers]

# Floors of k / n each must pass, though their sum may round to just over k.
_ROUNDING = 8 * float(np.finfo(np.float32).eps)


class Limits(NamedTuple):
    """Checked limits on a policy p, each of shape (n,): 0 ≤ floor ≤ p ≤ cap ≤ 1."""

    floor: Vector
    cap: Vector

    @property
    def room(self) -> Vector:
        return self.cap - self.floor

    def policy(self, fractions: Vector) -> Vector:
        """The policy that uses these fractions of each one's room. It is exact at 0 and at 1."""
        between = self.floor * (1 - fractions) + self.cap * fractions
        return clip_rounding_error(between, self.floor, self.cap)


def checked_limits(
    limits: LimitsLike | None, n: int, k: Numbers, has_baseline: bool
) -> Limits | None:
    """The limits for each of n individuals, if some policy for k resources can meet them.

    The floors may not sum to more than k. Nor may the caps sum to less, except with a baseline,
    where resources may go unused. If traced limits are at fault, every entry is NaN.

    >>> checked_limits((0.25, [1, 0.5]), n=2, k=1, has_baseline=False).floor.tolist()
    [0.25, 0.25]
    """
    if limits is None:
        return None
    if not isinstance(limits, tuple | list) or len(limits) != 2:
        raise ValueError(f"limits must be a pair (floor, cap), such as (0.1, 1), got {limits!r}")
    floor, cap = _for_everyone("floor", limits[0], n), _for_everyone("cap", limits[1], n)
    budget = check.as_floats("k", k)

    in_order = floor <= cap
    affordable = floor.sum() <= budget * (1 + _ROUNDING)
    roomy = has_baseline or cap.sum() >= budget * (1 - _ROUNDING)
    if _is_known_false(in_order):
        who = np.argmin(in_order)
        raise ValueError(
            f"limits cannot be met: the floor {floor[who]:g} is above the cap {cap[who]:g} "
            f"at index {who}"
        )
    if _is_known_false(affordable):
        raise ValueError(
            f"limits cannot be met: the floors sum to {floor.sum():.7g}, and there are only "
            f"k = {budget:g} resources a round"
        )
    if _is_known_false(roomy):
        raise ValueError(
            f"limits cannot be met: the caps sum to {cap.sum():.7g}, and all k = {budget:g} "
            "resources must be given out in each round"
        )
    checked = Limits(jnp.asarray(floor), jnp.asarray(cap))
    can_be_met = in_order.all() & affordable & roomy
    return check.nan_unless(can_be_met, checked) if check.is_traced(can_be_met) else checked


def _for_everyone(name: str, limit: Numbers, n: int) -> Any:
    """One limit, of shape (n,). If concrete it stays in NumPy, so that it can raise under jit."""
    name = f"the {name} of limits"
    values = check.as_floats(name, limit)
    if values.shape not in ((), (n,)):
        raise ValueError(
            f"{name} must be a scalar or have shape ({n},), one entry an individual, "
            f"got shape {values.shape}"
        )
    checked = check.require(name, values, check.PROBABILITY)
    return jnp.broadcast_to(checked, (n,)) if check.is_traced(values) else np.full(n, values)


def _is_known_false(holds: Any) -> bool:
    return not check.is_traced(holds) and not np.all(holds)
