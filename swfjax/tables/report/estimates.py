"""Best guesses at the means, which allow for luck. None carries a guarantee."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import numpy as np
from scipy import special

from swfjax._base.types import Vector
from swfjax.learners.empirical_bayes import shrunk_means
from swfjax.tables.programme import Programme

LIKELY = 0.9  # how often the likely range is meant to hold the truth
_LIKELY_EFFECTS = 0.95  # the share of draws that it takes, as their model is less sure to fit
_DRAWS = 99  # so that a 20th of the 100 gaps between them lies at each end
_WIDEST = 1.5  # a standard deviation of log odds, beyond which draws pile up at both ends
_POOLED = 20  # the outcomes at which someone's own variance counts as much as everyone's
_LEVELS = 32  # of the grid on which means of any distribution lie


class FutureOutcomes(NamedTuple):
    """Outcomes to come, for each of `size` means: how many, and what they will be like."""

    counts: np.ndarray
    means: np.ndarray
    variances: np.ndarray
    least: np.ndarray
    most: np.ndarray


class _Sample(NamedTuple):
    """What is known of the means that are drawn: all of them, or those beneath the effects."""

    counts: np.ndarray
    totals: np.ndarray
    variances: np.ndarray  # of one outcome
    means: np.ndarray  # as shrunk
    spreads: Any  # their standard errors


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
        self._variances = self._outcome_variances()
        self._sample = _Sample(self._counts, totals, self._variances, self.means, shrunk.spread)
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
        values = [quantity(means) for means in self.plausible_means]
        inside = _LIKELY_EFFECTS if self.knows_effects else LIKELY
        shares = [(1 - inside) / 2, 0.5, (1 + inside) / 2]
        lower, middle, upper = np.quantile(values, shares, method="weibull")
        estimate = quantity(self.means)
        if not self.knows_effects:
            lower, upper = lower + min(estimate - middle, 0), upper + max(estimate - middle, 0)
        return float(min(max(lower, least), estimate)), float(max(min(upper, most), estimate))

    @functools.cached_property
    def plausible_means(self) -> np.ndarray:
        """(draws, size) from the posterior, if the true means scatter normally."""
        return self._with_effects(self._normal_draws())

    @functools.cached_property
    def nonparametric_means(self) -> np.ndarray:
        """(draws, size) from the posterior, however the true means scatter.

        Normal scatter always puts someone far below the rest, and so flatters any policy that
        seeks them out. Here the means follow a Dirichlet process of concentration 1, by which
        many may share the lowest. It is drawn by Gibbs sampling on a grid.
        """
        (low, high), rng = self._programme.support, np.random.default_rng(0)
        counts, totals, variances, shrunk, spreads = self._sample
        shrunk, spreads = (shrunk - low) / (high - low), spreads / (high - low)
        observed = ((totals / np.maximum(counts, 1) - low) / (high - low)).clip(0, 1)
        seen = np.where(counts > 0, observed, shrunk)
        least, most = max((seen - spreads).min(), 0), min((seen + spreads).max(), 1)
        levels = (least + (most - least) * (np.arange(_LEVELS) + 0.5) / _LEVELS).clip(
            1e-9, 1 - 1e-9
        )
        # Scores count as the number of yes/no trials that would be as precise.
        trials = counts * np.maximum(shrunk * (1 - shrunk) * (high - low) ** 2 / variances, 1)
        fits = np.outer(trials * seen, special.logit(levels)) + np.outer(trials, np.log1p(-levels))
        likelihoods = special.softmax(fits, axis=1)

        chain = [np.abs(shrunk[:, None] - levels).argmin(1)]
        for _ in range(4 * _DRAWS):
            prior = rng.gamma(1 / _LEVELS + np.bincount(chain[-1], minlength=_LEVELS))
            running = np.cumsum(likelihoods * prior, axis=1)
            chain.append((running < rng.random((len(seen), 1)) * running[:, -1:]).sum(1))
        return self._with_effects(low + (high - low) * levels[chain[_DRAWS + 1 :: 3]])

    def future(self, growth: float) -> FutureOutcomes:
        """`growth` times as many outcomes again, around the estimated means."""
        (low, high), variances = self._programme.support, self._variances
        counts = np.round(growth * self._counts).astype(int)
        # The greatest of so many normal outcomes, by Blom's approximation.
        draws = np.maximum(counts, 1)
        reach = special.ndtri((draws - 0.375) / (draws + 0.25)) * np.sqrt(variances)
        least, most = np.maximum(self.means - reach, low), np.minimum(self.means + reach, high)
        return FutureOutcomes(counts, self.means, variances, least, most)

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
        baselines, spreads = np.asarray(shrunk.likely), np.asarray(shrunk.spread)
        if totals.any():
            means = np.append(baselines + effects.expected, baselines)
            # A mean of 0 could take the whole budget.
            self.means = np.maximum(means, np.tile(spreads, 2) / 2).clip(*self._programme.support)
        self._sample = _Sample(*moments[:2], variances.mean(0), self.means[len(spreads) :], spreads)

    def _with_effects(self, drawn: np.ndarray) -> np.ndarray:
        """(draws, size) from draws of the `_sample`."""
        if not self.knows_effects:
            return drawn
        counts, effects = self._counts.reshape(2, -1), self._effects
        # The more of someone's outcomes were the resource's doing, the lower their baseline.
        served = counts[0] / np.maximum(counts.sum(0), 1)
        baselines = drawn - served * (effects.drawn - effects.expected)
        return np.hstack([baselines + effects.drawn, baselines]).clip(*self._programme.support)

    def _normal_draws(self) -> np.ndarray:
        """Each mean has normal log odds, and all are moved by the error that they share."""
        programme, rng = self._programme, np.random.default_rng(0)
        (low, high), (counts, _, variances, means, spreads) = programme.support, self._sample

        # As far as a mean is shrunk, it shares the error of the average that it is shrunk to.
        own_part = np.minimum(spreads**2 * counts / variances, 1)
        scatter = spreads**2 / np.maximum(1 - own_part, 1e-6)
        shared = (1 - own_part) ** 2 / np.maximum(self._pooled(own_part / scatter), 1 / scatter)
        # A shock to whole rounds adds to the error of that average, and so of every mean.
        shocks = programme.shocks
        if shocks.seen:
            shared += (shocks.inflation - 1) * variances / max(counts.sum(), 1)
        halves = len(means) // programme.n
        shared_errors = rng.normal(size=(_DRAWS, halves)).repeat(programme.n, axis=1)

        centres = (means + shared_errors * np.sqrt(shared) - low) / (high - low)
        centres = np.clip(centres, 1e-6, 1 - 1e-6)
        widths = np.minimum(spreads / (high - low) / (centres * (1 - centres)), _WIDEST)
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
# normally about one size. All three numbers are unknown, and tried on a grid. The rest share one
# smaller effect, which may be 0.

_SHARES = np.array([0, 0.05, 0.1, 0.15, 0.2, 0.27, 0.35, 0.45, 0.6, 0.8, 1])
_SHARE_PRIOR = np.array([0.2, *[0.4 / 9] * 9, 0.4])  # nobody, some, or everyone
_SCATTERS = np.arange(9) / 16  # as shares of the farthest that a difference is from the average
_SCATTER_PRIOR = np.array([0.5, *[0.5 / 8] * 8])
_SIZES = np.linspace(-1, 1, 41)  # from that average, in the same unit
_SMALLER = 0.25  # the prior standard deviation of the rest's effect, as a share of the size


class _Effects(NamedTuple):
    expected: np.ndarray  # (n,)
    drawn: np.ndarray  # (draws, n)


def _effects(differences: np.ndarray, noise: np.ndarray) -> _Effects:
    """The posterior, from observed differences and their variances, infinite if there is none."""
    rng = np.random.default_rng(1)
    share, scatter, size = _draw_populations(rng, differences, noise)
    is_seen = np.isfinite(noise)
    finite, rest = np.where(is_seen, noise, 1), np.zeros_like(size)
    # The grid is coarse, and takes the rest's effect for 0. So both are fitted to who responds.
    for _ in range(4):
        odds = _log_normal(differences - size, finite + scatter)
        odds -= _log_normal(differences - rest, finite)
        chances = special.expit(special.logit(share) + is_seen * odds)
        responds = rng.random(chances.shape) < chances
        weights = responds / (noise + scatter)
        total = weights.sum(1, keepdims=True)
        error = np.where(total > 0, total, np.inf) ** -0.5
        size = size + (weights * (differences - size)).sum(1, keepdims=True) * error**2
        prior = (share > 0) * (_SMALLER * size) ** 2
        rest_variance = prior / (1 + prior * (~responds / noise).sum(1, keepdims=True))
        rest = rest_variance * (~responds * differences / noise).sum(1, keepdims=True)

    trust = scatter / (scatter + noise)
    effects = size + trust * (differences - size)
    drawn = effects + (1 - trust) * error * rng.normal(size=size.shape)
    drawn += np.sqrt((1 - trust) * scatter) * rng.normal(size=effects.shape)
    drawn_rest = rest + np.sqrt(rest_variance) * rng.normal(size=size.shape)
    expected = (chances * effects + (1 - chances) * rest).mean(0)
    return _Effects(expected, np.where(responds, drawn, drawn_rest))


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
