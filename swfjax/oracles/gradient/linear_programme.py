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
) -> Mixture:
    """Mix the planes p ↦ height + slope·(p − origin), where `origin` is a good policy.

    `scale` is the natural size of a move in each probability, and 0 for those that are fixed.
    It stops when the peak is within `accuracy` of the lowest, or at rounding error.
    """
    count, eps = len(heights), jnp.finfo(origin.dtype).eps
    programme, lengths, unit = _scaled_programme(heights, slopes, origin, scale, feasible)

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

    halfway_to_centre = (feasible.centre - origin) / jnp.where(scale > 0, 2 * scale, jnp.inf)
    start = _interior_start(programme, halfway_to_centre)
    if feasible.quotas is not None:
        programme, start = _with_quotas(programme, start, origin, scale, feasible)
    nothing = Mixture(jnp.zeros(count), jnp.full((), jnp.inf, origin.dtype), origin)
    return loops.while_loop(goes_on, improve, _Progress(jnp.int32(0), start, nothing)).lowest


def _scaled_programme(
    heights: Array, slopes: Array, origin: Vector, scale: Vector, feasible: Feasible
) -> tuple[_LinearProgramme, Array, Scalar]:
    """The programme with rows of length 1, the planes' former lengths, and the unit of height.

    The rows are the planes, then the caps, then the floors.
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
    return _LinearProgramme(rows, bounds, jnp.pad(balance, (0, 1))), lengths, unit


def _interior_start(programme: _LinearProgramme, move: Vector) -> _Iterate:
    """A start from `move` that meets every constraint, of the primal and of the dual."""
    rows, bounds, _ = programme
    count = len(bounds) - 2 * len(move)
    tilts, rises = rows[:count, :-1], rows[:count, -1]
    heights = (bounds[:count] - tilts @ move) / rises
    margin = jnp.median(heights) - heights.min() + 0.01 * (1 + jnp.abs(heights.min()))
    unknowns = jnp.append(move, heights.min() - margin)
    slacks = bounds - rows @ unknowns

    multipliers = 1 / slacks / (rises @ (1 / slacks[:count]))
    # The caps and floors take up the slope of this first mixture.
    tilt = multipliers[:count] @ tilts
    taken_up = jnp.concatenate([jnp.zeros(count), jnp.maximum(-tilt, 0), jnp.maximum(tilt, 0)])
    return _Iterate(unknowns, slacks, multipliers + taken_up)


def _with_quotas(
    programme: _LinearProgramme, start: _Iterate, origin: Vector, scale: Vector, feasible: Feasible
) -> tuple[_LinearProgramme, _Iterate]:
    """Two more rows for each group. Its least may be its most, so they need not start feasible."""
    totals, (_, least, most) = feasible.by_group(origin).sum(1), feasible.quotas
    rows = jnp.pad(feasible.by_group(scale), ((0, 0), (0, 1)))
    rows, room = jnp.concatenate([rows, -rows]), jnp.concatenate([most - totals, totals - least])
    lengths = jnp.linalg.norm(rows, axis=1)
    rows *= inverse(lengths)[:, None]
    bounds = jnp.where(lengths > 0, jnp.maximum(room, 0) * inverse(lengths), 1)
    slacks = jnp.maximum(bounds - rows @ start.unknowns, 0.1)
    multipliers = jnp.mean(start.slacks * start.multipliers) / slacks
    return programme._replace(
        rows=jnp.concatenate([programme.rows, rows]), bounds=jnp.append(programme.bounds, bounds)
    ), _Iterate(
        start.unknowns, jnp.append(start.slacks, slacks), jnp.append(start.multipliers, multipliers)
    )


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

    def newton_step(products: Array) -> _Iterate:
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

    greedy = newton_step(jnp.zeros_like(bounds))
    predicted = after(greedy)
    gap, predicted_gap = now.slacks @ now.multipliers, predicted.slacks @ predicted.multipliers
    aim = (predicted_gap / gap) ** 3 * gap / len(bounds)
    return after(newton_step(aim - greedy.slacks * greedy.multipliers))
