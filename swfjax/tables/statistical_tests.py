"""Tests of what the bounds assume of outcomes: no drift, shared shock, correlation or sorting.

Each compares an outcome with its own individual's others, so that individuals with different means,
or who join and leave, raise no alarm. Each takes the (m,) indices of individuals and their (m,)
utilities in order of time, and some the (m,) rising indices of rounds.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

DRIFT_ALARMS = 0.005  # how often a steady log may seem to drift
SHOCK_ALARMS = 0.02  # how often independent outcomes may seem to share shocks
DISTINCT_SPLITS = 50  # neighbouring splits of a longer log are nearly the same test
LEAST_ROUNDS = 20
CORRELATION_ALARMS = 0.002  # how often independent outcomes may set off each of two tests
STRONG_CORRELATION = 0.4  # a log of a year shows a true correlation of 0.9 as about 0.6
LEAST_OUTCOMES = 15  # in effect, for a test to trust the normal approximation


class Drift(NamedTuple):
    """A lasting change in outcomes."""

    round: int | float | str | None  # near which it began, if the log has rounds
    outcomes: int  # how many came before it
    size: float  # how far the same individuals' outcomes moved, on average

    def __str__(self) -> str:
        when = f"outcome {self.outcomes + 1:,}" if self.round is None else f"round {self.round}"
        return f"{'rose' if self.size > 0 else 'fell'} by about {abs(self.size):.2g} near {when}"


class Shocks(NamedTuple):
    """What a log shows about shocks that hit a whole round."""

    rounds: int  # those that can show one, discounted for the means that were estimated
    needed: int
    inflation: float  # the variance of a round's total, over what independence would give
    seen: bool


def find_change(individuals: np.ndarray, utilities: np.ndarray, rounds: np.ndarray) -> Drift | None:
    """The split in time that best divides high outcomes from low, if chance does not explain it.

    The statistic is a cumulative sum of ranks within individuals. It must stand out both against
    shuffled outcomes and against the scatter of whole rounds, so a bad week is not drift.
    """
    ends = np.flatnonzero(np.diff(rounds))
    if len(ends) < 2:
        return None
    own = pd.Series(utilities).groupby(individuals)
    count, place = np.bincount(individuals)[individuals], own.cumcount().to_numpy()
    scores = own.rank().to_numpy() / (count + 1) - 0.5
    spread = np.bincount(individuals, scores**2)[individuals] / np.maximum(count - 1, 1)
    # Shuffled, the first a of c scores sum to 0 with variance spread·a·(c − a)/c.
    steps = (count - 2 * place - 1) / count
    variance = np.cumsum(spread * steps)[ends]
    residuals = _residuals(individuals, utilities)
    shifts = -np.cumsum(residuals)[ends] / np.maximum(np.cumsum(steps)[ends], 1e-9)
    # A learner that favours the lucky sees them fall back to their means, while the plain average
    # holds or rises. A true change moves both.
    plain = -np.cumsum(utilities - utilities.mean())[ends] / (ends + 1)
    plain *= len(utilities) / (len(utilities) - ends - 1)
    testable = plain * shifts > shifts**2 / 2
    testable &= variance > max(0.05 * variance.max(), 1e-9)  # the very ends are far from normal
    if not testable.any():
        return None
    z = np.abs(np.cumsum(scores)[ends]) / np.sqrt(np.where(testable, variance, np.inf))
    split = int(z.argmax())

    starts = np.append(0, ends + 1)
    totals, sizes = np.add.reduceat(scores, starts), np.add.reduceat(1.0 * (count > 1), starts)
    scatter = sum(
        np.sum((totals[side] - sizes[side] * totals[side].sum() / sizes[side].sum()) ** 2)
        for side in (slice(split + 1), slice(split + 1, None))
    )
    freedom = len(starts) - 2
    inflation = scatter / np.sum(scores**2) * len(starts) / freedom
    tail = DRIFT_ALARMS / 2 / min(len(ends), DISTINCT_SPLITS)
    if z[split] < -min(special.ndtri(tail), special.stdtrit(freedom, tail) * np.sqrt(inflation)):
        return None
    return Drift(None, int(starts[split + 1]), float(shifts[split]))


def find_shocks(individuals: np.ndarray, utilities: np.ndarray, rounds: np.ndarray) -> Shocks:
    """Whether the totals of rounds vary more than those of independent individuals would."""
    if not len(utilities):
        return Shocks(0, LEAST_ROUNDS, 1.0, False)
    width = individuals.max() + 1
    pairs, pair = np.unique(rounds.astype(np.int64) * width + individuals, return_inverse=True)
    when, who = np.divmod(pairs, width)
    residuals = np.bincount(pair, _residuals(individuals, utilities))
    # An individual seen in one round only shows nothing: their mean absorbs its shock.
    free = 1 - 1 / np.bincount(who)[who]
    sizes = np.bincount(when)
    useful = np.bincount(when, free) / np.maximum(sizes, 1)
    size = np.mean(sizes[when])
    # The larger the rounds, the narrower the region, and the rarer the shock that would break it.
    found = Shocks(int(useful @ sizes / size), max(LEAST_ROUNDS, int(size / 2)), 1.0, False)

    squares = np.bincount(when, residuals**2)
    variance = 2 * np.sum(squares**2 - np.bincount(when, residuals**4))
    if variance <= 1e-12 * squares.sum() ** 2:
        return found
    inflation = np.sum(np.bincount(when, residuals) ** 2) / squares.sum()
    freedom = 2 * squares.sum() ** 2 / variance * np.average(free, weights=residuals**2)
    seen = special.chdtrc(freedom, freedom * inflation) < SHOCK_ALARMS
    return found._replace(inflation=float(inflation), seen=bool(seen))


class Correlation(NamedTuple):
    """How closely successive outcomes agree."""

    size: float
    whose: np.ndarray | None  # a mask of the individuals, or None if it is seen in all together


def find_correlation(individuals: np.ndarray, utilities: np.ndarray) -> Correlation | None:
    """The lag-1 autocorrelation, where it is strong and chance does not explain it.

    With residuals r from an individual's own mean, the statistic is Σ rₜ·rₜ₊₁ / Σ rₜ². Over all
    orders of their c outcomes it has the mean −1/c, which is taken off, and a variance under 1/c.
    Everyone is tested together, and then each alone.
    """
    if not len(utilities):
        return None
    order = np.argsort(individuals, kind="stable")
    who, utilities = individuals[order], utilities[order]
    counts = np.maximum(np.bincount(who), 1)
    residuals = _residuals(who, utilities)
    squares = np.bincount(who, residuals**2)
    varies = (squares > 0) & (counts > 2)
    if not varies.any():
        return None

    standardised = residuals / np.sqrt(np.where(varies, squares, np.inf))[who]
    neighbours = np.where(who[1:] == who[:-1], standardised[1:] * standardised[:-1], 0)
    own = np.bincount(who[1:], neighbours, len(counts)) + varies / counts
    # Rare values, such as two yeses among many noes, make a long run worth only a few outcomes.
    worth = varies / np.maximum(np.bincount(who, standardised**4), 1e-300)

    outcomes = counts[varies].sum()
    pooled = (counts * own).sum() / outcomes
    least = max(STRONG_CORRELATION, -special.ndtri(CORRELATION_ALARMS) / np.sqrt(outcomes))
    if pooled > least and worth.sum() >= LEAST_OUTCOMES:
        return Correlation(float(min(pooled, 1)), None)
    by_chance = -special.ndtri(CORRELATION_ALARMS / varies.sum()) / np.sqrt(counts)
    strong = (own > np.maximum(STRONG_CORRELATION, by_chance)) & (worth >= LEAST_OUTCOMES)
    return Correlation(float(min(own[strong].mean(), 1)), strong) if strong.any() else None


def _residuals(individuals: np.ndarray, utilities: np.ndarray) -> np.ndarray:
    """From each one's own mean, less rounding error, which would pass for a signal."""
    residuals = utilities - pd.Series(utilities).groupby(individuals).transform("mean").to_numpy()
    return np.where(np.abs(residuals) < 1e-9 * np.abs(utilities).max(), 0, residuals)


def looks_sorted(individuals: np.ndarray, utilities: np.ndarray) -> bool:
    """Whether each individual's utilities rise, or fall, too steadily for independent draws.

    >>> [looks_sorted(np.zeros(20, int), utilities) for utilities in (np.arange(20), np.ones(20))]
    [True, False]
    """
    own = pd.Series(utilities).groupby(individuals)
    size, steps = own.transform("size"), own.diff()
    time, rank = own.cumcount() - (size - 1) / 2, own.rank() - (size + 1) / 2
    trend = abs((time * rank).sum())
    variance = (rank**2 * size * (size + 1) / 12).sum()  # of the trend, under shuffling
    # A log that was sorted once, and then added to, still has a strong rank correlation.
    is_strong = trend > 0.5 * np.sqrt((time**2).sum() * (rank**2).sum())
    is_monotone = not ((steps > 0).any() and (steps < 0).any())
    return bool((is_strong or is_monotone) and trend > 3.5 * np.sqrt(variance))
