"""The learner that trusts its sample means."""

from swfjax._base import checks as check
from swfjax._base.observations import as_means, checked_observations
from swfjax._base.pytree import Pytree
from swfjax._base.types import Key, Numbers, Vector
from swfjax._numerics.tally import Tally
from swfjax.learners.learner_protocol import Oracle


class Greedy(Pytree):
    """The best policy if every mean were its sample mean. It never explores on purpose."""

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
