"""The policy that a learner gives after any part of a log, over any part of the roster."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import swfjax as sj
from swfjax._common import catalogue
from swfjax._programme.programme import Programme
from swfjax._programme.replay import Boxed, Replay, keep_all, keep_bounds
from swfjax.allocator import learned_policy


class Adviser:
    """A learner that has been fed the log. It knows only of `members`, a mask of shape (n,).

    Attributes:
        box: its bounds on all the means, if it keeps any.
    """

    def __init__(self, programme: Programme, learner: str, members: np.ndarray) -> None:
        self._programme, self._name, self._members = programme, learner, members
        # Gini weights go by rank, and optimism ranks the others as best off.
        by_rank = programme.welfare == "gini"
        weights = programme.weights[slice(members.sum()) if by_rank else members]
        self._swf = catalogue.welfare(
            programme.welfare, weights if weights.any() else np.ones(len(weights)), programme.q
        )
        tracker, keep = self._learner(1, 1)
        means, utilities = programme.observations[:2]
        self._replay = Replay(tracker, means, utilities, programme.size, keep)
        self.box = self._replay.after(len(means)) if keep is keep_bounds else None

    def policy(self, key: Any, round_: int, among: np.ndarray, k: float) -> np.ndarray:
        """(n,) shares of k places among some individuals, from the log before a round.

        Those whose outcomes have stopped coming get what they would if all means were equal.
        """
        programme, policy = self._programme, np.zeros(len(among))
        silent = programme.service.silent(round_) & among
        if silent.any() and k:
            policy[silent] = best_policy(programme.swf, among * 1.0, k, None, among)[silent]
        among, k = among & ~silent, k - policy.sum()
        if not among.any() or k <= 0:
            return policy

        count = int(np.searchsorted(programme.observations.rounds, round_))
        policy[self._members] += self._learned(key, count, among[self._members], k)
        if programme.has_baseline:
            # Optimism about both means can see no gain in anyone. Places that it leaves over go
            # to those who have not been seen to do as well without.
            served, unserved = np.split(programme.observed_means(count), 2)
            room = np.where(among & ~(served <= unserved), 1 - policy, 0)
            spare = max(k - policy[among].sum(), 0)
            policy += room * min(spare / max(room.sum(), 1e-12), 1)
        return policy.clip(0, 1)

    def _learned(self, key: Any, count: int, among: np.ndarray, k: float) -> np.ndarray:
        """The allocator's own policy, over the members."""
        programme, n, k = self._programme, len(among), float(min(k, among.sum()))
        tracked = np.tile(self._members, programme.size // programme.n)
        state = jax.tree.map(lambda leaf: leaf[tracked], self._replay.after(count))
        allocator = sj.Allocator(
            self._swf,
            self._learner(n, k)[0],
            oracle=functools.partial(best_policy, among=among),
            has_baseline=programme.has_baseline,
        )
        policy = np.asarray(learned_policy(allocator, key, state, n, jnp.asarray(k)))
        # A learner that asks no oracle does not know who is left out.
        return policy * among * (policy.sum() / (policy @ among) if policy[~among].any() else 1)

    def _learner(self, n: int, k: float) -> tuple[Any, Any]:
        """The learner, and what to keep of its state."""
        programme = self._programme
        delta = programme.delta / programme.size  # as each mean is replayed on its own
        learner = catalogue.learner(self._name, n=n, k=k, delta=delta, support=programme.support)
        if hasattr(learner, "cs"):  # it needs only the bounds, which are far smaller than the state
            return sj.learners.UCB(Boxed(learner.cs)), keep_bounds
        return learner, keep_all


def best_policy(swf: Any, means: Any, k: float, baseline: Any, among: Any = None) -> Any:
    """`allocate` for estimated means, with nothing for anyone outside the mask `among`."""
    means = np.asarray(means)
    lowest = means[means > 0].min() if means.any() else 1.0
    if baseline is None and not means.all() and swf(means) == 0:
        # Where one mean of 0 makes every policy worthless, it would be given every place. It
        # counts as the lowest of the others instead.
        means = np.maximum(means, lowest)
    if among is not None and not among.all():
        # Whoever is best off without the resource gets none. Unlike dropping them, this keeps the
        # shapes, so one compilation serves however the roster changes.
        if baseline is None:
            means, baseline = np.maximum(means, 1e-12 * lowest), np.zeros_like(means)
        baseline = np.where(among, baseline, 2 * max(means.max(), baseline.max()))
    return np.asarray(sj.allocate(swf, means, float(k), baseline))
