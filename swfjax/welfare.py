"""Social welfare functions: each maps n expected utilities to one number."""

import copy
from collections.abc import Callable
from typing import NamedTuple, Protocol, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from swfjax import _cpu
from swfjax._base import checks as check
from swfjax._base.pytree import Pytree
from swfjax._base.safe_arithmetic import inverse
from swfjax._base.types import Mask, Numbers, Scalar, Vector
from swfjax._numerics import elementary
from swfjax._numerics.elementary import SERIES_RADIUS, exprel_near_zero, logrel

__all__ = ["WPM", "Gini", "Kolm", "Welfare"]


class Welfare(Protocol):
    """Any monotone, concave JAX function of the utilities that is finite where some are 0.

    To go with `present=`, it needs a method `among(present)` too. That returns the welfare function
    of those in the mask. It still takes n utilities, and must ignore those of the absent, which are
    set above all the others.
    """

    def __call__(self, utilities: Vector, /) -> Scalar:
        """The welfare, a scalar, of utilities of shape (n,)."""
        ...


class Family(NamedTuple):
    """A formula that has an exact oracle and joint bounds. Their tables have it as their key."""

    formula: Callable[..., Scalar]


class WelfareExtras(check.OptionalMembers):
    """The optional members of a welfare function."""

    among: Callable[[Mask], Welfare] | None = None
    exact_family: Family | None = None  # ours alone have one
    _is_smooth: bool = False  # a WPM knows it if q was concrete, until it passes through jit


def family_of(swf: Welfare) -> Family | None:
    """The `exact_family` of a welfare function, unless a subclass has changed the formula."""
    family = WelfareExtras.get(swf, "exact_family")
    is_unchanged = isinstance(family, Family) and family.formula is type(swf).__call__
    return family if is_unchanged else None


def is_known_smooth(swf: Welfare) -> bool:
    """Whether it is known, even while tracing, to have no kink and no bend as sharp as one."""
    return family_of(swf) is not None and WelfareExtras.get(swf, "_is_smooth")


class WPM(Pytree):
    """Weighted power mean, (Σ wᵢ vᵢ^q)^(1/q): averse to relative inequality.

    With equal weights it is the equally distributed equivalent of Atkinson (1970).

    Args:
        weights: shape (n,), at least 0; normalised to sum to 1.
        q: in [−inf, 1]. 1 is the weighted mean, 0 the geometric mean (Nash), and −inf the
            minimum over everyone, whatever their weight.

    >>> print(f"{WPM([1, 1], q=0)([1.0, 4.0]):.3f}")
    2.000
    """

    weights: Vector
    q: Scalar

    def __init__(self, weights: Numbers, q: Numbers) -> None:
        checked = check.scalar("q", q, ("be at most 1 for WPM", lambda q: q <= 1))
        self._set(weights=_normalised(weights), q=checked, _is_smooth=_is_far_from_the_minimum(q))

    def __call__(self, utilities: Numbers, /) -> Scalar:
        """The welfare, a scalar, of utilities of shape (n,), each at least 0."""
        utilities = check.vector("utilities", utilities, check.NON_NEGATIVE, n=len(self.weights))
        return _power_mean(utilities, self.weights, self.q)

    def among(self, present: Mask) -> Self:
        """The same with the weights of those who are `present`, normalised again."""
        return _with_weights(self, _normalised(_of_those_present(self.weights, present)))

    exact_family = Family(__call__)


class Kolm(Pytree):
    """Kolm welfare, log(Σ wᵢ exp(q vᵢ)) / q: averse to absolute inequality.

    It is the equally distributed equivalent of Kolm (1976), with weights.

    Args:
        weights: shape (n,), at least 0; normalised to sum to 1.
        q: in [−inf, 0]. 0 is the weighted mean, and −inf the minimum over everyone, whatever
            their weight.

    >>> print(f"{Kolm([1, 1], q=-1)([1.0, 4.0]):.3f}")
    1.645
    """

    weights: Vector
    q: Scalar

    def __init__(self, weights: Numbers, q: Numbers) -> None:
        q = check.scalar("q", q, ("be at most 0 for Kolm", lambda q: q <= 0))
        self._set(weights=_normalised(weights), q=q)

    def __call__(self, utilities: Numbers, /) -> Scalar:
        """The welfare, a scalar, of utilities of shape (n,)."""
        utilities = check.vector("utilities", utilities, check.FINITE, n=len(self.weights))
        return _kolm_mean(utilities, self.weights, self.q)

    def among(self, present: Mask) -> Self:
        """The same with the weights of those who are `present`, normalised again."""
        return _with_weights(self, _normalised(_of_those_present(self.weights, present)))

    exact_family = Family(__call__)


