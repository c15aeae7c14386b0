"""How a round of the standard batch grows from n = 50 to 500, with both sizes side by side."""

import argparse
import tempfile
from pathlib import Path
from statistics import geometric_mean

from benchmarks import duel
from benchmarks.release import unpack

SIZES = (50, 500)


def growth(family: str, package: Path | None) -> str:
    with duel.processes(package, package) as processes:
        sides = list(zip(processes, SIZES, strict=True))
        for task in [side.submit(duel.prepare, family, n=n) for side, n in sides]:
            task.result()
        costs = []
        for share in (5, 2):
            tasks = [side.submit(duel.microseconds, n // share, 8.0) for side, n in sides]
            costs.append([task.result() for task in tasks])
    small, large = map(geometric_mean, zip(*costs, strict=True))
    return f"{large / small:.1f}× ({large:.1f} / {small:.2f} µs)"


def main() -> None:
    from benchmarks.common import FAMILIES, print_header, print_machine, print_row

    parser = argparse.ArgumentParser(prog="python -m benchmarks.growth", description=__doc__)
    parser.add_argument("families", nargs="*", default=FAMILIES)
    parser.add_argument("--commit", help="measure an earlier commit instead")
    given = parser.parse_args()

    print_machine()
    print_header(given.commit or "Now", "A round at n = 500, over n = 50")
    with tempfile.TemporaryDirectory() as folder:
        if given.commit:
            unpack(given.commit, Path(folder))
        for family in given.families:
            print_row(family, growth(family, Path(folder) if given.commit else None))


if __name__ == "__main__":
    main()
