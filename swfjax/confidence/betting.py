"""A sequence from bets against each candidate mean on a grid."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from swfjax import _cpu
from swfjax._base import checks as check
from swfjax._base import loops
from swfjax._base.types import Mask, Numbers, Vector
from swfjax.confidence.bounded import Bets, Bounded

# The capitals of `Betting`'s gamblers: one for each individual and candidate mean.
# They are too many to visit for every bet. So each individual's bets wait, and are settled a batch
# at a time. Meanwhile they are played for just the few candidates that a bisection asks about.

_BATCH = 8
_BATCHED_FROM = 8  # individuals; for fewer, settling at once is quicker
_LONG_RUN = 1 << 13  # bets; fewer can raise a capital in float32 by 0.1% at most


class Capital(NamedTuple):
    """Capitals as last settled, inf once rich; the bets since; and how many are rich by now."""

    settled: Float[Array, "n candidates"]
    sizes: Float[Array, "n batch"]
    outcomes: Float[Array, "n batch"]
    ruled_out: Int[Array, " n"]

    @classmethod
    def start(cls, n: int, candidates: int) -> Self:
        sizes, outcomes = jnp.zeros((2, n, _BATCH if n >= _BATCHED_FROM else 0))
        return cls(jnp.ones((n, candidates)), sizes, outcomes, jnp.zeros(n, jnp.int32))

    @jax.jit
    def bet(
        self, turn: Array, size: Vector, outcome: Vector, candidates: Vector, rich: Vector
    ) -> "Capital":
        """Bet `size`, maybe 0, that `outcome` exceeds the candidates. `turn` counts past bets."""
        playing = size != 0
        if not self.sizes.size:
            bets = (size[:, None], outcome[:, None], rich)
            settled = _settle(self.settled, playing, candidates, *bets)
            ruled_out = jnp.sum(settled == jnp.inf, axis=1, dtype=jnp.int32)
            return self._replace(settled=settled, ruled_out=ruled_out)

        sizes, outcomes = self._with_waiting(jnp.where(playing, turn % _BATCH, -1), size, outcome)
        due = playing & (turn % _BATCH == _BATCH - 1)
        settled = _settle_due(self.settled, due, candidates, sizes, outcomes, rich)
        sizes = jnp.where(due[:, None], 0, sizes)
        ruled_out = _recount(self.ruled_out, settled, playing, candidates, sizes, outcomes, rich)
        return Capital(settled, sizes, outcomes, ruled_out)

    @_cpu.stage
    def _with_waiting(self, places: Array, size: Vector, outcome: Vector) -> tuple[Array, Array]:
        here = places[:, None] == jnp.arange(_BATCH, dtype=places.dtype)[None]
        sizes = jnp.where(here, size[:, None], self.sizes)
        return sizes, jnp.where(here, outcome[:, None], self.outcomes)


def _played(capital: Array, sizes: Array, outcomes: Array, candidates: Array, rich: Array) -> Array:
    """The capital after each bet in turn, none of which risks more than half of it."""
    peak, limits = capital, 0.5 / candidates
    for size, outcome in zip(sizes, outcomes, strict=True):
        capital = capital * (1 + jnp.where(size < limits, size, limits) * (outcome - candidates))
        peak = jnp.where(capital > peak, capital, peak)
    return jnp.where(peak > rich, jnp.inf, capital)


def _settle(
    capital: Array, due: Mask, candidates: Vector, sizes: Array, outcomes: Array, rich: Vector
) -> Array:
    sizes = jnp.where(due[:, None], sizes, 0)
    bets = (sizes.T[..., None], outcomes.T[..., None])
    return _played(capital, *bets, candidates[None], rich[:, None])


def _count_rich(
    settled: Array, rows: Array, candidates: Vector, sizes: Array, outcomes: Array, rich: Vector
) -> Array:
    """Capital falls as the candidate rises, so the rich gamblers form a prefix. Bisect for it."""
    sizes, outcomes = sizes.T, outcomes.T

    @_cpu.stage
    def look_up(places: Array) -> tuple[Vector, Vector]:
        return settled.at[rows, places].get(mode="clip"), candidates[places]

    def extend(known: Array, step: Array) -> tuple[Array, None]:
        trial = jnp.minimum(known + step, len(candidates))
        capital, candidate = look_up(trial - 1)
        now = _played(capital, sizes, outcomes, candidate, rich)
        return jnp.where(now == jnp.inf, trial, known), None

    steps = 1 << jnp.arange(len(candidates).bit_length(), dtype=jnp.int32)
    return loops.scan(extend, jnp.zeros_like(rows), steps, reverse=True)[0]


_settle_due = _cpu.replaced_by(_cpu.change_due_rows(_settle), flattens=True)(_settle)


@_cpu.replaced_by(_cpu.read_due_rows(_count_rich), flattens=True)
def _recount(counts: Array, settled: Array, playing: Mask, *game: Array) -> Array:
    everyone = jnp.arange(len(counts), dtype=counts.dtype)
    return jnp.where(playing, _count_rich(settled, everyone, *game), counts)


_NO_DERIVATIVE = (
    "Betting's bounds move in steps of its grid, and have no derivative; "
    "those of EmpiricalBernstein and Stitched have one"
)


class _BettingState(NamedTuple):
    bets: Bets
    above: Capital
    below: Capital


class Betting(Bounded):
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

    _candidates: Float[Array, " grid"]

    def __init__(
        self, delta: Numbers = 0.1, support: Numbers = (0, 1), *, grid: int = 1000
    ) -> None:
        steps = check.whole("grid", grid, least=2)
        super().__init__(delta, support)
        self._set(_candidates=jnp.arange(1, steps, dtype=float) / steps)

    def init(self, n: int) -> _BettingState:
        """The state of n individuals before any observation."""
        bets = Bets.empty(n)
        shape = len(bets.number), len(self._candidates)
        return _BettingState(bets, above=Capital.start(*shape), below=Capital.start(*shape))

    def update(self, state: _BettingState, served: Numbers, utilities: Numbers) -> _BettingState:
        """Add `utilities` where `served`, both of shape (n,). The rest are ignored, even NaN."""
        served, scaled = self._observed(served, utilities, len(state.bets.number))
        turn, size = state.bets.tally.count, jnp.where(served, state.bets.size(self.delta), 0)
        # Each bet may round a capital up by a factor of 1 + eps, which a long run allows for.
        rounded = jnp.where(turn < _LONG_RUN, 0, (turn // _BATCH + 1) * _BATCH).astype(size.dtype)
        rich = 2 * len(served) / self.delta * jnp.exp(float(jnp.finfo(size.dtype).eps) * rounded)
        return _BettingState(
            state.bets.add(served, scaled),
            state.above.bet(turn, size, scaled, self._candidates, rich),
            state.below.bet(turn, size, 1 - scaled, self._candidates, rich),
        )

    def bounds(self, state: _BettingState) -> tuple[Vector, Vector]:
        """Lower and upper bounds on the means, each of shape (n,)."""
        cs, bets = check.forbid_derivative((self, state.bets), _NO_DERIVATIVE)
        above, below = (
            side.ruled_out.astype(bets.number.dtype) / (len(cs._candidates) + 1)
            for side in (state.above, state.below)
        )
        return cs._unscaled(above, 1 - below, bets.squares)
