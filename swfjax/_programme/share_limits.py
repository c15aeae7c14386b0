"""The least and the most share of the rounds in which each individual is served."""

import numbers
from typing import NamedTuple, Self

import numpy as np

from swfjax._reading.messages import some
from swfjax._reading.rosters import Roster
from swfjax.oracles.problem import Limits

_ROUNDING = 1e-9  # floors of k / n each must pass


class Places(NamedTuple):
    """The k places of one round, and the least and most of them that each can have, (n,) each."""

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

    def filled(self, policy: np.ndarray, takers: np.ndarray) -> np.ndarray:
        """The policy, with the places that it leaves over given to a mask, as far as they fit."""
        room, spare = np.where(takers, self.cap - policy, 0), self.k - policy.sum()
        if spare <= 0 or not room.any():
            return policy
        if spare >= room.sum():
            return np.where(takers, self.cap, policy)
        return policy + room * spare / room.sum()

    def used_up(self, policy: np.ndarray) -> np.ndarray:
        """The policy, with any more than rounding error left over given to all who have room."""
        return self.filled(policy, self.cap > 0) if policy.sum() < self.k - _ROUNDING else policy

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


def read_limits(
    names: tuple[str, ...], roster: Roster | None, floor: float | None, k: int, has_baseline: bool
) -> Limits | None:
    """The roster's shares, with `floor` under everyone's; None if they limit nothing."""
    if floor is not None and not (isinstance(floor, numbers.Real) and 0 <= floor <= 1):
        raise ValueError(
            f"`floor` must be a share of the rounds from 0 to 1, such as 0.25 for one in four, "
            f"not {floor!r}"
        )
    floors, caps = np.full(len(names), float(floor or 0)), np.ones(len(names))
    if roster is not None and roster.least_shares is not None:
        floors = np.fmax(floors, roster.least_shares)
    if roster is not None and roster.most_shares is not None:
        caps = np.fmin(caps, roster.most_shares)
    if not floors.any() and (caps == 1).all():
        return None

    if crossed := [names[index] for index in np.flatnonzero(floors > caps)]:
        least = "`floor` or the least share" if floor else "the least share"
        raise ValueError(f"{least} is above the most share for {some(crossed)}")
    if floors.sum() > k * (1 + _ROUNDING):
        raise ValueError(
            f"the least shares of the {len(names):,} individuals add up to {floors.sum():.6g} "
            f"places a round, and `k` is {k}. Lower them, or serve more"
        )
    if caps.sum() < k * (1 - _ROUNDING) and not has_baseline:
        raise ValueError(
            f"the most shares of the {len(names):,} individuals add up to {caps.sum():.6g} "
            f"places a round, and `k` is {k}. Raise them, or serve fewer"
        )
    return Limits(floors, caps)  # type: ignore[arg-type]
