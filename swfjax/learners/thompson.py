"""Thompson sampling."""

import jax.numpy as jnp

from swfjax._base.observations import as_means
from swfjax._base.pytree import Pytree
from swfjax._base.types import Key, Numbers, Vector
from swfjax._numerics.random import normal
from swfjax._numerics.running_sums import Moments, at_least_one
from swfjax.learners.protocol import Oracle


class Thompson(Pytree):
    """Thompson sampling: the best policy for means drawn from an approximate posterior.

    Each individual starts with one imaginary observation that has the mean and variance of the
    population so far. So it needs no warm-up, has nothing to tune, and is blind to the unit of
    utility.

    With N observations and the imaginary one, a draw is normal about their mean, with the standard
    deviation √(sum of their squared deviations) / (N + 1), and is bent to stay above 0. The idea is
    Thompson's (1933); this posterior is swfjax's own.
    """

    warm_up = False

    def init(self, n: int) -> Moments:
        """The state before any observation of n means."""
        return Moments.empty(n)

    def policy(self, key: Key, state: Moments, oracle: Oracle) -> Vector:
        """The next policy. `oracle` maps means of shape (n,) to the best policy."""
        means, deviations = state.tally.mean(), state.squared_deviations
        count = state.tally.count.astype(means.dtype)

        seen = jnp.minimum(count, 1)

        def pooled(values: Vector) -> Vector:
            return jnp.sum(seen * values) / jnp.maximum(seen.sum(), 1)

        prior_mean = pooled(means)
        prior_variance = pooled((means - prior_mean) ** 2 + deviations / at_least_one(count))
        centre = (count * means + prior_mean) / (count + 1)
        surprise = (means - prior_mean) ** 2 * count / (count + 1)
        spread = jnp.sqrt(deviations + prior_variance + surprise) / (count + 1)
        noise = normal(key, len(means))
        # The few seen so far say little about the rest, who get a long upper tail.
        unseen = as_means(prior_mean) * jnp.exp(noise)
        return oracle(jnp.where(count > 0, _positive_draw(centre, spread, noise), unseen))

    def update(self, state: Moments, served: Numbers, utilities: Numbers) -> Moments:
        """Learn from `utilities` where `served`, both of shape (n,)."""
        return state.add(served, utilities)


def _positive_draw(centre: Vector, spread: Vector, noise: Vector) -> Vector:
    """centre + spread·noise, bent so that it stays above 0: a mean of 0 would take the budget."""
    centre, step = jnp.maximum(centre, 0), spread * noise
    return jnp.where(
        step >= 0, centre + step, centre * (centre / jnp.where(step < 0, centre - step, 1))
    )
