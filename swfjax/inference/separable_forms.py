"""Each family of welfare, bounded by a rising function of a sum with one term an individual.

Utilities have the individuals on their last axis. The absent have terms of 0.
"""

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array

from swfjax._base import varying
from swfjax._base.pytree import Pytree
from swfjax._base.types import Flag, Mask, Scalar, Vector
from swfjax.confidence.joint_box import rounding
from swfjax.oracles.optimum import Oracle
from swfjax.oracles.problem import Problem
from swfjax.welfare import WPM, Family, Gini, Kolm, Welfare, family_of

_NEARLY_ZERO = 1e-12
# Welfare rises with q. Below this, in units of the level, terms would overflow to no purpose.
_STEEPEST = -32.0


class Form(Protocol):
    """The function welfare(Σᵢ terms(v)ᵢ) of the utilities v. It is a pytree of floats."""

    def terms(self, utilities: Array) -> Array:
        """Each individual's term, which is concave in their utility."""

    def welfare(self, total: Scalar) -> Scalar:
        """The welfare that a sum of terms stands for."""

    def total(self, welfare: Array) -> Array:
        """The inverse of `welfare`."""


class UpperForm(Form, Protocol):
    """A form that can bound welfare from above."""

    def slopes(self, utilities: Array) -> Array:
        """The derivative f′ of each term."""

    def utilities_at(self, slopes: Array) -> Array:
        """The inverse of `slopes`."""

    def aversion(self, utilities: Array) -> Array:
        """−f″/f′."""


class Forms(Protocol):
    """The forms that bound a problem's `swf`. `level` is a welfare near the answer."""

    def below(self, utilities: Vector, level: Scalar) -> Form:
        """A form that is at most `swf`, and close to it at `utilities`."""

    def above(self, utilities: Vector, level: Scalar) -> UpperForm:
        """The same from above, on the scale of `below`."""

    def softened(self, utilities: Vector, level: Scalar) -> UpperForm:
        """Like `above`, but of use at any q, as it need not be on that scale."""

    def above_optimum(self, problem: Problem, policy: Vector, level: Scalar) -> UpperForm:
        """A form that is at least `swf`, and close to it at `policy`, the best for `problem`."""

    def is_minimum(self) -> Flag:
        """Whether `swf` is the minimum, for which `below` and `above` are of no use."""


def of_those_present(values: Array, present: Array | None, others: float = 0) -> Array:
    """`values`, with `others` in place of those of the absent."""
    return values if present is None else jnp.where(_along(present, values), values, others)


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
        return self._weighted(self.total(utilities))

    def total(self, welfare: Array) -> Array:
        x = self._measured(welfare)
        return jnp.where(self._bends(x), jnp.expm1(self.q * x) / self.q, x)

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
    # With some absent, 1 for each who is present and 1 for each rank in use. Forms hold floats.
    present: Vector | None = None
    in_use: Vector | None = None

    def terms(self, utilities: Array) -> Array:
        rank = jnp.searchsorted((self.marks[1:] + self.marks[:-1]) / 2, utilities)
        terms = self._at_marks()[rank] + self.weights[rank] * (utilities - self.marks[rank])
        return of_those_present(terms, self.present)

    def welfare(self, total: Scalar) -> Scalar:
        gained = of_those_present(self.weights * self.marks, self.in_use).sum()
        counted = of_those_present(self._at_marks(), self.in_use).sum()
        return total + gained - counted - rounding(total) * (gained + 2 * counted)

    def total(self, welfare: Array) -> Array:
        return welfare - self.welfare(jnp.zeros((), welfare.dtype))

    def _at_marks(self) -> Vector:
        rises = jnp.diff(self.marks) * (self.weights[1:] + self.weights[:-1]) / 2
        return jnp.cumulative_sum(rises, include_initial=True)


class _Linear(NamedTuple):
    """Gini welfare from above: any mixture of orders of its weights."""

    weights: Vector

    def terms(self, utilities: Array) -> Array:
        return self.slopes(utilities) * utilities

    def welfare(self, total: Scalar) -> Scalar:
        return total

    def total(self, welfare: Array) -> Array:
        return welfare

    def slopes(self, utilities: Array) -> Array:
        return _along(self.weights, utilities)

    def utilities_at(self, slopes: Array) -> Array:
        return jnp.where(slopes < self.slopes(slopes), jnp.inf, jnp.zeros_like(slopes))

    def aversion(self, utilities: Array) -> Array:
        return jnp.zeros_like(utilities)


