"""Time and peak memory of `swfjax next` and `swfjax report` on long logs.

Each command runs in a process of its own, start-up included, with a warm compilation cache.
Run `python -m benchmarks.logs` on Linux or macOS. With the argument `ratios` it only sets the
default report, with its page and plots, beside one with separate betting bounds.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

INDIVIDUALS, K = 10_000, 500
ROWS = (250_000, 500_000, 1_000_000)
COMMANDS = {
    "next": ["next", "--seed", "0"],
    "next --serving lottery": ["next", "--seed", "0", "--serving", "lottery"],
    # The optimum's bounds cross this target within the log, so its round is searched for.
    "report": ["report", "--q", "1", "--target", "0.006", "--json"],
}


def write_log(path: Path, rows: int, *, skewed: bool, n: int = INDIVIDUALS, k: int = K) -> None:
    """Rounds of k outcomes, in which everyone appears. If skewed, one individual has half."""
    rng = np.random.default_rng(0)
    means = rng.uniform(0.2, 0.8, n)
    with path.open("w") as file:
        file.write("individual,utility,round\n")
        for round_ in range(rows // k):
            others = k // 2 if skewed else k
            served = np.zeros(k, dtype=int)
            served[:others] = (round_ * others + np.arange(others)) % n
            utilities = rng.beta(5 * means[served], 5 * (1 - means[served]))
            lines = zip(served, utilities.tolist(), strict=True)
            file.writelines(f"site {who},{utility},{round_}\n" for who, utility in lines)


def measure(arguments: list[str], log: Path, k: int = K) -> tuple[float, float]:
    """Seconds, and peak resident megabytes."""
    program = "from swfjax.cli.main import main; main()"
    command = [sys.executable, "-c", program, *arguments, str(log), "--k", str(k)]
    environment = {**os.environ, "XDG_CACHE_HOME": str(log.parent)}
    with tempfile.TemporaryFile("w+") as errors:
        start = time.perf_counter()
        process = subprocess.Popen(
            command, stdout=subprocess.DEVNULL, stderr=errors, env=environment
        )
        _, status, usage = os.wait4(process.pid, 0)
        seconds, process.returncode = time.perf_counter() - start, status
        if status:
            errors.seek(0)
            raise RuntimeError(f"{' '.join(arguments)} failed: {errors.read()}")
    return seconds, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6


def main() -> None:
    print(f"| Command | Log | {' | '.join(f'{rows:,} rows' for rows in ROWS)} | Growth |")
    print("|---" * (len(ROWS) + 3) + "|")
    with tempfile.TemporaryDirectory() as folder:
        for skewed, shape in [(False, "even"), (True, "one has half")]:
            logs = [Path(folder, f"{rows}.csv") for rows in ROWS]
            for log, rows in zip(logs, ROWS, strict=True):
                write_log(log, rows, skewed=skewed)
            for name, arguments in COMMANDS.items():
                measure(arguments, logs[0])  # fills the cache
                costs = [measure(arguments, log) for log in logs]
                cells = [f"{seconds:.1f} s, {megabytes:.0f} MB" for seconds, megabytes in costs]
                time_ratio, memory_ratio = np.divide(costs[-1], costs[0])
                growth = f"{time_ratio:.1f}× time, {memory_ratio:.1f}× memory"
                print(f"| `{name}` | {shape} | {' | '.join(cells)} | {growth} |", flush=True)


def ratios() -> None:
    print("| Log | `report --out` | With `--confidence betting` | Ratio of times |")
    print("|---" * 4 + "|")
    with tempfile.TemporaryDirectory() as folder:
        log, default = Path(folder, "log.csv"), ["report", "--out", folder]
        for n, k, rows in [(76, 15, 780), (INDIVIDUALS, K, ROWS[-1])]:
            commands = [default, [*default, "--confidence", "betting"]]
            write_log(log, min(rows, ROWS[0]), skewed=False, n=n, k=k)
            for command in commands:
                measure(command, log, k)  # fills the cache
            write_log(log, rows, skewed=False, n=n, k=k)
            costs = [measure(command, log, k) for command in commands]
            cells = [f"{seconds:.1f} s, {megabytes:.0f} MB" for seconds, megabytes in costs]
            ratio = costs[0][0] / costs[1][0]
            print(f"| {rows:,} rows of {n:,} | {' | '.join(cells)} | {ratio:.1f} |", flush=True)


if __name__ == "__main__":
    ratios() if sys.argv[1:] == ["ratios"] else main()
