"""Two processes that work on one core at the same moment, compared by CPU time.

Timings taken in turn can differ by half for the same code on a shared machine. Here both sides
meet the same load. Each side first compiles its contestant, and `costs` then races them.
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
from typing import Any, NamedTuple

import jax

import swfjax as sj
from benchmarks import cases
from benchmarks.common import compile_runs
from swfjax._cpu import SWITCHED_OFF

CHECKOUT = Path(__file__).parents[1]
Side = ProcessPoolExecutor


class Contestant(NamedTuple):
    """Compiled work as a function of k, and the rounds that one call plays over all its runs."""

    run: Callable[[int], Any]
    rounds: int


_contestant: Contestant  # of this process


@contextmanager
def processes(*packages: Path | None) -> Iterator[Sequence[Side]]:
    """A process for each folder that holds a swfjax, or for this checkout's where it is None."""
    with ExitStack() as stack:
        yield [stack.enter_context(_process_for(package or CHECKOUT)) for package in packages]


def at_once(sides: Sequence[Side], work: Callable, *args: Any, **kwargs: Any) -> list:
    """The results of the same call on every side."""
    tasks = [side.submit(work, *args, **kwargs) for side in sides]
    return [task.result() for task in tasks]


def costs(
    sides: Sequence[Side], n: int = 50, budgets: Sequence[int] = (), seconds: float = 1.0
) -> list[float]:
    """Each side's microseconds for a round of one run.

    It is the geometric mean over the `budgets`, by default k = n/5 and n/2.
    """
    by_budget = [at_once(sides, microseconds, k, seconds) for k in budgets or (n // 5, n // 2)]
    return [geometric_mean(own) for own in zip(*by_budget, strict=True)]


def enter(run: Callable[[int], Any], rounds: int) -> None:
    """On a side: make `run` its contestant."""
    global _contestant
    _contestant = Contestant(run, rounds)


def prepare(
    case: str,
    *,
    n: int = 50,
    runs: int = 128,
    horizon: int = 400,
    x64: bool = False,
    without: Sequence[str] = (),
) -> float:
    """On a side: compile a batch, `without` some CPU tricks. Returns the CPU seconds it took."""
    SWITCHED_OFF.clear()
    SWITCHED_OFF.update(without)
    jax.config.update("jax_enable_x64", x64)
    family, options = cases.parse(case, n)
    population, options = jax.block_until_ready((sj.populations.standard(n), options))
    sj.simulate  # noqa: B018 (the import is no part of the compilation)
    jax.clear_caches()
    start = time.process_time()
    run, _ = compile_runs(family, runs, horizon, population, **options)
    enter(run, runs * horizon)
    return time.process_time() - start


def microseconds(k: int, seconds: float = 1.0) -> float:
    """On a side: the CPU time of a round of one run, over as many calls as fit the `seconds`."""
    calls, start, end = 0, _cpu_time(), time.perf_counter() + seconds
    while not calls or time.perf_counter() < end:
        jax.block_until_ready(_contestant.run(k))
        calls += 1
    return 1e6 * (_cpu_time() - start) / (calls * _contestant.rounds)


def _cpu_time() -> float:
    return time.process_time() + os.times().children_user + os.times().children_system


def _process_for(package: Path) -> Side:
    side = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
    sys.path.insert(0, str(package))  # the process starts with a copy, at its first task
    try:
        started = side.submit(_start, package)
    finally:
        sys.path.remove(str(package))
    started.result()
    return side


def _start(package: Path) -> None:
    if not Path(sj.__file__).is_relative_to(package):
        raise RuntimeError(f"expected the swfjax in {package}, got {sj.__file__}")
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_compilation_cache", False)
