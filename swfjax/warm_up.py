"""The warm-up, which serves everyone in turn before a learner is asked."""

from typing import NamedTuple

import jax.numpy as jnp

from swfjax._base.types import Count, Flag, Mask, Scalar, Vector
from swfjax.oracles.problem import Problem
from swfjax.rounding import sum_tolerance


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
        if problem.quotas is not None:  # they may leave nothing for some, whatever their caps
            return jnp.any(self.waiting & (self.policy(problem) > sum_tolerance(problem.k)))
        return jnp.any(self.waiting & (problem.shares.cap > 0))

    def policy(self, problem: Problem) -> Vector:
        n, k = problem.n, problem.k
        if _turns_are_sure(problem):
            place = jnp.arange(n, dtype=jnp.int32) - self.done
            in_turn = jnp.where(place < 0, place + n, place).astype(k.dtype) < k
            return in_turn.astype(k.dtype) + 0 * k  # a bad k is NaN
        floor, cap = problem.shares
        queue = self.waiting, jnp.arange(n, dtype=jnp.int32) < self.first
        if problem.quotas is not None:
            floor, cap = problem.quotas.as_limits(_in_turn, floor, cap, *queue)
        return _in_turn(k, floor, cap, *queue)

    def after(self, problem: Problem, served: Mask) -> "WarmUp":
        k, waiting = problem.k.astype(jnp.int32), self.waiting & ~served.astype(bool)
        if _turns_are_sure(problem):
            return WarmUp(jnp.minimum(self.done + k, problem.n), self.first, waiting)
        first = self.first if problem.limits is None else (self.first + k) % problem.n
        return WarmUp(jnp.where(waiting.any(), self.done, problem.n), first, waiting)


def _in_turn(k: Scalar, floor: Vector, cap: Vector, waiting: Mask, is_last: Mask) -> Vector:
    """Fill the `waiting` and then the others, each in order, but those who are last after all."""

    def ahead(room: Vector) -> Vector:
        from_first = jnp.cumsum(room) - room - jnp.where(is_last, room, 0).sum()
        return jnp.where(is_last, from_first + room.sum(), from_first)

    room, spare = cap - floor, k - floor.sum()
    of_waiting, of_others = jnp.where(waiting, room, 0), jnp.where(waiting, 0, room)
    taken = jnp.where(waiting, ahead(of_waiting), of_waiting.sum() + ahead(of_others))
    return jnp.clip(floor + spare - taken, floor, cap)


def _turns_are_sure(problem: Problem) -> bool:
    return problem.limits is None and problem.present is None
