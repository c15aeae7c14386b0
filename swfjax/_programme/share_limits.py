"""The least and the most share of the rounds in which each individual is served."""

import numbers

import numpy as np

from swfjax._reading.messages import some
from swfjax._reading.rosters import Roster
from swfjax.oracles.limits import Limits

_ROUNDING = 1e-9  # floors of k / n each must pass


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
