"""Bounds on the welfare of a policy, and of the best one, over a whole region of means.

Each guess at the extreme means is answered with its worst case. Every attempt is valid, and the
best is kept. The means of a `Problem` are ignored here. `level` is the box's upper bound, which
guides a search and sizes the last allowance for rounding. A bound that cannot be had, as where
terms overflow, is infinite or NaN.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from swfjax._base import loops
from swfjax._base.types import Flag, Scalar, Vector
from swfjax.confidence.joint import Region
from swfjax.confidence.joint_box import rounding
from swfjax.inference import separable_forms as forms
from swfjax.inference.lagrange_dual import (
    BOTH,
    FROM_ABOVE,
    FROM_BELOW,
    AtKnots,
    Constraints,
    Knots,
    pairs,
    rounded_down,
    rounded_up,
)
from swfjax.inference.separable_forms import Exponential, Form, of_those_present
from swfjax.oracles.optimum import Oracle
from swfjax.oracles.problem import Problem, expected_utilities, split_means

_ATTEMPTS = 8
# The extreme means are first sought this share of the way from the estimate to the box's ends.
_LOW_GUESS, _HIGH_GUESS = 0.5, 0.3


@functools.partial(jax.jit, static_argnames="oracle")
def floor_of_policy(
    problem: Problem, region: Region, policy: Vector, level: Scalar, oracle: Oracle | None = None
) -> tuple[Vector, Scalar]:
    """`policy`, and a lower bound on its welfare. An `oracle` may replace it to raise the bound."""

    def policy_for(means: Vector) -> Vector:
        return policy if oracle is None else oracle.policy(problem.with_means(means))

    def attempt(means: Vector, form: Form) -> tuple[Any, Any]:
        tried = policy_for(means)
        total, worst = constraints.least(_terms(form, tried, region.knots), means)
        answer = worst, forms.below(problem, _utilities(tried, worst), level)
        return (tried, form.welfare(total)), answer

    near = _towards(region, 0, _LOW_GUESS)
    form = forms.below(problem, _utilities(policy, near), level)
    first_terms = _terms(form, policy_for(near), region.knots)
    constraints = Constraints.of(region, FROM_BELOW).shortlist(first_terms, near)
    policies, floors = _attempts(attempt, (near, form))
    floors = _finite_or(-jnp.inf, floors)
    return policies[floors.argmax()], floors.max() - rounding(level) * level


@jax.jit
def ceiling_of_policy(problem: Problem, region: Region, policy: Vector, level: Scalar) -> Scalar:
    """An upper bound on the welfare of `policy`."""

    def guess_at(means: Vector) -> tuple[Vector, Exponential]:
        form = forms.above(problem, _utilities(policy, means), level)
        evenly = of_those_present(jnp.ones_like(policy), problem.present)
        return means, forms.softened(problem, form, evenly)

    def attempt(means: Vector, form: Exponential) -> tuple[Scalar, Any]:
        total, best = constraints.most(_terms(form, policy, _raised(region, form)), means)
        return form.welfare(total), guess_at(best)

    near, form = guess_at(_towards(region, -1, _HIGH_GUESS))
    first_terms = _terms(form, policy, _raised(region, form))
    constraints = Constraints.of(region, FROM_ABOVE).shortlist(-first_terms, near)
    return _finite_or(jnp.inf, _attempts(attempt, (near, form))).min() + rounding(level) * level


@jax.jit
def is_better(
    problem: Problem, region: Region, ours: Vector, theirs: Vector, level: Scalar
) -> Flag:
    """Whether our policy beats theirs all over the region. `level` must bound their welfare."""
    guess_at = functools.partial(_both_forms, problem, ours, theirs, level)

    def attempt(means: Vector, below: Form, above: Exponential) -> tuple[Scalar, Any]:
        our_terms = _terms(below, ours, region.knots * (1 - rounding(level)))
        their_terms = _terms(above, theirs, _raised(region, above) * (1 + rounding(level)))
        leads = rounded_down(our_terms) - rounded_up(their_terms)
        total, worst = Constraints.of(region, BOTH).least(leads, means)
        # Both forms are on one scale, so any common value may stand for their sum.
        return below.welfare(total) - above.welfare(jnp.zeros_like(total)), guess_at(worst)

    leads = _finite_or(-jnp.inf, _attempts(attempt, guess_at(region.estimate)))

    # The minimum has no terms. It rises if everyone gains, or is clear of the old minimum.
    corners = jnp.stack([region.knots[0], region.knots[-1]])
    served, unserved = pairs(corners, problem.has_baseline)
    gains = ((ours - theirs)[None, None] * (served - unserved)).min((0, 1)) > 0
    is_clear = rounded_down(_utilities(ours, corners[0])) > level
    has_higher_minimum = of_those_present(gains | is_clear, problem.present, True).all()
    return jnp.where(forms.is_minimum(problem), has_higher_minimum, leads.max() > 0)


def _attempts(attempt: Callable[..., tuple[Any, Any]], guess: tuple[Any, ...]) -> Any:
    """What each attempt found, stacked. Each guess is the mean of the answers to earlier ones.

    A guess is the extreme means, and forms that are close to welfare there.
    """

    def once(guess: Any, share: Scalar) -> tuple[Any, Any]:
        found, answer = attempt(*guess)
        return jax.tree.map(lambda old, new: old + share * (new - old), guess, answer), found

    # The first guess counts as two answers.
    return loops.scan(once, guess, 1 / jnp.arange(3, 3 + _ATTEMPTS, dtype=float))[1]


def _both_forms(
    problem: Problem, ours: Vector, theirs: Vector, level: Scalar, means: Vector
) -> tuple[Vector, Form, Exponential]:
    below = forms.below(problem, _utilities(ours, means), level)
    return means, below, forms.above(problem, _utilities(theirs, means), level)


def _towards(region: Region, knot: int, share: float) -> Vector:
    return region.estimate + share * (region.knots[knot] - region.estimate)


def _utilities(policy: Vector, means: Vector) -> Vector:
    return expected_utilities(policy, *split_means(means, len(means) > len(policy)))


def _terms(form: Form, policy: Vector, knots: Knots) -> AtKnots:
    served, unserved = pairs(knots, knots.shape[1] > len(policy))
    return form.terms(expected_utilities(policy[None, None], served, unserved))


def _raised(region: Region, form: Exponential) -> Knots:
    """Knots raised by a risk premium, so that a concave term lies under their interpolation."""
    widths = jnp.diff(region.knots, axis=0)
    premiums = jnp.fmin(widths, form.aversion(region.knots[:-1]) * widths**2 / 8)
    padded = jnp.pad(premiums, ((1, 1), (0, 0)))
    return region.knots + jnp.maximum(padded[:-1], padded[1:])


def _finite_or(useless: float, bounds: Vector) -> Vector:
    return jnp.where(jnp.isfinite(bounds), bounds, useless)


# An upper bound on the best welfare, by putting a price on the resource. At any price η ≥ 0, let
# each individual buy the probability within their limits that suits them. The best sum of terms is
# at most the sum of their surpluses, plus η·k.

_HALVINGS = 6
_LOG_PRICE_RANGE = 80.0
_PRICE_STEPS = 26
_LEAST_DEMAND = 1e-12  # it keeps every slope finite


@jax.jit
def ceiling_of_optimum(
    problem: Problem, region: Region, optimistic: Vector, level: Scalar
) -> Scalar:
    """The lowest bound at a few prices. The box's `optimistic` is only a guide."""
    near = _towards(region, -1, _HIGH_GUESS)
    form = forms.above_optimum(problem.with_means(near), optimistic, level)
    raised = _raised(region, form)

    # The best means lie between the estimate and the top of the box.
    likely_means = jnp.stack([jnp.maximum(region.estimate, raised[1]), raised[-1]])
    likely = jax.vmap(lambda means: _clearing_log_price(problem, form, means))(likely_means)
    first_surpluses = _surpluses(problem, form, raised, jnp.exp(likely.mean()))
    constraints = Constraints.of(region, FROM_ABOVE)._replace(knots=raised)
    constraints = constraints.shortlist(-first_surpluses, near)

    def attempt(log_price: Scalar, step: Scalar) -> tuple[Scalar, Scalar]:
        price = jnp.exp(log_price)
        total, best = constraints.most(_surpluses(problem, form, raised, price), near)
        ceiling = form.welfare(total + rounded_up(price * problem.k))
        return _adjusted(problem, form, best, log_price, step), ceiling

    steps = jnp.ptp(likely) / 4 * 0.5 ** jnp.arange(_HALVINGS, dtype=float)
    return jnp.nanmin(loops.scan(attempt, likely.mean(), steps)[1]) + rounding(level) * level


