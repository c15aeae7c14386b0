"""Whether regret at q = 1 turns linear when the best individuals start with a run of zeros."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import swfjax as sj
from benchmarks.common import keys, print_header, print_row, rounded

MEANS, K, ZEROS = np.linspace(0.15, 0.6, 10), 2, 5
SEEDS, ROUNDS = 250, (1000, 10_000, 50_000, 100_000)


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

    return np.asarray(jax.jit(jax.vmap(run))(keys(SEEDS)))


class RareSuccesses(NamedTuple):
    """Three yes/no individuals, who are the best, among others whose outcomes hardly vary."""

    means: Any = np.append([0.2] * 3, np.linspace(0.06, 0.1, 27))

    def sample(self, key: jax.Array) -> jax.Array:
        level = jax.random.uniform(key, self.means.shape)
        steady = self.means + 0.02 * (level - 0.5)
        return jnp.where(jnp.arange(30) < 3, level < self.means, steady)


def among_steady_individuals() -> None:
    swf, population, rounds = sj.WPM(np.ones(30), q=1), RareSuccesses(), (3000, 30_000, 300_000)
    print_header("Rare successes: mean (worst of 16)", *(f"T = {t:,}" for t in rounds))

    def run(key: jax.Array, learner: Any) -> jax.Array:
        return sj.simulate(
            key, swf, population, 3, rounds[-1], learner=learner, rounds=rounds
        ).regret

    for title, learner in (("bayes", sj.learners.EmpiricalBayes()), ("ucb", sj.learners.UCB())):
        print_row(title, *mean_and_worst(jax.jit(jax.vmap(run, (0, None)))(keys(16), learner)))


def mean_and_worst(regret: np.ndarray) -> list[str]:
    return [f"{rounded(column.mean())} ({rounded(column.max())})" for column in regret.T]


def among_other_coins() -> None:
    # The least that a round costs in which one of the best is left out.
    gap = (MEANS[-K] - MEANS[-K - 1]) / len(MEANS)
    print_header("Regret: mean (worst run)", *(f"T = {t:,}" for t in ROUNDS), "Stuck")
    for title, learner in (("Own luck", sj.learners.EmpiricalBayes()), ("Unlucky", Unlucky())):
        regret = regrets(learner)
        stuck = regret[:, -1] - regret[:, -2] > gap * (ROUNDS[-1] - ROUNDS[-2]) / 2
        print_row(title, *mean_and_worst(regret), f"{stuck.sum()} of {SEEDS:,}")


if __name__ == "__main__":
    among_steady_individuals()
    among_other_coins()
