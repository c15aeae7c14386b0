"""Beta variates by table look-up: `jax.random.beta` costs as much as forty whole rounds.

The table holds the quantile function at knots that crowd quadratically towards both ends, and a
draw interpolates between two of them.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from swfjax import _cpu
from swfjax._base.types import Scalar, Vector

CELLS = 512
_GRID = 2048

Table = Float[Array, "n knots"]


@jax.jit
def tabulate(a: Vector, b: Vector) -> Table:
    return lax.map(lambda ab: _quantiles(*ab), lax.stop_gradient((a, b)))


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


def _quantiles(a: Scalar, b: Scalar) -> Float[Array, " knots"]:
    """Integrate the density of the logit, which is smooth and log-concave whatever a and b."""
    mode, deviation = jnp.log(a / b), jnp.sqrt(1 / a + 1 / b)
    offsets, stretch = _grid(a, b, deviation)
    density = _density(a, b, offsets, stretch)
    cdf = jnp.cumsum(jnp.pad(density[1:] + density[:-1], (1, 0)))

    half = 2 * (jnp.arange(CELLS // 2 + 1, dtype=a.dtype) / CELLS) ** 2
    levels = jnp.concatenate([half, 1 - half[-2::-1]])
    knots = jax.nn.sigmoid(mode + jnp.interp(levels.clip(1e-6, 1 - 1e-6), cdf / cdf[-1], offsets))

    # A cell's draws lean to its inner end, where knots are sparser: Simpson's rule is exact.
    inner = jnp.abs(jnp.arange(CELLS + 1, dtype=a.dtype) - CELLS / 2)
    pull = 4 * (CELLS / 2 - inner) / CELLS**2
    mass = jnp.pad(2 * pull[:-1] + pull[1:], (0, 1)) + jnp.pad(pull[:-1] + 2 * pull[1:], (1, 0))
    # Nudge the table, ends aside, so that its mean is the Beta's own.
    bend = knots * (1 - knots)
    error = jnp.sum(mass / 6 * (a / (a + b) - knots))
    return knots + bend * jnp.clip(error / jnp.maximum(jnp.sum(mass / 6 * bend), 1e-30), -1, 1)


@_cpu.stage
def _grid(a: Scalar, b: Scalar, deviation: Scalar) -> tuple[Array, Array]:
    """Offsets from the mode, which spread out towards the tails, and their relative spacing."""
    unit = jnp.minimum(deviation, 1)
    grid = _even_grid(*(jnp.arcsinh((8 * deviation + 16 / shape) / unit) for shape in (a, b)))
    return unit * jnp.sinh(grid), jnp.cosh(grid)


@_cpu.stage
def _even_grid(below: Scalar, above: Scalar) -> Array:
    return jnp.linspace(-below, above, _GRID)


@_cpu.stage
def _density(a: Scalar, b: Scalar, offsets: Array, stretch: Array) -> Array:
    # By symmetry, work from the rarer side, whose share keeps its digits.
    rare, side = jnp.minimum(a, b), jnp.where(a < b, offsets, -offsets)
    return jnp.exp(rare * side - (a + b) * _log_growth(rare / (a + b), side)) * stretch


@_cpu.stage
def _log_growth(share: Scalar, offset: Array) -> Array:
    """ln(1 − share + share·exp(offset)), without cancellation near the mode."""
    near = jnp.log1p(share * jnp.expm1(jnp.minimum(offset, 1)))
    far = jnp.logaddexp(jnp.log1p(-share), jnp.log(share) + offset)
    return jnp.where(abs(offset) < 1, near, far)
