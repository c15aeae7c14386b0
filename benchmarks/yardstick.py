"""The standard batch against the Numba loop, side by side, so that a busy machine does no harm."""

from benchmarks import duel


def main() -> None:
    from benchmarks.common import FAMILIES, print_header, print_machine, print_row

    print_machine()
    print_header("Speed-up (our time / the loop's)", "float32", "float64")
    with duel.processes(None, None) as sides:
        for family in FAMILIES:
            loop, cells = sides[1].submit(duel.prepare_loop, family), []
            for x64 in (False, True):
                sides[0].submit(duel.prepare, family, x64=x64).result()
                loop.result()
                ours, theirs = duel.costs(sides)
                cells.append(f"{theirs / ours:.2f}× ({ours:.2f} / {theirs:.2f} µs)")
            print_row(family, *cells)


if __name__ == "__main__":
    main()
