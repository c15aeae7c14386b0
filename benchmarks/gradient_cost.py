"""What a gradient costs beside the plain standard batch, and the memory of reverse mode.

`python -m benchmarks.gradient_cost release` races gradients against the last release instead.
"""

import functools
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp

import swfjax as sj
from benchmarks import duel, release
from benchmarks.common import FAMILIES, keys, print_header, print_machine, print_row, welfare
from swfjax._cpu import SWITCHED_OFF

RUNS, HORIZON = 128, 1600


def regret(family: str, key: jax.Array, x: dict[str, Any], horizon: int = HORIZON) -> jax.Array:
    weights = x.get("weights", welfare(family, -2).weights)
    swf = sj.Gini(weights) if family == "Gini" else getattr(sj, family)(weights, x.get("q", -2))
    return sj.simulate(key, swf, sj.populations.standard(), 10, horizon).regret[-1]


def compiled(function: Callable, x: dict[str, Any]) -> tuple[Callable[[], Any], float]:
    """The batch, and the CPU seconds that it took to trace and compile."""
    jax.clear_caches()
    batch = keys(RUNS), jax.tree.map(lambda each: jnp.stack([jnp.asarray(each, float)] * RUNS), x)
    start = time.process_time()
    program = jax.jit(jax.vmap(function)).lower(*batch).compile()
    return lambda: jax.block_until_ready(program(*batch)), time.process_time() - start


def cpu_seconds(work: Callable[[], Any]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def print_costs(label: str, family: str, x: dict[str, Any]) -> None:
    run = functools.partial(regret, family)
    (plain, of_plain), (slope, of_slope) = compiled(run, x), compiled(jax.grad(run, 1), x)
    ratios = sorted(cpu_seconds(slope) / cpu_seconds(plain) for _ in range(3))
    print_row(label, f"{ratios[1]:.1f}", f"{of_slope / of_plain:.1f}")


def first_result() -> float:
    """On a side: the CPU seconds from the start of its process to the README's gradients."""
    population, weights = sj.populations.standard(), 0.9 ** jnp.arange(50)

    def of_q(q: float, key: jax.Array) -> jax.Array:
        return sj.simulate(key, sj.WPM(weights, q), population, k=10, horizon=2000).regret[-1]

    jax.block_until_ready(jax.vmap(jax.value_and_grad(of_q), (None, 0))(-2.0, keys(64)))
    return time.process_time()


def enter_gradient(name: str) -> None:
    """On a side: make the batch of gradients in this parameter its contestant."""
    x = {name: getattr(welfare("WPM", -2), name)}
    batch, _ = compiled(jax.grad(functools.partial(regret, "WPM", horizon=400), 1), x)
    duel.enter(lambda _: batch(), RUNS * 400)


def race_the_release() -> None:
    print_header(f"Now against {release.RELEASE}", "Ratio", "Now", "Then")
    with tempfile.TemporaryDirectory() as folder:
        release.unpack(release.RELEASE, Path(folder))
        with duel.processes(None, Path(folder)) as sides:
            now, then = duel.at_once(sides, first_result)
            print_row("CPU time to a first result", f"{now / then:.2f}", *seconds("s", now, then))
            for name in ("q", "weights"):
                duel.at_once(sides, enter_gradient, name)
                now, then = duel.costs(sides, budgets=[10], seconds=5)
                print_row(
                    f"Rounds a second, in {name}", f"{then / now:.2f}", *seconds("µs", now, then)
                )


def seconds(unit: str, *times: float) -> list[str]:
    return [f"{each:.1f} {unit}" for each in times]


def main(against: str = "") -> None:
    print_machine()
    if against == "release":
        race_the_release()
        return
    print_header("Gradient over plain run", "A round", "Compilation")
    for family in FAMILIES:
        if family != "Gini":
            print_costs(f"{family}, in q", family, {"q": -2})
        print_costs(f"{family}, in weights", family, {"weights": welfare(family, -2).weights})

    SWITCHED_OFF.add("ordering_network")
    print_costs(
        "Gini, without `ordering_network`", "Gini", {"weights": welfare("Gini", -2).weights}
    )
    SWITCHED_OFF.clear()

    print_header("Horizon", "Megabytes a run, in reverse mode")
    for horizon in (10_000, 1_000_000):
        slope = jax.grad(functools.partial(regret, "WPM", horizon=horizon), 1)
        program = jax.jit(slope).lower(keys(1)[0], {"weights": jnp.ones(50)}).compile()
        print_row(f"{horizon:,}", f"{program.memory_analysis().temp_size_in_bytes / 1e6:.1f}")


if __name__ == "__main__":
    main(*sys.argv[1:])
