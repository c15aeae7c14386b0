"""How well the gradient oracle does on kinked and on smooth welfare, and what a round costs.

`python -m benchmarks.gradient_oracle kinks 200` runs one part, at one n.
"""

import functools
import itertools
import sys
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import swfjax as sj
from benchmarks.common import keys, print_header, print_row, rounded, welfare
from swfjax._base.jax_names import enable_x64

BUDGET_SHARES = (0.023, 0.21, 0.53, 0.87)


class Problem(NamedTuple):
    """Gini welfare of the utilities, or of their square roots."""

    weights: Any
    of_roots: Any
    means: Any
    k: Any
    baseline: Any


def kinked_problems(n: int, seed: int = 0) -> Iterator[Problem]:
    """48 problems. Half have means over two orders of magnitude, and a third have a baseline."""
    random, ranks = np.random.default_rng(seed), np.arange(n) * 50 / n
    at_random = -np.sort(-random.dirichlet(np.ones(n)))
    shapes = (0.9**ranks, 0.985**ranks, 51 - ranks, at_random, ranks == 0, ranks < 10)
    for of_roots, weights, share in itertools.product((False, True), shapes, BUDGET_SHARES):
        means = 10 ** random.uniform(-2 if random.random() < 0.5 else -1, 0, n)
        has_some = (random.random(n) < 0.7) & (random.random() < 1 / 3)
        baseline = np.where(has_some, means * random.uniform(0, 1.2, n), 0)
        yield Problem(weights / weights.sum(), of_roots, means, share * n, baseline)


@jax.jit
def solved(problem: Problem) -> Any:
    def swf(utilities: jax.Array) -> jax.Array:
        roots = jnp.sqrt(jnp.where(problem.of_roots, utilities, 1))
        return jnp.sum(problem.weights * jnp.sort(jnp.where(problem.of_roots, roots, utilities)))

    return sj.projected_gradient(swf, problem.means, problem.k, problem.baseline)


def kinks(*sizes: int) -> None:
    columns = ("Converged", "Steps / n: median", "most", "Worst gap", "CPU seconds each")
    print_header("n", "Precision", *columns)
    for n, is_double in itertools.product(sizes or (5, 50, 200), (True, False)):
        with enable_x64(is_double):
            problems = list(kinked_problems(n))
            jax.block_until_ready(solved(problems[0]._replace(k=0.0)))
            start = time.process_time()
            found = [jax.device_get(solved(problem)) for problem in problems]
            seconds = (time.process_time() - start) / len(problems)
        steps = [each.steps / n for each in found]
        print_row(
            n,
            "float64" if is_double else "float32",
            f"{sum(each.converged for each in found)} of {len(found)}",
            f"{np.median(steps):.0f}",
            f"{max(steps):.0f}",
            f"{max(each.gap / each.welfare for each in found):.1e}",
            f"{seconds:.2g}",
        )


def smooth(*sizes: int) -> None:
    columns = ("Converged", "Steps: mean", "most", "CPU ms each", "Compiling, s", "Reserved, MB")
    print_header("n", "Family", *columns)
    powers = {"WPM": (-8, -4, -2, -0.5, 0, 0.5), "Kolm": (-8, -4, -2, -1, -0.5, 0)}
    for n, family in itertools.product(sizes or (5, 50, 200), powers):
        means = np.random.default_rng(0).uniform(0.1, 1, (96, n))
        q, k = np.resize(powers[family], 96), np.repeat(BUDGET_SHARES, 24) * n

        def one(q: Any, means: Any, k: Any, family: str = family) -> Any:
            return sj.projected_gradient(welfare(family, q, len(means)), means, k)

        with enable_x64(True):
            start = time.process_time()
            compiled = jax.jit(jax.vmap(one)).lower(q, means, k).compile()
            compiling = time.process_time() - start
            found, seconds = _cpu_seconds(functools.partial(compiled, q, means, k))
        print_row(
            n,
            family,
            f"{found.converged.sum()} of {len(k)}",
            f"{found.steps.mean():.1f}",
            found.steps.max(),
            rounded(1e3 * seconds / len(k)),
            f"{compiling:.1f}",
            rounded(compiled.memory_analysis().temp_size_in_bytes / 1e6),
        )


def compiling() -> None:
    """A batch of 96 at n = 50. A q that is known while tracing spares the second stage."""
    print_header("CPU seconds to compile", "q traced", "q = −2")
    means = np.ones((96, 50))
    for family in ("WPM", "Kolm"):
        seconds = []
        for q in (np.full(96, -2.0), None):

            def one(q: Any, means: Any, family: str = family) -> Any:
                return sj.projected_gradient(welfare(family, -2 if q is None else q), means, 10)

            jax.clear_caches()
            with enable_x64(True):
                start = time.process_time()
                jax.jit(jax.vmap(one)).lower(q, means).compile()
                seconds.append(f"{time.process_time() - start:.1f}")
        print_row(family, *seconds)


def rounds(runs: int = 16, horizon: int = 40) -> None:
    """Everyone's mean is known after one observation, so regret after warm-up is the oracle's."""
    print_header("Gini in `simulate`, n = 50", "CPU µs a round", "Share of welfare lost")
    swf, means = welfare("Gini", None), sj.populations.standard().means
    population, learner = sj.populations.Gaussian(means, 0), sj.learners.Greedy()
    options = {"learner": learner, "oracle": "gradient", "rounds": [horizon // 2]}
    simulate = jax.jit(
        jax.vmap(lambda key: sj.simulate(key, swf, population, 10, horizon, **options).regret)
    )
    regret, seconds = _cpu_seconds(functools.partial(simulate, keys(runs)))
    lost = np.diff(regret).mean() / (horizon // 2) / sj.optimal_welfare(swf, means, 10)
    print_row('`oracle="gradient"`', rounded(1e6 * seconds / (runs * horizon)), f"{lost:.2e}")


def _cpu_seconds(work: Any) -> tuple[Any, float]:
    """The result, and the least CPU time of three calls."""
    times = []
    for _ in range(3):
        start = time.process_time()
        result = jax.device_get(work())
        times.append(time.process_time() - start)
    return result, min(times)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (kinks, smooth, compiling, rounds)}
    for name in sys.argv[1:2] or parts:
        parts[name](*map(int, sys.argv[2:]))
