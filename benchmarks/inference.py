"""How soon each confidence sequence certifies welfare, how often it errs, and baseline regret."""

from typing import Any

import jax
import numpy as np

import swfjax as sj
from benchmarks.common import FAMILIES, keys, print_header, print_row, welfare
from swfjax._common import catalogue


def evidence(
    swf: Any, population: Any, k: int, horizon: int, runs: int, cs: Any, share: float, learner: Any
) -> Any:
    threshold = share * sj.optimal_welfare(swf, population.means, k)
    options = {"learner": learner, "monitor": sj.inference.Monitor(cs, threshold=threshold)}
    run = jax.vmap(lambda key: sj.simulate(key, swf, population, k, horizon, **options).evidence)
    return jax.tree.map(np.asarray, jax.jit(run)(keys(runs)))


def certification() -> None:
    swf, population = welfare("WPM", -2.0), sj.populations.standard()
    samplers = {
        "the optimal policy": sj.learners.Fixed(sj.allocate(swf, population.means, 10)),
        "SWF-UCB": sj.learners.UCB(),
    }
    print_header("Median rounds to certify 80%", *(f"Data from {name}" for name in samplers))
    paper = None
    for name, horizon in zip(catalogue.SEQUENCES, (40_000, 10_000, 3000, 1500), strict=True):
        cs, medians = catalogue.confidence(name, 0.1, (0.1, 1)), []
        for learner in samplers.values():
            first = evidence(swf, population, 10, horizon, 32, cs, 0.8, learner).above_at
            medians.append(np.median(np.where(first > 0, first, np.inf)))
        paper = paper or medians
        print_row(name, *(f"{m:,.0f} ({p / m:.1f}×)" for m, p in zip(medians, paper, strict=True)))


def errors() -> None:
    """The threshold is the true optimum, so that any verdict is wrong."""
    populations = {
        "Bernoulli": sj.populations.Bernoulli([0.1, 0.5, 0.9]),
        "skewed": sj.populations.Beta([0.2, 6, 0.5], [4, 0.3, 0.5]),
    }
    print_header("Share of 2,000 runs", "Utilities", "A mean left its interval", "Wrong verdict")
    for name in catalogue.SEQUENCES:
        cs = catalogue.confidence(name, 0.1, (0, 1))
        for title, population in populations.items():
            found = evidence(
                sj.WPM([1, 1, 1], -2), population, 1, 1000, 2000, cs, 1, sj.learners.UCB(cs)
            )
            wrong = np.mean((found.above_at > 0) | (found.below_at > 0))
            print_row(name, title, f"{escapes(cs, population):.2%}", f"{wrong:.2%}")


def escapes(cs: Any, population: Any) -> float:
    """The share of SWF-UCB runs in which some mean is ever outside its interval."""
    learner, swf = sj.learners.UCB(cs), sj.WPM([1, 1, 1], -2)

    def one_round(state: Any, key: jax.Array) -> tuple[Any, jax.Array]:
        choosing, rounding, drawing = jax.random.split(key, 3)
        policy = learner.policy(choosing, state, lambda means: sj.allocate(swf, means, 1))
        state = cs.update(state, sj.dependent_round(rounding, policy), population.sample(drawing))
        lower, upper = cs.bounds(state)
        return state, ((population.means < lower) | (population.means > upper)).any()

    def escaped(key: jax.Array) -> jax.Array:
        return jax.lax.scan(one_round, cs.init(3), jax.random.split(key, 1000))[1].any()

    return float(jax.jit(jax.vmap(escaped))(keys(2000)).mean())


def baseline_regret() -> None:
    rounds = [1000, 10_000, 100_000]
    served, unserved = sj.populations.standard(20), sj.populations.standard(20, seed=1)
    learner = sj.learners.UCB(sj.confidence.Stitched(0.1, (0.1, 1)))
    options = {"baseline": unserved, "rounds": rounds, "learner": learner}
    print_header("Regret a round, with a baseline", *(f"T = {t:,}" for t in rounds))
    for family in FAMILIES:
        run = jax.vmap(
            lambda key, swf: sj.simulate(key, swf, served, 5, rounds[-1], **options), (0, None)
        )
        regret = jax.jit(run)(keys(8), welfare(family, -2.0, 20)).regret.mean(0)
        print_row(family, *(f"{r / t:.2g}" for r, t in zip(regret, rounds, strict=True)))


if __name__ == "__main__":
    certification()
    errors()
    baseline_regret()
