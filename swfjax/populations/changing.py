"""Populations that change from round to round, by themselves or in response to service."""

import copy
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.lib.stride_tricks import sliding_window_view

from swfjax._base import checks as check
from swfjax._base.pytree import Pytree
from swfjax._base.types import Count, Key, Mask, Numbers, Scalar, Vector
from swfjax.populations.protocol import (
    Population,
    PopulationExtras,
    changes,
    evolves,
    in_round,
    responds,
)
from swfjax.populations.steady import Empirical, Gaussian


class Changing(Pytree):
    """Normal utilities round means that follow a table. After its last row it starts again.

    Args:
        means: shape (rows, n), at least 0. Two rows make a switch, and many a drift or a season.
        scales: standard deviations, shape (n,) or a scalar, at least 0.
        period: the number of rounds for which each row holds.

    >>> Changing([[0.25, 0.75], [0.75, 0.25]], 0.1, period=100).at(150).means.tolist()
    [0.75, 0.25]
    """

    table: Float[Array, "rows n"]
    scales: Vector
    period: Count

    def __init__(self, means: Numbers, scales: Numbers, *, period: Numbers = 1) -> None:
        table = check.require("means", _as_table("means", means), check.NON_NEGATIVE)
        period = check.scalar("period", period, check.POSITIVE, check.WHOLE)
        table = check.nan_unless(~jnp.isnan(period), table)  # an integer has no NaN
        scales = Gaussian(table[0], scales).scales
        self._set(table=table, scales=scales, period=period.astype(jnp.int32))

    def at(self, t: Count | int) -> Gaussian:
        """The population of round t, counted from 0."""
        return Gaussian(self.table[t // self.period % len(self.table)], self.scales)

    @property
    def means(self) -> Vector:
        """Those of round 0, shape (n,)."""
        return self.table[0]

    def sample(self, key: Key) -> Vector:
        """One utility for everyone in round 0, shape (n,)."""
        return self.at(0).sample(key)


class Replay(Pytree):
    """A table of outcomes, in its own order of time. After its last row it starts again.

    In round t, each individual's utility is drawn from their `window` outcomes around row t, and
    their mean is the mean of those. So seasons count as change, and one day's luck as noise.

    Args:
        outcomes: shape (rows, n), a row for each round, with NaN where there is no outcome. It
            cannot be traced.
        window: how many of an individual's outcomes a round draws from. With 1, the table is
            replayed exactly, and regret is against someone who knows each outcome beforehand.

    >>> Replay([[0.0], [0.5], [1.0], [0.0]], window=3).at(1).means.tolist()
    [0.5]
    """

    _values: Float[Array, " outcomes"]  # each individual's in turn, in the order of time
    _sizes: Int[Array, " n"]
    _starts: Int[Array, "rows n"]
    _means: Float[Array, "rows n"]
    _variances: Float[Array, "rows n"]

    def __init__(self, outcomes: Numbers, *, window: int = 15) -> None:
        if check.is_traced(outcomes):
            raise ValueError("outcomes sets the shapes of a Replay, so it cannot be traced")
        table, window = _as_table("outcomes", outcomes), check.whole("window", window)
        known = ~np.isnan(table)
        counts = known.sum(0)
        if not counts.all():
            raise ValueError(f"outcomes must have one for everyone, got none for {counts.argmin()}")
        check.require("outcomes", np.where(known, table, 0), check.FINITE)

        values, sizes = table.T[known.T], np.minimum(counts, window)
        earlier = np.cumsum(known, 0) - known
        first_in_window = np.clip(earlier - sizes // 2, 0, counts - sizes)
        offsets = np.cumsum(counts) - counts
        means, variances = np.zeros((2, *table.shape))
        for i, own in enumerate(np.split(values.astype(float), offsets[1:])):
            windows = sliding_window_view(own, sizes[i])
            means[:, i] = windows.mean(1)[first_in_window[:, i]]
            variances[:, i] = windows.var(1)[first_in_window[:, i]]
        self._set(
            _values=jnp.asarray(values),
            _sizes=jnp.asarray(sizes, jnp.int32),
            _starts=jnp.asarray(offsets + first_in_window, jnp.int32),
            _means=check.require(
                "the windows' means", means.astype(table.dtype), check.NON_NEGATIVE
            ),
            _variances=jnp.asarray(variances, table.dtype),
        )

    def at(self, t: Count | int) -> Empirical:
        """The population of round t, counted from 0."""
        row = t % len(self._means)
        return object.__new__(Empirical)._set(
            means=self._means[row],
            variances=self._variances[row],
            _values=self._values,
            _starts=self._starts[row],
            _sizes=self._sizes,
        )

    @property
    def means(self) -> Vector:
        """Those of round 0, shape (n,)."""
        return self._means[0]

    @property
    def support(self) -> tuple[Scalar, Scalar]:
        """The least and the greatest outcome."""
        return self._values.min(), self._values.max()

    def sample(self, key: Key) -> Vector:
        """One utility for everyone in round 0, shape (n,)."""
        return self.at(0).sample(key)


class Tiring(Pytree):
    """Another population, whose utilities dip after a serving and recover with rest.

    Utilities are multiplied by 1 − depth·fatigue. A serving sets someone's fatigue to 1 for the
    next round, and each round without one multiplies it by 1 − pace. Everyone starts at 0.

    Args:
        rested: the population as it is without fatigue. It may change, and have `present`.
        depth: in [0, 1], the share of utility that is lost in the round after a serving.
        pace: in [0, 1], the share of the fatigue that a round of rest takes away.

    >>> from swfjax.populations import Bernoulli
    >>> Tiring(Bernoulli([0.5, 0.5]), depth=0.5, pace=0.25).after([True, False]).means.tolist()
    [0.25, 0.5]
    """

    rested: Population
    depth: Scalar
    pace: Scalar
    fatigue: Vector

    def __init__(self, rested: Population, depth: Numbers, pace: Numbers) -> None:
        check.fits("rested", rested, Population, "populations.Bernoulli(probs)")
        if responds(rested) or evolves(rested):
            raise ValueError("rested must have neither `after` nor `evolve`; it may have `at`")
        depth = check.scalar("depth", depth, check.PROBABILITY)
        pace = check.scalar("pace", pace, check.PROBABILITY)
        self._set(rested=rested, depth=depth, pace=pace, fatigue=jnp.zeros(len(rested.means)))

    @property
    def means(self) -> Vector:
        """Shape (n,), with the present fatigue."""
        return jnp.asarray(self.rested.means, float) * (1 - self.depth * self.fatigue)

    def sample(self, key: Key) -> Vector:
        """One utility for everyone, shape (n,)."""
        return jnp.asarray(self.rested.sample(key), float) * (1 - self.depth * self.fatigue)

    def after(self, served: Numbers) -> "Tiring":
        """The population of the next round, once those in the mask `served` have been."""
        fatigue = jnp.where(jnp.asarray(served, bool), 1, (1 - self.pace) * self.fatigue)
        return copy.copy(self)._set(fatigue=fatigue)

    @property
    def at(self) -> Callable[[Count | int], "Tiring"] | None:
        """If `rested` changes, the function from t to the population of round t."""
        if not changes(self.rested):
            return None
        return lambda t: copy.copy(self)._set(rested=in_round(self.rested, t))

    @property
    def present(self) -> Mask | None:
        """Who takes part in `rested`, or None for everyone."""
        return PopulationExtras.get(self.rested, "present")

    @property
    def variances(self) -> Vector | None:
        """Shape (n,), with the present fatigue, if `rested` has them."""
        rested = PopulationExtras.get(self.rested, "variances")
        return None if rested is None else rested * (1 - self.depth * self.fatigue) ** 2

    @property
    def support(self) -> tuple[Scalar, Scalar] | None:
        """The range of the utilities, if `rested` has one."""
        if (support := PopulationExtras.get(self.rested, "support")) is None:
            return None
        low, high = support
        return jnp.minimum(low, low * (1 - self.depth)), jnp.asarray(high, float)


def _as_table(name: str, value: Numbers) -> np.ndarray:
    table = check.as_floats(name, value)
    if table.ndim != 2 or table.size == 0:
        raise ValueError(f"{name} must have shape (rows, n), got shape {table.shape}")
    return table
