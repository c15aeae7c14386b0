"""A sequence from bets against each candidate mean on a grid."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from swfjax._base import checks as check
from swfjax._base.pytree import Pytree
from swfjax._base.types import Numbers, Scalar, Vector
from swfjax.confidence.bet_sizes import Bets, scaled_observations, unscaled
from swfjax.confidence.betting.gamblers import Capital
from swfjax.confidence.sequence_protocol import Support, checked_delta, checked_support

_NO_DERIVATIVE = (
    "Betting's bounds move in steps of its grid, and have no derivative; "
    "those of EmpiricalBernstein and Stitched have one"
)


class _BettingState(NamedTuple):
    bets: Bets
    above: Capital
    below: Capital


class Betting(Pytree):
    """The hedged-capital sequence of Waudby-Smith and Ramdas (2024), intersected over time.

    Against each candidate mean m one gambler bets that the truth is higher and one that it is
    lower. For utilities x scaled to [0, 1] their capitals are Π(1 ± λ·(x − m)), where the bet λ
    depends only on earlier observations. A candidate is out for good once either passes 2n/δ.
    It keeps about 2·grid numbers of state an individual, and its bounds have no derivative.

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
        shape = len(bets.squares), len(self._candidates)
        return _BettingState(bets, above=Capital.start(*shape), below=Capital.start(*shape))

    def update(self, state: _BettingState, served: Numbers, utilities: Numbers) -> _BettingState:
        """Add `utilities` where `served`, both of shape (n,). The rest are ignored, even NaN."""
        served, scaled, risk = scaled_observations(self, state.bets, served, utilities)
        turn, size = state.bets.tally.count, jnp.where(served, state.bets.size(risk), 0)
        rich = 2 * len(served) / self.delta
        return _BettingState(
            state.bets.add(served, scaled),
            state.above.bet(turn, size, scaled, self._candidates, rich),
            state.below.bet(turn, size, 1 - scaled, self._candidates, rich),
        )

    def bounds(self, state: _BettingState) -> tuple[Vector, Vector]:
        """Lower and upper bounds on the means, each of shape (n,)."""
        cs, bets = check.forbid_derivative((self, state.bets), _NO_DERIVATIVE)
        above, below = (
            side.ruled_out.astype(bets.squares.dtype) / (len(cs._candidates) + 1)
            for side in (state.above, state.below)
        )
        return unscaled(cs, bets, above, 1 - below)
