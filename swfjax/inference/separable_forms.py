"""Each family of welfare, bounded by a separable form: welfare(Σᵢ terms(v)ᵢ) of the utilities v.

A form is a pytree of floats. Its `terms` are concave, its `welfare` rises, and `total` is the
inverse of that. Utilities have the individuals on their last axis, and the absent have terms of 0.
`level` is a welfare near the answer.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from swfjax._base import varying
from swfjax._base.types import Flag, Scalar, Vector
from swfjax.confidence.joint_box import rounding
from swfjax.oracles.optimum import Oracle
from swfjax.oracles.problem import Problem
from swfjax.welfare import WPM, Gini, family_of

_NEARLY_ZERO = 1e-12
# Welfare rises with q. Below this, in units of the level, terms would overflow to no purpose.
_STEEPEST = -32.0


class Exponential(NamedTuple):
    """Kolm welfare exactly, by terms w·(exp(q·x) − 1)/q with x measured from `level`."""

    weights: Vector
    q: Scalar
    level: Scalar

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
        """The inverse of `slopes`."""
        ratios = slopes / jnp.broadcast_to(self.weights, slopes.shape)
        return self._restored(jnp.log(ratios) / jnp.minimum(self.q, -_NEARLY_ZERO))

    def aversion(self, utilities: Array) -> Array:
        """−f″/f′ for each term f."""
        return -self.q

    def _measured(self, utilities: Array) -> Array:
        return utilities - self.level

    def _restored(self, x: Array) -> Array:
        return self.level + x

    def _bends(self, x: Array) -> Array:
        return (jnp.abs(self.q * x) > _NEARLY_ZERO) | ~jnp.isfinite(self.q)

    def _weighted(self, values: Array) -> Array:
        weights = jnp.broadcast_to(self.weights, values.shape)
        return jnp.where(weights == 0, 0, weights * values)


class _Power(Exponential):
    """A power mean exactly: the same, in the logarithms of the utilities."""

    def slopes(self, utilities: Array) -> Array:
        return super().slopes(utilities) / utilities

    def utilities_at(self, slopes: Array) -> Array:
        return Exponential.utilities_at(self._replace(q=self.q - 1), slopes * self.level)

    def aversion(self, utilities: Array) -> Array:
        return (1 - self.q) / (utilities + jnp.finfo(utilities.dtype).tiny)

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
    # With some absent, 1 for each who is present and 1 for each rank in use.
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


Form = Exponential | _Ranks


def below(problem: Problem, utilities: Vector, level: Scalar) -> Form:
    """A form that is at most the welfare, and close to it at `utilities`."""
    if family_of(problem.swf) != Gini.exact_family:
        return above(problem, utilities, level)
    weights, present = problem.swf.weights, problem.present
    marks = jnp.sort(of_those_present(utilities, present, jnp.inf))
    if present is None:
        return _Ranks(weights, marks)
    # The ranks that nobody holds repeat the last that somebody does.
    ranks, last = jnp.arange(len(marks), dtype=jnp.int32), present.sum(dtype=jnp.int32) - 1
    held, in_use = jnp.minimum(ranks, last), ranks <= last
    return _Ranks(weights[held], marks[held], present.astype(float), in_use.astype(float))


def above(problem: Problem, utilities: Vector, level: Scalar) -> Exponential:
    """The same from above, on the scale of `below`. Gini is under its weights in any order."""
    swf, zero = problem.swf, jnp.zeros_like(level)
    if family_of(swf) != Gini.exact_family:
        form = _Power if family_of(swf) == WPM.exact_family else Exponential
        return form(swf.weights, swf.q, level)
    order = jnp.argsort(of_those_present(utilities, problem.present, jnp.inf))
    return Exponential(jnp.zeros_like(utilities).at[order].set(swf.weights), zero, zero)


def softened(problem: Problem, form: Exponential, shares: Vector) -> Exponential:
    """A form `above` with a moderate q. The minimum is under a mean with any weights: `shares`."""
    steepest = _STEEPEST if family_of(problem.swf) == WPM.exact_family else _STEEPEST / form.level
    weights = jnp.where(form.q == -jnp.inf, shares / shares.sum(), form.weights)
    return form._replace(weights=weights, q=jnp.maximum(form.q, steepest))


def above_optimum(problem: Problem, policy: Vector, level: Scalar) -> Exponential:
    """A form that is at least the welfare, and close to it at `policy`, the best for `problem`."""
    form, gain = above(problem, problem.means, level), problem.gain
    if family_of(problem.swf) != Gini.exact_family:
        # With these weights a power mean, too, is best where those who are lifted are equal.
        is_lifted = (policy > problem.shares.floor) & (gain > 0)
        return softened(problem, form, jnp.where(is_lifted, 1 / gain, 0))
    # The optimum ties utilities, so its slopes are not the weights in any one order.
    slopes = of_those_present(jnp.maximum(_slopes_at_optimum(problem), 0), problem.present)
    # Any slopes will do once each j smallest of them outweigh the j smallest weights.
    needed, held = jnp.cumsum(problem.swf.weights[::-1]), jnp.cumsum(jnp.sort(slopes))
    return form._replace(weights=slopes * jnp.where(needed > 0, needed / held, 0).max())


def _slopes_at_optimum(problem: Problem) -> Vector:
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


def is_minimum(problem: Problem) -> Flag:
    """If so, `below` and `above` are of no use."""
    return jnp.asarray(family_of(problem.swf) != Gini.exact_family and problem.swf.q == -jnp.inf)


def of_those_present(values: Array, present: Array | None, others: float = 0) -> Array:
    """`values`, with `others` in place of those of the absent."""
    if present is None:
        return values
    return jnp.where(jnp.broadcast_to(present, values.shape), values, others)