def _demand(problem: Problem, form: Exponential, means: Knots, price: Scalar) -> AtKnots:
    """The probability that each individual would buy at this price."""
    served, unserved = pairs(means, problem.has_baseline)
    gain, (floor, cap) = served - unserved, problem.shares
    wanted = (form.utilities_at(price / gain) - unserved) / gain
    wanted = jnp.where(gain > 0, jnp.nan_to_num(wanted), 0)
    return jnp.maximum(jnp.clip(wanted, floor[None, None], cap[None, None]), _LEAST_DEMAND)


def _surpluses(problem: Problem, form: Exponential, means: Knots, price: Scalar) -> AtKnots:
    """The most that each term can be, less its cost. A tangent covers errors in demand."""
    served, unserved = pairs(means, problem.has_baseline)
    bought, (floor, cap) = _demand(problem, form, means, price), problem.shares
    utilities = expected_utilities(bought, served, unserved)
    slope = form.slopes(utilities) * (served - unserved) - price
    missed = jnp.maximum(slope * (cap[None, None] - bought), slope * (floor[None, None] - bought))
    surpluses = missed + rounded_up(form.terms(utilities)) - rounded_down(price * bought)
    return of_those_present(surpluses, problem.present)


def _adjusted(
    problem: Problem, form: Exponential, means: Vector, log_price: Scalar, step: Scalar
) -> Scalar:
    """One step of a bisection for the price at which these means demand k."""
    # Floors that sum to k must not look like too much demand, which no price would cure.
    supply = problem.k if problem.limits is None else rounded_up(problem.k)
    is_too_cheap = _demand(problem, form, means[None], jnp.exp(log_price)).sum() > supply
    return log_price + jnp.where(is_too_cheap, step, -step)


