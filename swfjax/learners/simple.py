"""Two learners to measure others against: a fixed policy, and trust in the sample means."""

from typing import ClassVar

from swfjax._base import checks as check
from swfjax._base.observations import as_means, checked_observations
from swfjax._base.pytree import Pytree
from swfjax._base.types import Key, Mask, Numbers, Vector
from swfjax._numerics.running_sums import Tally
from swfjax.learners.protocol import RESPONSE, Measured, Oracle


class Fixed(Pytree):
    """One policy in every round, from the first: it needs no warm-up.

    Args:
        policy: shape (n,), probabilities that sum to k, or to at most k with a baseline.
    """

    probabilities: Vector
    warm_up = False
    # It learns nothing, so a derivative is exact, but for the effect of its policy on a population.
    differentiable: ClassVar[Measured] = {
        **{name: [] for name in ("q", "the weights", "the population", "the limits")},
        "its own parameters": [(RESPONSE,)],
    }

    def __init__(self, policy: Numbers) -> None:
        self._set(probabilities=check.vector("policy", policy, check.PROBABILITY))

    @property
    def fixed_policy(self) -> Vector:
        """The policy, so that `simulate` can hold it to the budget before the first round."""
        return self.probabilities

    def init(self, n: int) -> tuple[()]:
        """An empty state."""
        return ()

    def policy(self, key: Key, state: tuple[()], oracle: Oracle) -> Vector:
        """The fixed policy, of shape (n,)."""
        return self.probabilities

    def update(self, state: tuple[()], served: Mask, utilities: Vector) -> tuple[()]:
        """Learn nothing."""
        return state

    def update_relaxed(
        self, state: tuple[()], counts: Vector, totals: Vector, squares: Vector
    ) -> tuple[()]:
        """Learn nothing."""
        return state


class Greedy(Pytree):
    """The best policy if every mean were its sample mean. It never explores on purpose."""

    warm_up = True

    def init(self, n: int) -> Tally:
        """The state before any observation of n means."""
        return Tally.empty(check.whole("n", n))

    def policy(self, key: Key, state: Tally, oracle: Oracle) -> Vector:
        """The next policy. `oracle` maps means of shape (n,) to the best policy."""
        return oracle(as_means(state.mean()))

    def update(self, state: Tally, served: Numbers, utilities: Numbers) -> Tally:
        """Learn from `utilities` where `served`, both of shape (n,)."""
        return state.add(*checked_observations(served, utilities, len(state.count)))

    def update_relaxed(
        self, state: Tally, counts: Vector, totals: Vector, squares: Vector
    ) -> Tally:
        """Learn from fractional observations, as `Learner` describes."""
        return state.add_sums(counts, totals)
