"""Studies: the wait for a result, the coverage of a comparison, scaling, and memory.

Run `python -m benchmarks.sweeps [waiting] [coverage] [scaling] [memory]` on a quiet Linux machine.
Each time and size is measured in a process of its own.
"""

import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

LONG_HORIZON = 100_000

# Two learners and two sizes. It prints how many programs `grid` compiled, and found in no cache.
STUDY = """
import sys, jax, jax.numpy as jnp, swfjax as sj
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))

def run(key, learner, n):
    swf, population = sj.WPM(jnp.ones(n), -2), sj.populations.standard(n)
    return sj.simulate(key, swf, population, n // 5, 1000, learner=learner)

learners = {"ucb": sj.learners.UCB(), "bayes": sj.learners.EmpiricalBayes()}
axes = {"learner": learners, "n": {20: 20, 50: 50}}
events.clear()
sj.experiments.grid(run, axes, seeds=int(sys.argv[1]), out="study")
asked, found = (sum(kind in each for each in events) for kind in ("backend_compile", "cache_hits"))
print(asked - found)
"""


class Timing(NamedTuple):
    seconds: float
    compiling: float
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


def _cold_study(project: Path, home: Path, seeds: int) -> tuple[float, int]:
    """The CPU seconds of a whole process, and its compilations."""
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    environment = inherited | {"PYTHONPATH": str(project), "XDG_CACHE_HOME": str(home)}
    command, before = [sys.executable, "-c", STUDY, str(seeds)], os.times()
    compilations = int(subprocess.check_output(command, cwd=home, env=environment))
    return sum(os.times()[2:4]) - sum(before[2:4]), compilations


def waiting() -> None:
    """Print the CPU time of a new study and of its growth, against the last release."""
    from benchmarks.release import RELEASE, unpack

    print(f"| What | CPU seconds | {RELEASE} | Ratio | Note |\n| --- | ---: | ---: | ---: | --- |")
    with tempfile.TemporaryDirectory() as ours, tempfile.TemporaryDirectory() as theirs:
        unpack(RELEASE, Path(theirs))
        for what, seeds in (("A new grid of 8 seeds", 8), ("Growing it to 32", 32)):
            now, compilations = _cold_study(Path(__file__).parents[1], Path(ours), seeds)
            then, before = _cold_study(Path(theirs), Path(theirs), seeds)
            _row(what, now, then, f"{compilations} compilations, against {before}")


def coverage(samples: int = 10_000) -> None:
    """Print how often the interval of a paired comparison holds the true difference.

    The truth is the mean of 4,000 runs, and a sample is drawn from those runs.
    """
    import numpy as np
    import xarray as xr
    from scipy import stats

    import swfjax as sj

    rng = np.random.default_rng(1)
    population = sj.populations.Beta(*rng.uniform(0.3, 3, (2, 8)))
    grid: dict[str, Any] = {"q": [-np.inf, -2, 0.5, 1], "k": [1, 3], "horizon": 300, "rounds": []}
    runs = sj.sweep(population, learner=["ucb", "bayes", "greedy"], seeds=4000, **grid)
    ucb, bayes, greedy = runs.regret.values.reshape(3, -1, 4000).astype(float)
    cases = {
        "Regret of `bayes` less `ucb`'s, the worst of 8 settings": bayes - ucb,
        "Regret of `greedy` less `bayes`'s, likewise": greedy - bayes,
        "A normal difference": rng.normal(size=(1, 10**6)),
        "An exponential one": rng.exponential(size=(1, 10**6)),
        "A lognormal one, with σ = 1": rng.lognormal(size=(1, 10**6)),
    }

    def covered(differences: np.ndarray, seeds: int) -> tuple[float, float]:
        errors = rng.choice(differences, (samples, seeds)) - differences.mean()
        coords = {"side": [0, 1], "sample": range(samples), "seed": range(seeds)}
        pairs = xr.DataArray([0 * errors, errors], coords, name="x")
        table = sj.experiments.summarise(pairs, against={"side": 0}).query("side == 1")
        by_student = stats.ttest_1samp(errors, 0, axis=1).pvalue > 0.05
        return ((table.x_low <= 0) & (table.x_high >= 0)).mean(), by_student.mean()

    print("| Difference | Skewness | 8 seeds | 16 | 64 |\n|---|---|---|---|---|")
    for name, settings in cases.items():
        worst = (np.min([covered(each, n) for each in settings], axis=0) for n in (8, 16, 64))
        cells = " | ".join(f"{ours:.1%} ({students:.1%})" for ours, students in worst)
        print(f"| {name} | {abs(stats.skew(settings, axis=1)).max():.1f} | {cells} |", flush=True)


def memory() -> None:
    """Print the table of memory in Markdown."""
    print("| What | MB | Against | Ratio | Note |\n| --- | ---: | ---: | ---: | --- |")
    _row("Computing and storing results", *_in_new_process(_storing), "against their size")
    _row("300 blocks on Dask", *_in_new_process(_queueing), "against the population's size")


def scaling(long_horizon: int = LONG_HORIZON) -> None:
    """Print the table of times in Markdown."""
    cores = sorted(os.sched_getaffinity(0))
    print("| What | Seconds | Against | Ratio | Note |\n| --- | ---: | ---: | ---: | --- |")

    small = _in_new_process(_sweep, cores[:1], 64, 100, 32)
    for what, runs, horizon in (("grid", 6400, 100), ("horizon", 64, 10_000)):
        large = _in_new_process(_sweep, cores[:1], runs, horizon, 32)
        note = f"{large.compilations} compilation, against {small.compilations}"
        _row(f"Compilation, 100 times the {what}", large.compiling, small.compiling, note)

    if len(cores) < 2:
        print("Only one core is available, so two were not measured.", file=sys.stderr)
        return
    one, two = (_in_new_process(_sweep, cores[:count], 256, long_horizon) for count in (1, 2))
    note = f"256 runs of {long_horizon:,} rounds; {two.cores_busy:.2f} cores busy"
    _row("A long sweep, one core against two", one.seconds, two.seconds, note)
    _row("The same without compilation", one.seconds - one.compiling, two.seconds - two.compiling)


if __name__ == "__main__":
    tables = {table.__name__: table for table in (waiting, coverage, scaling, memory)}
    for name in sys.argv[1:] or ("waiting", "scaling", "memory"):
        tables[name]()
        print()