def _clearing_log_price(problem: Problem, form: Exponential, means: Vector) -> Scalar:
    steps = _LOG_PRICE_RANGE / 2 * 0.5 ** jnp.arange(_PRICE_STEPS, dtype=float)
    adjusted = functools.partial(_adjusted, problem, form, means)
    return loops.scan(lambda at, step: (adjusted(at, step), None), jnp.zeros(()), steps)[0]


# Bounds on the gain over serving nobody. With T and T₀ the sums of terms with a policy and with
# none, T − λ·T₀ is again a sum with one term an individual, for any λ ≥ 0. A bound on it is a bound
# on welfare for each value that welfare without a policy may have. Those are tried in small steps.

_STEPS = 1024


@jax.jit
def floor_of_gain(
    problem: Problem, region: Region, policy: Vector, without: tuple[Scalar, Scalar], level: Scalar
) -> Scalar:
    """A lower bound on what `policy` adds. Welfare with no policy is known to lie in `without`."""
    nobody, steps, n = jnp.zeros_like(policy), jnp.linspace(*without, _STEPS + 1), problem.n
    guess_at = functools.partial(_both_forms, problem, policy, nobody, level)

    def attempt(means: Vector, below: Form, above: Exponential) -> tuple[Vector, Any]:
        ratio = _slope(above, nobody, means) / _slope(below, policy, means)
        theirs = ratio * _terms(above, nobody, _raised(region, above))
        leads = rounded_down(_terms(below, policy, region.knots)) - rounded_up(theirs)
        total, worst = Constraints.of(region, BOTH).least(leads, means)
        return below.welfare(total + rounded_down(ratio * above.total(steps))), guess_at(worst)

    floors = _finite_or(-jnp.inf, _attempts(attempt, guess_at(region.estimate))).max(0)
    # The minimum has no terms. Whoever is worst off adds their own gain, and is above their floor.
    own = policy * (region.knots[0, :n] - region.knots[-1, n:])
    own = jnp.maximum(own, _utilities(policy, region.knots[0]) - without[1])
    of_minimum = of_those_present(own, problem.present, jnp.inf).min()
    floor = jnp.where(forms.is_minimum(problem), of_minimum, (floors[:-1] - steps[1:]).min())
    return floor - rounding(level) * level


@jax.jit
def ceiling_of_gain(
    problem: Problem, region: Region, optimistic: Vector, without: tuple[Any, Any], level: Scalar
) -> Scalar:
    """An upper bound on what the best policy adds. The box's `optimistic` is only a guide."""
    nobody, steps, n = jnp.zeros_like(optimistic), jnp.linspace(*without, _STEPS + 1), problem.n
    near = jnp.append(_towards(region, -1, _HIGH_GUESS)[:n], _towards(region, 0, _LOW_GUESS)[n:])
    above = forms.above_optimum(problem.with_means(near), optimistic, level)

    def attempt(means: Vector, below: Form) -> tuple[Vector, Any]:
        price = jnp.exp(_clearing_log_price(problem, above, means))
        bought = _demand(problem, above, means[None], price)[0, 0]
        ratio = _slope(below, nobody, means) / _slope(above, bought, means)
        theirs = rounded_down(ratio * _terms(below, nobody, region.knots))
        leads = _surpluses(problem, above, _raised(region, above), price) - theirs
        total, best = Constraints.of(region, BOTH).most(leads, means)
        totals = total + rounded_up(price * problem.k) + rounded_up(ratio * below.total(steps))
        return above.welfare(totals), (best, forms.below(problem, best[n:], level))

    ceilings = _attempts(attempt, (near, forms.below(problem, near[n:], level)))
    return (_finite_or(jnp.inf, ceilings).min(0)[1:] - steps[:-1]).max() + rounding(level) * level


def _slope(form: Form, policy: Vector, means: Vector) -> Scalar:
    """How fast welfare rises with the sum of terms. The best λ is a ratio of two such slopes."""
    total = form.terms(_utilities(policy, means)).sum()
    return jax.jvp(form.welfare, (total,), (jnp.ones_like(total),))[1]
