"""The regret of `EmpiricalBayes` over that of `Tracking`, on means that move and that do not.

The constants of `Tracking` were chosen on other populations: 40 individuals, 8 served, 3,000
rounds, with other speeds of change and other draws. None of them was real data.
"""

import functools
from collections.abc import Iterator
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


if __name__ == "__main__":
    main()
