"""Leaping: the time to reach a horizon, and its accuracy on a random family of problems."""

import argparse
import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import swfjax as sj
from benchmarks import scalar_loop
from benchmarks.common import (
    FAMILIES,
    keys,
    print_header,
    print_machine,
    print_row,
    rounded,
    welfare,
)

SHARE, N, PROBLEMS, SEEDS, HORIZON = 0.02, 12, 6, 64, 10_000
LEARNERS = {
    "ucb": lambda: None,
    "ucb-range": lambda: sj.learners.UCB(sj.confidence.Stitched(0.1, (0, 1))),
    "bayes": sj.learners.EmpiricalBayes,
    "greedy": sj.learners.Greedy,
}
CASES = [
    ("ucb", "WPM", "baseline"),
    ("ucb", "Kolm", "quotas"),
    ("ucb-range", "Gini", ""),
    ("bayes", "WPM", ""),
    ("greedy", "WPM", "limits"),
    ("bayes", "WPM", "clicks"),
    ("bayes", "Gini", "windfalls"),
]


class Outcomes(NamedTuple):
    """Prizes of a `size`, won by luck and drawn towards their means by a `steadiness` below 1."""

    means: jax.Array
    steadiness: Any
    present: jax.Array | None
    size: Any = 1.0

    @property
    def coins(self) -> sj.populations.Bernoulli:
        return sj.populations.Bernoulli(self.means / self.size)

    @property
    def variances(self) -> jax.Array:
        return ((1 - self.steadiness) * self.size) ** 2 * self.coins.variances

    @property
    def kurtosis(self) -> jax.Array:
        return self.coins.kurtosis

    def sample(self, key: jax.Array) -> jax.Array:
        prizes = self.size * self.coins.sample(key)
        return self.steadiness * self.means + (1 - self.steadiness) * prizes


