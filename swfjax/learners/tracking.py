"""A learner for means that move: Kalman filters at several rates, weighed by their forecasts."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from swfjax._base import checks as check
from swfjax._base.observations import checked_observations
from swfjax._base.pytree import Pytree
from swfjax._base.types import Key, Mask, Numbers, Vector
from swfjax.learners.empirical_bayes import (
    shrink_and_explore,
)
from swfjax.learners.protocol import Oracle

# The variance of a mean's step in one round, over that of an outcome. The first never forgets.
_RATES = (0, 2e-5, 1e-4, 5e-4, 2.5e-3, 1.25e-2, 6.25e-2)
_KEPT = 0.5 ** (1 / 64)  # a forecast counts half as much after 64 rounds
_HEAD_START = 3  # the log odds, before any data, that means are steady and not at a given rate


class Filters(NamedTuple):
    """A Kalman filter for each individual and rate, and the record of its recent forecasts.

    A forecast's variance is 1 + 1/worth times an outcome's. Call that its width.
    """

    worth: Float[Array, "n rates"]  # the number of fresh outcomes that the estimate is worth
    mean: Float[Array, "n rates"]
    squared_errors: Float[Array, "n rates"]  # their sum, each over its forecast's width
    log_widths: Float[Array, "n rates"]  # their sum
    forecasts: Float[Array, " n"]  # their number


class Tracking(Pytree):
    """`EmpiricalBayes` for means that change. It forgets at a rate that it finds itself.

    It takes each mean for a random walk, and follows it with Kalman filters for seven rates ρ, one
    of them 0. An outcome adds 1 to a filter's count c and moves its mean by error / c; a round
    turns c into c / (1 + ρc). The filters are averaged by the likelihood of their recent forecasts
    for everyone, as in Magill (1965), "Optimal Adaptive Estimation of Sampled Stochastic
    Processes". It then shrinks and explores as `EmpiricalBayes` does.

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

    def init(self, n: int) -> Filters:
        """The state before any observation of n means."""
        n = check.whole("n", n)
        worth, mean, squared_errors, log_widths = jnp.zeros((4, n, len(_RATES)))
        return Filters(worth, mean, squared_errors, log_widths, forecasts=jnp.zeros(n))

    def policy(self, key: Key, state: Filters, oracle: Oracle) -> Vector:
        """The next policy. `oracle` maps means of shape (n,) to the best policy."""
        count, total, squares = _counts_and_sums(state)
        return shrink_and_explore(oracle, count, total, squares, repeats=state.forecasts)

    def update(self, state: Filters, served: Numbers, utilities: Numbers) -> Filters:
        """Learn from `utilities` where `served`, both of shape (n,), and let one round pass."""
        served, utilities = checked_observations(served, utilities, len(state.forecasts))
        return _a_round_later(_observed(state, served, utilities))


@jax.jit
def _observed(state: Filters, served: Mask, utilities: Vector) -> Filters:
    error = jnp.where(served[:, None], utilities[:, None] - state.mean, 0)
    worth = state.worth + served[:, None].astype(error.dtype)
    gain = 1 / jnp.maximum(worth, 1)

    # Someone's first outcome had no forecast, and counts for no filter.
    was_forecast = served & (state.worth[:, 0] > 0)
    width = 1 + 1 / jnp.where(was_forecast[:, None], state.worth, jnp.inf)
    return Filters(
        worth=worth,
        mean=state.mean + gain * error,
        squared_errors=state.squared_errors + error**2 * state.worth * gain,
        log_widths=state.log_widths + jnp.log(width),
        forecasts=state.forecasts + was_forecast.astype(error.dtype),
    )


@jax.jit
def _a_round_later(state: Filters) -> Filters:
    rates = jnp.array([_RATES], state.worth.dtype)
    return state._replace(
        worth=state.worth / (1 + rates * state.worth),
        squared_errors=_KEPT * state.squared_errors,
        log_widths=_KEPT * state.log_widths,
        forecasts=_KEPT * state.forecasts,
    )


def _chance_of_each_rate(state: Filters) -> Float[Array, " rates"]:
    """From the normal likelihood of everyone's forecasts, at the noise that suits each rate."""
    errors = state.squared_errors.sum(0)
    relative_errors = errors / jnp.where(errors[0] > 0, errors[0], 1)
    misfit = state.forecasts.sum() * jnp.log(relative_errors + 1e-12) + state.log_widths.sum(0)
    return jax.nn.softmax((-misfit / 2).at[0].add(_HEAD_START))


@jax.jit
def _counts_and_sums(state: Filters) -> tuple[Vector, Vector, Vector]:
    chances = _chance_of_each_rate(state)

    def averaged(values: Float[Array, "n rates"]) -> Vector:
        return jnp.sum(chances[None] * values, axis=1)

    # What is averaged is the uncertainty: the steady filter's worth alone would swamp the others.
    uncertainty = 1 / (state.worth + 1)
    count = averaged(state.worth * uncertainty) / averaged(uncertainty)
    return count, count * averaged(state.mean), averaged(state.squared_errors)
