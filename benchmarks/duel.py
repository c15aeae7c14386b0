"""Two processes that do the same work on one core at the same moment, compared by CPU time.

Timings taken in turn can differ by half for the same code on a shared machine. Here both sides
meet the same load.
"""

import multiprocessing
import os
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path
from statistics import geometric_mean
from typing import Any

# Nothing here imports JAX or swfjax before a process has chosen its core and its copy of swfjax.
_compiled: dict[str, Any] = {}


@contextmanager
def processes(*packages: Path | None) -> Iterator[Sequence[ProcessPoolExecutor]]:
    """A process for each folder that holds a swfjax, or for this checkout's where it is None."""
    spawn = multiprocessing.get_context("spawn")
    with ExitStack() as stack:
        pools = (ProcessPoolExecutor(1, spawn, _start, (package,)) for package in packages)
        yield [stack.enter_context(pool) for pool in pools]


def at_once(
    sides: Sequence[ProcessPoolExecutor], work: Callable, *args: Any, **kwargs: Any
) -> list:
    return [task.result() for task in [side.submit(work, *args, **kwargs) for side in sides]]


def prepare(
    family: str,
    *,
    n: int = 50,
    runs: int = 128,
    horizon: int = 400,
    x64: bool = False,
    without: Sequence[str] | None = None,
) -> float:
    """Compile the standard batch, `without` some CPU tricks. Returns the CPU seconds it took."""
    import jax

    import swfjax as sj
    from benchmarks.common import compile_runs

    if without is not None:
        from swfjax._cpu.replacement import SWITCHED_OFF

        SWITCHED_OFF.clear()
        SWITCHED_OFF.update(without)
    jax.config.update("jax_enable_x64", x64)
    population = jax.block_until_ready(sj.populations.standard(n))
    sj.simulate  # noqa: B018 (the import is no part of the compilation)
    jax.clear_caches()
    start = time.process_time()
    run, _ = compile_runs(family, runs, horizon, population)
    _compiled.update(run=run, rounds=runs * horizon)
    return time.process_time() - start


def microseconds(k: int, seconds: float = 1.0) -> float:
    """The CPU time of a round of one run, over as many prepared batches as fit the `seconds`."""
    import jax

    calls, start, end = 0, time.process_time(), time.perf_counter() + seconds
    while not calls or time.perf_counter() < end:
        jax.block_until_ready(_compiled["run"](k))
        calls += 1
    return 1e6 * (time.process_time() - start) / (calls * _compiled["rounds"])


def prepare_loop(family: str, horizon: int = 10_000) -> None:
    """Compile the Numba yardstick in place of swfjax."""
    import numpy as np

    from benchmarks import scalar_loop
    from benchmarks.common import FAMILIES

    problem = np.random.default_rng(0), FAMILIES.index(family), *scalar_loop.standard_problem()
    _compiled.update(
        run=lambda k: scalar_loop.regret(*problem, -2.0, k, horizon, 0.1), rounds=horizon
    )
    _compiled["run"](1)


def prepare_plain_jax(exact_draws: bool, runs: int = 128, horizon: int = 50) -> None:
    """Compile WPM's round as one would write it without swfjax."""
    import jax

    import swfjax as sj
    from benchmarks.baselines import HIGH, LOW, A, B, plain_jax_regret
    from benchmarks.common import keys

    draw = sj.populations.Beta(A, B, LOW, HIGH, exact=exact_draws).sample
    batch = jax.jit(jax.vmap(lambda key, q, k: plain_jax_regret(key, q, k, draw, horizon)))
    seeds, q = keys(runs), jax.numpy.full(runs, -2.0)
    _compiled.update(run=lambda k: batch(seeds, q, 0 * q + k), rounds=runs * horizon)
    jax.block_until_ready(_compiled["run"](1))


def costs(sides: Sequence[ProcessPoolExecutor], n: int = 50) -> list[float]:
    """Each side's microseconds for a round of one run: the geometric mean over k = n/5 and n/2."""
    by_budget = [at_once(sides, microseconds, k) for k in (n // 5, n // 2)]
    return [geometric_mean(own) for own in zip(*by_budget, strict=True)]


def _start(package: Path | None) -> None:
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    os.environ.update(JAX_PLATFORMS="cpu", JAX_ENABLE_COMPILATION_CACHE="false")
    package = package or Path(__file__).parents[1]
    sys.path.insert(0, str(package))
    import swfjax

    if not Path(swfjax.__file__).is_relative_to(package):
        raise RuntimeError(f"expected the swfjax in {package}, got {swfjax.__file__}")
