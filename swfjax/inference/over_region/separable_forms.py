"""Each family of welfare, bounded by a rising function of a sum with one term an individual.

A form has `terms(utilities)`, concave in each utility, and `welfare(total)`. Those that bound
from above also have `slopes`, their inverse `utilities_at`, and `aversion`, which is −f″/f′.
Utilities have the individuals on their last axis.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from swfjax._base.pytree import Pytree
from swfjax._base.types import Flag, Scalar, Vector
from swfjax.confidence.joint.summaries import rounding
from swfjax.oracles.exact import family_name
from swfjax.oracles.optimum import optimal_welfare
from swfjax.welfare import Welfare

_NEARLY_ZERO = 1e-12
# Welfare rises with q. Below this, in units of the level, terms would overflow to no purpose.
_STEEPEST = -32.0


def _along(values: Vector, like: Array) -> Array:
    return jnp.broadcast_to(values, like.shape)


class _Exponential(Pytree):
    """Kolm welfare exactly, by terms w·(exp(q·x) − 1)/q with x measured from `level`."""

    weights: Vector
    q: Scalar
    level: Scalar

    def __init__(self, weights: Vector, q: Scalar, level: Scalar) -> None:
        self._set(weights=weights, q=q, level=level)

    def terms(self, utilities: Array) -> Array:
        x = self._measured(utilities)
        return self._weighted(jnp.where(self._bends(x), jnp.expm1(self.q * x) / self.q, x))

    def welfare(self, total: Scalar) -> Scalar:
        x = jnp.log1p(jnp.maximum(self.q * total, -1)) / self.q
        return self._restored(jnp.where(self._bends(total), x, total))

    def slopes(self, utilities: Array) -> Array:
        return self._weighted(jnp.exp(self.q * self._measured(utilities)))

    def utilities_at(self, slopes: Array) -> Array:
        rate = jnp.minimum(self.q, -_NEARLY_ZERO)
        return self._restored(jnp.log(slopes / _along(self.weights, slopes)) / rate)

    def aversion(self, utilities: Array) -> Array:
        return _along(-self.q, utilities)

    def steepest(self) -> Scalar | float:
        return _STEEPEST / self.level

    def _measured(self, utilities: Array) -> Array:
        return utilities - self.level

    def _restored(self, x: Array) -> Array:
        return self.level + x

    def _bends(self, x: Array) -> Array:
        return (jnp.abs(self.q * x) > _NEARLY_ZERO) | ~jnp.isfinite(self.q)

    def _weighted(self, values: Array) -> Array:
        weights = _along(self.weights, values)
        return jnp.where(weights > 0, weights * values, 0)


class _Power(_Exponential):
    """A power mean exactly: the same, in the logarithms of the utilities."""

    def slopes(self, utilities: Array) -> Array:
        return super().slopes(utilities) / utilities

    def utilities_at(self, slopes: Array) -> Array:
        rate = jnp.minimum(self.q - 1, -_NEARLY_ZERO)
        return self._restored(jnp.log(slopes * self.level / _along(self.weights, slopes)) / rate)

    def aversion(self, utilities: Array) -> Array:
        return (1 - self.q) / (utilities + jnp.finfo(utilities.dtype).tiny)

    def steepest(self) -> Scalar | float:
        return _STEEPEST

    def _measured(self, utilities: Array) -> Array:
        return jnp.log(utilities / self.level)

    def _restored(self, x: Array) -> Array:
        return self.level * jnp.exp(x)


class _Ranks(NamedTuple):
    """Gini welfare from below: exact wherever each rank's utility is nearest its own mark.

    Let F be concave, with the slope wⱼ at mark j. Then F(v₍ⱼ₎) − F(markⱼ) ≤ wⱼ·(v₍ⱼ₎ − markⱼ),
    and the sum of the left sides does not depend on who holds which rank.
    """

    weights: Vector
    marks: Vector

    def terms(self, utilities: Array) -> Array:
        rank = jnp.searchsorted((self.marks[1:] + self.marks[:-1]) / 2, utilities)
        return self._at_marks()[rank] + self.weights[rank] * (utilities - self.marks[rank])

    def welfare(self, total: Scalar) -> Scalar:
        gained, counted = (self.weights * self.marks).sum(), self._at_marks().sum()
        return total + gained - counted - rounding(total) * (gained + 2 * counted)

    def _at_marks(self) -> Vector:
        rises = jnp.diff(self.marks) * (self.weights[1:] + self.weights[:-1]) / 2
        return jnp.cumulative_sum(rises, include_initial=True)


class _Plane(NamedTuple):
    """Gini welfare from above: any mixture of orders of its weights."""

    weights: Vector

    def terms(self, utilities: Array) -> Array:
        return self.slopes(utilities) * utilities

    def welfare(self, total: Scalar) -> Scalar:
        return total

    def slopes(self, utilities: Array) -> Array:
        return _along(self.weights, utilities)

    def utilities_at(self, slopes: Array) -> Array:
        return jnp.where(slopes < self.slopes(slopes), jnp.inf, jnp.zeros_like(slopes))

    def aversion(self, utilities: Array) -> Array:
        return jnp.zeros_like(utilities)


@dataclasses.dataclass(frozen=True)
class _SmoothFamily:
    """Forms for WPM or Kolm. `level` is a welfare near the answer, from which they measure."""

    form: type[_Exponential]

    def below(self, swf: Any, utilities: Vector, level: Scalar) -> _Exponential:
        """A form that is at most `swf`, and close to it at `utilities`."""
        return self.form(swf.weights, swf.q, level)

    above = below

    def softened(self, swf: Any, utilities: Vector, level: Scalar) -> _Exponential:
        """Like `above`, but of use at any q, as it need not be on the scale of `below`."""
        return self._softened(swf, jnp.ones_like(utilities), level)

    def above_optimum(
        self, swf: Any, problem: tuple[Any, ...], policy: Vector, level: Scalar
    ) -> _Exponential:
        """A form that is at least `swf`, with an optimum close to that of `problem`."""
        means, _, baseline = problem
        gain = means if baseline is None else means - baseline
        # With these weights a power mean, too, is best where those served are equal.
        return self._softened(swf, jnp.where((policy > 0) & (gain > 0), 1 / gain, 0), level)

    def is_minimum(self, swf: Any) -> Flag:
        return swf.q == -jnp.inf

    def _softened(self, swf: Any, shares: Vector, level: Scalar) -> _Exponential:
        weights = jnp.where(self.is_minimum(swf), shares / shares.sum(), swf.weights)
        steepest = self.form(weights, swf.q, level).steepest()
        return self.form(weights, jnp.maximum(swf.q, steepest), level)


class _GiniFamily:
    """The same questions of `Gini`, which needs no level."""

    def below(self, swf: Any, utilities: Vector, level: Scalar) -> _Ranks:
        return _Ranks(swf.weights, jnp.sort(utilities))

    def above(self, swf: Any, utilities: Vector, level: Scalar) -> _Plane:
        return _Plane(jnp.zeros_like(utilities).at[jnp.argsort(utilities)].set(swf.weights))

    softened = above

    def above_optimum(
        self, swf: Any, problem: tuple[Any, ...], policy: Vector, level: Scalar
    ) -> _Plane:
        # The optimum ties utilities, so its slopes are not the weights in any one order.
        served, price, unserved = jax.grad(lambda problem: optimal_welfare(swf, *problem))(problem)
        slopes = jnp.maximum(served, price / problem[0]) if unserved is None else served + unserved
        slopes = jnp.maximum(slopes, 0)
        # Any slopes will do once each j smallest of them outweigh the j smallest weights.
        needed, held = jnp.cumsum(swf.weights[::-1]), jnp.cumsum(jnp.sort(slopes))
        scale = jnp.where(needed > 0, needed / held, 0).max()
        return _Plane(slopes * scale)

    def is_minimum(self, swf: Any) -> Flag:
        return jnp.array(False)


_FAMILIES = {
    "wpm": _SmoothFamily(_Power),
    "kolm": _SmoothFamily(_Exponential),
    "gini": _GiniFamily(),
}


def family_of(swf: Welfare) -> Any:
    """The forms of a built-in family, or None for any other formula."""
    return _FAMILIES.get(family_name(swf))
