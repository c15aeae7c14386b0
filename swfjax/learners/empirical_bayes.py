"""Empirical Bayes: shrink towards the population, and explore only those who would be starved."""

import functools

import jax
import jax.numpy as jnp

from swfjax._base.pytree import Pytree
from swfjax._base.types import Key, Numbers, Scalar, Vector
from swfjax.learners.learner_protocol import Oracle
from swfjax.learners.moments import Moments

_POOLED = 20  # the observations at which someone's own data count as much as the population's
_STARVED = 3  # someone is starved if hope would serve them over this many times as often


class EmpiricalBayes(Pytree):
    """The best policy for means shrunk towards the population's, with exploration where needed.

    It estimates how much of the spread among sample means is real, and shrinks away the rest. A
    fair policy explores by itself, so optimism acts only as far as the policy starves someone.
    That takes two calls of the oracle a round.

    It needs no warm-up, has nothing to tune, draws no random numbers and is blind to the unit of
    utility. No bound on its regret is proved.

    >>> import swfjax as sj
    >>> learner, swf = EmpiricalBayes(), sj.WPM([1, 1, 1], q=1)
    >>> state = learner.update(learner.init(3), [True, True, False], [0.9, 0.2, float("nan")])
    >>> print(learner.policy(jax.random.key(0), state, lambda means: sj.allocate(swf, means, 2)))
    [1. 0. 1.]
    """

    warm_up = False

    def init(self, n: int) -> Moments:
        """The state before any observation of n means."""
        return Moments.empty(n)

    def policy(self, key: Key, state: Moments, oracle: Oracle) -> Vector:
        """The next policy. `oracle` maps means of shape (n,) to the best policy."""
        has_baseline = bool(getattr(oracle, "has_baseline", False))
        likely, hopeful = _likely_and_hopeful_means(state, has_baseline)
        return _feed_the_starved(oracle(likely), oracle(hopeful), has_baseline)

    def update(self, state: Moments, served: Numbers, utilities: Numbers) -> Moments:
        """Learn from `utilities` where `served`, both of shape (n,)."""
        return state.add(served, utilities)

    def update_relaxed(
        self, state: Moments, counts: Vector, totals: Vector, squares: Vector
    ) -> Moments:
        """Learn from fractional observations, as `Learner` describes."""
        return state.add_sums(counts, totals, squares)


@functools.partial(jax.jit, static_argnums=1)
def _likely_and_hopeful_means(state: Moments, has_baseline: bool) -> tuple[Vector, Vector]:
    total = state.tally.total.value
    count = state.tally.count.astype(total.dtype)
    # Everything is measured in the typical size of a mean, so no constant has a unit.
    size = jnp.sum(abs(total) / (count + _POOLED))
    unit = jnp.where(size > 0, size, 1) / jnp.where(size > 0, jnp.sum(count / (count + _POOLED)), 1)
    total, squares = total / unit, state.squared_deviations / unit / unit

    if has_baseline:
        # Two populations. Until it is seen otherwise, the resource is taken to help.
        halves = [values.reshape(2, -1) for values in (count, total, squares)]
        guesses = jnp.array([1, 0], total.dtype)
        mean, spread = jax.vmap(_posterior)(halves[0], halves[1], halves[2], guesses)
        mean, spread = mean.ravel(), spread.ravel()
    else:
        mean, spread = _posterior(count, total, squares, 1.0)

    likely = jnp.maximum(mean, spread / 2)  # a mean of 0 could take the whole budget
    neglect = jnp.log(jnp.maximum((count.mean() + 1) / (count + 1), 1))
    hope = 1.5 + neglect / 3  # a tangent of √(2·neglect), the classical bonus, so never below it
    return unit * likely, unit * (likely + hope * spread)


def _posterior(
    count: Vector, total: Vector, squares: Vector, guess: Scalar | float
) -> tuple[Vector, Vector]:
    """Each mean's estimate and standard deviation, under a normal prior fitted by moments.

    Counts may be fractional. `guess` is the prior's centre while there are no data.
    """
    seen = jnp.minimum(count, 1)
    people = jnp.maximum(seen.sum(), 1)
    least = 2 / people**2  # a few individuals who agree prove little about the rest

    # A sample mean has the weight count·each: more data count for more, but only up to a point.
    each = 1 / (count + _POOLED)
    weight = jnp.sum(count * each) + 1e-3
    centre = (jnp.sum(total * each) + 1e-3 * guess) / weight
    excess = (total - count * centre) / jnp.maximum(count, 1)
    scatter = jnp.sum(jnp.maximum(count, 1) * each * excess**2) / weight

    # Until a few have been seen twice, half of the scatter is put down to noise.
    repeats = count - seen
    each_repeat = 1 / (repeats + _POOLED)
    evidence = jnp.sum(repeats * each_repeat) + 0.1
    within = (jnp.sum(squares * each_repeat) + 0.1 * scatter / 2) / evidence
    variance = (squares + _POOLED * (within + least)) * each_repeat

    # The scatter that noise does not explain, and half a standard error more.
    noise = jnp.sum(seen * variance * each) / weight
    between = jnp.maximum(scatter - noise, 0) + noise / jnp.sqrt(2 * people) + least

    mean = (total + centre * variance / between) / (count + variance / between)
    # Whoever falls far short does not fit the prior, which must not make us sure of them.
    doubt = between + jnp.minimum(excess, 0) ** 2
    return mean, jnp.sqrt(variance / (count + variance / doubt))


@functools.partial(jax.jit, static_argnums=2)
def _feed_the_starved(likely: Vector, hopeful: Vector, has_baseline: bool) -> Vector:
    """Move towards the hopeful policy, by the share of its changes that goes to the starved."""
    starved = jnp.maximum(hopeful - _STARVED * likely, 0)
    moved = jnp.maximum(hopeful - likely, 0)
    if has_baseline:  # someone who is always served starves their baseline of data
        starved += jnp.maximum((1 - hopeful) - _STARVED * (1 - likely), 0)
        moved = abs(hopeful - likely)
    share = starved.sum() / jnp.maximum(moved.sum(), jnp.finfo(moved.dtype).eps)
    return likely + jnp.minimum(share, 1) * (hopeful - likely)
