"""swfjax against its peers: a Numba loop, vectorised C, plain JAX and cvxpy."""

import argparse
import subprocess
import tempfile
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import swfjax as sj
from benchmarks import baselines, duel, scalar_loop
from benchmarks.common import (
    FAMILIES,
    keys,
    print_header,
    print_machine,
    print_row,
    rounded,
    welfare,
)

Q, DELTA = -2.0, 0.1
Preparation = Callable[[], object]


def prepare_loop(family: str, tabulated: bool = False, horizon: int = 10_000) -> None:
    rng, (a, b, weights) = np.random.default_rng(0), scalar_loop.standard_problem()
    if tabulated:
        rng = baselines.TableSampler(rng, np.array(sj.populations.standard()._table, float))
        a, b = baselines.row_coded()

    def run(k: int) -> float:
        return scalar_loop.regret(rng, FAMILIES.index(family), a, b, weights, Q, k, horizon, DELTA)

    _enter_once_compiled(run, horizon)


def prepare_c(folder: Path, rounds: int = 32 * 50_000) -> None:
    """It needs a C compiler. The program plays these `rounds` of WPM at q = −2."""
    source, program = Path(__file__).with_name("vector_loop.c"), folder / "vector_loop"
    flags = "-O3", "-march=native", "-ffast-math"
    subprocess.run(["cc", *flags, source, "-o", program, "-lm"], check=True)
    duel.enter(lambda k: subprocess.check_output([program, str(k)]), rounds)


def prepare_plain_jax(exact_draws: bool, runs: int = 128, horizon: int = 50) -> None:
    shapes = baselines.A, baselines.B, baselines.LOW, baselines.HIGH
    draw = sj.populations.Beta(*shapes, exact=exact_draws).sample
    batch = jax.jit(jax.vmap(partial(baselines.plain_jax_regret, draw=draw, horizon=horizon)))
    seeds, q = keys(runs), jnp.full(runs, Q)
    _enter_once_compiled(lambda k: batch(seeds, q, jnp.full_like(q, k)), runs * horizon)


def prepare_our_oracle(family: str, problems: int = 1024) -> None:
    batch = jax.jit(jax.vmap(lambda means, q, k: sj.allocate(welfare(family, q), means, k)))
    means, q = jnp.asarray(_random_means(problems)), jnp.full(problems, Q)
    _enter_once_compiled(lambda k: batch(means, q, jnp.full_like(q, k)), problems)


def prepare_cvxpy(family: str, problems: int = 10) -> None:
    means, solve = _random_means(problems), baselines.cvxpy_oracle(family)
    _enter_once_compiled(lambda k: [solve(row, k) for row in means], problems)


def _random_means(problems: int) -> np.ndarray:
    return np.random.default_rng(0).uniform(0.1, 1, (problems, 50))


def _enter_once_compiled(run: Callable[[int], object], rounds: int) -> None:
    jax.block_until_ready(run(1))
    duel.enter(run, rounds)


def race(
    sides: Sequence[duel.Side],
    ours: Preparation | None,
    theirs: Preparation | None,
    **options: Any,
) -> str:
    """A side whose preparation is None keeps its contestant."""
    pairs = zip(sides, (ours, theirs), strict=True)
    for task in [side.submit(prepare) for side, prepare in pairs if prepare]:
        task.result()
    mine, other = duel.costs(sides, **options)
    return f"{rounded(other / mine)}× ({rounded(mine)} / {rounded(other)} µs)"


def races(sides: Sequence[duel.Side], family: str) -> dict[str, str]:
    ours, loop = partial(duel.prepare, family), partial(prepare_loop, family)
    found = {
        "The loop, in float64": race(sides, partial(ours, x64=True), loop),
        "The loop, with one run": race(sides, partial(ours, runs=1, horizon=6400), None),
        "The loop, with 16 runs": race(sides, partial(ours, runs=16, horizon=1600), None),
        "The loop": race(sides, ours, None),
        "The loop, at k = 1": race(sides, None, None, budgets=[1]),
        "The loop, drawing from our table": race(sides, None, partial(loop, tabulated=True)),
    }
    with tempfile.TemporaryDirectory() as folder:
        in_c = partial(prepare_c, Path(folder))
        found["Vectorised C"] = race(sides, None, in_c, seconds=4) if family == "WPM" else ""
    for source, exact in (("our table", False), ("`jax.random.beta`", True)):
        plain = partial(prepare_plain_jax, exact)
        row = f"Plain JAX, drawing from {source}"
        found[row] = race(sides, None, plain) if family == "WPM" else ""
    oracles = partial(prepare_our_oracle, family), partial(prepare_cvxpy, family)
    return {**found, "cvxpy, the oracle alone": race(sides, *oracles)}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.yardstick", description=__doc__)
    parser.add_argument("families", nargs="*", default=FAMILIES)
    families = parser.parse_args().families

    print_machine()
    print_header("Speed-up (our time / theirs) against", *families)
    with duel.processes(None, None) as sides:
        columns = [races(sides, family) for family in families]
    for row in columns[0]:
        print_row(row, *(column[row] for column in columns))


if __name__ == "__main__":
    main()
