"""A sequence that bounds the means together, so that their errors average out."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from swfjax import _cpu
from swfjax._base import checks as check
from swfjax._base.types import Numbers, Scalar, Vector
from swfjax._numerics import elementary
from swfjax.confidence.bounded import Bounded
from swfjax.confidence.joint_box import Summaries, box, log_share, rounding

CELLS = 24


class _Shape(NamedTuple):
    """How a prior spreads its wealth over five stakes in each direction, and not betting."""

    abstains: float
    ratio: float  # of each stake's share to that of the next smaller stake
    contrary: float  # the share of its bets that go the other way


# A prior of scale r bets at odds of 2 / 2^r times 1, 2, 4, 8 or 16.
_SHAPES = (
    _Shape(0.15, 0.15, 0.0),  # everyone errs a little
    _Shape(0.05, 0.45, 0.3),  # errors matter unequally, or in both directions
    _Shape(0.7, 0.55, 0.1),  # a few err a lot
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


def knots_between(lower: Vector, upper: Vector) -> Float[Array, "knots n"]:
    """`Region.knots`, evenly spaced."""
    start = jnp.minimum(jnp.maximum(lower, 0), upper)
    steps = jnp.arange(CELLS, dtype=lower.dtype)[:, None] / CELLS
    return jnp.concatenate([start[None] + steps * (upper - start)[None], upper[None]])


class _Line(NamedTuple):
    """A line across each cell: its height at the middle, and its rise from there to the right."""

    middle: Array
    rise: Array


def constraints(
    moments: Summaries, knots: Float[Array, "knots n"], offset: Scalar, risk: Scalar
) -> tuple[Array, Array]:
    """`Region.costs` and `.allowances`, any of which ever fails with probability exp(−risk).

    `knots` are on the scale of `moments`, on which a utility of 0 lies `offset` below 0.
    """
    first = _first_scale(moments, offset)
    odds = lax.dynamic_slice_in_dim(jnp.asarray(_ODDS, knots.dtype), first, _STAKES)
    # Each knot begins a cell, and the last cell has no width.
    up, down = _lines_under_wealth(moments, jnp.concatenate([knots, knots[-1:]]), odds, offset)
    costs = jnp.stack([_costs(mainly=up, contrary=down), _costs(mainly=down, contrary=up)], 1)

    scales = first + jnp.arange(_CONSULTED, dtype=jnp.int32).repeat(len(_SHAPES))
    allowances = risk + float(np.log(2 * len(_SHAPES))) - log_share(scales, 6)
    return costs, jnp.stack([allowances, allowances])


@_cpu.stage
def _lines_under_wealth(
    moments: Summaries, edges: Array, odds: Array, offset: Scalar
) -> tuple[_Line, _Line]:
    """Lines under each gambler's wealth, of shape (cells, stakes, n): betting up, and down.

    Log wealth is convex in the mean betting up, and so lies above a tangent. Betting down it is
    concave, and lies above a chord. The lines are the tangents of their exponentials.
    """
    edges, odds = edges[:, None], odds[None, :, None]

    def over_odds(mean: Array, most: float) -> Array:
        return (mean + offset + 1e-12) / jnp.minimum(odds, most)

    def betting_up(mean: Array) -> Array:
        return _log_wealth(moments, 1, mean, stakes=1 / (mean + over_odds(mean, 32)))

    def exponential(line: _Line) -> _Line:
        wealth = jnp.exp(jnp.minimum(line.middle, _RICH))
        return _Line(wealth, wealth * line.rise)

    half = (edges[1:] - edges[:-1]) / 2
    tangent = _Line(*jax.jvp(betting_up, (edges[:-1] + half,), (half,)))
    down = _log_wealth(moments, -1, edges, stakes=1 / (_TOP - edges + over_odds(edges, 1)))
    chord = _Line((down[1:] + down[:-1]) / 2, (down[1:] - down[:-1]) / 2)
    return exponential(tangent), exponential(chord)


@_cpu.stage
def _log_wealth(moments: Summaries, sign: int, mean: Array, stakes: Array) -> Array:
    """The least log wealth from staking so much against each `mean`, in the direction `sign`."""
    data = jax.tree.map(lambda x: x[None, None], moments.worst_case(sign))
    lead = sign * (data.mean - mean)
    behind = data.count_behind * jnp.log1p(stakes * (lead - data.behind))
    ahead = data.count_ahead * jnp.log1p(stakes * (lead + data.ahead))
    error = rounding(mean) * (jnp.abs(behind) + jnp.abs(ahead))
    return behind + ahead - lax.stop_gradient(error)


@_cpu.subroutine
@jax.jit
def _costs(mainly: _Line, contrary: _Line) -> Float[Array, "knots constraints n"]:
    """At each knot, the lower of two lines under each prior's log wealth: one from either cell."""
    # The logarithm of a mixture of exponentials is convex, so its tangent lies under it.
    abstaining = jnp.array([shape.abstains for shape in _SHAPES] * _CONSULTED)
    wealth = abstaining[None, :, None] + _staked(mainly.middle, contrary.middle)
    rise = _staked(mainly.rise, contrary.rise) / wealth
    middle = elementary.log(wealth) - rounding(wealth) * (1 + jnp.abs(rise))
    from_before = jnp.pad((middle + rise)[:-1], ((1, 0), (0, 0), (0, 0)), constant_values=jnp.inf)
    return jnp.minimum(from_before, middle - rise)


