"""The least value of a sum Σᵢ fᵢ(μᵢ) over a region, bounded from below by Lagrange's dual."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from swfjax._base.types import Flag, Scalar, Vector
from swfjax.confidence.joint.region import Region
from swfjax.confidence.joint.summaries import rounding

# Each individual's term at each knot with the resource, and each knot without it.
Terms = Float[Array, "knots others n"]

FROM_BELOW, FROM_ABOVE, BOTH = slice(0, 1), slice(1, 2), slice(0, 2)
_LOG_MULTIPLIERS = (-11.0, 1.0)
_SEARCH_STEPS = 10


def pairs(values: Float[Array, "knots means"], has_baseline: bool) -> tuple[Array, Array]:
    """Values with and without the resource, to broadcast as `Terms`. With no baseline it is 0."""
    if not has_baseline:
        return values[:, None], jnp.zeros_like(values[:1, None])
    served, unserved = jnp.split(values, 2, axis=1)
    return served[:, None], unserved[None]


def rounded_down(values: Array) -> Array:
    return values * (1 - rounding(values) * jnp.sign(values))


def is_empty(region: Region) -> Flag:
    return jnp.any(region.costs.min(0).sum(2) > region.allowances)


def least(region: Region, side: slice, terms: Terms, near: Vector) -> tuple[Scalar, Vector]:
    """A lower bound on the sum of terms, and the knot of each mean that comes closest to it.

    Each term must lie above its own interpolation between knots, as a concave one does. Then any
    constraint and any multiplier give a valid bound, and the search only makes it a good one.
    `near` is a guess at the answer's means.
    """
    has_baseline = terms.shape[1] > 1
    costs = region.costs[:, side].reshape(len(region.knots), -1, len(near))
    allowances = region.allowances[side].ravel()
    sections = _sections(region, terms, near) if has_baseline else terms[:, 0]
    best, multiplier = _search(sections, costs, allowances)

    served, unserved = pairs(rounded_down(costs[:, best]), has_baseline)
    penalised = (rounded_down(terms) + multiplier * (served + unserved)).reshape(-1, terms.shape[2])
    bound = penalised.min(0).sum() + rounded_down(-multiplier * allowances[best])
    picks = jnp.divmod(penalised.argmin(0), terms.shape[1])
    return bound, jnp.concatenate(picks) if has_baseline else picks[0]


def _sections(region: Region, terms: Terms, near: Vector) -> Float[Array, "knots means"]:
    """Each term along one of its two means, with the other held near its guess."""
    served, unserved = jnp.split(jnp.abs(region.knots - near[None]).argmin(0), 2)
    everyone = jnp.arange(terms.shape[2])
    return jnp.concatenate([terms[:, unserved, everyone], terms[served, :, everyone].T], axis=1)


def _search(terms: Array, costs: Array, allowances: Vector) -> tuple[Array, Scalar]:
    """The constraint and multiplier with the highest dual."""
    # No multiplier far above this can beat the box, whose multiplier is 0.
    unit = (terms[len(terms) // 2] - terms.min(0)).sum() / allowances

    def dual(log_multipliers: Vector) -> Vector:
        multipliers = unit * jnp.exp(log_multipliers)

        def lowest(so_far: Array, knot: tuple[Vector, Array]) -> tuple[Array, None]:
            return jnp.minimum(so_far, knot[0][None] + multipliers[:, None] * knot[1]), None

        penalised = lax.scan(lowest, jnp.full_like(costs[0], jnp.inf), (terms, costs))[0]
        return penalised.sum(1) - multipliers * allowances

    ends = (jnp.full_like(allowances, end) for end in _LOG_MULTIPLIERS)
    log_multipliers, duals = _golden_section(dual, *ends)
    best = duals.argmax()
    return best, (unit * jnp.exp(log_multipliers))[best]


def _golden_section(
    height: Callable[[Vector], Vector], low: Vector, high: Vector
) -> tuple[Vector, Vector]:
    """The peak of each of several functions that rise and then fall, and its height."""

    def narrow(step: Array, carry: tuple[Vector, ...]) -> tuple[Vector, ...]:
        low, high, peak, best = carry
        trial = low + high - peak
        found = height(trial)
        peak, loser = jnp.where(found > best, trial, peak), jnp.where(found > best, peak, trial)
        # The first trial has no rival yet.
        low = jnp.where((step > 0) & (loser < peak), loser, low)
        high = jnp.where((step > 0) & (loser > peak), loser, high)
        return low, high, peak, jnp.fmax(found, best)

    start = (low, high, low + (high - low) * (5**0.5 - 1) / 2, jnp.full_like(low, -jnp.inf))
    return lax.fori_loop(0, _SEARCH_STEPS, narrow, start)[2:]
