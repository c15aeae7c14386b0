"""What reading a log costs, how often an honest one is stopped, and how often a spoilt one is.

Run `python -m benchmarks.reading [PART ...]`, with any of speed, stops, copies and leavers.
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
from swfjax.tables import DataWarning, next_round, read_outcomes, report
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


def leavers(logs: int = 200) -> None:
    """How often `next`, with no roster and no flag, stops an honest log, and one with a leaver."""
    rng = np.random.default_rng(1)
    print_header("Programme", "Honest logs stopped", f"Stopped if one left {LEFT_FOR} turns ago")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "log.csv")
        for name in PROGRAMMES:
            honest = sum(is_stopped(rng, path, name, leaver=False) for _ in range(logs))
            left = sum(is_stopped(rng, path, name, leaver=True) for _ in range(logs // 10))
            print_row(name, f"{honest} of {logs}", f"{left} of {logs // 10}")


def _timed(work: Callable[..., object], *arguments: object) -> float:
    start = time.process_time()
    work(*arguments)
    return time.process_time() - start


def speed() -> None:
    """Logs of 10,000 individuals, with 500 served a round, each in a process of its own."""
    index = np.arange(1_000_000)
    log = pd.DataFrame({"individual": [f"site {who}" for who in index % 10_000]})
    log = log.assign(utility=np.random.default_rng(0).random(len(log)), round=index // 500)
    print_header("Call", "File", "Rows", "CPU seconds", "Peak MB")
    with tempfile.TemporaryDirectory() as folder:
        for work, arguments, name, rows in [
            (read_outcomes, (), "log.csv", 1_000_000),
            (read_outcomes, (), "log.parquet", 1_000_000),
            (read_outcomes, (), "log.xlsx", 100_000),
            (next_round, (500,), "log.csv", 250_000),
            (report, (500,), "log.csv", 250_000),
        ]:
            path = Path(folder, name)
            getattr(log[:rows], f"to_{path.suffix[1:]}".replace("xlsx", "excel"))(path, index=False)
            seconds, megabytes = with_peak_memory(_timed, work, path, *arguments)
            print_row(work.__name__, name, f"{rows:,}", f"{seconds:.1f}", f"{megabytes:.0f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", DataWarning)
    PARTS = {part.__name__: part for part in (speed, stops, copies, leavers)}
    for name in sys.argv[1:] or PARTS:
        PARTS[name]()
