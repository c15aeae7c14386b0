"""Notices outcomes that follow on from the same individual's last, which bounds take as fresh."""

from typing import NamedTuple

import numpy as np
from scipy import special

ALARMS = 0.002  # how often independent outcomes may set off each of the two tests
STRONG = 0.4  # as measured; a log of a year shows a true correlation of 0.9 as about 0.6
LEAST_OUTCOMES = 15  # in effect, for a test to trust the normal approximation


class Correlation(NamedTuple):
    """How closely successive outcomes agree."""

    size: float
    whose: np.ndarray | None  # a mask of the individuals, or None if it is seen in all together


def find_correlation(individuals: np.ndarray, utilities: np.ndarray) -> Correlation | None:
    """The lag-1 autocorrelation, where it is strong and chance does not explain it.

    With residuals r from an individual's own mean, the statistic is Σ rₜ·rₜ₊₁ / Σ rₜ². Over all
    orders of their c outcomes it has the mean −1/c, which is taken off, and a variance under 1/c.
    Everyone is tested together, and then each alone.

    Args:
        individuals: (m,) indices.
        utilities: (m,) outcomes, in order of time.
    """
    if not len(utilities):
        return None
    order = np.argsort(individuals, kind="stable")
    who, utilities = individuals[order], utilities[order]
    counts = np.maximum(np.bincount(who), 1)
    residuals = utilities - (np.bincount(who, utilities) / counts)[who]
    residuals[np.abs(residuals) < 1e-9 * np.abs(utilities).max()] = 0  # or rounding is a signal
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
    if pooled > max(STRONG, _by_chance(outcomes, ALARMS)) and worth.sum() >= LEAST_OUTCOMES:
        return Correlation(float(min(pooled, 1)), None)
    strong = own > np.maximum(STRONG, _by_chance(counts, ALARMS / varies.sum()))
    strong &= worth >= LEAST_OUTCOMES
    return Correlation(float(min(own[strong].mean(), 1)), strong) if strong.any() else None


def _by_chance(outcomes: np.ndarray, probability: float) -> np.ndarray:
    """The correlation that so many independent outcomes exceed with this probability."""
    return -special.ndtri(probability) / np.sqrt(outcomes)
