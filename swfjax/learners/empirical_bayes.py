"""Empirical Bayes: shrink towards the population, and explore only those who would be starved."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from swfjax._base.pytree import Pytree
from swfjax._base.types import Key, Mask, Numbers, Scalar, Vector
from swfjax._numerics import elementary
from swfjax._numerics.running_sums import Moments
from swfjax.learners.protocol import BASELINE, LIMITS, Measured, Oracle, OracleExtras
from swfjax.learners.regression import Features, fitted, standardised


class EmpiricalBayes(Pytree):
    """The best policy for means shrunk towards the population's, with exploration where needed.

    It estimates how much of the spread among sample means is real, and shrinks away the rest. A
    fair policy explores by itself, so optimism acts only as far as the policy starves someone.
    With p the best policy for the posterior means and h the best for hopeful ones, it plays
    p + λ·(h − p), where λ = Σ(h − 3p)₊ / Σ(h − p)₊. The shrinkage follows Morris (1983),
    "Parametric Empirical Bayes Inference"; the rule for exploring is swfjax's own.

    It needs no warm-up, has nothing to tune, draws no random numbers and is blind to the unit of
    utility. No bound on its regret is proved; `Guarded` adds one.

    Args:
        features: shape (n, d), what is known of each individual beforehand, in any units. Each
            mean is then shrunk towards what its features predict. NaN counts as typical.

    >>> import swfjax as sj
    >>> learner, swf = EmpiricalBayes(), sj.WPM([1, 1, 1], q=1)
    >>> state = learner.update(learner.init(3), [True, True, False], [0.9, 0.2, float("nan")])
    >>> print(learner.policy(jax.random.key(0), state, lambda means: sj.allocate(swf, means, 2)))
    [1. 0. 1.]
    """

    _features: Features | None = None
    warm_up = False

    def __init__(self, *, features: Numbers | None = None) -> None:
        self._set(_features=None if features is None else standardised(features))

    @property
    def differentiable(self) -> bool | Measured:
        """Where `jax.grad` of a run is right."""
        return {"q": [(BASELINE,), (LIMITS,)]} if self._features is None else False

    def init(self, n: int) -> Moments:
        """The state before any observation of n means."""
        return Moments.empty(n)

    def policy(self, key: Key, state: Moments, oracle: Oracle) -> Vector:
        """The next policy. `oracle` maps means of shape (n,) to the best policy."""
        total = state.tally.total.value
        count = state.tally.count.astype(total.dtype)
        return shrink_and_explore(
            oracle, count, total, state.squared_deviations, None, self._features
        )

    def update(self, state: Moments, served: Numbers, utilities: Numbers) -> Moments:
        """Learn from `utilities` where `served`, both of shape (n,)."""
        return state.add(served, utilities)

    def update_relaxed(
        self, state: Moments, counts: Vector, totals: Vector, squares: Vector
    ) -> Moments:
        """Learn from fractional observations, as `Learner` describes."""
        return state.add_sums(counts, totals, squares)


def shrink_and_explore(
    oracle: Oracle,
    count: Vector,
    total: Vector,
    squares: Vector,
    repeats: Vector | None = None,
    features: Features | None = None,
) -> Vector:
    """The policy of `EmpiricalBayes`, from the arguments of `shrunk_means`."""
    has_baseline = bool(OracleExtras.get(oracle, "has_baseline"))
    n = len(count) // (1 + has_baseline)
    if features is not None and len(features) != n:
        raise ValueError(
            f"features must have a row for each of {n} individuals, got {len(features)}"
        )
    present = OracleExtras.get(oracle, "present")
    likely, hopeful = _likely_and_hopeful(
        count, total, squares, has_baseline, repeats, features, present
    )
    return _feed_the_starved(oracle(likely), oracle(hopeful), has_baseline)


# Sample means shrunk towards their population's, by as much as noise explains their scatter.
# The model is normal: true means scatter about a centre, and outcomes about their mean. The centre
# and both variances are fitted by moments, as in Morris, "Parametric Empirical Bayes Inference:
# Theory and Applications" (1983).
# It computes with the library of its arguments, so NumPy arrays need no compilation.

_POOLED = 20  # the observations at which someone's own data count as much as the population's


class Shrunk(NamedTuple):
    """Each mean's posterior, and the typical size of a mean, which is above 0."""

    mean: Vector
    spread: Vector  # the standard deviation, above 0
    unit: Scalar

    @property
    def likely(self) -> Vector:
        """The means for an oracle. They are above 0, as a mean of 0 could take the whole budget."""
        return self.mean.__array_namespace__().maximum(self.mean, self.spread / 2)


