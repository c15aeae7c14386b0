"""The warm-up, which serves everyone in turn before a learner is asked."""

from typing import NamedTuple

import jax.numpy as jnp

from swfjax._base.types import Count, Flag, Mask, Vector
from swfjax.oracles.problem import Problem


class WarmUp(NamedTuple):
    """Serves the next k, wrapping round. `done` is how many have had their turn.

    With limits a turn is only a chance, and the absent miss theirs. So then everyone gets their
    floor, those still `waiting` come next, and it goes on while any of them can be served. Within
    limits the turns start from the individual `first`.
    """

    done: Count
    first: Count
    waiting: Mask

    @classmethod
    def start(cls, n: int, is_needed: Flag | bool) -> "WarmUp":
        done = jnp.where(is_needed, 0, n).astype(jnp.int32)
        return cls(done, jnp.zeros((), jnp.int32), jnp.full(n, is_needed, bool))

    def goes_on(self, problem: Problem) -> Flag:
        if _turns_are_sure(problem):
            return self.done < problem.n
        return jnp.any(self.waiting & (problem.shares.cap > 0))

    def policy(self, problem: Problem) -> Vector:
        n, k = problem.n, problem.k
        if _turns_are_sure(problem):
            place = jnp.arange(n, dtype=jnp.int32) - self.done
            in_turn = jnp.where(place < 0, place + n, place).astype(k.dtype) < k
            return in_turn.astype(k.dtype) + 0 * k  # a bad k is NaN
        floor, cap = problem.shares
        room, spare = cap - floor, k - floor.sum()
        of_waiting, of_others = jnp.where(self.waiting, room, 0), jnp.where(self.waiting, 0, room)
        ahead = jnp.where(
            self.waiting, self._ahead(of_waiting), of_waiting.sum() + self._ahead(of_others)
        )
        return jnp.clip(floor + spare - ahead, floor, cap)

    def after(self, problem: Problem, served: Mask) -> "WarmUp":
        k, waiting = problem.k.astype(jnp.int32), self.waiting & ~served.astype(bool)
        if _turns_are_sure(problem):
            return WarmUp(jnp.minimum(self.done + k, problem.n), self.first, waiting)
        first = self.first if problem.limits is None else (self.first + k) % problem.n
        return WarmUp(jnp.where(waiting.any(), self.done, problem.n), first, waiting)

    def _ahead(self, room: Vector) -> Vector:
        """The room of all whose turn comes before one's own."""
        is_last = jnp.arange(len(room), dtype=jnp.int32) < self.first
        from_first = jnp.cumsum(room) - room - jnp.where(is_last, room, 0).sum()
        return jnp.where(is_last, from_first + room.sum(), from_first)


def _turns_are_sure(problem: Problem) -> bool:
    return problem.limits is None and problem.present is None
