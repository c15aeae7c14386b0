"""Best guesses at the means, which allow for luck. None carries a guarantee."""

import functools
from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np
from scipy import special

from swfjax._base.types import Vector
from swfjax.learners.empirical_bayes import shrunk_means
from swfjax.tables.programme import Programme

LIKELY = 0.9  # how often the likely range is meant to hold the truth
_LIKELY_EFFECTS = 0.95  # the share of draws that it takes, as their model is less sure to fit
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
            and its bottom for a baseline. Where individuals are seen both with the resource and
            without, it is their effects that are shrunk: two lucky means would make a false one.
        knows_effects: whether some are.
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
        self._variances = self._outcome_variances()
        self.knows_effects = programme.has_baseline and self._counts.reshape(2, -1).all(0).any()
        if self.knows_effects:
            self._shrink_effects()

    def likely_range(
        self, quantity: Callable[[np.ndarray], float], least: float, most: float
    ) -> tuple[float, float]:
        """Where a function of the means mostly falls, over means that the log makes plausible.

        Shrunk means scatter less than true ones, and plausible ones tend to scatter more. So the
        range is stretched by the distance between its own middle and the estimate. Effects need
        none of that, as the doubt about their scatter is drawn too. The range is cut to what is
        proved, from `least` to `most`, as far as it still holds the estimate.
        """
        values = [quantity(means) for means in self._plausible_means]
        inside = _LIKELY_EFFECTS if self.knows_effects else LIKELY
        shares = [(1 - inside) / 2, 0.5, (1 + inside) / 2]
        lower, middle, upper = np.quantile(values, shares, method="weibull")
        estimate = quantity(self.means)
        if not self.knows_effects:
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
        (low, high), variances = self._programme.support, self._variances
        counts = np.round(growth * self._counts).astype(int)
        # The greatest of so many normal outcomes, by Blom's approximation.
        draws = np.maximum(counts, 1)
        reach = special.ndtri((draws - 0.375) / (draws + 0.25)) * np.sqrt(variances)
        least, most = np.maximum(self.means - reach, low), np.minimum(self.means + reach, high)
        return Future(counts, self.means, variances, least, most)

    def _shrink_effects(self) -> None:
        """Estimate each effect, and then each baseline from all outcomes, less that effect."""
        counts, totals, squares, variances = (
            values.reshape(2, -1)
            for values in (self._counts, self._totals, self._squares, self._variances)
        )
        is_seen = counts.all(0)
        served, unserved = totals / np.maximum(counts, 1)
        noise = np.where(is_seen, (variances / np.maximum(counts, 1)).sum(0), np.inf)
        self._effects = effects = _effects(served - unserved, noise)
        moments = counts.sum(0), totals.sum(0) - counts[0] * effects.expected, squares.sum(0)
        shrunk = shrunk_means(*moments, has_baseline=False)
        baselines, self._spreads = np.asarray(shrunk.likely), np.asarray(shrunk.spread)
        if totals.any():
            self.means = np.append(baselines + effects.expected, baselines)
            # A mean of 0 could take the whole budget.
            self.means = np.maximum(self.means, np.tile(self._spreads, 2) / 2)
            self.means = self.means.clip(*self._programme.support)

    @functools.cached_property
    def _plausible_means(self) -> np.ndarray:
        """(draws, size) from the posterior."""
        if not self.knows_effects:
            return self._scattered(self.means, self._counts, self._variances)
        counts, n = self._counts.reshape(2, -1), self._programme.n
        variances = self._variances.reshape(2, -1).mean(0)
        baselines = self._scattered(self.means[n:], counts.sum(0), variances)
        # The more of someone's outcomes were the resource's doing, the lower their baseline.
        surprise = self._effects.drawn - self._effects.expected
        baselines -= surprise * counts[0] / np.maximum(counts.sum(0), 1)
        return np.hstack([baselines + self._effects.drawn, baselines]).clip(
            *self._programme.support
        )

    def _scattered(
        self, means: np.ndarray, counts: np.ndarray, variances: np.ndarray
    ) -> np.ndarray:
        """Draws of each mean, and all moved by the error that they share.

        Each has normal log odds, so as to stay in the range. The seed is fixed, for repeatability.
        """
        programme, rng = self._programme, np.random.default_rng(0)
        low, high = programme.support

        # As far as a mean is shrunk, it shares the error of the average that it is shrunk to.
        own_part = np.minimum(self._spreads**2 * counts / variances, 1)
        scatter = self._spreads**2 / np.maximum(1 - own_part, 1e-6)
        shared = (1 - own_part) ** 2 / np.maximum(self._pooled(own_part / scatter), 1 / scatter)
        # A shock to whole rounds adds to the error of that average, and so of every mean.
        shocks = programme.shocks
        if shocks.seen:
            shared += (shocks.inflation - 1) * variances / max(counts.sum(), 1)
        halves = len(means) // programme.n
        shared_errors = rng.normal(size=(_DRAWS, halves)).repeat(programme.n, axis=1)

        centres = (means + shared_errors * np.sqrt(shared) - low) / (high - low)
        centres = np.clip(centres, 1e-6, 1 - 1e-6)
        widths = np.minimum(self._spreads / (high - low) / (centres * (1 - centres)), _WIDEST)
        log_odds = special.logit(centres) + widths * rng.normal(size=centres.shape)
        return low + (high - low) * special.expit(log_odds)

    def _outcome_variances(self) -> np.ndarray:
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


