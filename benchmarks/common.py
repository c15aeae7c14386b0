"""The standard problem, a stopwatch and Markdown tables."""

import multiprocessing
import os
import platform
import resource
import sys
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import swfjax as sj

FAMILIES = ("WPM", "Kolm", "Gini")


def welfare(family: str, q: Any, n: int = 50) -> Any:
    """The standard problem's weights 0.9^i, stretched to n individuals."""
    weights = 0.9 ** (np.arange(n) * 50 / n)
    weights /= weights.sum()
    return sj.Gini(weights) if family == "Gini" else getattr(sj, family)(weights, q)


def keys(runs: int) -> jax.Array:
    return jax.random.split(jax.random.key(0), runs)


def compile_runs(
    family: str, runs: int, horizon: int, population: Any = None, **options: Any
) -> tuple[Callable[[float], Any], float]:
    """Plain `jit(vmap(simulate))` as a function of k, and the seconds that it took to compile.

    q and k are given for each run. A single run has no `vmap`.
    """
    # Its table is built in the background, which must not count as time in the rounds.
    population = jax.block_until_ready(population or sj.populations.standard())
    n = len(population.means)

    def run(key: jax.Array, q: jax.Array, k: jax.Array) -> Any:
        found = sj.simulate(key, welfare(family, q, n), population, k, horizon, **options)
        return found.regret, found.evidence

    batch, seeds = (run, keys(1)[0]) if runs == 1 else (jax.vmap(run), keys(runs))
    start, q = time.perf_counter(), jnp.full(seeds.shape, -2.0, float)
    compiled = jax.jit(batch).lower(seeds, q, q).compile()
    return lambda k: compiled(seeds, q, np.full(q.shape, k, q.dtype)), time.perf_counter() - start


def seconds(work: Callable[..., Any], *arguments: Any, repeats: int = 3) -> float:
    """The best of a few calls, so that a first call's compilation does not count."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        jax.block_until_ready(work(*arguments))
        times.append(time.perf_counter() - start)
    return min(times)


def with_peak_memory(work: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """The result of `work` in a fresh process, and that process's peak resident megabytes."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measured, work, *arguments).result()


def _measured(work: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    result = work(*arguments)
    if sys.platform != "linux":
        return result, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    # On Linux, getrusage would count the parent's peak too.
    with open("/proc/self/status") as status:
        return result, next(int(line.split()[1]) for line in status if "VmHWM" in line) * 1024 / 1e6


def geometric_mean(values: Iterable[float]) -> float:
    return float(np.exp(np.mean(np.log(list(values)))))


def rounded(value: float) -> str:
    """Three significant digits, written out."""
    return f"{float(f'{value:.3g}'):,g}"


def print_machine() -> None:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    device = jax.devices()[0].device_kind
    print(f"JAX {jax.__version__}, Python {platform.python_version()}, {device}, {cores} core(s)")


def print_header(*columns: str) -> None:
    print()
    print_row(*columns)
    print("|---" * len(columns) + "|")


def print_row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
