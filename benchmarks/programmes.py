"""Years of `next_round` and `report`: `python -m benchmarks.programmes SUBJECT`.

year [OUTCOMES] [K] [YEARS]  medians at the default welfare, with each outcome drawn from that
                             individual's rows of OUTCOMES, or else of the example data
least-shares [YEARS]         whether "once a month" holds, and how often several gaps are kept
"""

import sys
import warnings

import numpy as np
import pandas as pd

import swfjax as sj
from benchmarks.common import print_header, print_row
from swfjax.tables.next.even_service import must_serve

WEEKS, K, GAP = 52, 6, 4
MIXED_GAPS = {"2, 4 and 8": [2, 4, 8], "Any from 2 to 13": range(2, 14)}


def year_with_floors(seed: int, n: int, serving: str) -> tuple[np.ndarray, np.ndarray]:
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
        table, _ = sj.tables.next_round(log, K, roster=roster, **options)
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


def least_shares(years: str = "3") -> None:
    print_header("Serving", "Individuals", "Months without a visit", "Longest wait, in weeks")
    for serving, n in [("lottery", 20), ("even", 20), ("even", K * GAP)]:
        waited = np.array(
            [waits(*year_with_floors(seed, n, serving)) for seed in range(int(years))]
        )
        print_row(serving, str(n), str((waited == GAP).sum()), str(waited.max()))

    loads, rng = (0.7, 0.85, 1.0), np.random.default_rng(0)
    print_header("Gaps", *(f"Missed, at {load:.0%} of the places" for load in loads))
    for name, choices in MIXED_GAPS.items():
        totals = [
            np.sum([missed_deadlines(rng, [*choices], load) for _ in range(20)], axis=0)
            for load in loads
        ]
        print_row(name, *(f"{missed} of {servings:,}" for missed, servings in totals))


def play(outcomes: dict[str, np.ndarray], k: int, seed: int, **options: str) -> pd.DataFrame:
    """The log of one year."""
    rng, roster, rows = np.random.default_rng(seed), pd.DataFrame({"individual": [*outcomes]}), []
    for week in range(1, WEEKS + 2):
        log = pd.DataFrame(rows, columns=["individual", "utility", "round"])
        table, _ = sj.tables.next_round(log, k, roster=roster, seed=seed, **options)
        served = table["individual"][table["served"]]
        rows += [(name, rng.choice(outcomes[name]), week) for name in served]
    return log


def year(source: str = "", k: str = "15", years: str = "9") -> None:
    table = sj.tables.read_outcomes(source) if source else sj.tables.example_outcomes()
    outcomes = table.by_individual()
    means = np.array([own.mean() for own in outcomes.values()])
    swf = sj.WPM(np.ones(len(means)), -2)
    best = float(sj.optimal_welfare(swf, means, int(k)))
    print_header(
        "Serving", "Learner", "Longest wait", "Welfare of the servings", "Bounds", "Region used"
    )
    for serving, learner in [
        ("lottery", "ucb-betting"),
        ("even", "ucb-betting"),
        ("even", "bayes"),
    ]:
        figures = []
        for seed in range(int(years)):
            log = play(outcomes, int(k), seed, serving=serving, learner=learner)
            found = sj.tables.report(log, int(k))
            made = log["individual"].value_counts()[[*outcomes]].to_numpy() / WEEKS
            welfare = np.array([swf(means * made), found.lower, found.upper]) / best
            joint = found.settings.confidence == "joint"
            figures.append([found.answers.longest_wait.rounds, *welfare, joint])
        wait, made, lower, upper, _ = np.median(figures, axis=0)
        used = f"{sum(row[-1] for row in figures)} of {years}"
        cells = [serving, learner, f"{wait:g}", f"{made:.3f}", f"{lower:.3f} to {upper:.3f}", used]
        print_row(*cells)


if __name__ == "__main__":
    subject, *arguments = sys.argv[1:] or ["year"]
    with warnings.catch_warnings(action="ignore", category=sj.tables.DataWarning):
        {"year": year, "least-shares": least_shares}[subject](*arguments)
