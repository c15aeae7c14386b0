"""The paper's learner."""

from typing import Any

from swfjax._base import checks as check
from swfjax._base.observations import as_means
from swfjax._base.pytree import Pytree
from swfjax._base.types import Key, Mask, Vector
from swfjax.confidence import ConfidenceSequence, Stitched
from swfjax.confidence.protocol import SequenceExtras
from swfjax.learners.protocol import (
    BASELINE,
    GINI,
    LIMITS,
    RESPONSE,
    Measured,
    Oracle,
    relaxed_update,
)


class UCB(Pytree):
    """SWF-UCB: the best policy if every mean were at its upper bound.

    It plays argmax M(upper·p) over policies p. That is Algorithm 1 of Pardeshi, Foubert and Singh
    (2026), *Online Social Welfare Function-based Resource Allocation*.

    Args:
        cs: any confidence sequence; by default the paper's, `Stitched(delta=0.1)`. The
            learner's state is the state of `cs`.
    """

    cs: ConfidenceSequence
    warm_up = True

    def __init__(self, cs: ConfidenceSequence | None = None) -> None:
        cs = Stitched() if cs is None else cs
        check.fits("cs", cs, ConfidenceSequence, "confidence.Stitched(delta=0.1)")
        self._set(cs=cs)

    @property
    def differentiable(self) -> bool | Measured:
        """Where `jax.grad` of a run is right. A sequence of your own may say so for itself."""
        if type(self.cs) is not Stitched:
            return SequenceExtras.get(self.cs, "differentiable")
        if self.cs.support is not None:
            return {
                "q": [(BASELINE,)],
                "the weights": [(BASELINE,), (RESPONSE,)],
                "its own parameters": [(BASELINE,), (RESPONSE,), (GINI, LIMITS)],
                "the population": [(RESPONSE,), (GINI, LIMITS)],
            }
        return {
            "q": [(BASELINE,)],
            "the weights": [],
            "its own parameters": [(RESPONSE,), (GINI, LIMITS)],
            "the population": [],
        }

    @property
    def needs_probes(self) -> bool:
        """The paper's bounds are so wide that a derivative cannot run away."""
        return type(self.cs) is not Stitched

    @property
    def is_as_measured(self) -> Any:
        """A `scale` under the paper's can make it as quick to trust as `Greedy`."""
        return type(self.cs) is not Stitched or self.cs.scale is None or self.cs.scale >= 1

    def init(self, n: int) -> Any:
        """The state before any observation of n means."""
        return self.cs.init(n)

    def policy(self, key: Key, state: Any, oracle: Oracle) -> Vector:
        """The next policy. `oracle` maps means of shape (n,) to the best policy."""
        return oracle(as_means(self.cs.bounds(state)[1]))

    def update(self, state: Any, served: Mask, utilities: Vector) -> Any:
        """Learn from `utilities` where `served`, both of shape (n,)."""
        return self.cs.update(state, served, utilities)

    def update_relaxed(self, state: Any, counts: Vector, totals: Vector, squares: Vector) -> Any:
        """Learn from fractional observations, if `cs` has an `update_relaxed` of its own."""
        return relaxed_update(self.cs)(state, counts, totals, squares)