def shrunk_means(
    count: Vector,
    total: Vector,
    squares: Vector,
    has_baseline: bool,
    repeats: Vector | None = None,
    features: Features | None = None,
) -> Shrunk:
    """The posterior of each mean: (total + centre·r) / (count + r), for r = noise / true scatter.

    Args:
        count: shape (n,), each mean's number of outcomes, as floats. It may be 0 or fractional.
        total: the sums of the outcomes.
        squares: the sums of their squared deviations from each sample mean.
        has_baseline: whether the second half are means without the resource, to pool apart.
        repeats: the degrees of freedom in `squares`; by default all outcomes but the first.
        features: standardised, to give each individual a centre of their own.
    """
    xp = total.__array_namespace__()
    repeats = count - xp.minimum(count, 1) if repeats is None else repeats
    # Everything is measured in the typical size of a mean, so no constant has a unit.
    each = 1 / (count + _POOLED)
    size, weight = _sums(abs(total) * each, count * each)
    unit = xp.where(size > 0, size, 1) / xp.where(size > 0, weight, 1)
    scaled = count, total * (1 / unit), squares * (1 / unit) * (1 / unit), repeats

    # Until it is seen otherwise, the resource is taken to help.
    half = len(count) // 2
    guesses = [(slice(half), 1), (slice(half, None), 0)] if has_baseline else [(slice(None), 1)]
    found = [
        _posterior([each[rows] for each in scaled], guess, features) for rows, guess in guesses
    ]
    mean, spread = (unit * xp.concatenate(halves) for halves in zip(*found, strict=True))
    return Shrunk(mean, spread, unit)


def _posterior(
    moments: list[Vector], guess: float, features: Features | None
) -> tuple[Vector, Vector]:
    """The means and standard deviations of one population, with a `guess` at its centre."""
    count, total, squares, repeats = moments
    xp = total.__array_namespace__()
    seen, tries = xp.minimum(count, 1), xp.maximum(count, 1)

    # A sample mean has the weight count·each: more data count for more, but only up to a point.
    each, each_repeat = 1 / (count + _POOLED), 1 / (repeats + _POOLED)
    people, weight, centre, evidence, within = _sums(
        seen, count * each, total * each, repeats * each_repeat, squares * each_repeat
    )
    people, weight = xp.maximum(people, 1), weight + 1e-3
    least_variance = 2 / people**2  # a few individuals who agree prove little about the rest
    centre = (centre + 1e-3 * guess) / weight
    excess = (total - count * centre) / tries
    share = seen * each * each_repeat
    scatter, own, pooled = _sums(tries * each * excess**2, share * squares, share * _POOLED)
    scatter = scatter / weight

    # Until a few have been seen twice, half of the scatter is put down to noise.
    within = (within + 0.1 * scatter / 2) / (evidence + 0.1) + least_variance
    variance = (squares + _POOLED * within) * each_repeat
    noise = (own + pooled * within) / weight  # the weighted mean of variance / count

    def unexplained(scatter: Scalar) -> Scalar:
        """The scatter that noise does not explain, and half a standard error more."""
        return xp.maximum(scatter - noise, 0) + noise / xp.sqrt(2 * people) + least_variance

    # Whoever falls far short does not fit the prior, which must not make us sure of them.
    between, shortfall = unexplained(scatter), xp.minimum(excess, 0) ** 2
    if features is not None:
        precision = count / (count * between + variance)
        predicted, uncertainty = fitted(features, excess, precision, between, people)
        centre = centre + predicted
        excess = (total - count * centre) / tries
        between = unexplained(xp.sum(tries * each * excess**2) / weight)
        # Here only what chance cannot explain counts, or one bad outcome would outweigh the fit.
        by_chance = 2 * (between + variance / tries)
        shortfall = xp.maximum(xp.minimum(excess, 0) ** 2 - by_chance, 0)

    mean = (total * between + centre * variance) / (count * between + variance)
    widened = between + shortfall
    squared_spread = variance * widened / (count * widened + variance)
    if features is not None:
        squared_spread += uncertainty * (variance / (count * between + variance)) ** 2
    return mean, xp.sqrt(squared_spread)


