"""Notices a log that was sorted by utility, which would make its bounds false."""

import numpy as np
import pandas as pd
from scipy.special import gammaln

RARE = 1e-3  # how seldom an honest log may be this orderly


def looks_sorted(individuals: np.ndarray, utilities: np.ndarray) -> bool:
    """Whether the utilities rise or fall more steadily than independent draws would.

    >>> looks_sorted(np.zeros(7, int), np.arange(7.0)), looks_sorted(np.zeros(7, int), np.ones(7))
    (True, False)
    """
    log = pd.DataFrame({"individual": individuals, "utility": utilities})
    return len(log) > 1 and (_in_order(log) or _nearly_in_order(log))


def _in_order(log: pd.DataFrame) -> bool:
    """Every individual's utilities run the same way, and chance would rarely do that."""
    steps = log.groupby("individual")["utility"].diff()
    if (steps > 0).any() == (steps < 0).any():
        return False
    whole = log["utility"].is_monotonic_increasing or log["utility"].is_monotonic_decreasing
    # Across individuals, order says nothing if the log lists them one after another.
    interleaved = (log["individual"].diff() != 0).sum() > log["individual"].nunique()
    groups = log.assign(individual=0) if whole and interleaved else log
    orders = gammaln(groups["individual"].value_counts() + 1).sum()
    sorted_orders = gammaln(groups.value_counts() + 1).sum()  # ties may stand in any order
    return bool(np.log(2) + sorted_orders - orders < np.log(RARE))


def _nearly_in_order(log: pd.DataFrame) -> bool:
    """A strong rank correlation with time within individuals: sorted once, then added to."""
    groups = log.groupby("individual")["utility"]
    size = groups.transform("size")
    time, rank = groups.cumcount() - (size - 1) / 2, groups.rank() - (size + 1) / 2
    spread = (rank**2 * size * (size + 1) / 12).sum()  # the variance of `trend` under shuffling
    trend = abs((time * rank).sum())
    strong = trend > 0.5 * np.sqrt((time**2).sum() * (rank**2).sum())
    return bool(strong and trend > 3.5 * np.sqrt(spread))
