"""The rounds at which a run is recorded: only a few, so that memory ignores the horizon."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array
from numpy.typing import NDArray

from swfjax._base import checks as check
from swfjax._base.observations import is_pair, realised
from swfjax._base.types import Count, Flag, Scalar, Vector

_DEFAULT_POINTS = 64


def recorded_rounds(horizon: int, rounds: Sequence[int] | None = None) -> NDArray[np.int32]:
    """The rounds, counted from 1, that `simulate` records: `rounds` and the horizon.

    By default there are up to 64, evenly spaced in the logarithm.

    >>> recorded_rounds(100, [10, 50]).tolist()
    [10, 50, 100]
    """
    horizon = check.whole("horizon", horizon)
    if horizon >= 2**31:
        raise ValueError(f"horizon must be below 2**31, got {horizon}")
    if rounds is None:
        return np.unique(np.geomspace(1, horizon, _DEFAULT_POINTS).round().astype(np.int32))
    if check.is_traced(rounds):
        raise ValueError("rounds sets the shape of the result, so it cannot be traced")
    chosen = np.asarray(rounds, float)
    inside = (chosen >= 1) & (chosen <= horizon) & (chosen == chosen.round())
    if chosen.ndim != 1 or not inside.all() or (np.diff(chosen) <= 0).any():
        raise ValueError(
            f"rounds must be increasing whole numbers from 1 to the horizon {horizon}, got {rounds}"
        )
    return np.union1d(chosen, [horizon]).astype(np.int32)


class Clock(NamedTuple):
    """The round t, from 0, and the place among the recorded rounds of the next one."""

    t: Count
    slot: Count

    @classmethod
    def start(cls) -> Self:
        return cls(jnp.int32(0), jnp.int32(0))

    def is_recorded(self, recorded: Array) -> Flag:
        return self.t + 1 == recorded[self.slot]

    def tick(self, recorded: Array) -> "Clock":
        return Clock(self.t + 1, self.slot + self.is_recorded(recorded).astype(self.slot.dtype))

    def write(self, column: Array, value: Array) -> Array:
        """Each round overwrites the slot, until the round that the slot is for."""
        return lax.dynamic_update_index_in_dim(column, value, self.slot, 0)


class Round(NamedTuple):
    """What happened in one round, for those who write it down."""

    clock: Clock
    is_recorded: Flag
    k: Scalar
    optimum: Scalar
    policy: Vector
    served: Array
    draws: Any

    @property
    def utilities(self) -> Vector:
        """What each individual had, or would have had if served."""
        return (
            realised(self.served, self.draws, len(self.served))
            if is_pair(self.draws)
            else self.draws
        )
