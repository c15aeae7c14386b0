"""Compilation and rounds a second against an earlier commit, by default the last release."""

import argparse
import io
import subprocess
import tarfile
import tempfile
from pathlib import Path

from benchmarks import duel
from benchmarks.common import FAMILIES, print_header, print_machine, print_row

RELEASE = "66cf25c"


def unpack(commit: str, folder: Path) -> None:
    archive = subprocess.check_output(["git", "archive", commit, "swfjax"], cwd=duel.CHECKOUT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.release", description=__doc__)
    parser.add_argument("cases", nargs="*", default=FAMILIES, help="such as WPM or Gini+baseline")
    parser.add_argument("--commit", default=RELEASE)
    parser.add_argument("--n", type=int, default=50)
    parser.add_argument("--runs", type=int, default=128, help="1 is a single run, without vmap")
    parser.add_argument("--horizon", type=int, help="by default 400 for the standard batch")
    given = parser.parse_args()
    horizon = given.horizon or max(2_560_000 // (given.n * max(given.runs, 8)), 100)
    batch = {"n": given.n, "runs": given.runs, "horizon": horizon}

    print_machine()
    print_header(f"Now against {given.commit}", "Time to compile", "Rounds a second")
    with tempfile.TemporaryDirectory() as folder:
        unpack(given.commit, Path(folder))
        with duel.processes(None, Path(folder)) as sides:
            for case in given.cases:
                now, then = duel.at_once(sides, duel.prepare, case, **batch)
                ours, theirs = duel.costs(sides, given.n)
                print_row(
                    case,
                    f"{now / then:.2f}× ({now:.1f} / {then:.1f} s)",
                    f"{theirs / ours:.2f}× ({ours:.2f} / {theirs:.2f} µs)",
                )


if __name__ == "__main__":
    main()
