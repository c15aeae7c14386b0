"""How a sweep's compilation scales, what the persistent cache saves, and what a second core adds.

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
        if event.endswith("backend_compile_duration") and "simulate_cell" in details["fun_name"]:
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
    os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
    os.environ["XDG_CACHE_HOME"] = cache
    from swfjax.cli import main as cli

    cli.cache.turn_on()  # as the entry point does, before JAX is imported
    with (
        tempfile.TemporaryDirectory() as out,
        contextlib.redirect_stdout(io.StringIO()),
        contextlib.redirect_stderr(io.StringIO()) as messages,
    ):

        def sweep() -> None:
            if cli.run(["sweep", "--horizon", "100", "--out", out]):
                raise RuntimeError(messages.getvalue())

        return _timed(sweep)


def _in_new_process(measure: Callable[..., Timing], *arguments: Any) -> Timing:
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(measure, *arguments).result()


def _row(what: str, measured: float, against: float, note: str = "") -> None:
    ratio = measured / against
    print(f"| {what} | {measured:.2f} | {against:.2f} | {ratio:.2f} | {note} |", flush=True)


def main(long_horizon: int = LONG_HORIZON) -> None:
    """Print the table in Markdown."""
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
    main()
