"""Rounds a second on the standard problem, against a compiled loop, NumPy and cvxpy."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import swfjax as sj
from benchmarks import baselines, scalar_loop
from benchmarks.common import (
    FAMILIES,
    compile_runs,
    geometric_mean,
    print_header,
    print_machine,
    print_row,
    rounded,
    seconds,
    welfare,
)
from swfjax._base.jax_names import enable_x64

RUNS, HORIZON, BUDGETS = 128, 2000, (10, 25)
Cost = Callable[[int], float]  # from k to the microseconds that one round of one run takes


def ours(
    family: str, runs: int = RUNS, horizon: int = HORIZON, **options: Any
) -> tuple[Cost, float]:
    run, compiling = compile_runs(family, runs, horizon, **options)
    return lambda k: 1e6 * seconds(run, k, repeats=2) / (runs * horizon), compiling


def compiled_loop(family: str, tabulated: bool = False) -> Cost:
    rng, (a, b, weights) = np.random.default_rng(0), scalar_loop.standard_problem()
    if tabulated:
        rng = baselines.TableSampler(rng, np.array(sj.populations.standard()._table, float))
        a, b = baselines.row_coded()
    run = partial(scalar_loop.regret, rng, FAMILIES.index(family), a, b, weights, -2.0)
    return lambda k: 1e6 * seconds(run, k, HORIZON, 0.1, repeats=10) / HORIZON


def numpy_loop(k: int) -> float:
    return 1e6 * seconds(baselines.numpy_regret, np.random.default_rng(0), -2.0, k, 2000) / 2000


def race(mine: Cost, theirs: Cost, budgets: Sequence[int] = BUDGETS) -> str:
    a, b = map(geometric_mean, zip(*[(mine(k), theirs(k)) for k in budgets], strict=True))
    return f"{rounded(b / a)}× ({rounded(a)} / {rounded(b)} µs)"


def oracle_race(family: str) -> str:
    means = np.random.default_rng(0).uniform(0.1, 1, (1024, 50))
    batched = jax.jit(jax.vmap(lambda means, q, k: sj.allocate(welfare(family, q), means, k)))
    on_device, q = jnp.asarray(means), jnp.full(len(means), -2.0)

    def mine(k: int) -> float:
        return 1e6 * seconds(batched, on_device, q, 0 * q + k, repeats=30) / len(means)

    def theirs(k: int) -> float:
        solve = baselines.cvxpy_oracle(family, k)
        return 1e6 * seconds(lambda: [solve(row) for row in means[:10]]) / 10

    return race(mine, theirs)


def main() -> None:
    print_machine()
    print_header("Speed-up (our time / theirs)", *FAMILIES)
    loops = [compiled_loop(family) for family in FAMILIES]

    def against_the_loop(name: str, **options: Any) -> None:
        costs = (ours(family, **options)[0] for family in FAMILIES)
        print_row(name, *map(race, costs, loops))

    costs, compiling = zip(*map(ours, FAMILIES), strict=True)
    print_row("128 runs, float32", *map(race, costs, loops))
    with enable_x64(True):
        against_the_loop("128 runs, float64")
    print_row("k = 1", *map(partial(race, budgets=[1]), costs, loops))
    against_the_loop("8 runs", runs=8)
    against_the_loop("1 run", runs=1)
    tabulated = (compiled_loop(family, tabulated=True) for family in FAMILIES)
    print_row("Both draw from the table", *map(race, costs, tabulated))
    support, confidence = (0.1, 1), sj.confidence
    exact = sj.populations.Beta(baselines.A, baselines.B, *support, exact=True)
    print_row("Against a NumPy loop", race(costs[0], numpy_loop), "", "")
    print_row("Oracle alone, against cvxpy", *map(oracle_race, FAMILIES))
    print_row("Compilation", *(f"{time:.1f} s" for time in compiling))

    variants: dict[str, dict[str, Any]] = {
        "Greedy": {"learner": sj.learners.Greedy()},
        "Thompson": {"learner": sj.learners.Thompson()},
        "EmpiricalBayes": {"learner": sj.learners.EmpiricalBayes()},
        "UCB, EmpiricalBernstein": {
            "learner": sj.learners.UCB(confidence.EmpiricalBernstein(0.1, support))
        },
        "UCB, Betting": {
            "learner": sj.learners.UCB(confidence.Betting(0.1, support)),
            "horizon": 200,
        },
        "Even service": {"serving": "even"},
        "Exact Beta draws": {"population": exact, "horizon": 200},
    }
    print_header("WPM, 128 runs, float32", "Against the loop's SWF-UCB")
    for name, options in variants.items():
        print_row(name, race(ours("WPM", **options)[0], loops[0]))


if __name__ == "__main__":
    main()
