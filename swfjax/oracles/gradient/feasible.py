"""The feasible policies: projection onto them, and the best of them under a linear objective.

The gradient oracle is the check on the exact ones, so it uses none of their code.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from swfjax._base import loops
from swfjax._base.types import Flag, Scalar, Vector
from swfjax.oracles.problem import Problem


class Feasible(NamedTuple):
    """The policies p with floor ≤ p ≤ cap and Σp = k, whose groups' sums keep to any quotas."""

    floor: Vector
    cap: Vector
    k: Scalar
    quotas: Any = None

    @classmethod
    def of(cls, problem: Problem) -> "Feasible":
        """Welfare is monotone, so it pays to serve all that one can of those who gain."""
        floor, cap = problem.shares
        wanted = jnp.where(problem.eligible, cap, floor)
        if (quotas := problem.quotas) is None:
            return cls(floor, wanted, jnp.minimum(problem.k, wanted.sum()))
        # Where those who gain cannot take a group's least, the others must take the rest.
        capacity = cls(floor, cap, problem.k, quotas).by_group(wanted).sum(1)
        is_forced = (quotas.least > capacity)[np.array(quotas.groups.of)]
        quotas = quotas._replace(most=jnp.clip(capacity, quotas.least, quotas.most))
        floor, cap = jnp.where(is_forced, wanted, floor), jnp.where(is_forced, cap, wanted)
        return cls(floor, cap, jnp.minimum(problem.k, quotas.most.sum()), quotas)

    @property
    def room(self) -> Vector:
        return self.cap - self.floor

    @property
    def spare(self) -> Scalar:
        """What the floors leave of k."""
        return jnp.maximum(self.k - self.floor.sum(), 0)

    @property
    def centre(self) -> Vector:
        """The policy that takes everyone the same share of the way from floor to cap."""
        box = self.narrowed(lambda group: group.centre)
        return jnp.minimum(box.floor + _shared_out(box.spare, box.room), box.cap)

    def by_group(self, values: Vector) -> Array:
        """A row for each group, with the values of its members and 0 for the others."""
        groups = self.quotas.groups
        return jnp.where(np.eye(len(groups.labels), dtype=bool)[:, groups.of], values[None], 0)

    def beyond_quotas(self, point: Vector) -> Vector:
        """How far each group's sum is above its most or, if negative, below its least."""
        totals = self.by_group(point).sum(1)
        return totals - jnp.clip(totals, self.quotas.least, self.quotas.most)

    def in_groups(self, choose: Callable[["Feasible"], Array]) -> Array:
        """What `choose` makes of each group alone: first at its least, then at its most."""
        floors, caps = self.by_group(self.floor), self.by_group(self.cap)
        totals = jnp.stack([self.quotas.least, self.quotas.most])
        return jax.vmap(lambda k: jax.vmap(choose)(Feasible(floors, caps, k)))(totals)

    def narrowed(self, choose: Callable[["Feasible"], Vector]) -> "Feasible":
        """Floors and caps that replace the quotas, for a choice whose shares all rise with k."""
        if self.quotas is None:
            return self
        floor, cap = self.in_groups(choose).sum(1)
        return Feasible(floor, jnp.maximum(cap, floor), self.k)

    def rooms(self, policy: Vector) -> tuple[Vector, Vector]:
        """How far each probability is above its floor, and below its cap."""
        return jnp.maximum(policy - self.floor, 0), jnp.maximum(self.cap - policy, 0)

    def price(self, slope: Vector) -> Scalar:
        """The slope at which k runs out if the steepest are filled first, ignoring any quotas."""
        rising, room = lax.sort((slope, self.room), is_stable=False)
        is_unfilled = lax.cumsum(room, reverse=True) > self.spare
        return jnp.where(is_unfilled, rising, rising[0]).max()

    def highest(self, slope: Vector) -> Scalar:
        """The most that slope·p can be: all that is spare earns the price, and some earns more.

        At any other price this sum is larger, so a wrong price could not falsify a gap.
        """
        box = self.narrowed(lambda group: group.corner(slope))
        price = box.price(slope)
        beyond_price = box.room * jnp.maximum(slope - price, 0)
        return jnp.sum(slope * box.floor + beyond_price) + price * box.spare

    def corner(self, slope: Vector) -> Vector:
        """The policy at which slope·p is highest."""
        box = self.narrowed(lambda group: group.corner(slope))
        price = box.price(slope)
        filled, tied = (jnp.where(who, box.room, 0) for who in (slope > price, slope == price))
        return box.floor + filled + _shared_out(box.spare - filled.sum(), tied)

    def nearest(self, point: Vector, change: Vector) -> Vector:
        """The policy nearest to point·(1 + change), with distances relative to `point`.

        Scale all who are free until the sum is k, and clip. If that spends too much, those under
        their floor would only fall further, so hold them there; and likewise with too little and
        the caps. Then repeat.
        """
        floats = jnp.finfo(point.dtype)
        floor, cap, k, _ = self.narrowed(lambda group: group.nearest(point, change))

        def rebalance(state: tuple[Vector, Vector, Flag]) -> tuple[Vector, Vector, Flag]:
            wanted, weight, _ = state
            missing = k - wanted.sum()
            wanted += weight / jnp.maximum(weight.sum(), floats.tiny) * missing
            policy = jnp.clip(wanted, floor, cap)
            is_held = jnp.where(policy.sum() > k, wanted < policy, wanted > policy)
            # A long move leaves a rounding error, which one more pass mends.
            goes_on = is_held.any() | ((abs(missing) > k) & (k > 0) & (weight.sum() > 0))
            return jnp.where(is_held, policy, wanted), jnp.where(is_held, 0, weight), goes_on

        weight = jnp.where(cap > floor, jnp.maximum(point, floats.eps**3), 0)
        first = jnp.where(cap > floor, point * (1 + change), floor), weight, jnp.array(True)
        wanted, _, _ = loops.while_loop(lambda state: state[2], rebalance, first)
        return jnp.clip(wanted, floor, cap)


def _shared_out(amount: Scalar, room: Vector) -> Vector:
    """As much of `amount` as fits, in proportion to `room`."""
    return room * jnp.clip(amount / jnp.where(room.sum() > 0, room.sum(), 1), 0, 1)
