"""Each individual's running mean and variance: the state of the Bayesian learners."""

from typing import NamedTuple

import jax.numpy as jnp

from swfjax._base import checks as check
from swfjax._base.observations import checked_observations
from swfjax._base.types import Numbers, Vector
from swfjax._numerics.tally import Tally


class Moments(NamedTuple):
    """A tally, and the sum of squared deviations from each sample mean."""

    tally: Tally
    squared_deviations: Vector

    @classmethod
    def empty(cls, n: int) -> "Moments":
        tally = Tally.empty(check.whole("n", n))
        return cls(tally, jnp.zeros(len(tally.count)))

    def add(self, served: Numbers, utilities: Numbers) -> "Moments":
        """Welford's update, which does not cancel as a sum of squares would."""
        served, utilities = checked_observations(served, utilities, len(self.tally.count))
        tally = self.tally.add(served, utilities)
        welford = (utilities - self.tally.mean()) * (utilities - tally.mean())
        return Moments(tally, self.squared_deviations + jnp.where(served, welford.clip(0), 0))

    def add_sums(self, counts: Vector, totals: Vector, squares: Vector) -> "Moments":
        """Add fractional observations, whose `squares` are measured from the true means."""
        tally = self.tally.add_sums(counts, totals)
        # Measured from the sample mean, the first whole observation deviates by nothing.
        beyond_first = jnp.clip(tally.count - 1, 0, 1)
        return Moments(tally, self.squared_deviations + beyond_first * squares)
