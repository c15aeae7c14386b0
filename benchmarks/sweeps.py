"""A sweep's memory, how its compilation scales, and what the cache and a second core save.

Run `python -m benchmarks.sweeps` on a quiet Linux machine. Each measurement has its own process.
"""

import contextlib
import io
import multiprocessing
import os
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

LONG_HORIZON = 100_000


class Timing(NamedTuple):
    seconds: float
    compiling: float  # in XLA, or in fetching from its cache
    compilations: int
    cores_busy: float


def _timed(work: Callable[[], object]) -> Timing:
    import jax

    compilations: list[float] = []

    def listen(event: str, duration_secs: float, **details: Any) -> None:
        if event.endswith("backend_compile_duration") and "block_of_runs" in details["fun_name"]:
            compilations.append(duration_secs)

    jax.monitoring.register_event_duration_secs_listener(listen)
    start, used = time.perf_counter(), time.process_time()
    work()
    seconds, used = time.perf_counter() - start, time.process_time() - used
    return Timing(seconds, sum(compilations), len(compilations), used / seconds)


def _sweep(cores: list[int], runs: int, horizon: int, block_size: int | None = None) -> Timing:
    os.sched_setaffinity(0, cores)  # before JAX starts its threads
    os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"
    from swfjax import populations, sweep

    grid: dict[str, Any] = {"q": [-2, 0.5], "k": [10, 25], "weights": "geometric"}
    grid |= {"seeds": runs // 4, "horizon": horizon, "block_size": block_size}
    population = populations.standard()
    return _timed(lambda: sweep(population, **grid))


def _command(cache: str) -> Timing:
    os.environ["JAX_COMPILATION_CACHE_DIR"] = cache  # as the entry point does
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    from swfjax.cli import main as cli

    with (
        tempfile.TemporaryDirectory() as out,
        contextlib.redirect_stdout(io.StringIO()),
        contextlib.redirect_stderr(io.StringIO()) as messages,
    ):

        def sweep() -> None:
            if cli.run(["sweep", "--horizon", "100", "--out", out]):
                raise RuntimeError(messages.getvalue())

        return _timed(sweep)


def _megabytes(field: str) -> float:
    with open("/proc/self/status") as status:
        return next(int(line.split()[1]) for line in status if field in line) * 1024 / 1e6


def _growth(work: Callable[[int], Any], small: int, large: int) -> tuple[float, Any]:
    """The peak megabytes that `work(large)` adds, once `work(small)` has compiled its program."""
    work(small)
    with open("/proc/self/clear_refs", "w") as peak:
        peak.write("5")
    before, result = _megabytes("VmRSS"), work(large)
    return _megabytes("VmHWM") - before, result


def _storing() -> tuple[float, float]:
    """Memory for a stored sweep, and the size of its results: nearly all in one variable."""
    from swfjax import populations, sweep

    def work(seeds: int) -> Any:
        with tempfile.TemporaryDirectory() as out:
            population = populations.Bernoulli([0.5] * 2000)
            return sweep(population, k=1, seeds=seeds, horizon=1, block_size=64, out=out)

    growth, results = _growth(work, 256, 32_000)
    return growth, results.nbytes / 1e6


def _queueing() -> tuple[float, float]:
    """Memory of a client, scheduler and worker for 300 blocks, and the size of the population."""
    import distributed
    import numpy as np

    from swfjax import populations, sweep

    outcomes = np.random.default_rng(0).random((50, 20_000), np.float32)
    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    unserved = {"scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"}}
    with (
        distributed.LocalCluster(n_workers=1, processes=False, **local, **unserved) as cluster,
        distributed.Client(cluster) as client,
    ):
        grid = {"k": 5, "horizon": 1000, "block_size": 8, "executor": client.get_executor()}
        population = populations.Empirical(outcomes)
        growth, _ = _growth(lambda blocks: sweep(population, seeds=8 * blocks, **grid), 1, 300)
    return growth, outcomes.nbytes / 1e6


def _in_new_process(measure: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(measure, *arguments).result()


def _row(what: str, measured: float, against: float, note: str = "") -> None:
    ratio = measured / against
    print(f"| {what} | {measured:.2f} | {against:.2f} | {ratio:.2f} | {note} |", flush=True)


def memory() -> None:
    """Print the table of memory in Markdown."""
    print("| What | MB | Against | Ratio | Note |\n| --- | ---: | ---: | ---: | --- |")
    _row("Computing and storing results", *_in_new_process(_storing), "against their size")
    _row("300 blocks on Dask", *_in_new_process(_queueing), "against the population's size")


def main(long_horizon: int = LONG_HORIZON) -> None:
    """Print the table of times in Markdown."""
    cores = sorted(os.sched_getaffinity(0))
    print("| What | Seconds | Against | Ratio | Note |\n| --- | ---: | ---: | ---: | --- |")

    small = _in_new_process(_sweep, cores[:1], 64, 100, 32)
    for what, runs, horizon in (("grid", 6400, 100), ("horizon", 64, 10_000)):
        large = _in_new_process(_sweep, cores[:1], runs, horizon, 32)
        note = f"{large.compilations} compilation, against {small.compilations}"
        _row(f"Compilation, 100 times the {what}", large.compiling, small.compiling, note)

    with tempfile.TemporaryDirectory() as cache:
        first, repeated = (_in_new_process(_command, cache) for _ in range(2))
    _row("Compilation, a repeated command", repeated.compiling, first.compiling)

    if len(cores) < 2:
        print("Only one core is available, so two were not measured.", file=sys.stderr)
        return
    one, two = (_in_new_process(_sweep, cores[:count], 256, long_horizon) for count in (1, 2))
    note = f"256 runs of {long_horizon:,} rounds; {two.cores_busy:.2f} cores busy"
    _row("A long sweep, one core against two", one.seconds, two.seconds, note)
    _row("The same without compilation", one.seconds - one.compiling, two.seconds - two.compiling)


if __name__ == "__main__":
    memory()
    print()
    main()
