"""How `report` fares when its assumptions fail: alarms of drift, and coverage under shocks.

Run `python -m benchmarks.assumptions [LOGS]`, with LOGS simulated logs in each cell (200).
"""

import sys
import warnings

import numpy as np
import pandas as pd

import swfjax as sj
from swfjax.tables.programme import Programme, float64_on_cpu
from swfjax.tables.report.evidence import gather_evidence
from swfjax.tables.report.verdicts import ConfidenceChoice
from swfjax.tables.statistical_tests import find_change
from swfjax.tables.welfare_problem import WelfareProblem

DRIFTS = {
    "Steady": {},
    "Steady, yes/no outcomes": {"binary": True},
    "Steady, always serving the best so far": {"binary": True, "greedy": True},
    "Steady, with shared shocks": {"shock": 0.3},
    "Falls by 15% at mid-year": {"fall": 0.15},
    "Falls by 70% at mid-year": {"fall": 0.7},
}
SHOCKS = {
    "None": {},
    "Faint: up to 10%": {"shock": 0.1},
    "Up to 20%": {"shock": 0.2},
    "Up to 40%": {"shock": 0.4},
    "Strong: up to 100%": {"shock": 1.0},
    "Rare: all is lost in 1 round of 25": {"wipeouts": 0.04},
    "Rarer, 1 in 50, with outcomes that vary little": {"wipeouts": 0.02, "concentration": 50},
}
ROUNDS, N, K = (10, 25, 52, 400), 76, 40


def simulated_log(
    rng: np.random.Generator,
    *,
    n: int = 76,
    k: int = 15,
    rounds: int = 52,
    binary: bool = False,
    greedy: bool = False,
    shock: float = 0.0,
    wipeouts: float = 0.0,
    fall: float = 0.0,
    concentration: float = 5.0,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Individuals, utilities and rounds; and the true means before any fall.

    A round's outcomes all lose a share that is uniform from 0 to `shock`, and all are 0 with
    probability `wipeouts`.
    """
    means = rng.uniform(0.5, 0.9, n)
    draws = rng.beta(concentration * means, concentration * (1 - means), (rounds, n))
    draws = 1.0 * (rng.random((rounds, n)) < means) if binary else draws
    draws *= rng.uniform(1 - shock, 1, (rounds, 1)) * (rng.random((rounds, 1)) >= wipeouts)
    draws[rounds // 2 :] *= 1 - fall
    served, (totals, counts) = [], np.zeros((2, n))
    for outcomes in draws:
        standing = np.where(counts > 0, greedy * totals / np.maximum(counts, 1), 2)
        served.append(who := np.argsort(-standing - 1e-9 * rng.random(n))[:k])
        totals[who] += outcomes[who]
        counts[who] += 1
    who, when = np.concatenate(served), np.arange(rounds * k) // k
    return who, draws[when, who], when, means * (1 - shock / 2) * (1 - wipeouts)


def misses(rng: np.random.Generator, **options: float) -> tuple[bool, bool, bool]:
    """Whether "auto" takes the region; and whether it, and "joint", miss the best welfare."""
    who, utilities, when, means = simulated_log(rng, n=N, k=K, **options)
    programme = Programme.read(
        pd.DataFrame({"individual": who, "utility": utilities, "round": when}),
        K,
        roster=pd.DataFrame({"individual": range(N)}),
        welfare="wpm",
        q=None,
        weights=None,
        support=(0, 1),
        delta=0.1,
        baseline=False,
        since=None,
        layout=sj.tables.Layout(),
    )
    problem = WelfareProblem.of(programme)
    chosen = ConfidenceChoice(problem).name
    truth, missed = problem.optimum(means), {}
    for name in {"joint", chosen}:
        bounds = problem.optimal_bounds(gather_evidence(programme, name, past=False).now)
        missed[name] = not bounds.lower <= truth <= bounds.upper
    return chosen == "joint", missed[chosen], missed["joint"]


def main(logs: int = 200) -> None:
    rng = np.random.default_rng(0)
    print("| Outcomes | Warned of drift |\n|---|---|")
    for name, options in DRIFTS.items():
        found = [find_change(*simulated_log(rng, **options)[:3]) for _ in range(5 * logs)]
        print(f"| {name} | {np.mean([change is not None for change in found]):.1%} |", flush=True)

    print("\nPer cent in which auto takes the region / auto misses / joint misses:\n")
    print(f"| Shock | {' | '.join(f'{rounds} rounds' for rounds in ROUNDS)} |")
    print("|---" * (1 + len(ROUNDS)) + "|")
    with float64_on_cpu(), warnings.catch_warnings(action="ignore"):
        for name, options in SHOCKS.items():
            cells = [[misses(rng, rounds=r, **options) for _ in range(logs)] for r in ROUNDS]
            shares = [" / ".join(f"{100 * x:.3g}" for x in cell) for cell in np.mean(cells, axis=1)]
            print(f"| {name} | {' | '.join(shares)} |", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
