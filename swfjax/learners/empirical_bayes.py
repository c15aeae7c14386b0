"""Empirical Bayes: shrink towards the population, and explore only those who would be starved."""

import functools

import jax
import jax.numpy as jnp

from swfjax._base.pytree import Pytree
from swfjax._base.types import Key, Numbers, Vector
from swfjax.learners.learner_protocol import Oracle
from swfjax.learners.moments import Moments
from swfjax.learners.shrinkage import shrunk_means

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
    shrunk = shrunk_means(count, total, state.squared_deviations, has_baseline)
    neglect = jnp.log(jnp.maximum((count.mean() + 1) / (count + 1), 1))
    hope = 1.5 + neglect / 3  # a tangent of √(2·neglect), the classical bonus, so never below it
    return shrunk.likely, shrunk.likely + hope * shrunk.spread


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
