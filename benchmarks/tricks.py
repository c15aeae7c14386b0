"""What each CPU trick buys: the standard batch with it and without it, side by side."""

import argparse
from itertools import groupby
from typing import NamedTuple

from benchmarks import duel
from benchmarks.common import print_header, print_machine, print_row


class Batch(NamedTuple):
    case: str
    runs: int = 128
    horizon: int = 200


# Each trick, under a batch whose round uses it.
TRICKS = {
    "fence": Batch("WPM"),
    "subroutine": Batch("WPM"),
    "runs_last": Batch("WPM"),
    "scale_and_cap": Batch("WPM"),
    "bisect_pivot": Batch("WPM"),
    "polynomial_log": Batch("WPM"),
    "unrolled_threefry": Batch("WPM"),
    "tournament_across_runs": Batch("WPM"),
    "one_loop": Batch("WPM", runs=1, horizon=6400),
    "newton_fill": Batch("Kolm"),
    "fold": Batch("Kolm"),
    "search_price": Batch("Gini"),
    "sorting_network": Batch("Gini"),
    "search_staircase": Batch("Gini+baseline", runs=32, horizon=50),
    "rank_table": Batch("Gini+baseline", runs=32, horizon=50),
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.tricks", description=__doc__)
    parser.add_argument("tricks", nargs="*", default=TRICKS, help=", ".join(TRICKS))
    tricks = parser.parse_args().tricks
    if unknown := set(tricks) - set(TRICKS):
        parser.error(f"no such trick: {', '.join(sorted(unknown))}")

    print_machine()
    print_header("Without", "Case", "Runs", "Time of a round", "Time to compile")
    with duel.processes(None, None) as sides:
        for batch, some in groupby(tricks, TRICKS.get):
            whole = sides[0].submit(duel.prepare, **batch._asdict())
            for trick in some:
                without = sides[1].submit(duel.prepare, **batch._asdict(), without=[trick])
                compiling = without.result() / whole.result()
                fast, slow = duel.costs(sides)
                print_row(
                    f"`{trick}`", batch.case, batch.runs, f"{slow / fast:.2f}×", f"{compiling:.2f}×"
                )


if __name__ == "__main__":
    main()
