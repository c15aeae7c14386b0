"""Bounds on the welfare of a policy, and of the best one, over a whole region of means.

Each guess at the extreme means is answered with its worst case. Every attempt is valid, and the
best is kept. The means of a `Problem` are ignored here. `level` is the box's upper bound, which
only guides a search. A bound that cannot be had, as where terms overflow, is infinite or NaN.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from swfjax._base import loops
from swfjax._base.types import Count, Flag, Scalar, Vector
from swfjax.confidence.joint import Region
from swfjax.confidence.joint_box import rounding
from swfjax.inference import knots
from swfjax.inference.knots import AtKnots, Knots
from swfjax.inference.lagrange_dual import BOTH, FROM_ABOVE, FROM_BELOW, Constraints
from swfjax.inference.separable_forms import Form, UpperForm, forms_of, of_those_present
from swfjax.oracles.optimum import Oracle
from swfjax.oracles.problem import Problem, expected_utilities

_ATTEMPTS = 8

Found = TypeVar("Found")


class Guarantee(NamedTuple):
    """A policy, and the least welfare that it gives anywhere in the region."""

    policy: Vector
    floor: Scalar


class _Guess(NamedTuple):
    """A guess at the extreme means, and forms that are close to welfare there from either side."""

    means: Vector
    below: Any = None  # a `Form`
    above: Any = None  # an `UpperForm`


@jax.jit
def floor_of_policy(problem: Problem, region: Region, policy: Vector, level: Scalar) -> Guarantee:
    """A lower bound on the welfare of `policy`."""
    return _floor(problem, region, lambda means: policy, policy, level)


@functools.partial(jax.jit, static_argnames="oracle")
def floor_of_optimum(
    problem: Problem, region: Region, optimistic: Vector, level: Scalar, *, oracle: Oracle
) -> Guarantee:
    """A policy that is chosen to make its lower bound high. `optimistic` is a first guess at it."""

    def best_for(means: Vector) -> Vector:
        return oracle.policy(problem.with_means(means))

    return _floor(problem, region, best_for, optimistic, level)


@jax.jit
def ceiling_of_policy(problem: Problem, region: Region, policy: Vector, level: Scalar) -> Scalar:
    """An upper bound on the welfare of `policy`."""
    forms = forms_of(problem)

    def guess_at(means: Vector) -> _Guess:
        utilities = knots.utilities_at_means(problem, policy, means)
        return _Guess(means, above=forms.softened(utilities, level))

    def terms(form: UpperForm) -> AtKnots:
        raised = knots.raised(region.knots, form)
        return form.terms(knots.utilities_at_knots(problem, policy, raised))

    first = guess_at(knots.high_guess(region))
    constraints = Constraints.of(region, FROM_ABOVE).shortlist(-terms(first.above), first.means)

    def attempt(guess: _Guess) -> tuple[Scalar, _Guess]:
        most = constraints.most(terms(guess.above), guess.means)
        return guess.above.welfare(most.total), guess_at(knots.picked(region.knots, most.picks))

    ceilings = _attempts(attempt, first)
    return _finite_or(jnp.inf, ceilings).min() + knots.rounding_at(level)


@jax.jit
def is_better(
    problem: Problem, region: Region, ours: Vector, theirs: Vector, level: Scalar
) -> Flag:
    """Whether our policy beats theirs all over the region. `level` must bound their welfare."""
    forms, constraints = forms_of(problem), Constraints.of(region, BOTH)

    def guess_at(means: Vector) -> _Guess:
        below = forms.below(knots.utilities_at_means(problem, ours, means), level)
        above = forms.above(knots.utilities_at_means(problem, theirs, means), level)
        return _Guess(means, below, above)

    def attempt(guess: _Guess) -> tuple[Scalar, _Guess]:
        lowered = region.knots * (1 - rounding(level))
        raised = knots.raised(region.knots, guess.above) * (1 + rounding(level))
        our_terms = guess.below.terms(knots.utilities_at_knots(problem, ours, lowered))
        their_terms = guess.above.terms(knots.utilities_at_knots(problem, theirs, raised))
        leads = knots.rounded_down(our_terms) - knots.rounded_up(their_terms)
        least = constraints.least(leads, guess.means)
        # Both forms are on one scale, so any common value may stand for their sum.
        lead = guess.below.welfare(least.total) - guess.above.welfare(jnp.zeros_like(least.total))
        return lead, guess_at(knots.picked(region.knots, least.picks))

    leads = _finite_or(-jnp.inf, _attempts(attempt, guess_at(region.estimate)))

    # The minimum has no terms. It rises if everyone gains, or is clear of the old minimum.
    corners = jnp.stack([region.knots[0], region.knots[-1]])
    served, unserved = knots.pairs(corners, problem.has_baseline)
    gains = ((ours - theirs)[None, None] * (served - unserved)).min((0, 1)) > 0
    lowest = knots.rounded_down(knots.utilities_at_means(problem, ours, corners[0]))
    has_higher_minimum = of_those_present(gains | (lowest > level), problem.present, True).all()
    return jnp.where(forms.is_minimum(), has_higher_minimum, leads.max() > 0)


def _floor(
    problem: Problem,
    region: Region,
    policy_for: Callable[[Vector], Vector],
    first_policy: Vector,
    level: Scalar,
) -> Guarantee:
    """The policy answers the worst means so far, and the worst means answer the policy."""
    forms = forms_of(problem)

    def guess_at(means: Vector, policy: Vector) -> _Guess:
        utilities = knots.utilities_at_means(problem, policy, means)
        return _Guess(means, forms.below(utilities, level))

    def terms(form: Form, policy: Vector) -> AtKnots:
        return form.terms(knots.utilities_at_knots(problem, policy, region.knots))

    first = guess_at(knots.low_guess(region), first_policy)
    first_terms = terms(first.below, policy_for(first.means))
    constraints = Constraints.of(region, FROM_BELOW).shortlist(first_terms, first.means)

    def attempt(guess: _Guess) -> tuple[Guarantee, _Guess]:
        policy = policy_for(guess.means)
        least = constraints.least(terms(guess.below, policy), guess.means)
        worst = knots.picked(region.knots, least.picks)
        return Guarantee(policy, guess.below.welfare(least.total)), guess_at(worst, policy)

    policies, floors = _attempts(attempt, first)
    floors = _finite_or(-jnp.inf, floors)
    return Guarantee(policies[floors.argmax()], floors.max() - knots.rounding_at(level))


def _attempts(attempt: Callable[[_Guess], tuple[Found, _Guess]], guess: _Guess) -> Found:
    """What each attempt found, stacked. Each guess is the mean of the answers to earlier ones."""

    def once(guess: _Guess, share: Scalar) -> tuple[_Guess, Found]:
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

    problem: Problem
    form: UpperForm

    @property
    def shares(self) -> tuple[Array | float, Array | float]:
        """The least and the most that each may buy."""
        if self.problem.limits is None and self.problem.present is None:
            return 0.0, 1.0
        floor, cap = self.problem.shares
        return floor[None, None], cap[None, None]

    def demand(self, served: Array, unserved: Array, price: Scalar) -> Array:
        """The probability that each individual would buy at this price."""
        gain = served - unserved
        wanted = (self.form.utilities_at(price / gain) - unserved) / gain
        wanted = jnp.where(gain > 0, jnp.nan_to_num(wanted), 0)
        return jnp.maximum(jnp.clip(wanted, *self.shares), _RARELY)

    def surpluses(self, means: Knots, price: Scalar) -> AtKnots:
        """The most that each term can be, less its cost. A tangent covers errors in demand."""
        served, unserved = knots.pairs(means, self.problem.has_baseline)
        bought, (floor, cap) = self.demand(served, unserved, price), self.shares
        utilities = expected_utilities(bought, served, unserved)
        slope = self.form.slopes(utilities) * (served - unserved) - price
        missed = jnp.maximum(slope * (cap - bought), slope * (floor - bought))
        worth, cost = self.form.terms(utilities), price * bought
        surpluses = missed + knots.rounded_up(worth) - knots.rounded_down(cost)
        return of_those_present(surpluses, self.problem.present)

    def is_too_cheap(self, prices: _LogPrices, means: Vector) -> Flag:
        problem = self.problem
        # Floors that sum to k must not look like too much demand, which no price would cure.
        supply = problem.k if problem.limits is None else knots.rounded_up(problem.k)
        served, unserved = knots.pairs(means[None], problem.has_baseline)
        return self.demand(served, unserved, jnp.exp(prices.middle)).sum() > supply

    def clearing_log_price(self, means: Vector) -> Scalar:
        def halve(_: Count, prices: _LogPrices) -> _LogPrices:
            return prices.halved(self.is_too_cheap(prices, means))

        widest = jnp.asarray(_LOG_PRICE_RANGE, self.problem.k.dtype)
        return loops.fori_loop(0, _PRICE_STEPS, halve, _LogPrices(-widest, widest)).middle


@jax.jit
def ceiling_of_optimum(
    problem: Problem, region: Region, optimistic: Vector, level: Scalar
) -> Scalar:
    """The lowest bound at a few prices. The box's `optimistic` and `level` are only guides."""
    near = knots.high_guess(region)
    form = forms_of(problem).above_optimum(problem.with_means(near), optimistic, level)
    market, raised = _Market(problem, form), knots.raised(region.knots, form)

    # The best means lie between the estimate and the top of the box.
    likely_means = jnp.stack([jnp.maximum(region.estimate, raised[1]), raised[-1]])
    likely = jax.vmap(market.clearing_log_price)(likely_means)
    first = _LogPrices(likely.min(), likely.max())
    first_surpluses = market.surpluses(raised, jnp.exp(first.middle))
    constraints = Constraints.of(region, FROM_ABOVE).shortlist(-first_surpluses, near)

    def attempt(prices: _LogPrices, _: None) -> tuple[_LogPrices, Scalar]:
        price = jnp.exp(prices.middle)
        most = constraints.most(market.surpluses(raised, price), near)
        ceiling = form.welfare(most.total + knots.rounded_up(price * problem.k))
        best_means = knots.picked(raised, most.picks)
        return prices.halved(market.is_too_cheap(prices, best_means)), ceiling

    ceilings = loops.scan(attempt, first, length=_HALVINGS)[1]
    return jnp.nanmin(ceilings) + knots.rounding_at(level)