@_cpu.stage
def _staked(mainly: Array, contrary: Array) -> Float[Array, "cells constraints n"]:
    """Each prior's weighted sum of its gamblers' values, scale by scale and then shape by shape."""
    abstains, ratio, other_way = np.array(_SHAPES).T
    shares = ratio ** np.arange(_STAKES_A_PRIOR)[::-1, None]  # from the boldest stake down
    shares *= (1 - abstains) / shares.sum(0)
    total = jnp.zeros((), mainly.dtype)
    for values, part in ((mainly, 1 - other_way), (contrary, other_way)):
        for stake, share in enumerate(part * shares):
            at_each_scale = values[:, stake : stake + _CONSULTED, None]
            total += at_each_scale * jnp.asarray(share[None, None, :, None], values.dtype)
    return total.reshape(len(total), -1, total.shape[-1])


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


_NO_DERIVATIVE = (
    "Joint's bounds come from searches, and have no derivative; "
    "EmpiricalBernstein and Stitched have one"
)


class Joint(Bounded):
    """A confidence region for all the means together, from the product of everyone's bets.

    Bounds on welfare from it are several times narrower than from separate intervals. The region
    assumes that **individuals observed in the same round are independent**. Its box, `bounds`,
    does not. Each has half of delta.

    The state is 7 numbers an individual, and blind to their order. So bounds are not intersected
    over time, may widen again, and do not notice a mean that drifts.

    With Kᵢ(m) the wealth from betting against the mean m for individual i, averaged over a prior on
    stakes, the region is Σᵢ ln Kᵢ(μᵢ) ≤ ln(1/α) for each of a list of priors. The product is the
    idea of Spertus, Sridhar and Stark, *Sequential stratified inference for the mean* (2024).

    Args:
        delta: in (0, 1), the chance of any error, for all n individuals together.
        support: (low, high), the range of the utilities. A value outside it is an error.

    >>> cs = Joint()
    >>> state = cs.extend(cs.init(2), [0, 1] * 100, [0.5, 1.0, 0.7, 0.0] * 50)
    >>> print(*(f"{end[0]:.2f}" for end in cs.bounds(state)))
    0.56 0.63
    """

    def init(self, n: int) -> Summaries:
        """The state of n individuals before any observation."""
        return Summaries.empty(check.whole("n", n))

    def update(self, state: Summaries, served: Numbers, utilities: Numbers) -> Summaries:
        """Add `utilities` where `served`, both of shape (n,). The rest are ignored, even NaN."""
        served, scaled = self._observed(served, utilities, len(state.least))
        return state.add(served, scaled, scaled**2, least=jnp.where(served, scaled, 1), most=scaled)

    def extend(self, state: Summaries, individuals: Numbers, utilities: Numbers) -> Summaries:
        """Add the rows of a log at once, in NumPy, so the rows cannot be traced.

        Args:
            state: the state so far.
            individuals: shape (rows,), whole numbers from 0 to n − 1, in any order.
            utilities: shape (rows,), within the support.
        """
        if check.is_traced((self, individuals, utilities)):
            raise ValueError("extend needs concrete values; under jit or vmap, use update")
        n, (low, high) = len(state.least), np.asarray(self.support)
        who, values = np.asarray(individuals), check.as_floats("utilities", utilities)
        if who.ndim != 1 or who.shape != values.shape:
            raise ValueError(
                "individuals and utilities must both have shape (rows,), "
                f"got shapes {who.shape} and {values.shape}"
            )
        if who.size and who.dtype.kind not in "iu":
            raise ValueError(f"individuals must be integer indices, got {who.dtype}")
        known = (f"lie from 0 to {n - 1}", lambda i: (i >= 0) & (i < n))
        check.require("individuals", who, known)
        inside = (f"lie in the support [{low:g}, {high:g}]", lambda u: (u >= low) & (u <= high))
        check.require("utilities", values, inside)
        return self._extended(state, who.astype(np.intp), values)

    def _extended(self, state: Summaries, who: np.ndarray, values: np.ndarray) -> Summaries:
        """`extend` without its checks, which compile anew for each number of rows."""
        n, (low, high) = len(state.least), np.asarray(self.support)
        scaled = ((values - low) / (high - low)).astype(np.float64)
        least, most = np.ones(n), np.zeros(n)
        np.minimum.at(least, who, scaled)
        np.maximum.at(most, who, scaled)
        totals, squares = np.bincount(who, scaled, n), np.bincount(who, scaled**2, n)
        parts = (part.astype(values.dtype) for part in (totals, squares, least, most))
        return state.add(np.bincount(who, minlength=n), *parts)

    def bounds(self, state: Summaries) -> tuple[Vector, Vector]:
        """The box: lower and upper bounds on the means, each of shape (n,)."""
        return self._box(state, float(len(state.least)))

    @jax.jit
    def _box(self, state: Summaries, means: float) -> tuple[Vector, Vector]:
        """With delta split among so many `means`. Any others must never be observed."""
        cs, state = check.forbid_derivative((self, state), _NO_DERIVATIVE)
        return cs._unscaled(*box(state, jnp.log(4 * means) - jnp.log(cs.delta)), state.squares)

    def region(self, state: Summaries) -> Region:
        """The whole region, which `swfjax.inference` asks for: about 800 numbers an individual."""
        return self._region(state, *self.bounds(state))

    @jax.jit
    def _region(self, state: Summaries, lower: Vector, upper: Vector) -> Region:
        low, high = self.support
        knots = knots_between(lower, upper)
        offset, risk = jnp.maximum(low, 0) / (high - low), jnp.log(2) - jnp.log(self.delta)
        costs, allowances = constraints(state, self._scaled(knots), offset, risk)
        estimate = jnp.clip(low + (high - low) * state.tally.mean(), knots[0], upper)
        return Region(lower, upper, estimate, knots, costs, allowances)
