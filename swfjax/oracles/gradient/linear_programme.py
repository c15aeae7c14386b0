"""The mean of given planes that has the lowest peak: a linear programme, by interior points.

Its primal is the highest point under all the planes, and its multipliers are the mixture. Any
mixture bounds welfare, so an error here can loosen a certificate but never falsify it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_factor, cho_solve
from jaxtyping import Array, Float

from swfjax._base import loops
from swfjax._base.safe_arithmetic import inverse
from swfjax._base.types import Count, Flag, Scalar, Vector
from swfjax.oracles.gradient.feasible import Feasible

_MOST_ITERATIONS = 30
# How much of the way to the boundary an iteration may go.
_REACH = 0.9


class Mixture(NamedTuple):
    """Weights on the planes, the peak of their mean, and the summit under all of them."""

    weights: Float[Array, " planes"]
    peak: Scalar
    summit: Vector


class _Iterate(NamedTuple):
    """A move from the origin followed by a height, and each inequality's slack and multiplier."""

    unknowns: Array
    slacks: Array
    multipliers: Array


class _LinearProgramme(NamedTuple):
    """Maximise the last unknown, with rows·unknowns ≤ bounds and balance·unknowns = 0."""

    rows: Float[Array, "inequalities unknowns"]
    bounds: Float[Array, " inequalities"]
    balance: Float[Array, " unknowns"]


class _Progress(NamedTuple):
    iterations: Count
    iterate: _Iterate
    lowest: Mixture


@jax.default_matmul_precision("highest")
def lowest_mixture(
    heights: Float[Array, " planes"],
    slopes: Float[Array, "planes n"],
    origin: Vector,
    scale: Vector,
    feasible: Feasible,
    accuracy: Scalar | float = 0,
    reach: float | None = None,
) -> Mixture:
    """Mix the planes p ↦ height + slope·(p − origin), where `origin` is a good policy.

    `scale` is the natural size of a move in each probability, and 0 for those that are fixed.
    It stops when the peak is within `accuracy` of the lowest, or at rounding error. With a
    `reach`, the summit is sought within that many times `scale` of the origin: a trust region.
    """
    count, eps = len(heights), jnp.finfo(origin.dtype).eps
    region = feasible
    if reach is not None:
        floor, cap = (jnp.clip(origin + way * scale, *feasible[:2]) for way in (-reach, reach))
        region = feasible._replace(floor=floor, cap=cap)
    programme, lengths, unit = _scaled_programme(heights, slopes, origin, scale, region)

    enough = jnp.maximum(accuracy / unit, eps / count)

    def improve(progress: _Progress) -> _Progress:
        iterate = _predict_and_correct(programme, progress.iterate)
        weights = iterate.multipliers[:count] / lengths
        weights /= weights.sum()
        slope = weights @ slopes
        peak = weights @ heights + (feasible.highest(slope) - slope @ origin)
        found = Mixture(weights, peak, origin + scale * iterate.unknowns[:-1])
        # Rounding error spoils the last iterations, so the best is kept.
        is_lower = peak < progress.lowest.peak
        lowest = jax.tree.map(lambda a, b: jnp.where(is_lower, a, b), found, progress.lowest)
        return _Progress(progress.iterations + 1, iterate, lowest)

    def goes_on(progress: _Progress) -> Flag:
        duality_gap = progress.iterate.slacks @ progress.iterate.multipliers
        return (progress.iterations < _MOST_ITERATIONS) & (duality_gap > enough)

    halfway_to_centre = (region.centre - origin) / jnp.where(scale > 0, 2 * scale, jnp.inf)
    start = _interior_start(programme, halfway_to_centre, count)
    nothing = Mixture(jnp.zeros(count), jnp.full((), jnp.inf, origin.dtype), origin)
    return loops.while_loop(goes_on, improve, _Progress(jnp.int32(0), start, nothing)).lowest


