"""The policy that a learner gives after any part of a log, over any part of the roster."""

import numpy as np

from swfjax._base import checks as check
from swfjax._base.types import Key
from swfjax._programme.next.learner_states import Replayed
from swfjax._programme.next.padded_oracle import PaddedOracle, best_policy
from swfjax._programme.programme import Programme
from swfjax._programme.share_limits import Places

_FORGIVEN = 1e-4  # rounding error in a learner's own policy


class Adviser:
    """Asks a learner that has been fed the log, and sees to those of whom it cannot learn."""

    def __init__(self, programme: Programme, replayed: Replayed) -> None:
        self._programme, self._replayed = programme, replayed

    def policy(self, key: Key, round_: int, places: Places) -> np.ndarray:
        """(n,) shares of the places, from the log before a round.

        Those whose outcomes have stopped coming get what they would if all means were equal.
        """
        programme = self._programme
        policy, present = np.zeros(programme.n), places.cap > 0
        silent = programme.service.silent(round_) & present
        if silent.any() and places.k:
            alike = best_policy(programme, places, np.ones(programme.n), None)
            policy[silent] = alike[silent]
            places = places.less(alike, silent)
        if places.k <= 0:
            return policy

        learned = self._learned(key, round_, places)
        if programme.has_baseline:
            # Optimism about both means can see no gain in anyone. Places that it leaves over go
            # to those who have not been seen to do as well without.
            means = programme.observed_means(programme.outcomes_before(round_))
            served, unserved = np.split(means, 2)
            learned = places.filled(learned, ~(served <= unserved))
        return (policy + learned).clip(0, 1)

    def _learned(self, key: Key, round_: int, places: Places) -> np.ndarray:
        programme, replayed = self._programme, self._replayed
        oracle = PaddedOracle(programme, places, replayed.members, round_)
        state, policy = replayed.before(round_), np.zeros(programme.n)
        with check.blaming("learner", replayed.learner):
            answer = replayed.learner.policy(key, state, oracle)
            self._check(np.asarray(answer), places)
        policy[replayed.members] = answer
        # A learner need not ask the oracle, which alone knows the limits and who is left out.
        fitted = places.fitted(policy)
        return fitted if programme.has_baseline else places.used_up(fitted)

    def _check(self, policy: np.ndarray, places: Places) -> None:
        """Refuse what is a policy neither for this round's places nor for the usual k."""
        programme, n = self._programme, int(self._replayed.members.sum())
        if policy.shape != (n,):
            raise ValueError(f"the policy must have shape ({n},), got shape {policy.shape}")
        if not (valid := (policy >= -_FORGIVEN) & (policy <= 1 + _FORGIVEN)).all():
            raise ValueError(f"the policy must lie in [0, 1], got {policy[~valid][0]:g}")
        budgets = places.k, min(programme.k, n)
        least, most = 0 if programme.has_baseline else min(budgets), max(budgets)
        if not least - _FORGIVEN * most <= policy.sum() <= most + _FORGIVEN * most:
            raise ValueError(f"the policy must sum to k = {programme.k}, got {policy.sum():g}")
