"""What the product of everyone's bets rules out, as costs that the means share."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from swfjax._base.types import Scalar, Vector
from swfjax.confidence.joint.box import log_share
from swfjax.confidence.joint.summaries import Summaries, TwoPoints, rounding

CELLS = 24

# A prior of scale r bets at odds of 2 / 2^r times 1, 2, 4, 8 or 16, or abstains. Its shape is the
# share that abstains, the ratio of each stake's share to the last, and the share bet the other way.
_SHAPES = (
    (0.15, 0.15, 0.0),  # everyone errs a little
    (0.05, 0.45, 0.3),  # errors matter unequally, or in both directions
    (0.7, 0.55, 0.1),  # a few err a lot
)
_STAKES_A_PRIOR = 5
_SCALES = 56
_CONSULTED = 5
_STAKES = _CONSULTED + _STAKES_A_PRIOR - 1
_ODDS = 2.0 ** (_STAKES_A_PRIOR - np.arange(_SCALES + _STAKES_A_PRIOR - 1))
# No bet may lose more than about 97% of the wealth, where its logarithm would lose digits.
_TOP = 1.03
_RICH = 60.0


class Region(NamedTuple):
    """A confidence region for n means: a box, cut down by constraints that they share.

    Each constraint is Σᵢ costᵢ(μᵢ) ≤ allowance, where costᵢ is linear between the knots.

    Attributes:
        lower, upper: shape (n,), the box.
        estimate: shape (n,), a point of the box near which searches start.
        knots: shape (knots, n), rising from `lower`, or from 0 if that is higher, to `upper`.
        costs: shape (knots, 2, constraints, n). The first half is tried for lower bounds on
            welfare and the second for upper bounds.
        allowances: shape (2, constraints).
    """

    lower: Vector
    upper: Vector
    estimate: Vector
    knots: Float[Array, "knots n"]
    costs: Float[Array, "knots 2 constraints n"]
    allowances: Float[Array, "2 constraints"]


def constraints(
    moments: Summaries, knots: Float[Array, "knots n"], offset: Scalar, risk: Scalar
) -> tuple[Array, Array]:
    """`Region.costs` and `.allowances`, any of which ever fails with probability exp(−risk).

    `knots` are on the scale of `moments`, on which a utility of 0 lies `offset` below 0.
    """
    first = _first_scale(moments, offset)
    odds = lax.dynamic_slice_in_dim(jnp.asarray(_ODDS, knots.dtype), first, _STAKES)[:, None]
    up, down = moments.worst_case(1), moments.worst_case(-1)
    abstaining, priors = (jnp.asarray(part, knots.dtype) for part in _priors())

    def over_odds(mean: Array, most: float) -> Array:
        return (mean + offset + 1e-12) / jnp.minimum(odds, most)

    def betting_up(mean: Array) -> Array:
        return _log_wealth(up, 1, mean, 1 / (mean + over_odds(mean, 32)))

    def betting_down(mean: Array) -> Array:
        return _log_wealth(down, -1, mean, 1 / (_TOP - mean + over_odds(mean, 1)))

    def cell(before: Array, ends: tuple[Vector, Vector]) -> tuple[Array, Array]:
        """The cost at the cell's right end, and at its left, which the cell `before` shares."""
        left, right = (end[None] for end in ends)
        half = (right - left) / 2
        # A line under each gambler's log wealth, which is convex betting up and concave down.
        tangent = jax.jvp(betting_up, (left + half,), (half,))
        at_left, at_right = betting_down(left), betting_down(right)
        chord = (at_right + at_left) / 2, (at_right - at_left) / 2
        middle, rise = (jnp.concatenate(pair) for pair in zip(tangent, chord, strict=True))
        # The logarithm of a mixture of those lines is convex, so its tangent lies under it.
        wealth = jnp.exp(jnp.minimum(middle, _RICH))
        mixed = abstaining[:, None] + jnp.dot(priors, wealth, precision="highest")
        rise = jnp.dot(priors, wealth * rise, precision="highest") / mixed
        middle = jnp.log(mixed) - rounding(mixed) * (1 + jnp.abs(rise))
        return middle + rise, jnp.minimum(before, middle - rise)

    unlimited = jnp.full((len(priors), knots.shape[1]), jnp.inf, knots.dtype)
    costs = lax.scan(cell, unlimited, (knots, jnp.concatenate([knots[1:], knots[-1:]])))[1]
    scales = first + jnp.arange(_CONSULTED, dtype=jnp.int32).repeat(len(_SHAPES))
    allowances = risk + float(np.log(2 * len(_SHAPES))) - log_share(scales, 6)
    return costs.reshape(len(knots), 2, -1, knots.shape[1]), jnp.stack([allowances, allowances])


def _log_wealth(data: TwoPoints, sign: int, mean: Array, stakes: Array) -> Array:
    """The least log wealth, of shape (stakes, n), from staking so much against each `mean`."""
    lead = sign * (data.mean[None] - mean)
    behind = data.count_behind[None] * jnp.log1p(stakes * (lead - data.behind[None]))
    ahead = data.count_ahead[None] * jnp.log1p(stakes * (lead + data.ahead[None]))
    error = rounding(mean) * (jnp.abs(behind) + jnp.abs(ahead))
    return behind + ahead - lax.stop_gradient(error)


def _first_scale(moments: Summaries, offset: Scalar) -> Int[Array, ""]:
    """The first scale to consult. Every scale has its share of delta, so the data may choose."""
    count, mean, variance = moments.summary()
    seen = (count > 0) & (mean + offset > 0)
    noise = jnp.where(seen, jnp.log2(1 + count * variance / (mean + offset) ** 2), 0)
    n = jnp.maximum(seen.sum(), 1).astype(mean.dtype)
    # For normal data the best odds are √(2·allowance / Σ noise), and the allowance is near 8.
    best = (jnp.log2(n) + noise.sum() / n) / 2 - 1
    first = jnp.nan_to_num(jnp.round(best)) - _CONSULTED // 2
    return jnp.clip(first, 0, _SCALES - _CONSULTED).astype(jnp.int32)


def _priors() -> tuple[np.ndarray, np.ndarray]:
    """Each prior's share that abstains, and its shares of the stakes up and then down."""
    abstaining, rows = [], []
    for direction in (1, -1):
        for scale in range(_CONSULTED):
            for abstains, ratio, contrary in _SHAPES:
                shares = np.zeros(_STAKES)
                shares[scale : scale + _STAKES_A_PRIOR] = ratio ** np.arange(_STAKES_A_PRIOR)[::-1]
                shares *= (1 - abstains) / shares.sum()
                rows.append(np.outer([1 - contrary, contrary][::direction], shares).ravel())
                abstaining.append(abstains)
    return np.array(abstaining), np.array(rows)
