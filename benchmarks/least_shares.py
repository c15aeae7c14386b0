"""Whether "at least once a month" holds in `next`, and how often several gaps at once are kept.

Run `python -m benchmarks.least_shares [YEARS]`.
"""

import sys
import warnings

import numpy as np
import pandas as pd

from benchmarks.common import print_header, print_row
from swfjax.tables import DataWarning, next_round
from swfjax.tables.next.even_service import must_serve

WEEKS, K, GAP = 52, 6, 4
MIXED_GAPS = {"2, 4 and 8": [2, 4, 8], "Any from 2 to 13": range(2, 14)}


def year(seed: int, n: int, serving: str) -> tuple[np.ndarray, np.ndarray]:
    """Who was served and who could have been, (WEEKS, n) each, at q = 1, which starves the most.

    Three join late, three never send an outcome, and eight are away for up to six weeks.
    """
    rng = np.random.default_rng(seed)
    means, joined = rng.uniform(0.2, 0.8, n), np.append(rng.integers(5, 40, 3), [0] * (n - 3))
    present = np.arange(WEEKS)[:, None] >= joined
    for who, start in zip(rng.choice(n, 8, replace=False), rng.integers(0, 46, 8), strict=True):
        present[start : start + rng.integers(1, 7), who] = False
    log, served = pd.DataFrame(), np.zeros((WEEKS, n), dtype=bool)
    for week in range(WEEKS):
        listed = np.flatnonzero(joined <= week)
        roster = pd.DataFrame({"individual": listed, "available": present[week, listed]})
        options = {"q": 1, "floor": 1 / GAP, "serving": serving, "seed": seed}
        table, _ = next_round(log, K, roster=roster, **options)
        served[week, listed] = table["served"]
        outcomes = rng.beta(8 * means, 8 - 8 * means)
        outcomes[-3:], outcomes[~served[week]] = np.nan, np.nan
        log = pd.concat([log, table.assign(utility=outcomes[listed], round=week)])
    return served, present


def waits(served: np.ndarray, present: np.ndarray) -> np.ndarray:
    """(rounds, n) for how many rounds in a row each has by then been present and unserved."""
    waiting = np.zeros((len(served) + 1, served.shape[1]), dtype=int)
    for round_, passed_over in enumerate(present & ~served):
        waiting[round_ + 1] = (waiting[round_] + 1) * passed_over
    return waiting[1:]


def missed_deadlines(rng: np.random.Generator, choices: list[int], load: float) -> tuple[int, int]:
    """Misses and servings in 100 rounds, if the queue prefers k others, who have no floor."""
    k, promised = int(rng.choice([1, 2, 6, 15])), []
    for gap in rng.choice(choices, 200):
        if np.sum(1 / np.array([*promised, gap])) <= load * k + 1e-9:
            promised.append(gap)
    gaps = np.append(promised, [np.inf] * k)
    left, missed, servings = gaps, 0, 0
    for _ in range(100):
        queue = np.lexsort([rng.random(len(gaps)), np.isfinite(gaps), left >= 1])
        served = must_serve(gaps, left, queue, k)
        served[queue[~served[queue]][: k - served.sum()]] = True
        missed, servings = missed + (left[~served] == 1).sum(), servings + served[:-k].sum()
        left = np.where(served, gaps, left - 1)
    return missed, servings


def main() -> None:
    warnings.simplefilter("ignore", DataWarning)
    years = int(sys.argv[1]) if sys.argv[1:] else 3
    print_header("Serving", "Individuals", "Months without a visit", "Longest wait, in weeks")
    for serving, n in [("lottery", 20), ("even", 20), ("even", K * GAP)]:
        waited = np.array([waits(*year(seed, n, serving)) for seed in range(years)])
        print_row(serving, str(n), str((waited == GAP).sum()), str(waited.max()))

    loads, rng = (0.7, 0.85, 1.0), np.random.default_rng(0)
    print_header("Gaps", *(f"Missed, at {load:.0%} of the places" for load in loads))
    for name, choices in MIXED_GAPS.items():
        totals = [
            np.sum([missed_deadlines(rng, [*choices], load) for _ in range(20)], axis=0)
            for load in loads
        ]
        print_row(name, *(f"{missed} of {servings:,}" for missed, servings in totals))


if __name__ == "__main__":
    main()
