"""A year of a programme, through `next_round` and `report` alone, at their default welfare.

Run `python -m benchmarks.year [OUTCOMES] [K] [YEARS]`. Each outcome is drawn from that individual's
rows of OUTCOMES, a table of `individual` and `utility`, or else of the example data. The figures
are medians over the years.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import swfjax as sj

WEEKS = 52


def play(outcomes: dict[str, np.ndarray], k: int, seed: int, **options: str) -> pd.DataFrame:
    """The log of one year."""
    rng, roster, rows = np.random.default_rng(seed), pd.DataFrame({"individual": [*outcomes]}), []
    for week in range(1, WEEKS + 2):
        log = pd.DataFrame(rows, columns=["individual", "utility", "round"])
        table, _ = sj.tables.next_round(log, k, roster=roster, seed=seed, **options)
        served = table["individual"][table["served"]]
        rows += [(name, rng.choice(outcomes[name]), week) for name in served]
    return log


def main(source: str = "", k: str = "15", years: str = "9") -> None:
    table = sj.tables.read_outcomes(source) if source else sj.tables.example_outcomes()
    outcomes = table.by_individual()
    means = np.array([own.mean() for own in outcomes.values()])
    swf = sj.WPM(np.ones(len(means)), -2)
    best = float(sj.optimal_welfare(swf, means, int(k)))
    print("| Serving | Learner | Longest wait | Welfare of the servings | Bounds | Region used |")
    print("|---" * 6 + "|")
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
        print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore", category=sj.tables.DataWarning):
        main(*sys.argv[1:])
