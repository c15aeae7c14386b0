"""A closed-form sequence that adapts to the variance."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from swfjax._base.pytree import Pytree
from swfjax._base.types import Numbers, Scalar, Vector
from swfjax._numerics.running_sums import Sum, rounding
from swfjax.confidence.bet_sizes import Bets, scaled_observations, unscaled
from swfjax.confidence.protocol import Support, checked_delta, checked_support


class _BernsteinState(NamedTuple):
    bets: Bets
    staked: Sum  # Σ λ
    weighted: Sum  # Σ λx
    penalties: tuple[Sum, Sum]  # below and above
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
        n = len(bets.number)
        staked, weighted, below, above = (Sum.zeros(n) for _ in range(4))
        return _BernsteinState(bets, staked, weighted, (below, above), jnp.zeros(n), jnp.ones(n))

    def update(
        self, state: _BernsteinState, served: Numbers, utilities: Numbers
    ) -> _BernsteinState:
        """Add `utilities` where `served`, both of shape (n,). The rest are ignored, even NaN."""
        served, scaled, risk = scaled_observations(self, state.bets, served, utilities)
        # Before any data, each side guesses its own end of the range.
        guess = state.bets.tally.mean()
        guesses = guess, jnp.where(state.bets.tally.count > 0, guess, 1)
        errors = [(scaled - guess) ** 2 for guess in guesses]
        new = _after_bets(state, state.bets.add(served, scaled), risk, 1, scaled, errors)
        return jax.tree.map(lambda new, old: jnp.where(served, new, old), new, state)

    def update_relaxed(
        self, state: _BernsteinState, counts: Vector, totals: Vector, squares: Vector
    ) -> _BernsteinState:
        """Add fractional observations, as `Learner` describes, with one size of bet for all."""
        low, high = self.support
        totals, squares = (totals - low * counts) / (high - low), squares / (high - low) ** 2
        bets = Bets(state.bets.tally.add_sums(counts, totals), state.bets.squares.add(squares))
        risk = jnp.log(2 * len(counts) / self.delta)
        new = _after_bets(state, bets, risk, counts, totals, [squares, squares])
        return jax.tree.map(lambda new, old: jnp.where(counts > 0, new, old), new, state)

    def bounds(self, state: _BernsteinState) -> tuple[Vector, Vector]:
        """Lower and upper bounds on the means, each of shape (n,)."""
        return unscaled(self, state.bets, state.lower, state.upper)


def _after_bets(
    state: _BernsteinState,
    bets: Bets,
    risk: Scalar,
    counts: Vector | int,
    totals: Vector,
    squared_errors: list[Vector],
) -> _BernsteinState:
    """The state after betting on `counts` of scaled utilities, which bring it to `bets`."""
    bet = jnp.minimum(state.bets.size(risk), 0.5)
    # The difference loses digits for a small bet, so it is rounded up.
    price = -jnp.log1p(-bet) - bet + 4 * float(jnp.finfo(bet.dtype).eps) * bet
    below, above = (
        penalty.add(price * errors)
        for penalty, errors in zip(state.penalties, squared_errors, strict=True)
    )
    staked, weighted = state.staked.add(bet * counts), state.weighted.add(bet * totals)

    def end(penalty: Sum, outwards: int) -> Vector:
        radius = risk + penalty.value
        radius += rounding(bets.number) * (weighted.value + radius)
        return (weighted.value + outwards * radius) / staked.value

    lower = jnp.maximum(state.lower, end(below, -1))
    upper = jnp.minimum(state.upper, end(above, 1))
    return _BernsteinState(bets, staked, weighted, (below, above), lower, upper)
