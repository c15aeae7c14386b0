"""The paper's confidence sequence."""

from typing import Any

import jax.numpy as jnp

from swfjax._base import checks as check
from swfjax._base.observations import checked_observations
from swfjax._base.pytree import Pytree
from swfjax._base.types import Numbers, Scalar, Vector
from swfjax._numerics import elementary
from swfjax._numerics.running_sums import Tally, at_least_one, rounding
from swfjax.confidence.protocol import SequenceExtras, Support, checked_delta, checked_support


class Stitched(Pytree):
    """The paper's sequence: mean ± 1.7·σ·√((ln(5.2·n/δ) + ln ln 2N) / N) after N observations.

    It is of the form of the stitched boundary of Howard, Ramdas, McAuliffe and Sekhon (2021).

    Args:
        delta: in (0, 1), the chance of any error, for all n individuals together.
        support: (low, high), the range of the utilities. Then σ = (high − low)/2 and the bounds
            are clipped to that range. Without it they are clipped at 0.
        scale: σ, in place of a support: the utilities must be σ-sub-Gaussian. With neither, σ is
            the paper's 1, and `simulate` refuses a population that states a wider spread.

    >>> cs = Stitched(delta=0.1)
    >>> state = cs.update(cs.init(2), [True, False], [0.5, float("nan")])
    >>> print(cs.bounds(state)[1].round(2))
    [4.02  inf]
    """

    delta: Scalar
    support: Support | None
    scale: Scalar | None

    def __init__(
        self, delta: Numbers = 0.1, support: Numbers | None = None, *, scale: Numbers | None = None
    ) -> None:
        if support is not None and scale is not None:
            raise ValueError("`support` sets the `scale`, so give only one of them")
        self._set(
            delta=checked_delta(delta),
            support=None if support is None else checked_support(support),
            scale=None if scale is None else check.scalar("scale", scale, check.POSITIVE),
        )

    @property
    def is_unscaled(self) -> bool:
        """Whether σ is 1 only because nothing else was said."""
        return self.support is None and self.scale is None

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
        scale: Any = 1 if self.scale is None else self.scale
        scale = scale if self.support is None else (high - low) / 2
        count = at_least_one(state.count).astype(state.total.value.dtype)
        # The boundary covers both sides only from n/δ = 1.2 up.
        risk = jnp.log(5.2 * jnp.maximum(len(count) / self.delta, 1.2))
        radius = 1.7 * scale * jnp.sqrt((risk + elementary.log(elementary.log(2 * count))) / count)
        mean = state.mean()
        # The boundary's constant is 1.6985, so the radius has a little to spare for rounding.
        radius = jnp.maximum(radius, 0.9995 * radius + rounding(count) * abs(mean))
        radius += jnp.where(state.count > 0, 0, jnp.inf)
        return jnp.clip(mean - radius, low, high), jnp.clip(mean + radius, low, high)


def if_scaled_enough(cs: Any, scale: Any, result: Any = None) -> Any:
    """`result`, unless `cs` assumes a σ of 1 for utilities that need this larger `scale`."""
    if not SequenceExtras.get(cs, "is_unscaled"):
        return result
    if check.is_traced(fits := scale <= 1.0001):
        return check.nan_unless(fits, result)
    if not fits:
        raise ValueError(
            "Stitched assumes utilities that span at most 2, or noise of at most 1, and these are "
            f"wider. Give it their support, or a scale of {check.shown(scale):.4g}."
        )
    return result
