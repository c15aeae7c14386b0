"""How often honest logs are said to repeat rows, and how often real copies are found.

Run `python -m benchmarks.repeats [LOGS]`, with LOGS simulated logs in each cell of the tables.
"""

import sys
from collections.abc import Callable

import numpy as np
import pandas as pd

from benchmarks.common import print_header, print_row
from swfjax.tables import example_outcomes
from swfjax.tables.reading.repeats import Sample, find_copies

Draw = Callable[[np.random.Generator, np.ndarray], np.ndarray]  # from each row's mean


def _beta(rng: np.random.Generator, means: np.ndarray) -> np.ndarray:
    return rng.beta(5 * means, 5 - 5 * means)


OUTCOMES: dict[str, Draw] = {
    "Continuous": _beta,
    "Two decimals": lambda rng, means: _beta(rng, means).round(2),
    "Five levels": lambda rng, means: rng.binomial(4, means) / 4,
    "Binary": lambda rng, means: rng.binomial(1, means),
    "Binary, 5% ones": lambda rng, means: rng.binomial(1, means / 10),
    "Constant": lambda rng, means: means,
}
SHAPES = ((2, 2, 24), (5, 2, 50), (20, 20, 10), (76, 15, 52))  # individuals, k, rounds
FAULTS = ("pasted twice", "twice, shuffled", "a quarter overlaps", "a quarter, shuffled")


def honest(rng: np.random.Generator, draw: Draw, shape: tuple[int, ...], each: int) -> np.ndarray:
    """Rows of individual, value and round. Each of k served in a round has `each` outcomes."""
    n, k, rounds = shape
    served = np.sort(rng.random((rounds, n)).argsort()[:, :k]).repeat(each)
    values = pd.factorize(draw(rng, rng.uniform(0.1, 0.9, n)[served]))[0]
    return np.column_stack([served, values, np.arange(rounds).repeat(k * each)])


def spoilt(rng: np.random.Generator, log: np.ndarray, fault: str) -> np.ndarray:
    last = log[-1, 2] + 1
    start, stop = (0, last) if "twice" in fault else (last // 2, last // 2 + max(last // 4, 1))
    log = np.vstack([log[log[:, 2] < stop], log[log[:, 2] >= start]])
    return rng.permutation(log) if "shuffled" in fault else log


def suspected(log: np.ndarray, *, with_rounds: bool) -> bool:
    return bool(find_copies(Sample(log[:, 0], log[:, 1], log[:, 2] * with_rounds))[0].any())


def main() -> None:
    logs, rng = int(sys.argv[1]) if sys.argv[1:] else 100, np.random.default_rng(0)
    flights = example_outcomes().utilities.reshape(365, 65)

    def flight(rng: np.random.Generator, means: np.ndarray) -> np.ndarray:
        return flights[rng.integers(365, size=len(means)), (means * 65).astype(int)]

    print_header(
        "False alarms", *(f"{each} a round{no}" for each in (1, 2, 5) for no in ("", ", no rounds"))
    )
    for name, draw in {**OUTCOMES, "Example data": flight}.items():
        alarms = [
            sum(
                suspected(honest(rng, draw, SHAPES[i % 4], each), with_rounds=known)
                for i in range(logs)
            )
            for each in (1, 2, 5)
            for known in (True, False)
        ]
        print_row(name, *(f"{count} of {logs}" for count in alarms))

    for shape in (SHAPES[1], SHAPES[3]):
        print_header(f"Found in {shape[1] * shape[2]} rows, with and without rounds", *FAULTS)
        for name, draw in OUTCOMES.items():
            shares = []
            for fault in FAULTS:
                tried = [spoilt(rng, honest(rng, draw, shape, 1), fault) for _ in range(logs // 5)]
                found = [
                    [suspected(log, with_rounds=known) for known in (True, False)] for log in tried
                ]
                shares.append(", ".join(f"{share:.0%}" for share in np.mean(found, axis=0)))
            print_row(name, *shares)


if __name__ == "__main__":
    main()
