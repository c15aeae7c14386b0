"""How well the gradient oracle does on kinked and on smooth welfare, and what a round costs
with it, and with quotas.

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


def _own_and_built_in(n: int) -> dict[str, tuple[Any, Any]]:
    wpm, gini, fifth = welfare("WPM", -2, n), welfare("Gini", None, n), np.arange(n) < n // 5
    return {
        "Power mean": (lambda v: jnp.sum(wpm.weights * v**-2.0) ** -0.5, wpm),
        "Poorest fifth": (lambda v: jnp.sort(v)[: n // 5].mean(), sj.Gini(fifth / fifth.sum())),
        "Gini": (lambda v: jnp.sum(gini.weights * jnp.sort(v)), gini),
    }


def _regrets(swf: Any, n: int, runs: int, horizon: int, **options: Any) -> Any:
    """A compiled batch of runs on the standard population, with k = n / 5."""
    population = sj.populations.standard(n)

    def run(key: jax.Array) -> jax.Array:
        return sj.simulate(key, swf, population, n // 5, horizon, **options).regret[-1]

    return functools.partial(jax.jit(jax.vmap(run)).lower(keys(runs)).compile(), keys(runs))


def rounds(n: int = 50, runs: int = 2) -> None:
    """The cost of a round of UCB under a plain function. It runs on older releases too."""
    print_header(f"Own welfare, n = {n}", "Rounds", "CPU µs a round")
    for (name, (own, _)), horizon in zip(_own_and_built_in(n).items(), (2000, 300), strict=False):
        seconds = _cpu_seconds(_regrets(own, n, runs, horizon), calls=1)[1]
        print_row(name, horizon, rounded(1e6 * seconds / (runs * horizon)))


def regret(n: int = 20, runs: int = 2) -> None:
    """UCB's regret after 10,000 rounds, under a plain function and under the same built-in one."""
    print_header(f"n = {n}", "Plain function", "Exact oracle", "Ratio")
    for name, both in _own_and_built_in(n).items():
        own, exact = (float(_regrets(swf, n, runs, 10_000)().mean()) for swf in both)
        print_row(name, f"{own:.3f}", f"{exact:.3f}", f"{own / exact:.4f}")


def quotas(runs: int = 256, horizon: int = 300) -> None:
    """A round with 5 groups at n = 50, against one with floors and caps."""
    print_header("Family", "Limits, CPU µs", "Quotas", "Ratio")
    both = (0.02, 0.9), sj.Quotas(np.arange(50) // 10, 1, 3, floor=0.02, cap=0.9)
    for family in ("WPM", "Kolm"):
        works = [_regrets(welfare(family, -2), 50, runs, horizon, limits=each) for each in both]
        times = [1e6 * _cpu_seconds(work)[1] / (runs * horizon) for work in works]
        print_row(family, *map(rounded, times), f"{times[1] / times[0]:.2f}")


def _cpu_seconds(work: Any, calls: int = 3) -> tuple[Any, float]:
    """The result, and the least CPU time of a few calls."""
    times = []
    for _ in range(calls):
        start = time.process_time()
        result = jax.device_get(work())
        times.append(time.process_time() - start)
    return result, min(times)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (kinks, smooth, rounds, regret, quotas)}
    for name in sys.argv[1:2] or parts:
        parts[name](*map(int, sys.argv[2:]))
