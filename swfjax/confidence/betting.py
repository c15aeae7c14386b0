"""A sequence from bets against each candidate mean on a grid."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from swfjax import _checks as check
from swfjax._pytree import Pytree
from swfjax._types import Numbers, Scalar, Vector
from swfjax.confidence.bets import Bets, scaled_observations, unscaled
from swfjax.confidence.protocol import Support, checked_delta, checked_support


class _BettingState(NamedTuple):
    bets: Bets
    above: Float[Array, "n grid"]
    below: Float[Array, "n grid"]


class Betting(Pytree):
    """The hedged-capital sequence of Waudby-Smith and Ramdas (2024), intersected over time.

    Against each candidate mean one gambler bets that the truth is higher and one that it is
    lower. A candidate is out for good once either is rich. It is the tightest sequence here, and
    the dearest: 2·grid numbers of state an individual.

    Args:
        delta: in (0, 1), the chance of any error, for all n individuals together.
        support: (low, high), the range of the utilities. A value outside it is an error.
        grid: the number of steps between candidates. Bounds are rounded outwards to them.
    """

    delta: Scalar
    support: Support
    _candidates: Float[Array, " grid"]

    def __init__(
        self, delta: Numbers = 0.1, support: Numbers = (0, 1), *, grid: int = 1000
    ) -> None:
        steps = check.whole("grid", grid, least=2)
        candidates = jnp.arange(1, steps, dtype=float) / steps
        self._set(
            delta=checked_delta(delta), support=checked_support(support), _candidates=candidates
        )

    def init(self, n: int) -> _BettingState:
        """The state of n individuals before any observation."""
        bets = Bets.empty(n)
        capital = jnp.ones((len(bets.squares), len(self._candidates)))
        return _BettingState(bets, capital, capital)

    def update(self, state: _BettingState, served: Numbers, utilities: Numbers) -> _BettingState:
        """Add `utilities` where `served`, both of shape (n,). The rest are ignored, even NaN."""
        served, scaled, risk = scaled_observations(self, state.bets, served, utilities)
        bet = jnp.where(served, state.bets.size(risk), 0)[:, None]
        rich = 2 * len(served) / self.delta

        def play(capital: Array, outcomes: Vector, candidates: Array) -> Array:
            """Bet that outcomes exceed the candidates, risking half the capital at most."""
            limit = 0.5 / candidates[None]
            stake = jnp.where(bet < limit, bet, limit)
            capital = capital * (1 + stake * (outcomes[:, None] - candidates[None]))
            return jnp.where(capital > rich, jnp.inf, capital)

        return _BettingState(
            state.bets.add(served, scaled),
            play(state.above, scaled, self._candidates),
            play(state.below, 1 - scaled, self._candidates),
        )

    def bounds(self, state: _BettingState) -> tuple[Vector, Vector]:
        """Lower and upper bounds on the means, each of shape (n,)."""

        def share_ruled_out(capital: Array) -> Vector:
            # Capital falls as the candidate rises, so the rich gamblers form a prefix.
            ruled_out: Int[Array, " n"] = jnp.sum(capital == jnp.inf, axis=1, dtype=jnp.int32)
            return ruled_out.astype(capital.dtype) / (capital.shape[1] + 1)

        lower, upper = share_ruled_out(state.above), 1 - share_ruled_out(state.below)
        return unscaled(self, state.bets, lower, upper)
