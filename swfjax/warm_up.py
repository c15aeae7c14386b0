"""The warm-up, which serves everyone in turn before a learner is asked."""

from typing import NamedTuple

import jax.numpy as jnp

from swfjax._base.types import Count, Flag, Mask, Scalar, Vector
from swfjax.oracles.limits import Limits


class RoundRobin(NamedTuple):
    """Serves the next k, wrapping round. `done` is how many have had their turn."""

    done: Count

    @classmethod
    def start(cls, n: int, is_needed: Flag | bool) -> "RoundRobin":
        return cls(jnp.where(is_needed, 0, n).astype(jnp.int32))

    def goes_on(self, n: int, limits: None) -> Flag:
        return self.done < n

    def policy(self, n: int, k: Scalar, limits: None) -> Vector:
        place = jnp.arange(n, dtype=jnp.int32) - self.done
        in_turn = jnp.where(place < 0, place + n, place).astype(k.dtype) < k
        return in_turn.astype(k.dtype) + 0 * k  # a bad k is NaN

    def after(self, k: Scalar, served: Mask) -> "RoundRobin":
        return RoundRobin(jnp.minimum(self.done + k.astype(jnp.int32), len(served)))


class RoundRobinWithinLimits(NamedTuple):
    """Gives everyone their floor, and the rest in turn, up to the caps.

    A turn is then only a chance. So those still `waiting` come first, and it goes on until all who
    can be served have been. The turns start from the individual `first`.
    """

    first: Count
    waiting: Mask

    @classmethod
    def start(cls, n: int, is_needed: Flag | bool) -> "RoundRobinWithinLimits":
        return cls(jnp.zeros((), jnp.int32), jnp.full(n, is_needed, bool))

    def goes_on(self, n: int, limits: Limits) -> Flag:
        return jnp.any(self.waiting & (limits.cap > 0))

    def policy(self, n: int, k: Scalar, limits: Limits) -> Vector:
        room, spare = limits.cap - limits.floor, k - limits.floor.sum()
        of_waiting, of_others = jnp.where(self.waiting, room, 0), jnp.where(self.waiting, 0, room)
        ahead = jnp.where(
            self.waiting, self._ahead(of_waiting), of_waiting.sum() + self._ahead(of_others)
        )
        return jnp.clip(limits.floor + spare - ahead, limits.floor, limits.cap)

    def after(self, k: Scalar, served: Mask) -> "RoundRobinWithinLimits":
        first = (self.first + k.astype(jnp.int32)) % len(served)
        return RoundRobinWithinLimits(first, self.waiting & ~served.astype(bool))

    def _ahead(self, room: Vector) -> Vector:
        """The room of all whose turn comes before one's own."""
        is_last = jnp.arange(len(room), dtype=jnp.int32) < self.first
        from_first = jnp.cumsum(room) - room - jnp.where(is_last, room, 0).sum()
        return jnp.where(is_last, from_first + room.sum(), from_first)
