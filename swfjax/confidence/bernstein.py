"""A closed-form sequence that adapts to the variance."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from swfjax._base.pytree import Pytree
from swfjax._base.types import Mask, Numbers, Scalar, Vector
from swfjax.confidence.bet_sizes import Bets, scaled_observations, unscaled
from swfjax.confidence.protocol import Support, checked_delta, checked_support


class _BernsteinState(NamedTuple):
    bets: Bets
    staked: Vector
    centre: Vector
    penalties: Float[Array, "n 2"]
    lower: Vector
    upper: Vector


class EmpiricalBernstein(Pytree):
    """The predictable-mixture sequence of Waudby-Smith and Ramdas (2024), intersected over time.

    It adapts to each individual's variance, at a few numbers of state each. For utilities x scaled
    to [0, 1], the bounds are (Σ λx ± (ln(2n/δ) + Σ (−ln(1 − λ) − λ)·(x − m)²)) / Σ λ, where the
    bet λ ≤ 1/2 and the guess m at the mean depend only on earlier observations.

    Args:
        delta: in (0, 1), the chance of any error, for all n individuals together.
        support: (low, high), the range of the utilities. A value outside it is an error.
    """

    delta: Scalar
    support: Support

    def __init__(self, delta: Numbers = 0.1, support: Numbers = (0, 1)) -> None:
        self._set(delta=checked_delta(delta), support=checked_support(support))

    def init(self, n: int) -> _BernsteinState:
        """The state of n individuals before any observation."""
        bets = Bets.empty(n)
        n = len(bets.squares)
        return _BernsteinState(
            bets,
            staked=jnp.zeros(n),
            centre=jnp.zeros(n),
            penalties=jnp.zeros((n, 2)),
            lower=jnp.zeros(n),
            upper=jnp.ones(n),
        )

    def update(
        self, state: _BernsteinState, served: Numbers, utilities: Numbers
    ) -> _BernsteinState:
        """Add `utilities` where `served`, both of shape (n,). The rest are ignored, even NaN."""
        served, scaled, risk = scaled_observations(self, state.bets, served, utilities)
        bet = jnp.minimum(state.bets.size(risk), 0.5)
        # Before any data, each side guesses its own end of the range.
        guess = state.bets.tally.mean()
        guesses = jnp.stack([guess, jnp.where(state.bets.tally.count > 0, guess, 1)], axis=1)
        price = -jnp.log1p(-bet) - bet
        penalties = state.penalties + price[:, None] * (scaled[:, None] - guesses) ** 2
        staked = state.staked + bet
        centre = state.centre + (scaled - state.centre) * bet / staked
        below, above = (risk + penalties[:, 0]) / staked, (risk + penalties[:, 1]) / staked
        new = _BernsteinState(
            state.bets.add(served, scaled),
            staked,
            centre,
            penalties,
            lower=jnp.maximum(state.lower, centre - below),
            upper=jnp.minimum(state.upper, centre + above),
        )
        return _where_served(served, new, state)

    def bounds(self, state: _BernsteinState) -> tuple[Vector, Vector]:
        """Lower and upper bounds on the means, each of shape (n,)."""
        return unscaled(self, state.bets, state.lower, state.upper)


def _where_served(served: Mask, new: _BernsteinState, old: _BernsteinState) -> _BernsteinState:
    def choose(new: Array, old: Array) -> Array:
        return jnp.where(served.reshape(-1, *[1] * (new.ndim - 1)), new, old)

    return jax.tree.map(choose, new, old)
