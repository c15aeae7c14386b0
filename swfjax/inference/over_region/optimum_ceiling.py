"""An upper bound on the best welfare over a whole region, by putting a price on the resource.

At any price η ≥ 0, let each individual buy the probability within their limits that suits them.
The best sum of terms is at most the sum of their surpluses, plus η·k.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from swfjax._base import loops
from swfjax._base.types import Count, Flag, Scalar, Vector
from swfjax.confidence.joint.region import Region
from swfjax.inference.over_region import knots
from swfjax.inference.over_region.knots import AtKnots
from swfjax.inference.over_region.lagrange_dual import FROM_ABOVE, Constraints
from swfjax.inference.over_region.separable_forms import Forms, UpperForm
from swfjax.oracles.limits import Limits
from swfjax.oracles.problem import Problem, expected_utilities, split_means

_HALVINGS = 6
_LOG_PRICE_RANGE = 80.0
_PRICE_STEPS = 26
# A demand of at least this keeps every slope finite.
_RARELY = 1e-12


class _LogPrices(NamedTuple):
    """Logarithms of two prices, between which the market is thought to clear."""

    low: Scalar
    high: Scalar

    @property
    def middle(self) -> Scalar:
        return (self.low + self.high) / 2

    def halved(self, is_too_cheap: Flag) -> "_LogPrices":
        low = jnp.where(is_too_cheap, self.middle, self.low)
        return _LogPrices(low, jnp.where(is_too_cheap, self.high, self.middle))


class _Market(NamedTuple):
    """Individuals who value utility as `form` does. Their means come as `knots.pairs`."""

    form: UpperForm
    floor: Array | float
    cap: Array | float

    def demand(self, served: Array, unserved: Array, price: Scalar) -> Array:
        """The probability that each individual would buy at this price."""
        gain = served - unserved
        wanted = (self.form.utilities_at(price / gain) - unserved) / gain
        wanted = jnp.where(gain > 0, jnp.nan_to_num(wanted), 0)
        return jnp.maximum(jnp.clip(wanted, self.floor, self.cap), _RARELY)

    def surplus(self, served: Array, unserved: Array, price: Scalar) -> Array:
        """The most that each term can be, less its cost. A tangent covers errors in demand."""
        bought = self.demand(served, unserved, price)
        utilities = expected_utilities(bought, served, unserved)
        slope = self.form.slopes(utilities) * (served - unserved) - price
        missed = jnp.maximum(slope * (self.cap - bought), slope * (self.floor - bought))
        worth, cost = self.form.terms(utilities), price * bought
        return missed + knots.rounded_up(worth) - knots.rounded_down(cost)


@functools.partial(jax.jit, static_argnames="has_baseline")
def ceiling_of_optimum(
    forms: Forms,
    region: Region,
    k: Scalar,
    limits: Limits | None,
    optimistic: Vector,
    level: Scalar,
    *,
    has_baseline: bool,
) -> Scalar:
    """The lowest bound at a few prices. The box's `optimistic` and `level` are only guides."""
    near = knots.high_guess(region)
    served, unserved = split_means(near, has_baseline)
    form = forms.above_optimum(Problem(served, k, unserved, limits), optimistic, level)
    raised = knots.raised(region.knots, form)
    if limits is None:
        market, supply = _Market(form, 0.0, 1.0), k
    else:
        # Floors that sum to k must not look like too much demand, which no price would cure.
        market = _Market(form, limits.floor[None, None], limits.cap[None, None])
        supply = knots.rounded_up(k)

    def is_too_cheap(prices: _LogPrices, means: Vector) -> Flag:
        served, unserved = knots.pairs(means[None], has_baseline)
        return market.demand(served, unserved, jnp.exp(prices.middle)).sum() > supply

    def clearing_log_price(means: Vector) -> Scalar:
        def halve(_: Count, prices: _LogPrices) -> _LogPrices:
            return prices.halved(is_too_cheap(prices, means))

        widest = jnp.asarray(_LOG_PRICE_RANGE, k.dtype)
        return loops.fori_loop(0, _PRICE_STEPS, halve, _LogPrices(-widest, widest)).middle

    def surpluses(price: Scalar) -> AtKnots:
        return market.surplus(*knots.pairs(raised, has_baseline), price)

    # The best means lie between the estimate and the top of the box.
    likely_means = jnp.stack([jnp.maximum(region.estimate, raised[1]), raised[-1]])
    likely = jax.vmap(clearing_log_price)(likely_means)
    first = _LogPrices(likely.min(), likely.max())
    first_surpluses = surpluses(jnp.exp(first.middle))
    constraints = Constraints.of(region, FROM_ABOVE).shortlist(-first_surpluses, near)

    def attempt(prices: _LogPrices, _: None) -> tuple[_LogPrices, Scalar]:
        price = jnp.exp(prices.middle)
        most = constraints.most(surpluses(price), near)
        ceiling = form.welfare(most.total + knots.rounded_up(price * k))
        return prices.halved(is_too_cheap(prices, knots.picked(raised, most.picks))), ceiling

    ceilings = loops.scan(attempt, first, length=_HALVINGS)[1]
    return jnp.nanmin(ceilings) + knots.rounding_at(level)
