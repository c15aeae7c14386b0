"""What reading a log costs, how often an honest one is stopped, and how often a spoilt one is.

Run `python -m benchmarks.reading [PART ...]`, with any of speed, limits, stops and copies.
"""

import sys
import tempfile
import time
import warnings
from collections import Counter
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.common import print_header, print_row, with_peak_memory
from swfjax.tables import read_outcomes
from swfjax.tables.reading.messages import ChoiceNeeded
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


def programme(rng: np.random.Generator, *, restarts: bool = False) -> pd.DataFrame:
    """An honest log of a random programme, with the extra columns and the order that logs have.

    With `restarts`, its rounds are weeks or months that pass New Year. Its rows are then never
    sorted by utility or shuffled, which can leave no trace of that.
    """
    n, rounds = int(np.exp(rng.uniform(np.log(3), np.log(120)))), rng.integers(2, 105)
    if restarts:
        year = rng.choice([12, 52])
        start = rng.integers(1, year)
        rounds = year - start + rng.integers(1, year + 1)
    k = n if rng.random() < 0.05 else rng.integers(1, n // 2 + 1)
    who = rng.random((rounds, n)).argsort()[:, :k].ravel()
    when = np.arange(rounds).repeat(k)
    each = rng.choice([1, 1, 1, 3])
    who, when = who.repeat(each), when.repeat(each)
    draw = [*OUTCOMES.values()][rng.integers(len(OUTCOMES))]
    log = pd.DataFrame({"individual": [f"Site {index}" for index in who]})
    log["utility"] = np.where(
        rng.random(len(who)) < 0.03, np.nan, draw(rng, rng.uniform(0.1, 0.9, n)[who])
    )
    if restarts:
        log["round"] = (start + when) % year + 1
    else:  # with a holiday, in which the numbers go on
        log["round"] = 1 + when + rng.choice([0, 0, 2, 8]) * (when >= rng.integers(rounds))
    extras = {
        "rural": rng.integers(2, size=n)[who],
        "rained": rng.integers(2, size=rounds)[when],
        "on time": rng.integers(2, size=len(who)),
        "visited by": rng.choice(["nurse", "doctor"], len(who)),
        "served": 1,
    }
    log = log.assign(**{name: cells for name, cells in extras.items() if rng.random() < 0.2})
    late = when + rng.integers(1, 5, len(who)) * (rng.random(len(who)) < 0.1)
    orders = [np.arange(len(who))] * 4 + [late, who, -when]
    orders += [] if restarts else [log["utility"], rng.random(len(who))]
    return log.iloc[np.argsort(np.asarray(orders[rng.integers(len(orders))]), kind="stable")]


def stopped_by(log: pd.DataFrame) -> str | None:
    """The first flag that the refusal offers, if there is one."""
    try:
        with warnings.catch_warnings(action="ignore"):
            read_outcomes(log)
    except ChoiceNeeded as refusal:
        return str(refusal).split("`")[1].split("=")[0]
    return None


def stops(logs: int = 2000, seed: int = 1) -> None:
    rng = np.random.default_rng(seed)
    print_header("Logs", "Stopped", "Asking for")
    for name, count, restarts in [("Honest", logs, False), ("Past New Year", logs // 5, True)]:
        found = Counter(stopped_by(programme(rng, restarts=restarts)) for _ in range(count))
        print_row(name, f"{count - found.pop(None, 0)} of {count}", dict(found))


def copies(logs: int = 20) -> None:
    rng = np.random.default_rng(0)
    print_header("Found in 780 rows, with and without rounds", *FAULTS)
    for name, draw in OUTCOMES.items():
        shares = []
        for fault in FAULTS:
            tried = [spoilt(rng, honest(rng, draw, SHAPES[3], 1), fault) for _ in range(logs)]
            found = [[suspected(log, with_rounds=it) for it in (True, False)] for log in tried]
            shares.append(", ".join(f"{share:.0%}" for share in np.mean(found, axis=0)))
        print_row(name, *shares)


def _read(path: Path) -> tuple[str, float]:
    start = time.process_time()
    try:
        result = f"{len(read_outcomes(path).utilities):,} outcomes"
    except ValueError as error:
        result = str(error).removeprefix(str(path))
    return result, time.process_time() - start


def _measure(files: dict[str, Callable[[Path], object]]) -> None:
    """Each file is read in a process of its own."""
    print_header("File", "CPU seconds", "Peak MB", "Result")
    with tempfile.TemporaryDirectory() as folder:
        for name, write in files.items():
            write(path := Path(folder, name))
            (result, seconds), megabytes = with_peak_memory(_read, path)
            print_row(name, f"{seconds:.1f}", f"{megabytes:.0f}", result)


def speed() -> None:
    index = np.arange(1_000_000)
    log = pd.DataFrame({"individual": [f"site {who}" for who in index % 10_000]})
    log = log.assign(utility=np.random.default_rng(0).random(len(log)), round=index // 500)
    _measure(
        {
            "log.csv": lambda path: log.to_csv(path, index=False),
            "log.parquet": log.to_parquet,
            "log.xlsx": lambda path: log[:100_000].to_excel(path, index=False),
        }
    )


def limits() -> None:
    header = "individual," + ",".join(f"Week {week}" for week in range(4900)) + "\n"
    _measure(
        {
            "49 million cells.csv": lambda p: p.write_text(header + f"a{',1' * 4900}\n" * 10_000),
            "150 million commas.csv": lambda path: path.write_text("," * 150_000_000),
            "60 million cells.parquet": pd.DataFrame(np.ones((60_000, 1000), "i1")).to_parquet,
        }
    )


if __name__ == "__main__":
    PARTS = {part.__name__: part for part in (speed, limits, stops, copies)}
    for name in sys.argv[1:] or PARTS:
        PARTS[name]()