def random_problem(rng: np.random.Generator, family: str) -> dict[str, Any]:
    size = rng.integers(4, N + 1)
    k = rng.integers(1, size // 2 + 1)
    powers = (
        [-np.inf, -8, -2, -0.5, 0] if family == "Kolm" else [-np.inf, -8, -2, -0.5, 0.5, 0.9, 1]
    )
    means = rng.uniform(0.15, 0.95, N)
    return {
        "present": np.arange(N) < size,
        "k": float(k),
        "q": rng.choice(powers),
        "weights": rng.uniform(0.7, 1) ** np.arange(N),
        "means": means,
        "without": means * rng.uniform(0, 1.1, N).clip(0, 1 / means),
        "steadiness": rng.choice([0, 0.6]),
        "floor": rng.uniform(0, 0.6) * k / size,
        "cap": rng.uniform(0.7, 1),
        "rarity": np.exp(rng.uniform(np.log(5), np.log(200))),
    }


def runner(case: tuple[str, str, str], horizon: int) -> Callable[..., sj.simulation.Run]:
    """A function of a problem and a share, over seeds. A share of None plays every round."""
    learner, family, option = case

    def run(key: jax.Array, given: dict[str, Any], share: Any) -> sj.simulation.Run:
        weights, steadiness = given["weights"], given["steadiness"]
        swf = sj.Gini(weights) if family == "Gini" else getattr(sj, family)(weights, given["q"])
        population = Outcomes(given["means"], steadiness, given["present"])
        if option == "clicks":
            population = Outcomes(given["means"] / given["rarity"], 0, given["present"])
        elif option == "windfalls":
            population = population._replace(size=given["rarity"])
        limits = {
            "limits": (given["floor"], given["cap"]),
            "quotas": sj.Quotas(np.arange(N) % 2, least={1: 0.7 * given["k"]}),
        }
        return sj.simulate(
            key,
            swf,
            population,
            given["k"],
            horizon,
            learner=LEARNERS[learner](),
            baseline=Outcomes(given["without"], steadiness, None) if option == "baseline" else None,
            limits=limits.get(option),
            rounds=[horizon],
            leap=share,
        )

    return functools.partial(jax.jit(jax.vmap(run, (0, None, None))), keys(SEEDS))


def problems_of(case: tuple[str, str, str]) -> list[dict[str, Any]]:
    rng = np.random.default_rng([2026, CASES.index(case)])
    return [random_problem(rng, case[1]) for _ in range(PROBLEMS)]


def apart(ours: sj.simulation.Run, theirs: sj.simulation.Run) -> tuple[float, ...]:
    """Mean regret's relative error and its standard error; the ratio of spreads; counts' error."""
    a, b = np.asarray(ours.regret[:, -1]), np.asarray(theirs.regret[:, -1])
    noise = np.std(a - b, ddof=1) / np.sqrt(len(a))  # both begin with the same real rounds
    counts = np.asarray(ours.counts).mean(0), np.asarray(theirs.counts).mean(0)
    misplaced = abs(counts[0] - counts[1]).sum() / counts[1].sum()
    return a.mean() / b.mean() - 1, noise / b.mean(), (a.std() + 1e-9) / (b.std() + 1e-9), misplaced


def print_errors(case: tuple[str, str, str], found: list[tuple[float, ...]]) -> None:
    error, noise, spread, counts = np.array(found).T
    worst = np.argmax(abs(error) - 2 * noise)
    print_row(
        f"`{case[0]}`",
        " with ".join(filter(None, case[1:])),
        f"{np.median(error):+.1%}",
        f"{error[worst]:+.1%} ± {noise[worst]:.1%}",
        f"{np.sum(abs(error) <= 0.02 + 2 * noise)} of {len(error)}",
        f"{spread.min():.2f} to {spread.max():.2f}",
        f"{counts.max():.1%}",
    )


COLUMNS = "Median error", "Worst error", "Within 2% and noise", "Spread over seeds", "Counts"


def accuracy() -> None:
    print_header(f"Against every round, T = {HORIZON:,}", "Welfare", *COLUMNS)
    for case in CASES:
        run = runner(case, HORIZON)
        print_errors(case, [apart(run(each, SHARE), run(each, None)) for each in problems_of(case)])


def settling() -> None:
    print_header("Against half the share, T = 1e9", "Welfare", *COLUMNS)
    for case in CASES[2:4]:
        run = runner(case, 10**9)
        found = [apart(run(each, SHARE), run(each, SHARE / 2)) for each in problems_of(case)]
        print_errors(case, found)


def speed() -> None:
    """The standard problem at k = 5, for a batch of 64 in float64."""

    def cost(work: Callable[[], Any]) -> float:
        start = time.process_time()
        jax.block_until_ready(work())
        return time.process_time() - start

    def batch(family: str, horizon: int, leap: float | None) -> tuple[float, int]:
        def run(key: jax.Array, q: jax.Array) -> jax.Array:
            return sj.simulate(key, welfare(family, q), population, 5, horizon, leap=leap).regret

        given = keys(64), jnp.full(64, -2.0)
        compiled = jax.jit(jax.vmap(run)).lower(*given).compile()
        return cost(lambda: compiled(*given)), compiled.memory_analysis().temp_size_in_bytes

    population = jax.block_until_ready(sj.populations.standard())
    columns = "30,000 rounds", "Leaping to 1e9", "Their ratio", "Memory at 1e12 over 1e9"
    print_header("CPU time of 64 runs", *columns, "The Numba loop to 1e9, projected")
    for place, family in enumerate(FAMILIES):
        real, _ = batch(family, 30_000, None)
        (leaping, memory), (_, further) = (batch(family, t, SHARE) for t in (10**9, 10**12))
        given = np.random.default_rng(0), place, *scalar_loop.standard_problem(), -2.0, 5
        scalar_loop.regret(*given, 10, 0.1)
        loop = cost(functools.partial(scalar_loop.regret, *given, 100_000, 0.1)) * 64 * 10_000
        times = (f"{rounded(each)} s" for each in (real, leaping))
        print_row(
            family,
            *times,
            f"{leaping / real:.2f}",
            f"{further / memory:.2f}",
            f"{loop / 3600:.0f} hours",
        )


def main() -> None:
    parts = {part.__name__: part for part in (speed, accuracy, settling)}
    parser = argparse.ArgumentParser(prog="python -m benchmarks.leaping", description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    jax.config.update("jax_enable_x64", True)
    print_machine()
    for name in parser.parse_args().parts:
        parts[name]()


if __name__ == "__main__":
    main()
