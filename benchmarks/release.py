"""Compilation and rounds a second against an earlier commit, by default release 0.1.0."""

import argparse
import io
import subprocess
import tarfile
import tempfile
from pathlib import Path

from benchmarks import duel

RELEASE = "0787bea"


def unpack(commit: str, folder: Path) -> None:
    command = ["git", "archive", commit, "swfjax"]
    archive = subprocess.check_output(command, cwd=Path(__file__).parents[1])
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")


def main() -> None:
    from benchmarks.common import FAMILIES, print_header, print_machine, print_row

    parser = argparse.ArgumentParser(prog="python -m benchmarks.release", description=__doc__)
    parser.add_argument("families", nargs="*", default=FAMILIES)
    parser.add_argument("--commit", default=RELEASE)
    parser.add_argument("--n", type=int, default=50)
    parser.add_argument("--runs", type=int, default=128)
    given = parser.parse_args()
    horizon = max(2_560_000 // (given.n * given.runs), 100)
    batch = {"n": given.n, "runs": given.runs, "horizon": horizon}

    print_machine()
    print_header(f"Now against {given.commit}", "Time to compile", "Rounds a second")
    with tempfile.TemporaryDirectory() as folder, duel.processes(None, Path(folder)) as sides:
        unpack(given.commit, Path(folder))
        for family in given.families:
            now, then = duel.at_once(sides, duel.prepare, family, **batch)
            ours, theirs = duel.costs(sides, given.n)
            print_row(
                family,
                f"{now / then:.2f}× ({now:.1f} / {then:.1f} s)",
                f"{theirs / ours:.2f}× ({ours:.2f} / {theirs:.2f} µs)",
            )


if __name__ == "__main__":
    main()
