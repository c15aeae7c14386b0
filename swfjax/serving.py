"""Two ways from a policy to the set that is served: a lottery, and even service by credit."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, UInt32

from swfjax import _cpu
from swfjax._base.types import Key, Mask, Scalar, Vector
from swfjax._numerics import elementary
from swfjax._numerics.random import as_threefry, uniform
from swfjax.quotas import Groups
from swfjax.rounding import round_checked, sum_tolerance

# Credits this close count as tied, as rounding error may be all that parts them.
_TIE = 1e-3


@dataclasses.dataclass(frozen=True)
class Lottery:
    """A fresh draw in every round, which is fair on average. It keeps to whole quotas."""

    groups: Groups | None = None

    def init(self, n: int) -> None:
        return None

    def serve(
        self, key: Key, state: None, policy: Vector, present: Mask | None = None
    ) -> tuple[None, Mask]:
        return state, round_checked(key, policy, self.groups)


class _Account(NamedTuple):
    credit: Vector
    tie_breaker: UInt32[Array, "2"]


@dataclasses.dataclass(frozen=True)
class Even:
    """Serve those who are owed the most, so that counts follow the sum of the policies."""

    def init(self, n: int) -> _Account:
        return _Account(jnp.zeros(n), jnp.zeros(2, jnp.uint32))

    def serve(
        self, key: Key, state: _Account, policy: Vector, present: Mask | None = None
    ) -> tuple[_Account, Mask]:
        # The first round's key settles all ties. New draws would let equals wait twice as long.
        first = jnp.where(state.tie_breaker.any(), state.tie_breaker, _words_of(key))
        key = jax.random.wrap_key_data(first, impl="threefry2x32")
        if present is None:
            served, credit = serve_evenly(
                key, state.credit, policy, _number_to_serve(state.credit, policy)
            )
            return _Account(credit, first), served
        number = _number_to_serve(jnp.where(present, state.credit, 0), policy)
        # The absent wait at the back, and find their credit as they left it. So do those who are
        # owed nothing: once leavers have taken their credit away, even none could be the most.
        present = present & ((policy > 0) | (state.credit > 0))
        served, credit = serve_evenly(
            key, jnp.where(present, state.credit, -jnp.inf), policy, number
        )
        return _Account(jnp.where(present, credit, state.credit), first), served


SERVINGS = {"lottery": Lottery(), "even": Even()}


def serve_evenly(key: Key, credit: Vector, policy: Vector, k: Scalar | int) -> tuple[Mask, Vector]:
    """Add the policy to the credit, serve the k with the most, and take 1 from each of them."""
    credit = credit + policy
    served = _largest(_with_ties_broken(key, credit), k) & ~jnp.isnan(credit.sum())
    return served, credit - served.astype(credit.dtype)


def _number_to_serve(credit: Vector, policy: Vector) -> Scalar:
    """The policy's sum. If that is not whole, as with a baseline, the credit rounds it."""
    spent = policy.sum()
    slack = sum_tolerance(spent)
    fewest, most = jnp.floor(spent + slack), jnp.ceil(spent - slack)
    return jnp.clip((credit.sum() + spent).round(), fewest, most)


@_cpu.stage
def _with_ties_broken(key: Key, credit: Vector) -> Vector:
    return credit + _TIE * uniform(key, len(credit))


@_cpu.stage
def _largest(values: Vector, k: Scalar | int) -> Mask:
    """Exactly k of them, and of equal ones the first."""
    k = jnp.asarray(k).astype(jnp.int32)
    least = elementary.sort(values)[jnp.minimum(len(values) - k, len(values) - 1)]
    above, tied = values > least, values == least
    still_needed = k - above.sum(dtype=jnp.int32)
    return above | (tied & (jnp.cumsum(tied, dtype=jnp.int32) <= still_needed))


def _words_of(key: Key) -> UInt32[Array, "2"]:
    return jax.random.key_data(as_threefry(key))
