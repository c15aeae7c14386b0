"""How often an honest log stops `next`, given no roster and no flag; and how often leavers do.

Run `python -m benchmarks.refusals [LOGS]`, with LOGS simulated logs in each row (200).
"""

import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.common import print_header, print_row
from swfjax.tables import DataWarning, next_round

# Whether places are drawn by lot, and the standard deviation of the logarithm of the shares.
PROGRAMMES = {
    "A rota": (False, 0.0),
    "Even service, unequal shares": (False, 0.5),
    "A lottery": (True, 0.0),
    "A lottery, unequal shares": (True, 0.5),
    "A lottery, very unequal shares": (True, 1.0),
}
LEFT_FOR = 15  # turns


def servings(rng: np.random.Generator, shares: np.ndarray, rounds: int, by_lot: bool) -> np.ndarray:
    """(rounds, n) who is served: by systematic sampling, or whoever is owed most."""
    served, credit = np.zeros((rounds, len(shares)), bool), rng.random(len(shares)) / 1000
    for row in served:
        if by_lot:
            order = rng.permutation(len(shares))
            row[order] = np.diff(np.floor(np.append(0, shares[order].cumsum()) + rng.random())) > 0
        else:
            credit += shares
            row[np.argsort(-credit)[: round(shares.sum())]] = True
            credit -= row
    return served


def written(rng: np.random.Generator, served: np.ndarray) -> pd.DataFrame:
    """The log in one of the ways that people keep one, at random."""
    rounds, n = served.shape
    when, who = np.nonzero(served | (rng.random() < 0.25))  # then the unserved have rows too
    means, is_served = rng.uniform(0.2, 0.8, n)[who], served[when, who]
    scores = rng.beta(5 * means, 5 - 5 * means)
    kinds = [scores.round(2), (4 * scores).round() / 4, 1.0 * (rng.random(len(who)) < means)]
    is_pending = rng.random(len(who)) < rng.choice([0, 0.1])
    is_pending |= when >= rounds - rng.integers(3)
    log = pd.DataFrame({"individual": [f"Site {each}" for each in who], "district": who % 3})
    log["utility"] = np.where(is_served & ~is_pending, kinds[rng.integers(3)], np.nan)
    if not is_served.all():
        log["served"] = 1 * is_served
    dates = np.datetime64("2025-09-01") + 7 * when
    labels = [when + 1, [f"Week {each + 1}" for each in when], dates, None][rng.integers(4)]
    return log if labels is None else log.assign(round=labels)


def is_stopped(rng: np.random.Generator, path: Path, programme: str, *, leaver: bool) -> bool:
    by_lot, spread = PROGRAMMES[programme]
    n = int(rng.choice([8, 12, 15, 20, 24, 30, 76, 96]))
    k, rounds = max(int(n * rng.uniform(0.1, 0.5)), 1), int(4 * 50 ** rng.random())
    shares = np.exp(spread * rng.normal(size=n))
    for _ in range(50):
        shares = np.minimum(k * shares / shares.sum(), 1)
    gone = int(LEFT_FOR * n / k) * leaver
    served = servings(rng, shares, rounds + gone, by_lot)
    log = written(rng, served)
    if leaver:
        is_late = np.arange(len(log)) >= len(log) * rounds / (rounds + gone)
        log = log[~(is_late & (log["individual"] == log["individual"][0]))]
    log.to_csv(path, index=False)
    try:
        next_round(path, min(k, log["individual"].nunique()), serving="lottery")  # it is quicker
    except ValueError as refusal:
        if not leaver:
            print(refusal, file=sys.stderr)
        return True
    return False


def main(logs: int = 200) -> None:
    warnings.simplefilter("ignore", DataWarning)
    rng = np.random.default_rng(1)
    print_header("Programme", "Honest logs stopped", f"Stopped if one left {LEFT_FOR} turns ago")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "log.csv")
        for name in PROGRAMMES:
            honest = sum(is_stopped(rng, path, name, leaver=False) for _ in range(logs))
            left = sum(is_stopped(rng, path, name, leaver=True) for _ in range(logs // 10))
            print_row(name, f"{honest} of {logs}", f"{left} of {logs // 10}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
