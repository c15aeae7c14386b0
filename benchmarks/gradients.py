"""The derivative of a sampled run against central differences, each at two steps."""

import argparse
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import swfjax as sj
from benchmarks.common import keys, print_header, print_row
from swfjax._common import catalogue

SEEDS_OF_DIFFERENCES, SEEDS_OF_GRADIENTS = 512, 128


class Case(NamedTuple):
    """Regret after round 10, as a function of one `parameter`.

    That is q, delta, the "ratio" of successive weights, or a "tilt" of the population's means.
    """

    population: str
    family: str
    parameter: str
    learner: str = "ucb"
    q: float = -2.0
    serving: str = "lottery"


# Each case's points, with the steps of their differences. The estimator's three constants were
# chosen on the populations "standard" and "yes/no", and the others were not looked at.
POINTS = {
    Case("standard", "wpm", "q"): {
        -2: 0.2,
        -0.5: 0.05,
        0.5: 0.02,
        0.8: 0.01,
        0.9: 0.01,
        0.99: 0.004,
    },
    Case("standard", "kolm", "q"): {-32: 1, -8: 0.5, -2: 0.2, -0.5: 0.04},
    Case("standard", "gini", "ratio"): {0.8: 0.01, 0.9: 0.01, 0.97: 0.002, 0.985: 0.0005},
    Case("standard", "wpm", "ratio", q=1): {0.9: 0.004, 0.99: 0.002},
    Case("standard", "wpm", "delta", q=1): {0.1: 0.03},
    Case("standard", "wpm", "tilt", q=1): {0: 0.05},
    Case("standard", "wpm", "q", "bayes"): {-2: 0.2, -0.5: 0.05, 0.5: 0.04, 0.8: 0.02},
    Case("standard", "wpm", "q", "thompson"): {-2: 0.2, -0.5: 0.05, 0.5: 0.04, 0.8: 0.02},
    Case("yes/no", "wpm", "q", "ucb-bernstein"): {-1: 0.1, 0.7: 0.02},
    Case("yes/no", "wpm", "q", serving="even"): {-1: 0.2, 0.7: 0.01},
    Case("yes/no", "wpm", "tilt", "ucb-range", q=1): {0: 0.1},
    Case("flights", "wpm", "q"): {-2: 0.2, 0.5: 0.02},
    Case("flights", "wpm", "q", "bayes"): {-2: 0.2},
    Case("flights", "kolm", "q", "thompson"): {-8: 1},
    Case("normal", "kolm", "q"): {-4: 0.4},
    Case("normal", "wpm", "tilt", q=1): {0: 0.05},
    Case("normal", "gini", "ratio"): {0.93: 0.004},
    Case("baseline, k = 4", "wpm", "q"): {-1: 0.2, 0.5: 0.04},
    Case("baseline, k = 14", "wpm", "q"): {-1: 0.2},
    Case("baseline, k = 14", "wpm", "delta", q=-1): {0.1: 0.03},
}


@functools.cache
def _flights() -> Any:
    with jax.ensure_compile_time_eval():
        return sj.populations.Empirical(sj.tables.example_outcomes().by_individual())


def problem(name: str, tilt: Any) -> dict[str, Any]:
    """The arguments of `simulate` for a population whose means are tilted in a random direction."""
    if name == "flights":
        return {"population": _flights(), "k": 10, "horizon": 1000}
    if name == "standard":
        a, b = np.random.default_rng(0).uniform(0.5, 5, (2, 50))
        stretch = jnp.exp(tilt * np.random.default_rng(1).normal(size=50))
        return {"population": sj.populations.Beta(a * stretch, b, 0.1, 1), "k": 5, "horizon": 2000}
    if name == "normal":
        rng = np.random.default_rng(11)
        means = rng.lognormal(0, 0.5, 30) * jnp.exp(tilt * rng.normal(size=30))
        return {"population": sj.populations.Gaussian(means, 0.4), "k": 6, "horizon": 1000}
    rng = np.random.default_rng(5)
    chances, shares = rng.uniform(0.2, 0.8, 20), rng.uniform(0.3, 1.2, 20)
    log_odds = np.log(chances / (1 - chances)) + tilt * rng.normal(size=20)
    found = {"population": sj.populations.Bernoulli(jax.nn.sigmoid(log_odds)), "horizon": 900}
    if name == "yes/no":
        return found | {"k": 4}
    return found | {"baseline": sj.populations.Bernoulli(chances * shares), "k": int(name[-2:])}


def regret(case: Case, key: jax.Array, x: jax.Array, relaxed: bool = False) -> jax.Array:
    at = {"q": case.q, "ratio": 0.9, "delta": 0.1, "tilt": 0.0} | {case.parameter: x}
    arguments = problem(case.population, at["tilt"])
    n = len(arguments["population"].means)
    weights = jnp.cumprod(jnp.full(n, at["ratio"]))
    q = None if case.family == "gini" else at["q"]
    swf = catalogue.welfare(case.family, weights / weights.sum(), q)
    learner = catalogue.learner(case.learner, n=n, k=None, delta=at["delta"], support=(0, 1))
    options = {"learner": learner, "serving": case.serving, "relaxed": relaxed, "rounds": [10]}
    return jnp.diff(sj.simulate(key, swf, **arguments, **options).regret)[0]


def over_seeds(function: Callable, seeds: int) -> Callable[[float], np.ndarray]:
    """In batches of one size, so that more seeds need no more memory."""
    batched = jax.jit(jax.vmap(function, (0, None)))
    batches = keys(seeds).reshape(-1, SEEDS_OF_GRADIENTS)
    return lambda x: np.concatenate([batched(batch, float(x)) for batch in batches])


def with_error(values: np.ndarray) -> str:
    return f"{values.mean():.4g} ± {values.std(ddof=1) / np.sqrt(len(values)):.2g}"


def compare(case: Case, with_relaxation: bool) -> None:
    run = functools.partial(regret, case)
    value = over_seeds(run, SEEDS_OF_DIFFERENCES)
    sampled = over_seeds(jax.grad(run, 1), SEEDS_OF_GRADIENTS)
    relaxed = over_seeds(jax.grad(functools.partial(run, relaxed=True), 1), SEEDS_OF_GRADIENTS)
    for x, step in POINTS[case].items():
        coarse, fine = ((value(x + h) - value(x - h)) / (2 * h) for h in (step, step / 2))
        slopes = sampled(x)
        setting = f"{case.parameter} = {x}" + ("" if case.q == -2 else f", q = {case.q}")
        cells = [
            *map(with_error, (coarse, fine, slopes)),
            f"{slopes.mean() / fine.mean() - 1:+.0%}",
        ]
        cells += [with_error(relaxed(x))] if with_relaxation else [""]
        print_row(case.population, f"{case.learner}, {case.serving}", case.family, setting, *cells)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gradients", description=__doc__)
    parser.add_argument("populations", nargs="*", help="by default all")
    chosen = parser.parse_args().populations
    columns = ("Differences", "At half the step", "jax.grad", "Off by", "Relaxation")
    print_header("Population", "Learner", "Family", "At", *columns)
    for place, case in enumerate(POINTS):
        if not chosen or case.population in chosen:
            compare(case, with_relaxation=place < 3)


if __name__ == "__main__":
    main()