class Gini(Pytree):
    """Generalised Gini welfare, Σ wᵢ v₍ᵢ₎ with the utilities in ascending order.

    The family is that of Weymark (1981).

    Args:
        weights: shape (n,), at least 0 and never increasing, the worst off first. They are
            taken as given, not normalised.

    >>> print(f"{Gini([0.75, 0.25])([4.0, 1.0]):.3f}")
    1.750
    """

    weights: Vector

    def __init__(self, weights: Numbers) -> None:
        def falling(w: Vector) -> Mask:
            return w <= w[np.maximum(np.arange(len(w)) - 1, 0)]

        order = ("not increase for Gini (the first is for the worst off)", falling)
        self._set(weights=check.vector("weights", weights, check.NON_NEGATIVE, order))

    def __call__(self, utilities: Numbers, /) -> Scalar:
        """The welfare, a scalar, of utilities of shape (n,)."""
        utilities = check.vector("utilities", utilities, check.FINITE, n=len(self.weights))
        return _ranked_sum(utilities, self.weights)

    def among(self, present: Mask) -> Self:
        """The same for the m who are `present`: the first m weights, rescaled to the same sum."""
        ranks = jnp.arange(len(self.weights), dtype=jnp.int32)
        first = _of_those_present(self.weights, ranks < present.sum(dtype=jnp.int32))
        return _with_weights(self, first * (self.weights.sum() * inverse(first.sum())))

    exact_family = Family(__call__)


BuiltIn = TypeVar("BuiltIn", bound=WPM | Kolm | Gini)


def _is_far_from_the_minimum(q: Numbers) -> bool:
    return not check.is_traced(q) and bool(check.as_floats("q", q) >= -16)


def _of_those_present(weights: Vector, present: Mask) -> Vector:
    """With nobody present there is no welfare, and any valid weights will do."""
    return jnp.where(present | ~present.any(), weights, 0)


def _with_weights(swf: BuiltIn, weights: Vector) -> BuiltIn:
    if family_of(swf) is None:
        raise ValueError(
            f"{check.named('welfare function', swf)} has a formula of its own, so it needs its own "
            "method among(present) to say what absence means"
        )
    changed = copy.copy(swf)
    changed._set(weights=weights)
    return changed


def _normalised(weights: Numbers) -> Vector:
    some = ("not all be 0", lambda w: (w != 0).any())
    weights = check.vector("weights", weights, check.NON_NEGATIVE, some)
    weights = weights / lax.stop_gradient(weights.max())  # the sum could overflow
    return weights / weights.sum()


@_cpu.subroutine
@jax.jit
def _ranked_sum(utilities: Vector, weights: Vector) -> Scalar:
    return _weighted(elementary.sort(utilities), weights).sum()


@_cpu.subroutine
@jax.jit
def _kolm_mean(utilities: Vector, weights: Vector, q: Scalar) -> Scalar:
    anchor = _anchor(utilities, weights, q)
    return anchor + _excess(utilities - anchor, weights, q, absent=jnp.zeros(len(weights), bool))


