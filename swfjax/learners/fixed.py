"""A policy that never changes, in the shape of a learner."""

from swfjax._base import checks as check
from swfjax._base.pytree import Pytree
from swfjax._base.types import Key, Mask, Numbers, Vector
from swfjax.learners.learner_protocol import Oracle


class Fixed(Pytree):
    """One policy in every round, from the first: it needs no warm-up.

    Args:
        policy: shape (n,), probabilities that sum to k, or to at most k with a baseline.
    """

    probabilities: Vector
    warm_up = False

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
