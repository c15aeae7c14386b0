"""Bounds on welfare over a whole region. Every attempt is valid, and the best is kept.

`level` is the box's upper bound, and `optimistic` the policy behind it: they only guide a search.
A bound that cannot be had, as where terms overflow, is infinite or NaN, and the box's stands.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from swfjax._base.types import Flag, Scalar, Vector
from swfjax.confidence.joint.region import Region
from swfjax.confidence.joint.summaries import rounding
from swfjax.inference.over_region import lagrange_dual
from swfjax.inference.over_region.separable_forms import family_of
from swfjax.oracles.by_name import Oracle
from swfjax.oracles.problem import expected_utilities, split_means

_ATTEMPTS = 8
_HALVINGS = 6
# How far from the estimate towards the box's end the worst means are first sought.
_PULL_DOWN, _PULL_UP = 0.5, 0.3
_LOG_PRICES = (-80.0, 80.0)
_PRICE_STEPS = 26
_RARELY = 1e-12

_compiled = functools.partial(jax.jit, static_argnames="has_baseline")


@_compiled
def floor_of_policy(
    swf: Any, region: Region, policy: Vector, level: Scalar, *, has_baseline: bool
) -> Scalar:
    """A lower bound on the welfare of `policy`."""
    return _floor(swf, region, lambda means: policy, policy, level, has_baseline)[0]


@functools.partial(jax.jit, static_argnames=("oracle", "has_baseline"))
def floor_of_optimum(
    swf: Any,
    region: Region,
    k: Scalar,
    optimistic: Vector,
    level: Scalar,
    *,
    oracle: Oracle,
    has_baseline: bool,
) -> tuple[Scalar, Vector]:
    """A lower bound on the welfare of a policy that is chosen to make it high, and that policy."""

    def choose(means: Vector) -> Vector:
        served, unserved = split_means(means, has_baseline)
        return oracle.policy(swf, served, k, unserved)

    return _floor(swf, region, choose, optimistic, level, has_baseline)


@_compiled
def ceiling_of_policy(
    swf: Any, region: Region, policy: Vector, level: Scalar, *, has_baseline: bool
) -> Scalar:
    """An upper bound on the welfare of `policy`."""

    def form_at(means: Vector) -> Any:
        return family_of(swf).softened(swf, _utilities(policy, means, has_baseline), level)

    def attempt(means: Vector, form: Any) -> tuple[Scalar, None, Any]:
        terms = form.terms(_at_knots(policy, _raised(region.knots, form), has_baseline))
        total, picks = lagrange_dual.least(region, lagrange_dual.FROM_ABOVE, -terms, means)
        best = _picked(region.knots, picks)
        return -form.welfare(-total), None, (best, form_at(best))

    start = _pulled(region, -1, _PULL_UP)
    return _widened(-_best_of(attempt, (start, form_at(start)))[0], level, 1)


@_compiled
def ceiling_of_optimum(
    swf: Any, region: Region, k: Scalar, optimistic: Vector, level: Scalar, *, has_baseline: bool
) -> Scalar:
    """An upper bound on the best welfare.

    At any price for the resource, each individual buys what suits them, and the budget is refunded.
    """
    near = _pulled(region, -1, _PULL_UP)
    served, unserved = split_means(near, has_baseline)
    form = family_of(swf).above_optimum(swf, (served, k, unserved), optimistic, level)
    knots = _raised(region.knots, form)

    def bought(means: Array, log_price: Array) -> Array:
        served, unserved = lagrange_dual.pairs(means, has_baseline)
        return _demand(form, served, unserved, jnp.exp(log_price)).sum()

    def clearing_price(means: Vector) -> Scalar:
        def halve(_: Array, ends: Array) -> Array:
            return _halved(ends, bought(means[None], ends.mean()) > k)

        return lax.fori_loop(0, _PRICE_STEPS, halve, jnp.array(_LOG_PRICES, k.dtype)).mean()

    def attempt(ends: Array, _: None) -> tuple[Array, Scalar]:
        price = jnp.exp(ends.mean())
        terms = _surplus(form, *lagrange_dual.pairs(knots, has_baseline), price)
        total, picks = lagrange_dual.least(region, lagrange_dual.FROM_ABOVE, -terms, near)
        bound = form.welfare(-total - lagrange_dual.rounded_down(-price * k))
        return _halved(ends, bought(_picked(knots, picks)[None], ends.mean()) > k), bound

    likely = jnp.stack([jnp.maximum(region.estimate, knots[1]), knots[-1]])
    prices = jax.vmap(clearing_price)(likely)
    bounds = lax.scan(attempt, jnp.stack([prices.min(), prices.max()]), length=_HALVINGS)[1]
    return _widened(jnp.nanmin(bounds), level, 1)


@_compiled
def is_better(
    swf: Any, region: Region, first: Vector, second: Vector, ceiling: Scalar, *, has_baseline: bool
) -> Flag:
    """Whether `first` beats `second` all over the region. `ceiling` bounds the second's welfare."""
    family = family_of(swf)

    def forms_at(means: Vector) -> tuple[Any, Any]:
        ours, theirs = (_utilities(policy, means, has_baseline) for policy in (first, second))
        return family.below(swf, ours, ceiling), family.above(swf, theirs, ceiling)

    def attempt(means: Vector, forms: tuple[Any, Any]) -> tuple[Scalar, None, Any]:
        below, above = forms
        knots = region.knots * (1 - rounding(ceiling))
        raised = _raised(region.knots, above) * (1 + rounding(ceiling))
        ours = lagrange_dual.rounded_down(below.terms(_at_knots(first, knots, has_baseline)))
        theirs = lagrange_dual.rounded_down(-above.terms(_at_knots(second, raised, has_baseline)))
        total, picks = lagrange_dual.least(region, lagrange_dual.BOTH, ours + theirs, means)
        worst = _picked(region.knots, picks)
        # Both forms are on one scale, so any common value may stand for the second's sum.
        lead = below.welfare(total) - above.welfare(jnp.zeros_like(total))
        return lead, None, (worst, forms_at(worst))

    lead = _best_of(attempt, (region.estimate, forms_at(region.estimate)))[0]

    # The minimum has no such terms. It rises if everyone gains, or is clear of the old minimum.
    corners = jnp.stack([region.knots[0], region.knots[-1]])
    served, unserved = lagrange_dual.pairs(corners, has_baseline)
    gains = ((first - second)[None, None] * (served - unserved)).min((0, 1)) > 0
    clear = lagrange_dual.rounded_down(_utilities(first, corners[0], has_baseline)) > ceiling
    return jnp.where(family.is_minimum(swf), jnp.all(gains | clear), lead > 0)


