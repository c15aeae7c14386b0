"""WPM's standard batch against the same round in plain JAX, side by side."""

from benchmarks import duel


def main() -> None:
    from benchmarks.common import print_header, print_machine, print_row

    print_machine()
    print_header("Plain JAX draws from", "Speed-up (our time / theirs)")
    with duel.processes(None, None) as sides:
        compiling = sides[0].submit(duel.prepare, "WPM")
        for source, exact in (("our Beta table", False), ("`jax.random.beta`", True)):
            sides[1].submit(duel.prepare_plain_jax, exact).result()
            compiling.result()
            ours, theirs = duel.costs(sides)
            print_row(source, f"{theirs / ours:.1f}× ({ours:.2f} / {theirs:.2f} µs)")


if __name__ == "__main__":
    main()
