"""Beta variates by table look-up: `jax.random.beta` costs as much as forty whole rounds.

The table holds the quantile function at knots that crowd quadratically towards both ends, and a
draw interpolates between two of them.
"""

from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from swfjax import _cpu
from swfjax._base.checks import is_traced
from swfjax._base.types import Scalar, Vector

CELLS = 512
_GRID = 2048
_NUMPY_UP_TO = 2048  # for so few individuals, NumPy is done before XLA would have compiled

Table = Float[Array, "n knots"]


def tabulate(a: Vector, b: Vector) -> Table:
    if is_traced((a, b)) or len(a) > _NUMPY_UP_TO:
        return _tabulate_compiled(a, b)
    shapes = np.array([a, b], float).T
    return jnp.asarray(np.array([_quantiles(np, *pair) for pair in shapes], a.dtype))


@jax.jit
def _tabulate_compiled(a: Vector, b: Vector) -> Table:
    return lax.map(lambda ab: _quantiles(jnp, *ab), lax.stop_gradient((a, b)))


@_cpu.stage
def look_up(table: Table, uniforms: Vector) -> Vector:
    index, fraction = _cell(_position(uniforms))
    left, right = (table.ravel().at[index + end].get(mode="promise_in_bounds") for end in (0, 1))
    return left + fraction * (right - left)


@_cpu.stage
def _position(uniforms: Vector) -> Vector:
    """Where each level lies among the knots, from 0 to `CELLS`."""
    tail = jnp.sqrt(jnp.where(uniforms < 0.5, uniforms, 1 - uniforms) * (CELLS**2 / 2))
    return jnp.where(uniforms < 0.5, tail, CELLS - tail)


@_cpu.stage
def _cell(position: Vector) -> tuple[Array, Vector]:
    """The knot before each position, counted through the whole table, and how far past it is."""
    cell = jnp.minimum(position.astype(jnp.int32), CELLS - 1)
    index = cell + jnp.arange(len(position), dtype=jnp.int32) * (CELLS + 1)
    return index.astype(jnp.uint32), position - cell.astype(position.dtype)


def _quantiles(xp: ModuleType, a: Scalar, b: Scalar) -> Float[Array, " knots"]:
    """Integrate the density of the logit, which is smooth and log-concave whatever a and b."""
    mode, deviation = xp.log(a / b), xp.sqrt(1 / a + 1 / b)
    offsets, stretch = _grid(xp, a, b, deviation)
    density = _density(xp, a, b, offsets, stretch)
    cdf = xp.cumsum(xp.pad(density[1:] + density[:-1], (1, 0)))

    half = 2 * (xp.arange(CELLS // 2 + 1, dtype=a.dtype) / CELLS) ** 2
    levels = xp.concatenate([half, 1 - half[-2::-1]])
    logits = mode + xp.interp(levels.clip(1e-6, 1 - 1e-6), cdf / cdf[-1], offsets)
    knots = xp.exp(-xp.logaddexp(0, -logits))

    # A cell's draws lean to its inner end, where knots are sparser: Simpson's rule is exact.
    inner = xp.abs(xp.arange(CELLS + 1, dtype=a.dtype) - CELLS / 2)
    pull = 4 * (CELLS / 2 - inner) / CELLS**2
    mass = xp.pad(2 * pull[:-1] + pull[1:], (0, 1)) + xp.pad(pull[:-1] + 2 * pull[1:], (1, 0))
    # Nudge the table, ends aside, so that its mean is the Beta's own.
    bend = knots * (1 - knots)
    error = xp.sum(mass / 6 * (a / (a + b) - knots))
    return knots + bend * xp.clip(error / xp.maximum(xp.sum(mass / 6 * bend), 1e-30), -1, 1)


@_cpu.stage
def _grid(xp: ModuleType, a: Scalar, b: Scalar, deviation: Scalar) -> tuple[Array, Array]:
    """Offsets from the mode, which spread out towards the tails, and their relative spacing."""
    unit = xp.minimum(deviation, 1)
    grid = _even_grid(xp, *(xp.arcsinh((8 * deviation + 16 / shape) / unit) for shape in (a, b)))
    return unit * xp.sinh(grid), xp.cosh(grid)


@_cpu.stage
def _even_grid(xp: ModuleType, below: Scalar, above: Scalar) -> Array:
    return xp.linspace(-below, above, _GRID)


@_cpu.stage
def _density(xp: ModuleType, a: Scalar, b: Scalar, offsets: Array, stretch: Array) -> Array:
    # By symmetry, work from the rarer side, whose share keeps its digits.
    rare, side = xp.minimum(a, b), xp.where(a < b, offsets, -offsets)
    return xp.exp(rare * side - (a + b) * _log_growth(xp, rare / (a + b), side)) * stretch


@_cpu.stage
def _log_growth(xp: ModuleType, share: Scalar, offset: Array) -> Array:
    """ln(1 − share + share·exp(offset)), without cancellation near the mode."""
    near = xp.log1p(share * xp.expm1(xp.minimum(offset, 1)))
    far = xp.logaddexp(xp.log1p(-share), xp.log(share) + offset)
    return xp.where(abs(offset) < 1, near, far)
