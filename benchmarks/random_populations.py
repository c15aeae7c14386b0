"""What a study costs in which every run has a population of its own, by how they are made."""

import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

import swfjax as sj
from benchmarks.common import keys, print_header, print_machine, print_row, rounded, welfare

N, K, HORIZON, RUNS, SHAPES = 50, 10, 1000, 64, (0.5, 5.0)


def beta(key: jax.Array, exact: bool = False) -> sj.populations.Beta:
    a, b = jax.random.uniform(key, (2, N), minval=SHAPES[0], maxval=SHAPES[1])
    return sj.populations.Beta(a, b, exact=exact)


def exact_beta(key: jax.Array) -> sj.populations.Beta:
    """It has no table."""
    return beta(key, exact=True)


def gaussian(key: jax.Array) -> sj.populations.Gaussian:
    like = exact_beta(key)
    return sj.populations.Gaussian(like.means, jnp.sqrt(like.variances))


def cpu_seconds(work: Callable[..., Any], *arguments: Any) -> float:
    """The best of three calls, so that compilation does not count."""
    times = []
    for _ in range(3):
        start = time.process_time()
        jax.block_until_ready(work(*arguments))
        times.append(time.process_time() - start)
    return min(times)


def study(make: Callable[[jax.Array], Any], seeds: int = 1, horizon: int = HORIZON) -> float:
    """Seconds for all the runs, with a population made for every `seeds` of them."""

    def runs(key: jax.Array) -> jax.Array:
        making, running = jax.random.split(key)
        population, swf = make(making), welfare("WPM", -2.0)

        def run(key: jax.Array) -> jax.Array:
            return sj.simulate(key, swf, population, K, horizon).regret

        return run(running) if seeds == 1 else jax.vmap(run)(jax.random.split(running, seeds))

    return cpu_seconds(jax.jit(jax.vmap(runs)), keys(RUNS // seeds))


def main() -> None:
    print_machine()
    shared = jax.block_until_ready(sj.populations.standard(N))
    one_population = study(lambda _: shared)
    rows = {
        "A new `Beta`": study(beta),
        "Its tables alone": cpu_seconds(jax.jit(jax.vmap(beta)), keys(RUNS)),
        "A new `Beta` for every 8 runs": study(beta, seeds=8),
        "A new `Beta(exact=True)`": 10 * study(exact_beta, horizon=HORIZON // 10),
        "A new `Gaussian`": study(gaussian),
    }
    print_header("Each run has", "Milliseconds a run", "Over one shared `Beta`")
    for title, spent in {"The same `Beta`": one_population, **rows}.items():
        print_row(title, rounded(1000 * spent / RUNS), rounded(spent / one_population))


if __name__ == "__main__":
    main()