def _scaled_programme(
    heights: Array, slopes: Array, origin: Vector, scale: Vector, feasible: Feasible
) -> tuple[_LinearProgramme, Array, Scalar]:
    """The programme with rows of length 1, the planes' former lengths, and the unit of height.

    The rows are the planes, then the caps, then the floors, then any quotas.
    """
    (count, n), eps = slopes.shape, jnp.finfo(origin.dtype).eps
    balance = scale / jnp.linalg.norm(scale)
    slopes = slopes * scale[None]
    # Moves keep the sum, so the part of a slope that everyone shares does nothing.
    tilts = slopes - jnp.outer(slopes @ balance, balance)
    unit = jnp.median(jnp.linalg.norm(tilts, axis=1) + eps * jnp.abs(slopes @ balance))
    planes = jnp.concatenate([-tilts / unit, jnp.ones((count, 1))], axis=1)
    lengths = jnp.linalg.norm(planes, axis=1)

    # A fixed probability gets a move that does nothing, between −1 and 1.
    room = jnp.stack([feasible.cap - origin, origin - feasible.floor])
    room = jnp.where(scale[None] > 0, room / scale[None], 1)
    rows = jnp.concatenate([planes / lengths[:, None], jnp.eye(n, n + 1), -jnp.eye(n, n + 1)])
    bounds = jnp.concatenate([heights / unit / lengths, room.ravel()])
    if feasible.quotas is not None:
        totals, (_, least, most) = feasible.by_group(origin).sum(1), feasible.quotas
        members = jnp.pad(feasible.by_group(scale), ((0, 0), (0, 1)))
        per_length = inverse(jnp.linalg.norm(members, axis=1))
        members *= per_length[:, None]
        room = jnp.maximum(jnp.stack([most - totals, totals - least]), 0) * per_length[None]
        rows = jnp.concatenate([rows, members, -members])
        bounds = jnp.append(bounds, jnp.where(per_length[None] > 0, room, 1))
    return _LinearProgramme(rows, bounds, jnp.pad(balance, (0, 1))), lengths, unit


def _interior_start(programme: _LinearProgramme, move: Vector, count: int) -> _Iterate:
    """A start from `move` that meets every constraint, unless quotas leave it no room inside."""
    rows, bounds, _ = programme
    tilts, rises = rows[:count, :-1], rows[:count, -1]
    heights = (bounds[:count] - tilts @ move) / rises
    margin = jnp.median(heights) - heights.min() + 0.01 * (1 + jnp.abs(heights.min()))
    unknowns = jnp.append(move, heights.min() - margin)
    slacks = bounds - rows @ unknowns
    slacks = slacks.at[count:].max(0.01)

    multipliers = 1 / slacks / (rises @ (1 / slacks[:count]))
    # The caps and floors take up the slope of this first mixture.
    tilt = multipliers[:count] @ tilts
    taken_up = jnp.maximum(jnp.append(-tilt, tilt), 0)
    return _Iterate(unknowns, slacks, multipliers.at[count : count + len(taken_up)].add(taken_up))


def _predict_and_correct(programme: _LinearProgramme, now: _Iterate) -> _Iterate:
    """One iteration of Mehrotra's method (1992): two Newton steps that share a factorisation."""
    rows, bounds, balance = programme
    upwards = jnp.zeros_like(balance).at[-1].set(1)
    residuals = bounds - rows @ now.unknowns - now.slacks

    curvature = (rows.T * (now.multipliers / now.slacks)[None]) @ rows
    # Neither term moves the answer beyond rounding error. Both keep the matrix definite.
    diagonal = jnp.diag(curvature)
    curvature += jnp.median(diagonal) * jnp.outer(balance, balance)
    curvature += jnp.diag(4 * jnp.finfo(diagonal.dtype).eps * diagonal)
    factors = cho_factor(curvature)
    rebalance = cho_solve(factors, balance)
    rebalance /= balance @ rebalance

    def newton_step(products: Array, residuals: Array) -> _Iterate:
        """The step after which each slack times its multiplier would be as in `products`."""
        force = upwards - ((products - now.multipliers * residuals) / now.slacks) @ rows
        move = cho_solve(factors, force - balance * (rebalance @ force))
        move -= rebalance * (balance @ (now.unknowns + move))
        slacks = residuals - rows @ move
        multipliers = (products - now.multipliers * slacks) / now.slacks - now.multipliers
        return _Iterate(move, slacks, multipliers)

    def after(step: _Iterate) -> _Iterate:
        primal = _REACH / jnp.maximum(_REACH, jnp.max(-step.slacks / now.slacks))
        dual = _REACH / jnp.maximum(_REACH, jnp.max(-step.multipliers / now.multipliers))
        return _Iterate(
            now.unknowns + primal * step.unknowns,
            now.slacks + primal * step.slacks,
            now.multipliers + dual * step.multipliers,
        )

    greedy = newton_step(jnp.zeros_like(bounds), residuals)
    predicted = after(greedy)
    gap, predicted_gap = now.slacks @ now.multipliers, predicted.slacks @ predicted.multipliers
    left = jnp.minimum(predicted_gap / gap, 1) ** 3
    # Residuals fall no faster than the gap, or a quota with no room would lose its slack too soon.
    products = left * gap / len(bounds) - greedy.slacks * greedy.multipliers
    return after(newton_step(products, (1 - left) * residuals))
