"""Mean regret at T = 10,000 of each learner, on three populations."""

from functools import partial
from typing import Any

import jax
import numpy as np

import swfjax as sj
from benchmarks.common import geometric_mean, keys, print_header, print_row, rounded
from swfjax._common import catalogue

SEEDS, HORIZON, BUDGETS = 16, 10_000, (5, 20)
CELLS = {"wpm": [-np.inf, -2, 0.5, 1], "kolm": [-2], "gini": [np.nan]}
LEARNERS = ("ucb", "ucb-range", "ucb-bernstein", "ucb-betting", "thompson", "greedy")


def regrets(population: Any, support: tuple[float, float], name: str) -> np.ndarray:
    """Shape (cells, 2): all regret, and the part after the rounds that a warm-up takes."""
    n = len(population.means)
    learner = catalogue.learner(name, n=n, k=None, delta=0.1, support=support)
    warm_ups = sorted(-(-n // k) for k in BUDGETS)

    def run(family: str, key: jax.Array, q: jax.Array, k: jax.Array) -> jax.Array:
        weights = catalogue.weights("geometric", n, family)
        swf = catalogue.welfare(family, weights, None if family == "gini" else q)
        return sj.simulate(
            key, swf, population, k, HORIZON, learner=learner, rounds=warm_ups
        ).regret

    rows = []
    for family, qs in CELLS.items():
        batched = jax.jit(jax.vmap(partial(run, family), (0, None, None)))
        for q in qs:
            for k in BUDGETS:
                mean = np.asarray(batched(keys(SEEDS), float(q), k)).mean(0)
                rows.append([mean[-1], mean[-1] - mean[warm_ups.index(-(-n // k))]])
    return np.array(rows)


def main() -> None:
    standard, flights = sj.populations.standard(), sj.tables.example_outcomes().by_individual()
    populations = {
        "Standard": (standard, (0.1, 1)),
        "Example data": (sj.populations.Empirical(flights.values()), (0, 1)),
        "Bernoulli": (sj.populations.Bernoulli(standard.means), (0, 1)),
    }
    names = [
        f"{family} q = {q:g}".removesuffix(" q = nan") for family in CELLS for q in CELLS[family]
    ]
    for title, (population, support) in populations.items():
        print_header(f"{title}, k = 5 / 20", *names, "Gain", "After warm-up")
        paper = None
        for learner in LEARNERS:
            found = regrets(population, support, learner)
            paper = found if paper is None else paper
            cells = (f"{rounded(a)} / {rounded(b)}" for a, b in found[:, 0].reshape(-1, 2))
            print_row(learner, *cells, *(f"{geometric_mean(g):.1f}×" for g in (paper / found).T))


if __name__ == "__main__":
    main()
