"""Empirical Bayes: shrink towards the population, and explore only those who would be starved."""

import functools

import jax

from swfjax._base.pytree import Pytree
from swfjax._base.types import Key, Numbers, Vector
from swfjax.learners.exploration import feed_the_starved, hopeful_means
from swfjax.learners.learner_protocol import Oracle
from swfjax.learners.moments import Moments
from swfjax.learners.shrinkage import shrunk_means


class EmpiricalBayes(Pytree):
    """The best policy for means shrunk towards the population's, with exploration where needed.

    It estimates how much of the spread among sample means is real, and shrinks away the rest. A
    fair policy explores by itself, so optimism acts only as far as the policy starves someone.
    With p the best policy for the posterior means and h the best for hopeful ones, it plays
    p + λ·(h − p), where λ = Σ(h − 3p)₊ / Σ(h − p)₊. The shrinkage follows Morris (1983),
    "Parametric Empirical Bayes Inference"; the rule for exploring is swfjax's own.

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
        return feed_the_starved(oracle(likely), oracle(hopeful), has_baseline)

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
    return shrunk.likely, hopeful_means(shrunk, count, total)