@_cpu.subroutine
@jax.jit
def _power_mean(utilities: Vector, weights: Vector, q: Scalar) -> Scalar:
    """The exponential of the Kolm mean of the logarithms, with care for zeros."""
    zero = utilities == 0
    # The anchor has the largest term: it is the least utility, or for q > 0 the greatest.
    anchor = _anchor(jnp.where(q > 0, -utilities, utilities), weights, q)
    anchor = jnp.where(q > 0, -anchor, anchor)
    vanishes = anchor == 0
    anchor = jnp.where(vanishes, 1, anchor)
    logs = elementary.log(jnp.where(zero, anchor, utilities)) - elementary.log(anchor)
    adds_nothing = zero & (q > 0) & ~vanishes
    excess = _excess(logs, weights, jnp.where(vanishes, 0, q), absent=adds_nothing)
    welfare = jnp.where(vanishes, 0, anchor * jnp.exp(excess))
    return check.nan_unless(~jnp.isnan(excess + q), _slope_at_zero(welfare, utilities, weights, q))


@_cpu.stage
def _weighted(values: Vector, weights: Vector) -> Vector:
    return weights * values


def _anchor(utilities: Vector, weights: Vector, q: Scalar) -> Scalar:
    """The least utility that counts. For q ≤ 0 its term is the largest, so none overflows."""
    counted = (weights > 0) | (q == -jnp.inf)
    anchor = jnp.min(jnp.where(counted, utilities, jnp.inf))
    # A finite q gives the same mean from any anchor; at −inf the anchor is the answer.
    return jnp.where(q == -jnp.inf, anchor, lax.stop_gradient(anchor))


def _excess(offsets: Vector, weights: Vector, q: Scalar, absent: Mask) -> Scalar:
    """log(Σ w exp(q·offsets) / Σ w) / q, smooth through q = 0. `absent` offsets stand for −inf."""
    egalitarian = q == -jnp.inf
    q = jnp.where(egalitarian, -1, q)
    floats = jnp.finfo(q.dtype)
    over_q = 1 / jnp.where(jnp.abs(q) < floats.tiny**0.25, floats.tiny**0.25, q)
    # Only a zero weight can have a positive exponent.
    ceiling = np.log(floats.max) / 2
    exponents = jnp.where(q * offsets > ceiling, ceiling, q * offsets)
    powers = jnp.where(absent, 0, jnp.exp(exponents))

    # Each rise is (power − 1) / q, by a series where that difference would cancel.
    small = (jnp.abs(exponents) < SERIES_RADIUS) & ~absent
    series = offsets * exprel_near_zero(jnp.where(small, exponents, 0))
    rises = jnp.where(small, series, (powers - 1) * over_q)
    total_rise, total_power = elementary.sums(weights * rises, weights * powers)
    rise, mean = total_rise / weights.sum(), total_power / weights.sum()
    # Rounding may leave the anchor's own offset above 0, and at a huge q its term underflows.
    mean = jnp.where(mean < floats.tiny, floats.tiny, mean)

    # mean = 1 + q·rise. Near 1 only `rise` has the digits, and near 0 only `mean`.
    near_one = mean > 0.5
    excess = jnp.where(
        near_one,
        rise * logrel(jnp.where(near_one, q * rise, 0)),
        jnp.log(jnp.where(egalitarian, 1, mean)) * over_q,
    )
    return jnp.where(egalitarian, 0 * rise, excess)


@jax.custom_jvp
def _slope_at_zero(welfare: Scalar, utilities: Vector, weights: Vector, q: Scalar) -> Scalar:
    """`welfare`, given the slope at utilities of 0 that the logarithm cannot supply."""
    return welfare


@_slope_at_zero.defjvp
def _slope_at_zero_jvp(primals: tuple, tangents: tuple) -> tuple[Scalar, Scalar]:
    welfare, utilities, weights, q = lax.stop_gradient(primals)
    steep = jnp.finfo(welfare.dtype).eps ** -2  # stands for an infinite slope
    weights = jnp.where(q == -jnp.inf, 1, weights / weights.sum())
    at_zero = jnp.where(utilities == 0, weights, 0)
    share = jnp.where(at_zero.sum() > 0, at_zero.sum(), 1)
    # With zeros that rise together, welfare is share^(1/q) times their level if q < 0 or all are 0.
    slope = jnp.where(welfare > 0, steep ** (1 - q), share ** (1 / jnp.where(q == 0, -1e-9, q) - 1))
    slopes = at_zero * jnp.minimum(slope, steep)
    return _slope_at_zero(*primals), tangents[0] + jnp.sum(slopes * tangents[1])
