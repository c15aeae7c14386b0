"""The extremes of a sum Σᵢ fᵢ(μᵢ) over a region, bounded by Lagrange's dual.

For any constraint Σᵢ cᵢ(μᵢ) ≤ A and any ν ≥ 0, the sum is at least Σᵢ min [fᵢ + ν·cᵢ] − ν·A.
So the search for a constraint and a multiplier cannot make a bound wrong, only wide.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from swfjax import _cpu
from swfjax._base import loops
from swfjax._base.types import Count, Flag, Scalar, Vector
from swfjax.confidence.joint import Region
from swfjax.inference.knots import AtKnots, Knots, pairs, rounded_down

FROM_BELOW, FROM_ABOVE, BOTH = slice(0, 1), slice(1, 2), slice(0, 2)
_LOG_MULTIPLIERS = (-11.0, 1.0)
_SEARCH_STEPS = 10
_SHORTLIST = 3


class Extreme(NamedTuple):
    """A bound on a sum of terms, and the knot of each mean that comes closest to it."""

    total: Scalar
    picks: Int[Array, " means"]


class Constraints(NamedTuple):
    """Some of a region's constraints, with its knots."""

    knots: Knots
    costs: Float[Array, "knots constraints means"]
    allowances: Float[Array, " constraints"]

    @classmethod
    def of(cls, region: Region, side: slice) -> "Constraints":
        knots, means = region.knots.shape
        costs = region.costs[:, side].reshape(knots, -1, means)
        return cls(region.knots, costs, region.allowances[side].ravel())

    @_cpu.subroutine
    @jax.jit
    def shortlist(self, terms: AtKnots, near: Vector) -> "Constraints":
        """The few that give these terms the highest `least`. They suit similar terms too."""
        _, duals = self._search(terms, near)
        # With a baseline the search sees only sections of the terms, and ranks less surely.
        count = 2 * _SHORTLIST if terms.shape[1] > 1 else _SHORTLIST
        _, best = lax.top_k(duals, min(count, len(duals)))
        return Constraints(self.knots, self.costs[:, best], self.allowances[best])

    @_cpu.subroutine
    @jax.jit
    def least(self, terms: AtKnots, near: Vector) -> Extreme:
        """A lower bound on the sum of terms. `near` is a guess at the means that give it.

        Each term must lie above its own interpolation between knots, as a concave one does.
        """
        multipliers, duals = self._search(terms, near)
        best = duals.argmax()
        multiplier = multipliers[best]

        penalised = _penalised(terms, self.costs[:, best], multiplier)
        lowest = penalised.min(0)
        total = lowest.sum() + rounded_down(-multiplier * self.allowances[best])
        picks, others = _rows_holding(lowest, penalised).min(0).astype(jnp.int32), terms.shape[1]
        return Extreme(total, jnp.concatenate(jnp.divmod(picks, others)) if others > 1 else picks)

    def most(self, terms: AtKnots, near: Vector) -> Extreme:
        """An upper bound on the sum of terms, each of which lies under its interpolation."""
        total, picks = self.least(-terms, near)
        return Extreme(-total, picks)

    def _search(self, terms: AtKnots, near: Vector) -> tuple[Vector, Vector]:
        """Each constraint's best multiplier, and its dual there."""
        sections = terms[:, 0]
        if terms.shape[1] > 1:  # each term along one of its two means, the other held near a guess
            served, unserved = jnp.split(jnp.abs(self.knots - near[None]).argmin(0), 2)
            each = jnp.arange(terms.shape[2])
            sections = jnp.concatenate([terms[:, unserved, each], terms[served, :, each].T], axis=1)
        # No multiplier far above this can beat the box, whose multiplier is 0.
        units = (sections[len(sections) // 2] - sections.min(0)).sum() / self.allowances

        def duals(log_multipliers: Vector) -> Vector:
            multipliers = units * jnp.exp(log_multipliers)
            penalised = sections[:, None] + multipliers[None, :, None] * self.costs
            return penalised.min(0).sum(1) - multipliers * self.allowances

        low, high = (jnp.full_like(units, end) for end in _LOG_MULTIPLIERS)
        found = _golden_section(duals, low, high)
        return units * jnp.exp(found.peak), found.height


def is_empty(region: Region) -> Flag:
    return jnp.any(region.costs.min(0).sum(2) > region.allowances)


@_cpu.stage
def _penalised(terms: AtKnots, costs: Knots, multiplier: Scalar) -> Float[Array, "pairs n"]:
    """Each term plus its cost, at each pair of knots, rounded down."""
    _, others, n = terms.shape
    served, unserved = pairs(rounded_down(costs), has_baseline=others > 1)
    return (rounded_down(terms) + multiplier * (served + unserved)).reshape(-1, n)


@_cpu.stage
def _rows_holding(lowest: Vector, values: Array) -> Array:
    """Each row's number where it holds the lowest of a column, and elsewhere a larger number."""
    rows = jnp.arange(len(values), dtype=values.dtype)[:, None]
    return jnp.where(values > lowest[None], len(values), rows)


class _Bracket(NamedTuple):
    """The highest point tried so far, between two points that are known to be lower."""

    low: Vector
    high: Vector
    peak: Vector
    height: Vector


def _golden_section(height_at: Callable[[Vector], Vector], low: Vector, high: Vector) -> _Bracket:
    """Close in on the peak of each of several functions that rise and then fall."""

    def narrow(step: Count, bracket: _Bracket) -> _Bracket:
        trial = bracket.low + bracket.high - bracket.peak
        height = height_at(trial)
        is_higher = height > bracket.height
        peak = jnp.where(is_higher, trial, bracket.peak)
        loser = jnp.where(is_higher, bracket.peak, trial)
        has_rival = step > 0
        return _Bracket(
            low=jnp.where(has_rival & (loser < peak), loser, bracket.low),
            high=jnp.where(has_rival & (loser > peak), loser, bracket.high),
            peak=peak,
            height=jnp.fmax(height, bracket.height),
        )

    golden = low + (high - low) * (5**0.5 - 1) / 2
    untried = _Bracket(low, high, golden, jnp.full_like(low, -jnp.inf))
    return loops.fori_loop(0, _SEARCH_STEPS, narrow, untried)
