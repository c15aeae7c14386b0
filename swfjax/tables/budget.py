"""The places of one round, and the limits within which they are shared out."""

from typing import NamedTuple, Self

import numpy as np

from swfjax.oracles.problem import Limits


class Budget(NamedTuple):
    """k places, and the least and most of them that each individual can have, (n,) each."""

    k: float
    floor: np.ndarray
    cap: np.ndarray  # 0 for anyone who is left out

    @classmethod
    def among(cls, present: np.ndarray, k: float, limits: Limits | None) -> Self:
        """For those in a mask. If a past round had too few places, all floors shrink alike."""
        floor, cap = (0.0, 1.0) if limits is None else limits
        floors, caps = present * np.asarray(floor), present * np.asarray(cap)
        if floors.sum() > k:
            floors *= k / floors.sum()
        return cls(min(float(k), float(caps.sum())), floors, caps)

    def filled(self, policy: np.ndarray, recipients: np.ndarray | bool) -> np.ndarray:
        """The policy, with the places that it leaves over given to a mask, as far as they fit."""
        room, spare = np.where(recipients, self.cap - policy, 0), self.k - policy.sum()
        if spare <= 1e-9 or not room.any():
            return policy
        if spare >= room.sum():
            return np.where(recipients, self.cap, policy)
        return policy + room * spare / room.sum()

    def fitted(self, policy: np.ndarray) -> np.ndarray:
        """The policy within the limits, and cut down to k from what lies above the floors."""
        policy = policy.clip(self.floor, self.cap)
        above, excess = policy - self.floor, policy.sum() - self.k
        return policy - above * excess / above.sum() if excess > 0 and above.any() else policy

    def less(self, given: np.ndarray, settled: np.ndarray) -> Self:
        """What is left for the others, once those in the mask `settled` have their `given`."""
        floor, cap = self.floor * ~settled, self.cap * ~settled
        rest = np.clip(self.k - given[settled].sum(), floor.sum(), cap.sum())
        return type(self)(float(rest), floor, cap)
