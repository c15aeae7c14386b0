"""The policy that a learner gives after any part of a log, over any part of the roster."""

from collections.abc import Callable

import jax
import numpy as np
import pandas as pd

from swfjax import catalogue
from swfjax._base import checks as check
from swfjax._base.types import Numbers, Vector
from swfjax.learners import Learner
from swfjax.learners.protocol import LearnerExtras
from swfjax.oracles.problem import Limits
from swfjax.tables.budget import Budget
from swfjax.tables.programme import Programme
from swfjax.tables.replay import Box, Replay, block_width
from swfjax.tables.welfare_problem import WelfareProblem
from swfjax.welfare import Welfare

Policies = Callable[
    [int, Budget], np.ndarray
]  # the shares of a budget, from the log before a round

_TOLERANCE = 1e-4  # rounding error in a learner's own policy
_UNBOUNDED = np.finfo(float).eps ** -2  # stands in for an infinite upper bound


class FittedLearner:
    """Asks a learner that has been fed the log, and sees to those of whom it cannot learn."""

    def __init__(self, programme: Programme, learner: str | Learner) -> None:
        self._programme, size, features = programme, programme.size, programme.features
        name = learner if isinstance(learner, str) else ""
        if features is not None:
            takers = [each for each, entry in catalogue.LEARNERS.items() if entry.takes_features]
            catalogue.require_name("with `features`, `learner`", name or repr(learner), takers)
        if isinstance(learner, str):
            catalogue.require_name("`learner`", name, catalogue.LEARNERS)
            delta, support = programme.delta * block_width(size) / size, programme.support
            learner = catalogue.learner(
                name, n=programme.n, k=programme.k, delta=delta, support=support, features=features
            )
        check.fits("`learner`", learner, Learner, "learners.Thompson(); or else a name")
        self._learner, self.forgets = learner, LearnerExtras.get(learner, "forgets")
        self._sequence = getattr(learner, "cs", None) if name.startswith("ucb") else None

        means, utilities, rounds, _ = programme.observations
        outcomes = pd.DataFrame({"time": rounds, "mean": means, "utility": utilities})
        if self.forgets:  # it counts time by its updates
            outcomes = outcomes.groupby(["time", "mean"], as_index=False).mean()
        if together := self.forgets or not name:
            empty = {"time": np.setdiff1d(np.arange(programme.service.length), rounds), "mean": 0}
            outcomes = pd.concat([outcomes, pd.DataFrame(empty)]).sort_values("time", kind="stable")
        with check.blaming("learner", learner):
            self._replay = Replay(learner, size, outcomes, together=together)

    def box(self, round_: int) -> Box | None:
        """The bounds on the means before a round, if the learner is a built-in UCB."""
        return self._sequence and self._replay.box(self._sequence, round_)

    def policy(self, round_: int, budget: Budget) -> np.ndarray:
        """(n,) shares of the places, from the log before a round.

        Those whose outcomes have stopped coming get what they would if all means were equal.
        """
        programme, policy = self._programme, np.zeros(self._programme.n)
        unresponsive = programme.service.unresponsive(round_) & (budget.cap > 0)
        if unresponsive.any() and budget.k:
            equal_means = 1.0 * (np.arange(programme.size) < programme.n)
            policy[unresponsive] = _best_policy(programme, budget, equal_means)[unresponsive]
            budget = budget.less(policy, unresponsive)
        if budget.k <= 0:
            return policy

        oracle = _Oracle(programme, budget, round_)
        with check.blaming("learner", self._learner):
            if box := self.box(round_):  # far smaller than the state behind it
                learned = np.asarray(oracle(np.maximum(box.upper, 0)))
            else:
                # Its randomness ignores the seed, so that past shares can be recalled.
                key = jax.random.fold_in(jax.random.key(0), round_)
                learned = np.asarray(self._learner.policy(key, self._replay.state(round_), oracle))
            self._check(learned, budget)
        recipients: np.ndarray | bool = True
        if programme.has_baseline:
            # Optimism about both means can see no gain in anyone. Places that it leaves over go
            # to those who have not been seen to do as well without.
            served, unserved = np.split(programme.observed_means(before=round_), 2)
            recipients = ~(served <= unserved)
        # A learner need not ask the oracle, which alone knows the limits and who is left out.
        return (policy + budget.filled(budget.fitted(learned), recipients)).clip(0, 1)

    def _check(self, policy: np.ndarray, budget: Budget) -> None:
        """Refuse what is a policy neither for this round's places nor for the usual k."""
        n, k = self._programme.n, self._programme.k
        if policy.shape != (n,):
            raise ValueError(f"the policy must have shape ({n},), got shape {policy.shape}")
        if not (valid := (policy >= -_TOLERANCE) & (policy <= 1 + _TOLERANCE)).all():
            raise ValueError(f"the policy must lie in [0, 1], got {policy[~valid][0]:g}")
        least, most = 0 if self._programme.has_baseline else min(budget.k, k), max(budget.k, k)
        if not least - _TOLERANCE * most <= policy.sum() <= most + _TOLERANCE * most:
            raise ValueError(f"the policy must sum to k = {k}, got {policy.sum():g}")


class _Oracle:
    """From a learner's means to the best policy, with the attributes that `Learner` describes."""

    present = None  # a log's learner may pool over those who are away, who get no place

    def __init__(self, programme: Programme, budget: Budget, round_: int) -> None:
        self._programme, self._budget, self._round = programme, budget, round_
        self.has_baseline, self.k = programme.has_baseline, budget.k

    @property
    def swf(self) -> Welfare:
        return catalogue.welfare(
            self._programme.welfare, self._programme.weights, self._programme.q
        )

    def welfare(self, means: Numbers, policy: Numbers) -> float:
        return _among(self._programme, self._budget).welfare(np.asarray(policy), np.asarray(means))

    def __call__(self, estimates: Numbers) -> Vector:
        if check.is_traced(estimates):
            raise ValueError(
                "the oracle is called under jit, vmap or lax control flow, which cannot be "
                "replayed from a log: call it from `policy` itself"
            )
        programme, name = self._programme, "the means given to the oracle"
        means = np.minimum(np.asarray(check.shaped(name, estimates, (programme.size,))), _UNBOUNDED)
        if np.isnan(means).any():  # a learner that counts on a warm-up cannot rate the unobserved
            unobserved = np.isnan(programme.observed_means(before=self._round))
            means[np.isnan(means) & unobserved] = programme.support[1]
        if not (means >= 0).all():
            raise ValueError(f"{name} must be at least 0, got {means.min()}")
        return jax.device_put(_best_policy(programme, self._budget, means))


def _best_policy(programme: Programme, budget: Budget, means: np.ndarray) -> np.ndarray:
    """(n,) what `allocate` gives for those who can have a place, and 0 for the others."""
    whole, present = WelfareProblem.of(programme), budget.cap > 0
    if not programme.has_baseline and not means[present].all():
        # Where one mean of 0 makes every policy worthless, it would be given every place. It
        # counts as the lowest of the others instead.
        highest = means.max() or 1.0
        if whole.welfare(np.ones(programme.n), np.where(present, means, highest)) == 0:
            means = np.maximum(means, means[means > 0].min(initial=highest))
    return _among(programme, budget).best_policy(means)


def _among(programme: Programme, budget: Budget) -> WelfareProblem:
    limits = programme.limits and Limits(budget.floor, budget.cap)  # type: ignore[arg-type]
    return WelfareProblem(programme, programme.padded_swf, budget.k, limits, budget.cap > 0)