# Bounds on the gain over serving nobody. With T and T₀ the sums of terms with a policy and with
# none, T − λ·T₀ is again a sum with one term an individual, for any λ ≥ 0. A bound on it is a bound
# on welfare for each value that welfare without a policy may have. Those are tried in small steps.

_STEPS = 1024


@jax.jit
def floor_of_gain(
    problem: Problem, region: Region, policy: Vector, without: tuple[Scalar, Scalar], level: Scalar
) -> Scalar:
    """A lower bound on what `policy` adds. Welfare with no policy is known to lie in `without`."""
    forms, constraints = forms_of(problem), Constraints.of(region, BOTH)
    nobody, steps = jnp.zeros_like(policy), jnp.linspace(*without, _STEPS + 1)

    def guess_at(means: Vector) -> _Guess:
        ours, theirs = (knots.utilities_at_means(problem, p, means) for p in (policy, nobody))
        return _Guess(means, forms.below(ours, level), forms.above(theirs, level))

    def attempt(guess: _Guess) -> tuple[Vector, _Guess]:
        ratio = _slope(problem, guess.above, nobody, guess.means)
        ratio /= _slope(problem, guess.below, policy, guess.means)
        raised = knots.raised(region.knots, guess.above)
        ours = guess.below.terms(knots.utilities_at_knots(problem, policy, region.knots))
        theirs = ratio * guess.above.terms(knots.utilities_at_knots(problem, nobody, raised))
        least = constraints.least(knots.rounded_down(ours) - knots.rounded_up(theirs), guess.means)
        totals = least.total + knots.rounded_down(ratio * guess.above.total(steps))
        return guess.below.welfare(totals), guess_at(knots.picked(region.knots, least.picks))

    floors = _finite_or(-jnp.inf, _attempts(attempt, guess_at(region.estimate))).max(0)
    # The minimum has no terms. Whoever is worst off adds their own gain, and is above their floor.
    corner = knots.at_means(problem, region.knots[0])
    own = policy * (corner.means - region.knots[-1, problem.n :])
    own = jnp.maximum(own, expected_utilities(policy, corner.means, corner.baseline) - without[1])
    of_minimum = of_those_present(own, problem.present, jnp.inf).min()
    floor = jnp.where(forms.is_minimum(), of_minimum, (floors[:-1] - steps[1:]).min())
    return floor - knots.rounding_at(level)


