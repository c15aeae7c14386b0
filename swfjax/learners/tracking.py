"""A learner for means that move: Kalman filters at several rates, weighed by their forecasts."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from swfjax._base import checks as check
from swfjax._base.observations import checked_observations
from swfjax._base.pytree import Pytree
from swfjax._base.types import Key, Mask, Numbers, Vector
from swfjax._numerics import elementary
from swfjax._numerics.running_sums import Tally
from swfjax.learners.empirical_bayes import shrink_and_explore
from swfjax.learners.protocol import BASELINE, LIMITS, Measured, Oracle

# The variance of a mean's step in one round, over that of an outcome. The first never forgets.
_RATES = (0, 2e-5, 1e-4, 5e-4, 2.5e-3, 1.25e-2, 6.25e-2)
_HEAD_START = 3  # the log odds, before any data, that means are steady and not at a given rate
# In the recent record a forecast counts half as much after 64 rounds; in the long one, after 8,192.
_KEPT = (0.5 ** (1 / 64), 0.5 ** (1 / 8192))
_SETTLES_FROM = 10_000  # rounds


class Filters(NamedTuple):
    """A Kalman filter for each individual and rate, and a recent and a long record of forecasts.

    A forecast's variance is 1 + 1/worth times an outcome's. Call that its width.
    """

    worth: Float[Array, "n rates"]  # the number of fresh outcomes that the estimate is worth
    mean: Float[Array, "n rates"]
    tally: Tally  # for the steady filter, whose steps get too small to add to its mean
    squared_errors: Float[Array, "n 2 rates"]  # their sum, each over its forecast's width
    log_widths: Float[Array, "n 2 rates"]  # their sum
    forecasts: Float[Array, "n 2 1"]  # their number
    rounds: Vector


class Tracking(Pytree):
    """`EmpiricalBayes` for means that change. It forgets at a rate that it finds itself.

    It takes each mean for a random walk, and follows it with Kalman filters for seven rates ρ, one
    of them 0. An outcome adds 1 to a filter's count c and moves its mean by error / c; a round
    turns c into c / (1 + ρc). The filters are averaged by the likelihood of their recent forecasts
    for everyone, as in Magill (1965), "Optimal Adaptive Estimation of Sampled Stochastic
    Processes". It then shrinks and explores as `EmpiricalBayes` does. After 10,000 rounds it
    comes to trust the rate 0 ever more, for as long as that has forecast best in the long run.

    Each `update` is one round, so call it in rounds when nobody is served too. It needs no
    warm-up, has nothing to tune and is blind to the unit of utility. No bound on regret is proved.

    >>> import swfjax as sj
    >>> learner, swf = Tracking(), sj.WPM([1, 1], q=1)
    >>> state = learner.init(2)
    >>> for outcomes in [[0.9, 0.2]] * 40 + [[0.2, 0.9]] * 10:
    ...     state = learner.update(state, [True, True], outcomes)
    >>> print(learner.policy(jax.random.key(0), state, lambda means: sj.allocate(swf, means, 1)))
    [0. 1.]
    """

    warm_up = False
    forgets = True
    differentiable: ClassVar[Measured] = {"q": [(BASELINE,), (LIMITS,)]}

    def init(self, n: int) -> Filters:
        """The state before any observation of n means."""
        n = check.whole("n", n)
        worth, mean = jnp.zeros((2, n, len(_RATES)))
        squared_errors, log_widths = jnp.zeros((2, n, 2, len(_RATES)))
        records = squared_errors, log_widths, jnp.zeros((n, 2, 1))
        return Filters(worth, mean, Tally.empty(n), *records, rounds=jnp.zeros(n))

    def policy(self, key: Key, state: Filters, oracle: Oracle) -> Vector:
        """The next policy. `oracle` maps means of shape (n,) to the best policy."""
        count, total, squares = _counts_and_sums(state)
        return shrink_and_explore(oracle, count, total, squares, repeats=state.forecasts[:, 0, 0])

    def update(self, state: Filters, served: Numbers, utilities: Numbers) -> Filters:
        """Learn from `utilities` where `served`, both of shape (n,), and let one round pass."""
        served, utilities = checked_observations(served, utilities, len(state.rounds))
        return _after_a_round(state, served, utilities)


@jax.jit
def _after_a_round(state: Filters, served: Mask, utilities: Vector) -> Filters:
    error = jnp.where(served[:, None], utilities[:, None] - state.mean, 0)
    worth = state.worth + served[:, None].astype(error.dtype)
    gain = 1 / jnp.maximum(worth, 1)

    # Someone's first outcome had no forecast, and counts for no filter.
    was_forecast = served & (state.worth[:, 0] > 0)
    width = 1 + 1 / jnp.where(was_forecast[:, None], state.worth, jnp.inf)

    def recorded(old: Array, new: Array) -> Array:
        return jnp.array(_KEPT, old.dtype)[None, :, None] * (old + new[:, None].astype(old.dtype))

    rates, tally = jnp.array([_RATES], worth.dtype), state.tally.add(served, utilities)
    return Filters(
        worth=worth / (1 + rates * worth),
        mean=jnp.where(rates == 0, tally.mean()[:, None], state.mean + gain * error),
        tally=tally,
        squared_errors=recorded(state.squared_errors, error**2 * state.worth * gain),
        log_widths=recorded(state.log_widths, elementary.log(width)),
        forecasts=recorded(state.forecasts, was_forecast[:, None]),
        rounds=state.rounds + 1,
    )


def _chance_of_each_rate(state: Filters) -> Float[Array, " rates"]:
    """From the normal likelihood of everyone's forecasts, at the noise that suits each rate."""
    errors = state.squared_errors.sum(0)
    relative_errors = errors / jnp.where(errors[:, :1] > 0, errors[:, :1], 1)
    misfit = state.forecasts.sum(0) * jnp.log(relative_errors + 1e-12) + state.log_widths.sum(0)
    recent, long_run = -misfit / 2

    # Recent forecasts are too few ever to rule out a slow rate. So the steady filter also gets
    # its lead in the long run, but only as much as a sudden change can soon overcome.
    lead = jnp.maximum(long_run[0] - long_run[1:].max(), 0)
    most = 3 * jnp.log(jnp.maximum(state.rounds[0] / _SETTLES_FROM, 1))
    return jax.nn.softmax(recent.at[0].add(_HEAD_START + jnp.where(lead < most, lead, most)))


@jax.jit
def _counts_and_sums(state: Filters) -> tuple[Vector, Vector, Vector]:
    chances = _chance_of_each_rate(state)

    def averaged(values: Float[Array, "n rates"]) -> Vector:
        terms = [chance * column for chance, column in zip(chances, values.T, strict=True)]
        return sum(terms[1:], terms[0])

    # What is averaged is the uncertainty: the steady filter's worth alone would swamp the others.
    uncertainty = 1 / (state.worth + 1)
    count = averaged(state.worth * uncertainty) / averaged(uncertainty)
    return count, count * averaged(state.mean), averaged(state.squared_errors[:, 0])
