"""What each CPU trick buys: the standard batch with it and without it, side by side."""

import argparse
from itertools import groupby

from benchmarks import duel
from benchmarks.common import print_header, print_machine, print_row

# Each trick, under a family whose round uses it.
TRICKS = {
    "fence": "WPM",
    "subroutine": "WPM",
    "runs_last": "WPM",
    "newton_fill": "WPM",
    "bisect_pivot": "WPM",
    "polynomial_log": "WPM",
    "unrolled_threefry": "WPM",
    "tournament_across_runs": "WPM",
    "fold": "Kolm",
    "search_price": "Gini",
    "sorting_network": "Gini",
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.tricks", description=__doc__)
    parser.add_argument("tricks", nargs="*", default=TRICKS, help=", ".join(TRICKS))
    tricks = parser.parse_args().tricks
    if unknown := set(tricks) - set(TRICKS):
        parser.error(f"no such trick: {', '.join(sorted(unknown))}")

    print_machine()
    print_header("Without", "Family", "Time of a round", "Time to compile")
    with duel.processes(None, None) as sides:
        for family, some in groupby(tricks, TRICKS.get):
            whole = sides[0].submit(duel.prepare, family, horizon=200)
            for trick in some:
                without = sides[1].submit(duel.prepare, family, horizon=200, without=[trick])
                compiling = without.result() / whole.result()
                fast, slow = duel.costs(sides)
                print_row(f"`{trick}`", family, f"{slow / fast:.2f}×", f"{compiling:.2f}×")


if __name__ == "__main__":
    main()