@jax.jit
def ceiling_of_gain(
    problem: Problem,
    region: Region,
    optimistic: Vector,
    without: tuple[Scalar, Scalar],
    level: Scalar,
) -> Scalar:
    """An upper bound on what the best policy adds. The box's `optimistic` is only a guide."""
    forms, constraints, n = forms_of(problem), Constraints.of(region, BOTH), problem.n
    nobody, steps = jnp.zeros_like(optimistic), jnp.linspace(*without, _STEPS + 1)
    near = jnp.concatenate([knots.high_guess(region)[:n], knots.low_guess(region)[n:]])
    form = forms.above_optimum(problem.with_means(near), optimistic, level)
    market, raised = _Market(problem, form), knots.raised(region.knots, form)

    def guess_at(means: Vector) -> _Guess:
        return _Guess(means, forms.below(means[n:], level))

    def attempt(guess: _Guess) -> tuple[Vector, _Guess]:
        price = jnp.exp(market.clearing_log_price(guess.means))
        bought = market.demand(*knots.pairs(guess.means[None], True), price)[0, 0]
        ratio = _slope(problem, guess.below, nobody, guess.means)
        ratio /= _slope(problem, form, bought, guess.means)
        theirs = ratio * guess.below.terms(knots.utilities_at_knots(problem, nobody, region.knots))
        leads = market.surpluses(raised, price) - knots.rounded_down(theirs)
        most = constraints.most(leads, guess.means)
        totals = most.total + knots.rounded_up(price * problem.k)
        totals += knots.rounded_up(ratio * guess.below.total(steps))
        return form.welfare(totals), guess_at(knots.picked(region.knots, most.picks))

    ceilings = _finite_or(jnp.inf, _attempts(attempt, guess_at(near))).min(0)
    return (ceilings[1:] - steps[:-1]).max() + knots.rounding_at(level)


def _slope(problem: Problem, form: Form, policy: Vector, means: Vector) -> Scalar:
    """How fast welfare rises with the sum of terms. The best λ is a ratio of two such slopes."""
    total = form.terms(knots.utilities_at_means(problem, policy, means)).sum()
    return jax.jvp(form.welfare, (total,), (jnp.ones_like(total),))[1]
