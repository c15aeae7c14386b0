"""A sequence that bounds the means together, so that their errors average out."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from swfjax._base import checks as check
from swfjax._base.observations import checked_observations
from swfjax._base.pytree import Pytree
from swfjax._base.types import Numbers, Scalar, Vector
from swfjax.confidence.joint.box import box
from swfjax.confidence.joint.region import CELLS, Region, constraints
from swfjax.confidence.joint.summaries import Summaries
from swfjax.confidence.sequence_protocol import Support, checked_delta, checked_support

_NO_DERIVATIVE = (
    "Joint's bounds come from searches, and have no derivative; "
    "EmpiricalBernstein and Stitched have one"
)


class Joint(Pytree):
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

    delta: Scalar
    support: Support

    def __init__(self, delta: Numbers = 0.1, support: Numbers = (0, 1)) -> None:
        self._set(delta=checked_delta(delta), support=checked_support(support))

    def init(self, n: int) -> Summaries:
        """The state of n individuals before any observation."""
        return Summaries.empty(check.whole("n", n))

    def update(self, state: Summaries, served: Numbers, utilities: Numbers) -> Summaries:
        """Add `utilities` where `served`, both of shape (n,). The rest are ignored, even NaN."""
        served, utilities = checked_observations(served, utilities, len(state.least), self.support)
        scaled = jnp.where(served, self._scaled(utilities), 0)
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

        who, scaled = who.astype(np.intp), ((values - low) / (high - low)).astype(np.float64)
        least, most = np.ones(n), np.zeros(n)
        np.minimum.at(least, who, scaled)
        np.maximum.at(most, who, scaled)
        totals, squares = np.bincount(who, scaled, n), np.bincount(who, scaled**2, n)
        parts = (part.astype(values.dtype) for part in (totals, squares, least, most))
        return state.add(np.bincount(who, minlength=n), *parts)

    @jax.jit
    def bounds(self, state: Summaries) -> tuple[Vector, Vector]:
        """The box: lower and upper bounds on the means, each of shape (n,)."""
        cs, state = check.forbid_derivative((self, state), _NO_DERIVATIVE)
        low, high = cs.support
        lower, upper = box(state, jnp.log(4 * len(state.least)) - jnp.log(cs.delta))
        valid = ~jnp.isnan(state.squares.value + cs.delta)
        lower, upper = cs._unscaled(lower, -1), cs._unscaled(upper, 1)
        return check.nan_unless(valid, (jnp.clip(lower, low, high), jnp.clip(upper, low, high)))

    def region(self, state: Summaries) -> Region:
        """The whole region, which `swfjax.inference` asks for: about 800 numbers an individual."""
        return self._region(state, *self.bounds(state))

    @jax.jit
    def _region(self, state: Summaries, lower: Vector, upper: Vector) -> Region:
        low, high = self.support
        start = jnp.minimum(jnp.maximum(lower, 0), upper)
        steps = jnp.arange(CELLS, dtype=lower.dtype)[:, None] / CELLS
        knots = jnp.concatenate([start[None] + steps * (upper - start)[None], upper[None]])
        offset, risk = jnp.maximum(low, 0) / (high - low), jnp.log(2) - jnp.log(self.delta)
        costs, allowances = constraints(state, self._scaled(knots), offset, risk)
        estimate = jnp.clip(self._unscaled(state.summary().mean, 0), start, upper)
        return Region(lower, upper, estimate, knots, costs, allowances)

    def _scaled(self, utilities: Array) -> Array:
        low, high = self.support
        return (utilities - low) / (high - low)

    def _unscaled(self, scaled: Vector, outwards: int) -> Vector:
        low, high = self.support
        above = (high - low) * scaled
        return low + above + outwards * 4 * jnp.finfo(above.dtype).eps * (jnp.abs(low) + above)
