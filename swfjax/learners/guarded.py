"""A guard that gives any learner the regret bound of the paper's."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from swfjax._base import checks as check
from swfjax._base.observations import as_means
from swfjax._base.pytree import Pytree
from swfjax._base.types import Key, Mask, Numbers, Scalar, Vector
from swfjax.confidence import ConfidenceSequence, EmpiricalBernstein
from swfjax.confidence.protocol import SequenceExtras
from swfjax.learners.empirical_bayes import EmpiricalBayes
from swfjax.learners.protocol import Learner, LearnerExtras, Oracle, OracleExtras, relaxed_update


class GuardedState(NamedTuple):
    """The states of the two parts, which see the same outcomes."""

    learner: Any
    cs: Any


class Guarded(Pytree):
    """Follows a learner, unless a confidence sequence shows that its policy is clearly wrong.

    With bounds L and U on the means, the learner's policy p, and the best policy p↑ for U, it
    plays p if M(U·p↑) − M(U·p) ≤ slack·(M(U·p) − M(L·p)), and otherwise p↑. So whatever the
    learner does, regret has 1 + slack times the bound of `UCB(cs)`, while means stay constant.

    Args:
        learner: any learner; by default `EmpiricalBayes()`.
        cs: any confidence sequence; by default `EmpiricalBernstein(0.1, support=(0, 1))`, which
            refuses utilities outside that range.
        slack: at least 0. With more, the learner is overruled less often, and the bound is looser.

    >>> import jax, swfjax as sj
    >>> swf, population = sj.WPM([1, 1], q=1), sj.populations.Bernoulli([0.1, 0.9])
    >>> learner = Guarded(sj.learners.Fixed([1, 0]))  # it would serve only the worse one
    >>> run = sj.simulate(jax.random.key(0), swf, population, 1, 2000, learner=learner)
    >>> bool(run.counts[1] > run.counts[0])
    True
    """

    learner: Learner
    cs: ConfidenceSequence
    slack: Scalar

    def __init__(
        self,
        learner: Learner | None = None,
        cs: ConfidenceSequence | None = None,
        *,
        slack: Numbers = 8,
    ) -> None:
        learner = EmpiricalBayes() if learner is None else learner
        cs = EmpiricalBernstein() if cs is None else cs
        check.fits("learner", learner, Learner, "learners.EmpiricalBayes()")
        check.fits("cs", cs, ConfidenceSequence, "confidence.EmpiricalBernstein(0.1, (0, 1))")
        self._set(learner=learner, cs=cs, slack=check.scalar("slack", slack, check.NON_NEGATIVE))

    @property
    def warm_up(self) -> bool:
        """Whether a part needs it. At an upper bound of infinity, any tiny share looks enough."""
        is_unbounded = SequenceExtras.get(self.cs, "support") is None
        return is_unbounded or LearnerExtras.get(self.learner, "warm_up")

    @property
    def forgets(self) -> bool:
        """Whether the learner does. The sequence never forgets."""
        return LearnerExtras.get(self.learner, "forgets")

    def init(self, n: int) -> GuardedState:
        """The state before any observation of n means."""
        return GuardedState(self.learner.init(n), self.cs.init(n))

    def policy(self, key: Key, state: GuardedState, oracle: Oracle) -> Vector:
        """The next policy. `oracle` must also have `welfare(means, policy)`, as `Learner` says."""
        if (welfare := OracleExtras.get(oracle, "welfare")) is None:
            raise ValueError("`oracle` must have welfare(means, policy), as an Allocator's does")
        lower, upper = map(as_means, self.cs.bounds(state.cs))
        optimistic = oracle(upper)
        name = f"the policy of {check.named('learner', self.learner)}"
        proposed = self.learner.policy(key, state.learner, oracle)
        proposed = check.shaped(name, proposed, optimistic.shape)

        shares = jnp.clip(proposed, 0, 1)  # rounding error is forgiven
        at_best = welfare(upper, shares)
        shortfall, width = welfare(upper, optimistic) - at_best, at_best - welfare(lower, shares)
        # Bounds that cross have erred, as they do when means change, and so show nothing.
        is_wrong = (shortfall > self.slack * width) & jnp.all(lower <= upper)
        return jnp.where(is_wrong, optimistic, proposed)

    def update(self, state: GuardedState, served: Mask, utilities: Vector) -> GuardedState:
        """Learn from `utilities` where `served`, both of shape (n,)."""
        return GuardedState(
            self.learner.update(state.learner, served, utilities),
            self.cs.update(state.cs, served, utilities),
        )

    def update_relaxed(
        self, state: GuardedState, counts: Vector, totals: Vector, squares: Vector
    ) -> GuardedState:
        """Learn from fractional observations, if both parts can."""
        return GuardedState(
            relaxed_update(self.learner)(state.learner, counts, totals, squares),
            relaxed_update(self.cs)(state.cs, counts, totals, squares),
        )
