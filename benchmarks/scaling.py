"""How time and memory grow with the individuals, the horizon and the number of populations."""

import argparse
from collections.abc import Callable
from functools import partial
from itertools import pairwise, product
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import swfjax as sj
from benchmarks import duel
from benchmarks.common import (
    FAMILIES,
    compile_runs,
    keys,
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


def growth(case: str, runs: int, horizons: dict[int, int] = HORIZONS) -> list[str]:
    """What a round costs at each size over the size before, with k = n/5 and both side by side."""
    sizes, cells = list(horizons), []
    with duel.processes(None, None) as sides:
        # The sides take the sizes in turn, so that each size is compiled once for two races.
        side_of = {n: sides[place % 2] for place, n in enumerate(sizes)}

        def prepare(n: int) -> None:
            horizon = horizons[n] * (10 if runs == 1 else 1)
            side_of[n].submit(duel.prepare, case, n=n, runs=runs, horizon=horizon).result()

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


def random_beta(key: jax.Array, exact: bool = False) -> sj.populations.Beta:
    return sj.populations.Beta(*jax.random.uniform(key, (2, 50), minval=0.5, maxval=5), exact=exact)


def random_gaussian(key: jax.Array) -> sj.populations.Gaussian:
    like = random_beta(key, exact=True)
    return sj.populations.Gaussian(like.means, jnp.sqrt(like.variances))


def with_own_populations(make: Callable[[jax.Array], Any], horizon: int = 1000) -> float:
    """Seconds for a round of 64 runs, each of which makes its population."""

    def run(key: jax.Array) -> jax.Array:
        making, running = jax.random.split(key)
        return sj.simulate(running, welfare("WPM", -2.0), make(making), 10, horizon).regret

    return seconds(jax.jit(jax.vmap(run)), keys(64)) / horizon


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


def print_gini_ranges() -> None:
    horizons = {50: 400, 500: 40, 2000: 20}
    print_header("A round", *(f"n = {b:,} over {a:,}" for a, b in pairwise(horizons)))
    print_row("Gini with a baseline, batch of 32", *growth("Gini+baseline", 32, horizons))


def print_populations() -> None:
    shared = sj.populations.standard()
    unit = with_own_populations(lambda _: shared)
    print_header("Each run of 1,000 rounds has", "Its cost, over one shared `Beta`")
    print_row("A new `Beta`", rounded(with_own_populations(random_beta) / unit))
    exact = with_own_populations(partial(random_beta, exact=True), horizon=100)
    print_row("A new `Beta(exact=True)`", rounded(exact / unit))
    print_row("A new `Gaussian`", rounded(with_own_populations(random_gaussian) / unit))


def print_horizons() -> None:
    print_header("Horizon, WPM", "Time", "Compilation", "Peak memory")
    for horizon in (10_000, 100_000):
        (time, compiling), memory = with_peak_memory(long_run, horizon)
        print_row(f"{horizon:,}", f"{time:.2f} s", f"{compiling:.1f} s", f"{memory:.0f} MB")


def main() -> None:
    tables = {
        "million": print_million,
        "sizes": print_sizes,
        "horizons": print_horizons,
        "gini-ranges": print_gini_ranges,
        "populations": print_populations,
    }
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
