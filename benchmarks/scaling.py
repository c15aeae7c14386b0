"""How time and memory grow with the number of individuals and with the horizon."""

import argparse
from itertools import pairwise, product

import jax
import jax.numpy as jnp
import numpy as np

import swfjax as sj
from benchmarks import duel
from benchmarks.common import (
    FAMILIES,
    compile_runs,
    print_header,
    print_machine,
    print_row,
    rounded,
    seconds,
    welfare,
    with_peak_memory,
)

MILLION = 1_000_000
BUDGETS = (1, 1000, 200_000, 500_000, 900_000, MILLION - 1)
HORIZONS = {50: 400, 500: 200, 5000: 40, 50_000: 10}
RACE_SECONDS = 4.0


def million(family: str) -> tuple[float, float]:
    """The slowest oracle call and rounding over `BUDGETS`, and an argsort, in seconds."""
    means = jnp.asarray(np.random.default_rng(0).uniform(0.1, 1, MILLION))
    swf, key = welfare(family, -2.0, MILLION), jax.random.key(0)
    draw = jax.jit(lambda swf, means, k: sj.dependent_round(key, sj.allocate(swf, means, k)))
    for k in BUDGETS:
        if (served := int(draw(swf, means, k).sum())) != k:
            raise RuntimeError(f"{family} served {served} for k = {k}")
    slowest = max(seconds(draw, swf, means, k, repeats=2) for k in BUDGETS)
    return slowest, seconds(jax.jit(jnp.argsort), means)


def growth(family: str, runs: int) -> list[str]:
    """What a round costs at each size over the size before, with k = n/5 and both side by side."""
    sizes, cells = list(HORIZONS), []
    with duel.processes(None, None) as sides:
        # The sides take the sizes in turn, so that each size is compiled once for two races.
        side_of = {n: sides[place % 2] for place, n in enumerate(sizes)}

        def prepare(n: int) -> None:
            horizon = HORIZONS[n] * (10 if runs == 1 else 1)
            side_of[n].submit(duel.prepare, family, n=n, runs=runs, horizon=horizon).result()

        prepare(sizes[0])
        for pair in pairwise(sizes):
            prepare(pair[1])
            tasks = [side_of[n].submit(duel.microseconds, n // 5, RACE_SECONDS) for n in pair]
            small, large = (task.result() for task in tasks)
            cells.append(f"{large / small:.1f}× ({rounded(large)} / {rounded(small)} µs)")
    return cells


def long_run(horizon: int) -> tuple[float, float]:
    run, compiling = compile_runs("WPM", 128, horizon)
    return seconds(run, 10, repeats=2), compiling


def print_million() -> None:
    print_header(
        "n = 1,000,000", "Oracle and rounding, worst k", "Over `jnp.argsort`", "Peak memory"
    )
    for family in FAMILIES:
        (slowest, argsort), memory = with_peak_memory(million, family)
        print_row(
            family, f"{1e3 * slowest:.0f} ms", f"{slowest / argsort:.2f}×", f"{memory:.0f} MB"
        )


def print_sizes() -> None:
    print_header("A round", *(f"n = {b:,} over {a:,}" for a, b in pairwise(HORIZONS)))
    for runs, family in product((1, 128), FAMILIES):
        print_row(f"{family}, batch of {runs}", *growth(family, runs))


def print_horizons() -> None:
    print_header("Horizon, WPM", "Time", "Compilation", "Peak memory")
    for horizon in (10_000, 100_000):
        (time, compiling), memory = with_peak_memory(long_run, horizon)
        print_row(f"{horizon:,}", f"{time:.2f} s", f"{compiling:.1f} s", f"{memory:.0f} MB")


def main() -> None:
    tables = {"million": print_million, "sizes": print_sizes, "horizons": print_horizons}
    parser = argparse.ArgumentParser(prog="python -m benchmarks.scaling", description=__doc__)
    parser.add_argument("tables", nargs="*", default=tables, help=", ".join(tables))
    names = parser.parse_args().tables
    if unknown := set(names) - set(tables):
        parser.error(f"no such table: {', '.join(sorted(unknown))}")
    print_machine()
    for name in names:
        tables[name]()


if __name__ == "__main__":
    main()
