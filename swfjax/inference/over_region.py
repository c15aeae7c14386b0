"""Bounds on the welfare of a policy, and of the best one, over a whole region of means."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from swfjax._base import loops
from swfjax._base.types import Count, Flag, Scalar, Vector
from swfjax.confidence.joint import Region
from swfjax.confidence.joint_box import rounding
from swfjax.inference import knots
from swfjax.inference.knots import AtKnots
from swfjax.inference.lagrange_dual import BOTH, FROM_ABOVE, FROM_BELOW, Constraints
from swfjax.inference.separable_forms import Form, Forms, UpperForm
from swfjax.oracles.optimum import Oracle
from swfjax.oracles.problem import Limits, Problem, expected_utilities, split_means

# Bounds on a policy's welfare over a whole region, by answering each guess with its worst case.
# Every attempt is valid, and the best is kept. `level` is the box's upper bound, which only guides
# a search. A bound that cannot be had, as where terms overflow, is infinite or NaN.

_ATTEMPTS = 8

Guess = TypeVar("Guess")
Found = TypeVar("Found")


class Guarantee(NamedTuple):
    """A policy, and the least welfare that it gives anywhere in the region."""

    policy: Vector
    floor: Scalar


class _LowGuess(NamedTuple):
    """A guess at the worst means, and a form that is close to welfare there."""

    means: Vector
    form: Form


class _HighGuess(NamedTuple):
    """The same for the best means."""

    means: Vector
    form: UpperForm


class _RivalsGuess(NamedTuple):
    """The same for the means at which our policy does worst against theirs."""

    means: Vector
    ours: Form
    theirs: UpperForm


@functools.partial(jax.jit, static_argnames="has_baseline")
def floor_of_policy(
    forms: Forms, region: Region, policy: Vector, level: Scalar, *, has_baseline: bool
) -> Guarantee:
    """A lower bound on the welfare of `policy`."""
    return _floor(forms, region, lambda means: policy, policy, level, has_baseline)


@functools.partial(jax.jit, static_argnames=("oracle", "has_baseline"))
def floor_of_optimum(
    forms: Forms,
    region: Region,
    k: Scalar,
    limits: Limits | None,
    optimistic: Vector,
    level: Scalar,
    *,
    oracle: Oracle,
    has_baseline: bool,
) -> Guarantee:
    """A policy that is chosen to make its lower bound high. `optimistic` is a first guess at it."""

    def best_for(means: Vector) -> Vector:
        served, unserved = split_means(means, has_baseline)
        return oracle.policy(Problem.checked(forms.swf, served, k, unserved, limits))

    return _floor(forms, region, best_for, optimistic, level, has_baseline)


@functools.partial(jax.jit, static_argnames="has_baseline")
def ceiling_of_policy(
    forms: Forms, region: Region, policy: Vector, level: Scalar, *, has_baseline: bool
) -> Scalar:
    """An upper bound on the welfare of `policy`."""

    def guess_at(means: Vector) -> _HighGuess:
        utilities = knots.utilities_at_means(policy, means, has_baseline)
        return _HighGuess(means, forms.softened(utilities, level))

    def terms(form: UpperForm) -> AtKnots:
        raised = knots.raised(region.knots, form)
        return form.terms(knots.utilities_at_knots(policy, raised, has_baseline))

    first = guess_at(knots.high_guess(region))
    constraints = Constraints.of(region, FROM_ABOVE).shortlist(-terms(first.form), first.means)

    def attempt(guess: _HighGuess) -> tuple[Scalar, _HighGuess]:
        most = constraints.most(terms(guess.form), guess.means)
        return guess.form.welfare(most.total), guess_at(knots.picked(region.knots, most.picks))

    ceilings = _attempts(attempt, first)
    return _finite_or(jnp.inf, ceilings).min() + knots.rounding_at(level)


@functools.partial(jax.jit, static_argnames="has_baseline")
def is_better(
    forms: Forms, region: Region, ours: Vector, theirs: Vector, level: Scalar, *, has_baseline: bool
) -> Flag:
    """Whether our policy beats theirs all over the region. `level` must bound their welfare."""
    constraints = Constraints.of(region, BOTH)

    def guess_at(means: Vector) -> _RivalsGuess:
        below = forms.below(knots.utilities_at_means(ours, means, has_baseline), level)
        above = forms.above(knots.utilities_at_means(theirs, means, has_baseline), level)
        return _RivalsGuess(means, below, above)

    def attempt(guess: _RivalsGuess) -> tuple[Scalar, _RivalsGuess]:
        lowered = region.knots * (1 - rounding(level))
        raised = knots.raised(region.knots, guess.theirs) * (1 + rounding(level))
        our_terms = guess.ours.terms(knots.utilities_at_knots(ours, lowered, has_baseline))
        their_terms = guess.theirs.terms(knots.utilities_at_knots(theirs, raised, has_baseline))
        leads = knots.rounded_down(our_terms) - knots.rounded_up(their_terms)
        least = constraints.least(leads, guess.means)
        # Both forms are on one scale, so any common value may stand for their sum.
        lead = guess.ours.welfare(least.total) - guess.theirs.welfare(jnp.zeros_like(least.total))
        return lead, guess_at(knots.picked(region.knots, least.picks))

    leads = _finite_or(-jnp.inf, _attempts(attempt, guess_at(region.estimate)))
    has_higher_minimum = _has_higher_minimum(region, ours, theirs, level, has_baseline)
    return jnp.where(forms.is_minimum(), has_higher_minimum, leads.max() > 0)


def _has_higher_minimum(
    region: Region, ours: Vector, theirs: Vector, their_ceiling: Scalar, has_baseline: bool
) -> Flag:
    """The minimum has no terms. It rises if everyone gains, or is clear of the old minimum."""
    corners = jnp.stack([region.knots[0], region.knots[-1]])
    served, unserved = knots.pairs(corners, has_baseline)
    gains = ((ours - theirs)[None, None] * (served - unserved)).min((0, 1)) > 0
    lowest = knots.rounded_down(knots.utilities_at_means(ours, corners[0], has_baseline))
    return jnp.all(gains | (lowest > their_ceiling))


def _floor(
    forms: Forms,
    region: Region,
    policy_for: Callable[[Vector], Vector],
    first_policy: Vector,
    level: Scalar,
    has_baseline: bool,
) -> Guarantee:
    """The policy answers the worst means so far, and the worst means answer the policy."""

    def guess_at(means: Vector, policy: Vector) -> _LowGuess:
        utilities = knots.utilities_at_means(policy, means, has_baseline)
        return _LowGuess(means, forms.below(utilities, level))

    def terms(form: Form, policy: Vector) -> AtKnots:
        return form.terms(knots.utilities_at_knots(policy, region.knots, has_baseline))

    first = guess_at(knots.low_guess(region), first_policy)
    first_terms = terms(first.form, policy_for(first.means))
    constraints = Constraints.of(region, FROM_BELOW).shortlist(first_terms, first.means)

    def attempt(guess: _LowGuess) -> tuple[Guarantee, _LowGuess]:
        policy = policy_for(guess.means)
        least = constraints.least(terms(guess.form, policy), guess.means)
        worst = knots.picked(region.knots, least.picks)
        return Guarantee(policy, guess.form.welfare(least.total)), guess_at(worst, policy)

    policies, floors = _attempts(attempt, first)
    floors = _finite_or(-jnp.inf, floors)
    return Guarantee(policies[floors.argmax()], floors.max() - knots.rounding_at(level))


def _attempts(attempt: Callable[[Guess], tuple[Found, Guess]], guess: Guess) -> Found:
    """What each attempt found, stacked. Each guess is the mean of the answers to earlier ones."""

    def once(guess: Guess, share: Scalar) -> tuple[Guess, Found]:
        found, answer = attempt(guess)
        return jax.tree.map(lambda old, new: old + share * (new - old), guess, answer), found

    # The first guess counts as two answers.
    return loops.scan(once, guess, 1 / jnp.arange(3, 3 + _ATTEMPTS, dtype=float))[1]


def _finite_or(useless: float, bounds: Vector) -> Vector:
    return jnp.where(jnp.isfinite(bounds), bounds, useless)


# An upper bound on the best welfare over a whole region, by putting a price on the resource.
# At any price η ≥ 0, let each individual buy the probability within their limits that suits them.
# The best sum of terms is at most the sum of their surpluses, plus η·k.

_HALVINGS = 6
_LOG_PRICE_RANGE = 80.0
_PRICE_STEPS = 26
# A demand of at least this keeps every slope finite.
_RARELY = 1e-12


class _LogPrices(NamedTuple):
    """Logarithms of two prices, between which the market is thought to clear."""

    low: Scalar
    high: Scalar

    @property
    def middle(self) -> Scalar:
        return (self.low + self.high) / 2

    def halved(self, is_too_cheap: Flag) -> "_LogPrices":
        low = jnp.where(is_too_cheap, self.middle, self.low)
        return _LogPrices(low, jnp.where(is_too_cheap, self.high, self.middle))


class _Market(NamedTuple):
    """Individuals who value utility as `form` does. Their means come as `knots.pairs`."""

    form: UpperForm
    floor: Array | float
    cap: Array | float

    def demand(self, served: Array, unserved: Array, price: Scalar) -> Array:
        """The probability that each individual would buy at this price."""
        gain = served - unserved
        wanted = (self.form.utilities_at(price / gain) - unserved) / gain
        wanted = jnp.where(gain > 0, jnp.nan_to_num(wanted), 0)
        return jnp.maximum(jnp.clip(wanted, self.floor, self.cap), _RARELY)

    def surplus(self, served: Array, unserved: Array, price: Scalar) -> Array:
        """The most that each term can be, less its cost. A tangent covers errors in demand."""
        bought = self.demand(served, unserved, price)
        utilities = expected_utilities(bought, served, unserved)
        slope = self.form.slopes(utilities) * (served - unserved) - price
        missed = jnp.maximum(slope * (self.cap - bought), slope * (self.floor - bought))
        worth, cost = self.form.terms(utilities), price * bought
        return missed + knots.rounded_up(worth) - knots.rounded_down(cost)


@functools.partial(jax.jit, static_argnames="has_baseline")
def ceiling_of_optimum(
    forms: Forms,
    region: Region,
    k: Scalar,
    limits: Limits | None,
    optimistic: Vector,
    level: Scalar,
    *,
    has_baseline: bool,
) -> Scalar:
    """The lowest bound at a few prices. The box's `optimistic` and `level` are only guides."""
    near = knots.high_guess(region)
    served, unserved = split_means(near, has_baseline)
    form = forms.above_optimum(Problem(forms.swf, served, k, unserved, limits), optimistic, level)
    raised = knots.raised(region.knots, form)
    if limits is None:
        market, supply = _Market(form, 0.0, 1.0), k
    else:
        # Floors that sum to k must not look like too much demand, which no price would cure.
        market = _Market(form, limits.floor[None, None], limits.cap[None, None])
        supply = knots.rounded_up(k)

    def is_too_cheap(prices: _LogPrices, means: Vector) -> Flag:
        served, unserved = knots.pairs(means[None], has_baseline)
        return market.demand(served, unserved, jnp.exp(prices.middle)).sum() > supply

    def clearing_log_price(means: Vector) -> Scalar:
        def halve(_: Count, prices: _LogPrices) -> _LogPrices:
            return prices.halved(is_too_cheap(prices, means))

        widest = jnp.asarray(_LOG_PRICE_RANGE, k.dtype)
        return loops.fori_loop(0, _PRICE_STEPS, halve, _LogPrices(-widest, widest)).middle

    def surpluses(price: Scalar) -> AtKnots:
        return market.surplus(*knots.pairs(raised, has_baseline), price)

    # The best means lie between the estimate and the top of the box.
    likely_means = jnp.stack([jnp.maximum(region.estimate, raised[1]), raised[-1]])
    likely = jax.vmap(clearing_log_price)(likely_means)
    first = _LogPrices(likely.min(), likely.max())
    first_surpluses = surpluses(jnp.exp(first.middle))
    constraints = Constraints.of(region, FROM_ABOVE).shortlist(-first_surpluses, near)

    def attempt(prices: _LogPrices, _: None) -> tuple[_LogPrices, Scalar]:
        price = jnp.exp(prices.middle)
        most = constraints.most(surpluses(price), near)
        ceiling = form.welfare(most.total + knots.rounded_up(price * k))
        return prices.halved(is_too_cheap(prices, knots.picked(raised, most.picks))), ceiling

    ceilings = loops.scan(attempt, first, length=_HALVINGS)[1]
    return jnp.nanmin(ceilings) + knots.rounding_at(level)
