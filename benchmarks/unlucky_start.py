"""Whether regret at q = 1 turns linear when the best individuals start with a run of zeros."""

from typing import Any

import jax
import numpy as np

import swfjax as sj
from benchmarks.common import keys, print_header, print_row, rounded

MEANS, K, ZEROS = np.linspace(0.15, 0.6, 10), 2, 5
SEEDS, BATCH, ROUNDS = 1000, 250, (1000, 10_000, 50_000, 100_000)


class Unlucky(sj.learners.EmpiricalBayes):
    """It has seen the best K individuals fail ZEROS times each, and nothing else."""

    def init(self, n: int) -> Any:
        state = super().init(n)
        for _ in range(ZEROS):
            state = self.update(state, np.arange(n) >= n - K, np.zeros(n))
        return state


def regrets(learner: Any) -> np.ndarray:
    """Shape (seeds, rounds)."""
    swf, population = sj.WPM(np.ones(len(MEANS)), q=1), sj.populations.Bernoulli(MEANS)

    def run(key: jax.Array) -> jax.Array:
        return sj.simulate(
            key, swf, population, K, ROUNDS[-1], learner=learner, rounds=ROUNDS
        ).regret

    batched = jax.jit(jax.vmap(run))
    return np.concatenate([batched(batch) for batch in keys(SEEDS).reshape(-1, BATCH)])


def main() -> None:
    # The least that a round costs in which one of the best is left out.
    gap = (MEANS[-K] - MEANS[-K - 1]) / len(MEANS)
    print_header("Regret: mean (worst run)", *(f"T = {t:,}" for t in ROUNDS), "Stuck")
    for title, learner in (("Own luck", sj.learners.EmpiricalBayes()), ("Unlucky", Unlucky())):
        regret = regrets(learner)
        stuck = regret[:, -1] - regret[:, -2] > gap * (ROUNDS[-1] - ROUNDS[-2]) / 2
        cells = (f"{rounded(column.mean())} ({rounded(column.max())})" for column in regret.T)
        print_row(title, *cells, f"{stuck.sum()} of {SEEDS:,}")


if __name__ == "__main__":
    main()
