"""The regret of `EmpiricalBayes` over that of `Tracking`, on means that move and that do not.

The constants of `Tracking` were chosen on other populations: 40 individuals, 8 served, 3,000
rounds, with other speeds of change and other draws. None of them was real data.
With the argument `long`, it gives the regret of each over very long runs of three individuals.
"""

import functools
import sys
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from scipy import signal, special

import swfjax as sj
from benchmarks.common import keys, print_header, print_machine, print_row
from benchmarks.learners import gains

N, K, HORIZON, SEEDS, NOISE = 50, 10, 4000, 16, 0.15
POWERS = (-np.inf, -2.0, 0.5, 1.0)
KINDS = ("steady", "wandering", "seasonal", "switching")
LONG_HORIZON = 40_000
LONG_ROUNDS = [10_000, 100_000, 1_000_000, 2_000_000]


class Coins(NamedTuple):
    """Yes/no outcomes with the means of a population that changes."""

    chances: sj.populations.Changing

    def at(self, t: Any) -> sj.populations.Bernoulli:
        return sj.populations.Bernoulli(self.chances.at(t).means)

    @property
    def means(self) -> jax.Array:
        return self.chances.means

    def sample(self, key: jax.Array) -> jax.Array:
        return self.at(0).sample(key)


def paths(kind: str) -> np.ndarray:
    """Shape (seeds, rounds, n): each run's own means, between 0.1 and 0.9."""
    random, t = np.random.default_rng(0), np.arange(HORIZON)[:, None]
    first, second = random.normal(size=(2, SEEDS, 1, N))
    if kind == "wandering":  # a mean forgets its past in about 1,000 rounds
        steps = random.normal(0, 0.002**0.5, (SEEDS, HORIZON, N))
        logits = signal.lfilter([1], [1, -0.999], steps, axis=1, zi=first)[0]
    elif kind == "seasonal":  # two cycles, each individual in a phase of their own
        logits = first + np.sin(2 * np.pi * (t / 2000 + random.random(first.shape)))
    else:  # a switch draws everyone's mean anew at half time
        logits = np.where((kind == "switching") & (t >= HORIZON // 2), second, first)
    return 0.1 + 0.8 * special.expit(logits)


@functools.partial(jax.jit, static_argnames="horizon")
def regrets(learner: Any, populations: Any, q: float, horizon: int) -> jax.Array:
    """Shape (seeds,), for a batch of populations."""

    def run(key: jax.Array, population: Any) -> jax.Array:
        swf = sj.WPM(np.ones(len(population.means)), q)
        return sj.simulate(key, swf, population, K, horizon, learner=learner).regret[-1]

    return jax.vmap(run)(keys(SEEDS), populations)


def flights() -> sj.populations.Replay:
    table = sj.tables.example_outcomes()
    by_day = pd.Series(table.utilities, [table.rounds, table.individuals]).unstack()
    return sj.populations.Replay(by_day.to_numpy())


def cases() -> Iterator[tuple[str, Any, int]]:
    """Each row's title, batch of populations and horizon."""
    for kind in KINDS:
        normal = jax.vmap(lambda means: sj.populations.Changing(means, NOISE))(paths(kind))
        yield f"{kind}, normal noise", normal, HORIZON
        yield f"{kind}, yes/no", Coins(normal), HORIZON
    steady = jax.vmap(lambda means: sj.populations.Gaussian(means, NOISE))(paths("steady")[:, 0])
    yield f"steady, normal noise, {LONG_HORIZON:,} rounds", steady, LONG_HORIZON
    year = jax.tree.map(lambda leaf: np.repeat(leaf[None], SEEDS, 0), flights())
    yield "the flights' year, replayed", year, 365


def main() -> None:
    print_machine()
    print_header("Gain ± standard error", *(f"q = {q:g}" for q in POWERS))
    learners = sj.learners.EmpiricalBayes(), sj.learners.Tracking()
    for title, populations, horizon in cases():
        found = [[regrets(each, populations, q, horizon) for q in POWERS] for each in learners]
        gain, error = gains(*np.array(found, float))
        print_row(title, *(f"{g:.2f} ± {g * e:.2f}" for g, e in zip(gain, error, strict=True)))


def late_changes() -> dict[str, np.ndarray]:
    """Three means for each 100 of 100,000 rounds. Most are steady until half time."""
    means, t = np.array([0.2, 0.5, 0.8]), np.arange(1000)[:, None]
    late, phases = t >= 500, np.array([0, 1 / 3, 2 / 3])
    return {
        "reversed at half time": np.where(late, means[::-1], means),
        "the lowest rises by 0.1": means + late * np.array([0.1, 0, 0]),
        "the lowest rises by 0.02": means + late * np.array([0.02, 0, 0]),
        "seasons of 2,000 rounds begin": means + late * 0.1 * np.sin(2 * np.pi * (t / 20 + phases)),
        "a drift of 0.1 throughout": means + t / 1000 * np.array([0.1, 0, -0.1]),
    }


def long_runs(learners: Sequence[Any]) -> None:
    """In float64, as the regret of a late round is below float32's rounding of the welfare."""
    jax.config.update("jax_enable_x64", True)
    swf, changes = sj.WPM(np.ones(3), -2), late_changes()

    def regret(learner: Any, population: Any, rounds: list[int]) -> jax.Array:
        def run(key: jax.Array) -> jax.Array:
            options = {"learner": learner, "rounds": rounds}
            return sj.simulate(key, swf, population, 1, rounds[-1], **options).regret

        return jax.vmap(run)(keys(8)).mean(0)

    def both(learner: Any) -> np.ndarray:
        def after(means: jax.Array) -> jax.Array:
            return regret(learner, sj.populations.Changing(means, NOISE, period=100), [100_000])

        steady = regret(learner, sj.populations.Gaussian([0.2, 0.5, 0.8], NOISE), LONG_ROUNDS)
        return np.append(steady, jax.vmap(after)(np.stack([*changes.values()])))

    print_header("Regret", *(type(learner).__name__ for learner in learners))
    titles = [*(f"steady, {rounds:,} rounds" for rounds in LONG_ROUNDS), *changes]
    for title, *found in zip(titles, *map(both, learners), strict=True):
        print_row(title, *(f"{each:.3g}" for each in found))


if __name__ == "__main__":
    if sys.argv[1:] == ["long"]:
        long_runs([sj.learners.EmpiricalBayes(), sj.learners.Tracking()])
    else:
        main()
