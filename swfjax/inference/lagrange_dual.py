"""The extremes of a sum Σᵢ fᵢ(μᵢ) over a region, bounded by Lagrange's dual.

For any constraint Σᵢ cᵢ(μᵢ) ≤ A and any ν ≥ 0, the sum is at least Σᵢ min [fᵢ + ν·cᵢ] − ν·A.
So the search for a constraint and a multiplier cannot make a bound wrong, only wide.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from swfjax import _cpu
from swfjax._base import loops
from swfjax._base.types import Count, Scalar, Vector
from swfjax.confidence.joint import Region
from swfjax.confidence.joint_box import rounding

Knots = Float[Array, "knots means"]
# Each individual's value at each knot with the resource, and each knot without it.
AtKnots = Float[Array, "knots others n"]

FROM_BELOW, FROM_ABOVE, BOTH = slice(0, 1), slice(1, 2), slice(0, 2)
_LOG_MULTIPLIERS = (-11.0, 1.0)
_SEARCH_STEPS = 10
_SHORTLIST = 3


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
    def least(self, terms: AtKnots, near: Vector) -> tuple[Scalar, Vector]:
        """A lower bound on the sum of terms, and the means that come closest. `near` guesses them.

        Each term must lie above its own interpolation between knots, as a concave one does.
        """
        multipliers, duals = self._search(terms, near)
        best, others = duals.argmax(), terms.shape[1]
        penalised = _penalised(terms, self.costs[:, best], multipliers[best])
        lowest = penalised.min(0)
        total = lowest.sum() + rounded_down(-multipliers[best] * self.allowances[best])
        picks = _rows_holding(lowest, penalised).min(0).astype(jnp.int32)
        picks = jnp.concatenate(jnp.divmod(picks, others)) if others > 1 else picks
        return total, jnp.take_along_axis(self.knots, picks[None], 0)[0]

    def most(self, terms: AtKnots, near: Vector) -> tuple[Scalar, Vector]:
        """The same from above, for terms that lie under their interpolation."""
        total, means = self.least(-terms, near)
        return -total, means

    def _search(self, terms: AtKnots, near: Vector) -> tuple[Vector, Vector]:
        """Each constraint's best multiplier, by golden-section search, and its dual there."""
        sections = terms[:, 0]
        if terms.shape[1] > 1:  # each term along one of its two means, the other held near a guess
            served, unserved = jnp.split(jnp.abs(self.knots - near[None]).argmin(0), 2)
            each = jnp.arange(terms.shape[2])
            sections = jnp.concatenate([terms[:, unserved, each], terms[served, :, each].T], axis=1)
        # No multiplier far above this can beat the box, whose multiplier is 0.
        units = (sections[len(sections) // 2] - sections.min(0)).sum() / self.allowances

        def narrow(_: Count, bracket: tuple[Vector, ...]) -> tuple[Vector, ...]:
            low, high, peak, highest = bracket
            trial = low + high - peak
            multipliers = units * jnp.exp(trial)
            penalised = sections[:, None] + multipliers[None, :, None] * self.costs
            dual = penalised.min(0).sum(1) - multipliers * self.allowances
            is_higher = dual > highest
            peak, loser = jnp.where(is_higher, trial, peak), jnp.where(is_higher, peak, trial)
            low, high = jnp.where(loser < peak, loser, low), jnp.where(loser > peak, loser, high)
            return low, high, peak, jnp.fmax(dual, highest)

        # The range's top poses as the peak of a wider bracket, and loses to the first trial.
        low, high = _LOG_MULTIPLIERS
        first = low, low + (high - low) * (1 + 5**0.5) / 2, high, -jnp.inf
        bracket = tuple(jnp.full_like(units, each) for each in first)
        *_, peak, highest = loops.fori_loop(0, _SEARCH_STEPS, narrow, bracket)
        return units * jnp.exp(peak), highest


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


def pairs(values: Knots, has_baseline: bool) -> tuple[Array, Array]:
    """Values with and without the resource, to broadcast as `AtKnots`. With no baseline, 0."""
    if not has_baseline:
        return values[:, None], jnp.zeros_like(values[:1, None])
    served, unserved = jnp.split(values, 2, axis=1)
    return served[:, None], unserved[None]


def rounded_down(values: Array) -> Array:
    return values * (1 - rounding(values) * jnp.sign(values))


def rounded_up(values: Array) -> Array:
    return -rounded_down(-values)