def _floor(
    swf: Any,
    region: Region,
    choose: Callable[[Vector], Vector],
    guess: Vector,
    level: Scalar,
    has_baseline: bool,
) -> tuple[Scalar, Vector]:
    """The policy answers the worst means so far, and the worst means answer the policy."""

    def form_at(policy: Vector, means: Vector) -> Any:
        return family_of(swf).below(swf, _utilities(policy, means, has_baseline), level)

    def attempt(means: Vector, form: Any) -> tuple[Scalar, Vector, Any]:
        policy = choose(means)
        terms = form.terms(_at_knots(policy, region.knots, has_baseline))
        total, picks = lagrange_dual.least(region, lagrange_dual.FROM_BELOW, terms, means)
        worst = _picked(region.knots, picks)
        return form.welfare(total), policy, (worst, form_at(policy, worst))

    start = _pulled(region, 0, _PULL_DOWN)
    bound, policy = _best_of(attempt, (start, form_at(guess, start)))
    return _widened(bound, level, -1), policy


def _best_of(attempt: Callable[..., tuple[Scalar, Any, Any]], guess: Any) -> tuple[Scalar, Any]:
    """The highest `value, witness, answer = attempt(*guess)`, as the guess averages its answers."""

    def once(guess: Any, step: Scalar) -> tuple[Any, Any]:
        value, witness, answer = attempt(*guess)
        guess = jax.tree.map(lambda old, new: old + step * (new - old), guess, answer)
        return guess, (jnp.where(jnp.isfinite(value), value, -jnp.inf), witness)

    found = lax.scan(once, guess, 1 / jnp.arange(3, 3 + _ATTEMPTS, dtype=guess[0].dtype))[1]
    return jax.tree.map(lambda column: column[found[0].argmax()], found)


def _raised(knots: Array, form: Any) -> Array:
    """Knots raised by a risk premium, so that a concave term lies under their interpolation."""
    widths = jnp.diff(knots, axis=0)
    premiums = jnp.fmin(widths, form.aversion(knots[:-1]) * widths**2 / 8)
    padded = jnp.pad(premiums, ((1, 1), (0, 0)))
    return knots + jnp.maximum(padded[:-1], padded[1:])


def _demand(form: Any, served: Array, unserved: Array, price: Scalar) -> Array:
    """The probability that each individual would buy at this price."""
    gain = served - unserved
    wanted = (form.utilities_at(price / gain) - unserved) / gain
    return jnp.clip(jnp.where(gain > 0, jnp.nan_to_num(wanted), 0), _RARELY, 1)


def _surplus(form: Any, served: Array, unserved: Array, price: Scalar) -> Array:
    """The most that each term can be, less its cost. A tangent makes up for any error in demand."""
    bought = _demand(form, served, unserved, price)
    utilities = expected_utilities(bought, served, unserved)
    slope = form.slopes(utilities) * (served - unserved) - price
    missed = jnp.maximum(slope * (1 - bought), -slope * bought)
    return (
        missed
        - lagrange_dual.rounded_down(-form.terms(utilities))
        - lagrange_dual.rounded_down(price * bought)
    )


def _halved(ends: Array, higher: Flag) -> Array:
    return jnp.where(higher, ends.at[0].set(ends.mean()), ends.at[1].set(ends.mean()))


def _pulled(region: Region, end: int, share: float) -> Vector:
    return region.estimate + share * (region.knots[end] - region.estimate)


def _picked(knots: Array, picks: Array) -> Vector:
    return jnp.take_along_axis(knots, picks[None], 0)[0]


def _utilities(policy: Vector, means: Vector, has_baseline: bool) -> Vector:
    return expected_utilities(policy, *split_means(means, has_baseline))


def _at_knots(policy: Vector, knots: Array, has_baseline: bool) -> lagrange_dual.Terms:
    return expected_utilities(policy[None, None], *lagrange_dual.pairs(knots, has_baseline))


def _widened(bound: Scalar, level: Scalar, outwards: int) -> Scalar:
    return bound + outwards * rounding(bound) * level