# What the resource adds to each individual. A share of them respond to it, by amounts that scatter
# normally about one size, and the rest do not. All three numbers are unknown, and tried on a grid.

_SHARES = np.array([0, 0.05, 0.1, 0.15, 0.2, 0.27, 0.35, 0.45, 0.6, 0.8, 1])
_SHARE_PRIOR = np.array([0.2, *[0.4 / 9] * 9, 0.4])  # nobody, some, or everyone
_SCATTERS = np.arange(9) / 16  # as shares of the farthest that a difference is from the average
_SCATTER_PRIOR = np.array([0.5, *[0.5 / 8] * 8])
_SIZES = np.linspace(-1, 1, 41)  # from that average, in the same unit


class _Effects(NamedTuple):
    expected: np.ndarray  # (n,)
    drawn: np.ndarray  # (draws, n)


def _effects(differences: np.ndarray, noise: np.ndarray) -> _Effects:
    """The posterior, from observed differences and their variances, infinite if there is none."""
    rng = np.random.default_rng(1)
    share, scatter, size = _draw_populations(rng, differences, noise)
    # The grid is coarse for many individuals, so the size is drawn again, given who responds.
    is_seen = np.isfinite(noise)
    finite = np.where(is_seen, noise, 1)
    odds = _log_normal(differences - size, finite + scatter) - _log_normal(differences, finite)
    chances = special.expit(special.logit(share) + is_seen * odds)
    responds = rng.random(chances.shape) < chances
    weights = responds / (noise + scatter)
    total = weights.sum(1, keepdims=True)
    error = np.where(total > 0, total, np.inf) ** -0.5
    size = size + (weights * (differences - size)).sum(1, keepdims=True) * error**2

    trust = scatter / (scatter + noise)
    effects = size + trust * (differences - size)
    shared = (1 - trust) * error * rng.normal(size=size.shape)
    own = np.sqrt((1 - trust) * scatter) * rng.normal(size=effects.shape)
    return _Effects((chances * effects).mean(0), responds * (effects + shared + own))


def _draw_populations(
    rng: np.random.Generator, differences: np.ndarray, noise: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The share who respond, and the variance and mean of their effects: (draws, 1) each."""
    differences, noise = differences[np.isfinite(noise)], noise[np.isfinite(noise)]
    centre, error = np.average(differences, weights=1 / noise), np.sqrt(np.median(noise))
    unit = np.abs(differences - centre).max() + error
    sizes, scatters = centre + unit * _SIZES, (unit * _SCATTERS) ** 2
    # Individuals with nearly the same data are counted together, so that many cost no more.
    cells = np.round(8 * differences / error) + 1j * np.round(4 * np.log(noise))
    _, cell, counts = np.unique(cells, return_inverse=True, return_counts=True)
    differences, noise = (np.bincount(cell, values) / counts for values in (differences, noise))

    odds = _log_normal(differences - sizes[:, None], noise + scatters[:, None, None])
    odds -= _log_normal(differences, noise)
    larger = np.maximum(odds, 0)  # taken out, so that nothing overflows
    responding, not_responding = np.exp(odds - larger), np.exp(-larger)
    with np.errstate(divide="ignore"):
        mixed = (np.log(share * responding + (1 - share) * not_responding) for share in _SHARES)
        fits = np.array([(each + larger) @ counts for each in mixed])
    chances = special.softmax(fits + np.log(np.outer(_SHARE_PRIOR, _SCATTER_PRIOR))[..., None])
    # Evenly spaced draws give each share its due, however few there are.
    spaced = (np.arange(_DRAWS)[:, None] + rng.random()) / _DRAWS
    share, scatter, size = np.unravel_index(np.searchsorted(chances.cumsum(), spaced), fits.shape)
    return _SHARES[share], scatters[scatter], sizes[size]


def _log_normal(deviations: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """The logarithm of a normal density, less a constant."""
    return -(deviations**2 / variances + np.log(variances)) / 2
