"""The paper's confidence sequence."""

import jax.numpy as jnp

from swfjax._base import checks as check
from swfjax._base.observations import checked_observations
from swfjax._base.pytree import Pytree
from swfjax._base.types import Numbers, Scalar, Vector
from swfjax._numerics import elementary
from swfjax._numerics.running_sums import Tally, at_least_one, rounding
from swfjax.confidence.protocol import Support, checked_delta, checked_support


class Stitched(Pytree):
    """The paper's sequence: mean ± 1.7·σ·√((ln(5.2·n/δ) + ln ln 2N) / N) after N observations.

    It is of the form of the stitched boundary of Howard, Ramdas, McAuliffe and Sekhon (2021).

    Args:
        delta: in (0, 1), the chance of any error, for all n individuals together.
        support: (low, high), the range of the utilities. Then σ = (high − low)/2 and the bounds
            are clipped to that range. Without it the utilities must be 1-sub-Gaussian, σ = 1,
            and the bounds are clipped at 0.

    >>> cs = Stitched(delta=0.1)
    >>> state = cs.update(cs.init(2), [True, False], [0.5, float("nan")])
    >>> print(cs.bounds(state)[1].round(2))
    [4.02  inf]
    """

    delta: Scalar
    support: Support | None

    def __init__(self, delta: Numbers = 0.1, support: Numbers | None = None) -> None:
        self._set(
            delta=checked_delta(delta),
            support=None if support is None else checked_support(support),
        )

    def init(self, n: int) -> Tally:
        """The state of n individuals before any observation."""
        return Tally.empty(check.whole("n", n))

    def update(self, state: Tally, served: Numbers, utilities: Numbers) -> Tally:
        """Add `utilities` where `served`, both of shape (n,). The rest are ignored, even NaN."""
        return state.add(*checked_observations(served, utilities, len(state.count), self.support))

    def update_relaxed(
        self, state: Tally, counts: Vector, totals: Vector, squares: Vector
    ) -> Tally:
        """Add fractional `counts` of observations and their `totals`, each of shape (n,)."""
        return state.add_sums(counts, totals)

    def bounds(self, state: Tally) -> tuple[Vector, Vector]:
        """Lower and upper bounds on the means, each of shape (n,)."""
        low, high = self.support or (0, jnp.inf)
        scale = 1 if self.support is None else (high - low) / 2
        count = at_least_one(state.count).astype(state.total.value.dtype)
        # The boundary covers both sides only from n/δ = 1.2 up.
        risk = jnp.log(5.2 * jnp.maximum(len(count) / self.delta, 1.2))
        radius = 1.7 * scale * jnp.sqrt((risk + elementary.log(elementary.log(2 * count))) / count)
        mean = state.mean()
        # The boundary's constant is 1.6985, so the radius has a little to spare for rounding.
        radius = jnp.maximum(radius, 0.9995 * radius + rounding(count) * abs(mean))
        radius += jnp.where(state.count > 0, 0, jnp.inf)
        return jnp.clip(mean - radius, low, high), jnp.clip(mean + radius, low, high)
