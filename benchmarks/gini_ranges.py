"""How a round of Gini with a baseline grows with n, in CPU time and in working memory."""

import time

import jax
import numpy as np

import swfjax as sj
from benchmarks import cases
from benchmarks.common import keys, print_header, print_machine, print_row, rounded, welfare

RUNS = 32
HORIZONS = {50: 400, 500: 40, 2000: 20}
REPEATS = 5


def compiled_batch(n: int, horizon: int) -> jax.stages.Compiled:
    family, options = cases.parse("Gini+baseline", n)
    swf, population = welfare(family, None, n), sj.populations.standard(n)

    def run(key: jax.Array) -> jax.Array:
        return sj.simulate(key, swf, population, n // 5, horizon, **options).regret

    return jax.jit(jax.vmap(run)).lower(keys(RUNS)).compile()


def microseconds(batch: jax.stages.Compiled, horizon: int) -> float:
    seeds, start = keys(RUNS), time.process_time()
    jax.block_until_ready(batch(seeds))
    return 1e6 * (time.process_time() - start) / (RUNS * horizon)


def main() -> None:
    batches = {n: compiled_batch(n, horizon) for n, horizon in HORIZONS.items()}
    # The sizes take turns, so that a change in the machine's speed falls on all alike.
    times = [[microseconds(batches[n], HORIZONS[n]) for n in HORIZONS] for _ in range(REPEATS)]
    medians = np.median(times, axis=0)
    print_machine()
    print_header("n", "A round", "Over the first row", "Working memory of a run")
    for (n, batch), each in zip(batches.items(), medians, strict=True):
        kilobytes = batch.memory_analysis().temp_size_in_bytes / RUNS / 1e3
        cells = f"{rounded(each)} µs", f"{each / medians[0]:.1f}×", f"{rounded(kilobytes)} kB"
        print_row(f"{n:,}", *cells)


if __name__ == "__main__":
    main()