class _KolmForms(Pytree):
    swf: Kolm | WPM
    present: Mask | None
    _form = _Exponential

    def __init__(self, swf: Kolm | WPM, present: Mask | None) -> None:
        self._set(swf=swf, present=present)

    def below(self, utilities: Vector, level: Scalar) -> _Exponential:
        return self._form(self.swf.weights, self.swf.q, level)

    above = below

    def softened(self, utilities: Vector, level: Scalar) -> _Exponential:
        return self._softened(of_those_present(jnp.ones_like(utilities), self.present), level)

    def above_optimum(self, problem: Problem, policy: Vector, level: Scalar) -> _Exponential:
        gain = problem.gain
        is_lifted = policy > problem.shares.floor
        # With these weights a power mean, too, is best where those who are lifted are equal.
        return self._softened(jnp.where(is_lifted & (gain > 0), 1 / gain, 0), level)

    def is_minimum(self) -> Flag:
        return self.swf.q == -jnp.inf

    def _softened(self, shares: Vector, level: Scalar) -> _Exponential:
        """A form with a moderate q. The minimum lies under a mean with any weights: `shares`."""
        weights = jnp.where(self.is_minimum(), shares / shares.sum(), self.swf.weights)
        steepest = self._form(weights, self.swf.q, level).steepest()
        return self._form(weights, jnp.maximum(self.swf.q, steepest), level)


class _PowerForms(_KolmForms):
    _form = _Power


class _GiniForms(NamedTuple):
    """They need no level."""

    swf: Gini
    present: Mask | None

    def below(self, utilities: Vector, level: Scalar) -> _Ranks:
        marks = jnp.sort(of_those_present(utilities, self.present, jnp.inf))
        if self.present is None:
            return _Ranks(self.swf.weights, marks)
        # The ranks that nobody holds repeat the last that somebody does.
        ranks = jnp.arange(len(marks), dtype=jnp.int32)
        last = self.present.sum(dtype=jnp.int32) - 1
        held, masks = jnp.minimum(ranks, last), (self.present, ranks <= last)
        return _Ranks(self.swf.weights[held], marks[held], *(m.astype(marks.dtype) for m in masks))

    def above(self, utilities: Vector, level: Scalar) -> _Linear:
        order = jnp.argsort(of_those_present(utilities, self.present, jnp.inf))
        return _Linear(jnp.zeros_like(utilities).at[order].set(self.swf.weights))

    def softened(self, utilities: Vector, level: Scalar) -> _Linear:
        return self.above(utilities, level)

    def above_optimum(self, problem: Problem, policy: Vector, level: Scalar) -> _Linear:
        # The optimum ties utilities, so its slopes are not the weights in any one order.
        slopes = of_those_present(jnp.maximum(self._slopes_at_optimum(problem), 0), self.present)
        # Any slopes will do once each j smallest of them outweigh the j smallest weights.
        needed, held = jnp.cumsum(self.swf.weights[::-1]), jnp.cumsum(jnp.sort(slopes))
        return _Linear(slopes * jnp.where(needed > 0, needed / held, 0).max())

    def is_minimum(self) -> Flag:
        return jnp.array(False)

    def _slopes_at_optimum(self, problem: Problem) -> Vector:
        """What a little more of each utility would add to the optimum."""
        if problem.limits is not None and problem.baseline is None:
            problem = problem._replace(baseline=jnp.zeros_like(problem.means))

        def optimum(at: Problem) -> Scalar:
            return Oracle().optimum(problem._replace(means=at.means, k=at.k, baseline=at.baseline))

        varied = Problem(None, problem.means, problem.k, problem.baseline)
        rates = jax.grad(optimum)(varying.like_result(optimum, varied))
        if rates.baseline is not None:
            return rates.means + rates.baseline
        # Whoever is not served in full is worth the price of the resource, or less.
        return jnp.maximum(rates.means, rates.k / problem.means)


_FORMS: dict[Family | None, type] = {
    WPM.exact_family: _PowerForms,
    Kolm.exact_family: _KolmForms,
    Gini.exact_family: _GiniForms,
}


def has_forms(swf: Welfare) -> bool:
    """Only the built-in families have them."""
    return family_of(swf) in _FORMS


def forms_of(problem: Problem) -> Forms:
    return _FORMS[family_of(problem.swf)](problem.swf, problem.present)
