"""A closed-form sequence that adapts to the variance."""

from typing import NamedTuple

import jax.numpy as jnp

from swfjax import _cpu
from swfjax._base.types import Numbers, Vector
from swfjax._numerics.elementary import horner
from swfjax._numerics.running_sums import Sum, rounding
from swfjax.confidence.bounded import Bets, Bounded


class _State(NamedTuple):
    bets: Bets
    staked: Sum  # Σ λ
    weighted: Sum  # Σ λx
    penalties: tuple[Sum, Sum]  # below and above
    lower: Vector
    upper: Vector


class EmpiricalBernstein(Bounded):
    """The predictable-mixture sequence of Waudby-Smith and Ramdas (2024), intersected over time.

    It adapts to each individual's variance, at a few numbers of state each. For utilities x scaled
    to [0, 1], the bounds are (Σ λx ± (ln(2n/δ) + Σ (−ln(1 − λ) − λ)·(x − m)²)) / Σ λ, where the
    bet λ ≤ 1/2 and the guess m at the mean depend only on earlier observations.

    Args:
        delta: in (0, 1), the chance of any error, for all n individuals together.
        support: (low, high), the range of the utilities. A value outside it is an error.
    """

    def init(self, n: int) -> _State:
        """The state of n individuals before any observation."""
        bets = Bets.empty(n)
        staked, weighted, below, above = (Sum.zeros(len(bets.number)) for _ in range(4))
        return _State(bets, staked, weighted, (below, above), bets.number, bets.number + 1)

    def update(self, state: _State, served: Numbers, utilities: Numbers) -> _State:
        """Add `utilities` where `served`, both of shape (n,). The rest are ignored, even NaN."""
        served, scaled = self._observed(served, utilities, len(state.lower))
        # Before any data, each side guesses its own end of the range.
        guess = state.bets.tally.mean()
        guesses = guess, jnp.where(state.bets.tally.count > 0, guess, 1)
        errors = [jnp.where(served, (scaled - guess) ** 2, 0) for guess in guesses]
        bets = state.bets.add(served, scaled)
        return self._after_bets(state, bets, served.astype(float), scaled, errors)

    def update_relaxed(
        self, state: _State, counts: Vector, totals: Vector, squares: Vector
    ) -> _State:
        """Add fractional observations, as `Learner` describes, with one size of bet for all."""
        low, high = self.support
        totals, squares = (totals - low * counts) / (high - low), squares / (high - low) ** 2
        bets = Bets(state.bets.tally.add_sums(counts, totals), state.bets.squares.add(squares))
        return self._after_bets(state, bets, counts, totals, [squares, squares])

    def bounds(self, state: _State) -> tuple[Vector, Vector]:
        """Lower and upper bounds on the means, each of shape (n,)."""
        return self._unscaled(state.lower, state.upper, state.bets.squares)

    def _after_bets(
        self, state: _State, bets: Bets, counts: Vector, totals: Vector, errors: list[Vector]
    ) -> _State:
        """The state after betting on `counts` of scaled utilities, with these squared `errors`."""
        bet, price = _bet_and_price(state.bets.size(self.delta))
        below, above = (state.penalties[side].add(price * errors[side]) for side in (0, 1))
        staked, weighted = state.staked.add(bet * counts), state.weighted.add(bet * totals)

        def end(penalty: Sum, outwards: int) -> Vector:
            radius = jnp.log(2 * len(counts) / self.delta) + penalty.value
            radius += rounding(bets.number) * (weighted.value + radius)
            return (weighted.value + outwards * radius) / jnp.where(counts > 0, staked.value, 1)

        lower = jnp.where(counts > 0, jnp.maximum(state.lower, end(below, -1)), state.lower)
        upper = jnp.where(counts > 0, jnp.minimum(state.upper, end(above, 1)), state.upper)
        return _State(bets, staked, weighted, (below, above), lower, upper)


@_cpu.stage
def _bet_and_price(size: Vector) -> tuple[Vector, Vector]:
    """λ, and −ln(1 − λ) − λ rounded up. That is 2·artanh(z) − λ, whose series does not cancel."""
    bet = jnp.minimum(size, 0.5)
    z, terms = bet / (2 - bet), 7 if bet.dtype == jnp.float32 else 16
    tail = horner([2 / (2 * j + 3) for j in range(terms)], z**2)
    return bet, z * (bet + z**2 * tail) * (1 + 4 * float(jnp.finfo(bet.dtype).eps))
