"""Best guesses at the means, which allow for luck. None carries a guarantee."""

from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np
from scipy import special

from swfjax._base.types import Vector
from swfjax._programme.programme import Programme
from swfjax.learners.empirical_bayes import shrunk_means

LIKELY = 0.9  # how often the likely range is meant to hold the truth
_CLEARLY = 0.01  # how often individuals who are alike may seem to differ
_DRAWS = 99  # so that a 20th of the 100 gaps between them lies at each end
_WIDEST = 1.5  # a standard deviation of log odds, beyond which draws pile up at both ends
_POOLED = 20  # the outcomes at which someone's own variance counts as much as everyone's


class Future(NamedTuple):
    """Outcomes to come, for each of `size` means: how many, and what they will be like."""

    counts: np.ndarray
    means: np.ndarray
    variances: np.ndarray
    least: np.ndarray
    most: np.ndarray


class Estimates:
    """The means after the first `count` outcomes, or all, shrunk as `EmpiricalBayes` does.

    Attributes:
        means: (size,) each observed mean, moved towards the average of the others by as much as
            luck explains its distance. While there are no others, it is the middle of the range,
            and its bottom for a baseline.
    """

    def __init__(self, programme: Programme, count: int | None = None) -> None:
        self._programme = programme
        who = programme.observations.mean_index[:count]
        utilities = programme.observations.utilities[:count]
        self._counts = np.bincount(who, minlength=programme.size).astype(float)
        totals = self._totals = np.bincount(who, utilities, programme.size).astype(float)
        residuals = utilities - totals[who] / self._counts[who]
        self._squares = np.bincount(who, residuals**2, programme.size).astype(float)

        moments = cast("tuple[Vector, Vector, Vector]", (self._counts, totals, self._squares))
        shrunk = shrunk_means(*moments, programme.has_baseline)  # in NumPy, as its arguments are
        low, high = programme.support
        unknown = np.where(np.arange(programme.size) < programme.n, (low + high) / 2, low)
        # Where every outcome is 0 there is no unit, and nothing to shrink.
        means = np.where(self._pooled(totals) > 0, np.clip(shrunk.likely, low, high), low)
        self.means = np.where(self._pooled(self._counts) > 0, means, unknown)
        self._spreads = np.asarray(shrunk.spread)

    def likely_range(
        self, quantity: Callable[[np.ndarray], float], least: float, most: float
    ) -> tuple[float, float]:
        """The middle 90% of a function of the means, over means that the log makes plausible.

        Shrunk means scatter less than true ones, and plausible ones tend to scatter more. So the
        range is stretched by the distance between its own middle and the estimate. It is cut to
        what is proved, from `least` to `most`, as far as it still holds the estimate.
        """
        values = [quantity(means) for means in self._plausible_means()]
        shares = [(1 - LIKELY) / 2, 0.5, (1 + LIKELY) / 2]
        lower, middle, upper = np.quantile(values, shares, method="weibull")
        estimate = quantity(self.means)
        lower, upper = lower + min(estimate - middle, 0), upper + max(estimate - middle, 0)
        return float(min(max(lower, least), estimate)), float(max(min(upper, most), estimate))

    def cautious_means(self) -> np.ndarray:
        """(size,) `means` if individuals clearly differ, by an analysis of variance; else alike."""
        n, counts = self._programme.n, self._counts
        averages = self._pooled(self._totals) / np.maximum(self._pooled(counts), 1)
        between = np.sum((self._totals - counts * averages) ** 2 / np.maximum(counts, 1))
        seen = np.count_nonzero(counts)
        freedoms = seen - len(counts) // n, counts.sum() - seen
        if min(freedoms) > 0 and between > 0:
            # Under equal means, the share of the variance within individuals is a Beta variable.
            within = self._squares.sum() / (self._squares.sum() + between)
            if special.betainc(freedoms[1] / 2, freedoms[0] / 2, within) < _CLEARLY:
                return self.means
        return self._pooled(self.means) / n

    def future(self, growth: float) -> Future:
        """`growth` times as many outcomes again, around the estimated means."""
        (low, high), variances = self._programme.support, self._variances()
        counts = np.round(growth * self._counts).astype(int)
        # The greatest of so many normal outcomes, by Blom's approximation.
        draws = np.maximum(counts, 1)
        reach = special.ndtri((draws - 0.375) / (draws + 0.25)) * np.sqrt(variances)
        least, most = np.maximum(self.means - reach, low), np.minimum(self.means + reach, high)
        return Future(counts, self.means, variances, least, most)

    def _plausible_means(self) -> np.ndarray:
        """(draws, size) each mean from its posterior, and all moved by the error that they share.

        Each has normal log odds, so as to stay in the range. The seed is fixed, for repeatability.
        """
        programme, rng = self._programme, np.random.default_rng(0)
        (low, high), counts = programme.support, self._counts

        # As far as a mean is shrunk, it shares the error of the average that it is shrunk to.
        own_part = np.minimum(self._spreads**2 * counts / self._variances(), 1)
        scatter = self._spreads**2 / np.maximum(1 - own_part, 1e-6)
        shared = (1 - own_part) ** 2 / np.maximum(self._pooled(own_part / scatter), 1 / scatter)
        # A shock to whole rounds adds to the error of that average, and so of every mean.
        shocks = programme.shocks
        if shocks.seen:
            shared += (shocks.inflation - 1) * self._variances() / max(counts.sum(), 1)
        halves = programme.size // programme.n
        shared_errors = rng.normal(size=(_DRAWS, halves)).repeat(programme.n, axis=1)

        centres = (self.means + shared_errors * np.sqrt(shared) - low) / (high - low)
        centres = np.clip(centres, 1e-6, 1 - 1e-6)
        widths = np.minimum(self._spreads / (high - low) / (centres * (1 - centres)), _WIDEST)
        log_odds = special.logit(centres) + widths * rng.normal(size=centres.shape)
        return low + (high - low) * special.expit(log_odds)

    def _variances(self) -> np.ndarray:
        """(size,) of one outcome: partly its own, and partly everyone's share of the most."""
        low, high = self._programme.support
        most = np.maximum((self.means - low) * (high - self.means), 1e-12 * (high - low) ** 2)
        repeats = np.maximum(self._counts - 1, 0)
        # One imagined repeat, of half the most, stands in until there are real ones.
        share = (self._pooled(self._squares) + most / 2) / (self._pooled(repeats * most) + most)
        return np.minimum((self._squares + _POOLED * share * most) / (repeats + _POOLED), most)

    def _pooled(self, values: np.ndarray) -> np.ndarray:
        """(size,) the sum over everyone, with and without the resource apart."""
        n = self._programme.n
        return values.reshape(-1, n).sum(axis=1).repeat(n)