def _sums(*terms: Vector) -> Any:
    return elementary.sums(*terms) if isinstance(terms[0], jax.Array) else np.sum(terms, axis=1)


# Exploring only those who would be starved: hopeful means, and how far to act on them.

_STARVED = 3  # someone is starved if hope would serve them over this many times as often
_NEAR_ZERO = 0.1  # a sample mean under this share of the typical mean may be a run of zeros
_UNSEEN_SUCCESS = 6  # the size, in typical means, of a success that such a run may have missed


@functools.partial(jax.jit, static_argnames="has_baseline")
def _likely_and_hopeful(
    count: Vector,
    total: Vector,
    squares: Vector,
    has_baseline: bool,
    repeats: Vector | None,
    features: Features | None,
    present: Mask | None,
) -> tuple[Vector, Vector]:
    """What each mean is likely to be, and what it might be."""
    shrunk = shrunk_means(count, total, squares, has_baseline, repeats, features)
    counted = jnp.ones_like(count) if present is None else jnp.resize(present, count.shape)
    outcomes, people = elementary.sums(jnp.where(counted, count, 0), counted.astype(count.dtype))
    usual_count = outcomes / jnp.maximum(people, 1)

    # Hope grows with neglect: ln(the average count / one's own).
    neglect = elementary.log(jnp.maximum((usual_count + 1) / (count + 1), 1))
    deviations = 1.5 + neglect / 3  # a tangent of √(2·neglect), the classical bonus, so never below
    within_the_noise = shrunk.likely + deviations * shrunk.spread

    # Zeros show no noise, yet N of them in a row only put the chance of a success under about
    # neglect / N. This is the term that Bernstein's inequality has for the range.
    tries = jnp.maximum(count, 1)
    near_zero = jnp.maximum(1 - abs(total / tries) / (_NEAR_ZERO * shrunk.unit), 0)
    chance_of_success = near_zero * jnp.minimum(count, 1) * neglect / tries
    unseen_success = chance_of_success * _UNSEEN_SUCCESS * shrunk.unit
    return shrunk.likely, jnp.maximum(within_the_noise, unseen_success)


@functools.partial(jax.jit, static_argnums=2)
def _feed_the_starved(likely: Vector, hopeful: Vector, has_baseline: bool) -> Vector:
    """Move towards the hopeful policy, by the share of its changes that goes to the starved."""
    starved = jnp.maximum(hopeful - _STARVED * likely, 0)
    moved = jnp.maximum(hopeful - likely, 0)
    if has_baseline:  # someone who is always served starves their baseline of data
        starved += jnp.maximum((1 - hopeful) - _STARVED * (1 - likely), 0)
        moved = abs(hopeful - likely)
    starved, moved = elementary.sums(starved, moved)
    share = starved / jnp.maximum(moved, jnp.finfo(moved.dtype).eps)
    return likely + jnp.minimum(share, 1) * (hopeful - likely)
