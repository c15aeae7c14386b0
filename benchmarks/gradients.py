"""The derivative of a sampled run against central differences.

"random" has every learner on a seeded family of problems, in q. "weights" adds the weights on its
plain problems, and is slow. "standard" has the paper's learner on the standard problem.
"""

import argparse
import collections
import functools
import itertools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import swfjax as sj
from benchmarks.common import keys, print_header, print_row
from swfjax import catalogue

BATCH, HORIZON = 128, 150
LEARNERS = ("UCB", "EmpiricalBayes", "Tracking", "Thompson")

# Seeds are added until a standard error is this share of the slope, or the most are reached.
WANTED, MOST_GRADIENTS, MOST_DIFFERENCES = 0.025, 512, 4096
# An error counts if its noise is under this share of the slope, or under a third of the error.
SETTLED = 0.07


class Kind(NamedTuple):
    """Problems that share one compiled program. Those beyond a problem's n are absent."""

    problems: int
    least_n: int
    most_n: int
    has_baseline: bool = False
    has_limits: bool = False
    serving: str = "lottery"


KINDS = {
    "plain": Kind(10, 5, 12),
    "baseline": Kind(6, 5, 12, has_baseline=True),
    "limits, even": Kind(4, 20, 100, has_limits=True, serving="even"),
}


class Outcomes(NamedTuple):
    """Normal outcomes, or yes/no ones if `noise` is 0."""

    means: jax.Array
    noise: jax.Array
    present: jax.Array | None

    def sample(self, key: jax.Array) -> jax.Array:
        normal = sj.populations.Gaussian(self.means, self.noise).sample(key)
        return jnp.where(self.noise > 0, normal, sj.populations.Bernoulli(self.means).sample(key))


def random_problem(name: str, place: int) -> dict[str, Any]:
    """The logarithms of 1 − q are spread evenly over a kind's problems, from q = 0.9 to −8."""
    kind = KINDS[name]
    rng = np.random.default_rng([2026, list(KINDS).index(name), place])
    n, size = int(rng.integers(kind.least_n, kind.most_n + 1)), kind.most_n
    k = max(1, round(n * rng.uniform(0.1, 0.5)))
    means = rng.uniform(rng.uniform(0.1, 0.4), 0.9, size)
    return {
        "q": 1 - 0.1 * 90 ** ((place + rng.uniform()) / kind.problems),
        "log_weights": rng.uniform(0, 0.7) * rng.normal(size=size),
        "n": n,
        "k": k,
        "means": means,
        "noise": rng.uniform(0.05, 0.4) if rng.uniform() < 0.6 else 0.0,
        "baseline": means * rng.uniform(0.1, 1.0, size),
        "floor": k / n * rng.uniform(0, 0.7),
        "cap": min(1, k / n * rng.uniform(1.5, 4)),
    }


def random_regret(kind: Kind, learner: str, key: jax.Array, x: dict, at: dict) -> jax.Array:
    """Regret at the problem `at`, with the parameters `x` in place of its own."""
    at = at | x
    population = Outcomes(at["means"], at["noise"], jnp.arange(kind.most_n) < at["n"])
    return sj.simulate(
        key,
        sj.WPM(jnp.exp(at["log_weights"]), at["q"]),
        population,
        at["k"],
        HORIZON,
        learner=getattr(sj.learners, learner)(),
        baseline=Outcomes(at["baseline"], at["noise"], None) if kind.has_baseline else None,
        limits=(at["floor"], at["cap"]) if kind.has_limits else None,
        serving=kind.serving,
        rounds=[HORIZON],
    ).regret[-1]


def standard_error(values: np.ndarray) -> float:
    return values.std(ddof=1) / np.sqrt(len(values))


def with_error(values: np.ndarray) -> str:
    return f"{values.mean():.4g} ± {standard_error(values):.2g}"


def until_precise(of_keys: Callable, most: int, scale: float | None = None) -> np.ndarray:
    """Rows of `of_keys`, until the first column's standard error is a small share of `scale`."""
    found = []
    for batch in keys(MOST_DIFFERENCES).reshape(-1, BATCH)[: most // BATCH]:
        found.append(np.asarray(of_keys(batch), float).reshape(BATCH, -1))
        first = np.concatenate(found)[:, 0]
        if len(found) > 1 and standard_error(first) < WANTED * (scale or abs(first.mean())):
            break
    return np.concatenate(found)


class Result(NamedTuple):
    """An error and its noise, as shares of the slope, and the largest run over the median one."""

    error: float
    noise: float
    largest: float


def compared(slopes: list[np.ndarray], differences: list[np.ndarray], sizes: np.ndarray) -> Result:
    """Along one or more directions that are at right angles."""
    length = np.linalg.norm([each.mean() for each in differences])
    errors = [ours.mean() - true.mean() for ours, true in zip(slopes, differences, strict=True)]
    noise = np.linalg.norm([standard_error(each) for each in slopes + differences])
    return Result(np.linalg.norm(errors) / length, noise / length, sizes.max() / np.median(sizes))


def results_of(value: Callable, gradient: Callable, at: dict, in_weights: bool) -> list[Result]:
    """In q, and in the log weights: along their mean gradient and one direction across it."""
    names = ("q", "log_weights") if in_weights else ("q",)

    def gradients(batch: jax.Array) -> np.ndarray:
        found = gradient(batch, {name: at[name] for name in names}, at)
        return np.column_stack([found[name] for name in names])

    def differences(name: str, step: float, way: Any, scale: float | None = None) -> np.ndarray:
        def of_keys(batch: jax.Array) -> jax.Array:
            up, down = (value(batch, {}, at | {name: at[name] + h * way}) for h in (step, -step))
            return (up - down) / (2 * step)

        return until_precise(of_keys, MOST_DIFFERENCES, scale)[:, 0]

    rows = until_precise(gradients, MOST_GRADIENTS)
    in_q, of_weights = rows[:, 0], rows[:, 1:]
    # A step of 0.2 (1 − q) can be off by 14%, and the error goes as its square.
    found = [compared([in_q], [differences("q", 0.07 * (1 - at["q"]), 1)], abs(in_q))]
    if in_weights:
        mean, across = of_weights.mean(0), np.random.default_rng(0).normal(size=len(at["means"]))
        across[int(at["n"]) :] = 0
        ways = np.linalg.qr(np.column_stack([mean, across]))[0].T.astype(at["means"].dtype)
        step, length = 0.2 * (1 - at["q"]), np.linalg.norm(mean)
        along = [differences("log_weights", step, way, length) for way in ways]
        found.append(compared(list(ways @ of_weights.T), along, np.linalg.norm(of_weights, axis=1)))
    return found


def print_random_family(kinds: Iterable[str], in_weights: bool = False) -> None:
    results: dict[tuple[str, str], list[Result]] = collections.defaultdict(list)
    print_header("Kind", "Learner", "n", "k", "Noise", "q", "In", "Error", "Largest run")
    for name, learner in itertools.product(kinds, LEARNERS):
        kind = KINDS[name]
        run = functools.partial(random_regret, kind, learner)
        value, gradient = (jax.jit(jax.vmap(f, (0, None, None))) for f in (run, jax.grad(run, 1)))
        for place in range(kind.problems):
            at = random_problem(name, place)
            told = at["n"], at["k"], f"{at['noise']:.2f}", f"{at['q']:.2f}"
            at = jax.tree.map(lambda each: jnp.asarray(each, float), at)
            found = results_of(value, gradient, at, in_weights)
            for parameter, result in zip(("q", "weights"), found, strict=False):
                results[parameter, learner].append(result)
                error = f"{result.error:.1%} ± {result.noise:.1%}"
                print_row(name, learner, *told, parameter, error, f"{result.largest:.0f}")

    print_header("In", "Learner", "Settled", "Median", "90th percentile", "Worst", "Largest run")
    for (parameter, learner), found in sorted(results.items(), key=lambda item: item[0][0]):
        errors = [each.error for each in found if each.noise <= max(SETTLED, each.error / 3)]
        quantiles = (f"{each:.0%}" for each in np.quantile(errors, [0.5, 0.9, 1]))
        largest = f"{max(result.largest for result in found):.0f}"
        print_row(parameter, learner, f"{len(errors)} of {len(found)}", *quantiles, largest)


# For each family, parameter and q: the points, with the steps of their differences. "ratio" is that
# of successive weights.
STANDARD = {
    ("wpm", "q", None): {-2: 0.1, 0.5: 0.01, 0.9: 0.005, 0.99: 0.002},
    ("kolm", "q", None): {-32: 0.5, -2: 0.1},
    ("gini", "ratio", None): {0.9: 0.005, 0.985: 0.00025},
    ("wpm", "ratio", 1): {0.9: 0.002, 0.99: 0.001},
}


def standard_regret(case: tuple, key: jax.Array, x: jax.Array, relaxed: bool = False) -> jax.Array:
    """Regret after round 10, at k = 5 and T = 2,000."""
    family, parameter, q = case
    at = {"q": q, "ratio": 0.9} | {parameter: x}
    weights = jnp.cumprod(jnp.full(50, at["ratio"]))
    swf = catalogue.welfare(family, weights / weights.sum(), at["q"])
    population = sj.populations.standard()
    return jnp.diff(
        sj.simulate(key, swf, population, 5, 2000, relaxed=relaxed, rounds=[10]).regret
    )[0]


def over_seeds(function: Callable, seeds: int) -> Callable[[float], np.ndarray]:
    """In batches of one size, so that more seeds need no more memory."""
    batched = jax.jit(jax.vmap(function, (0, None)))
    batches = keys(seeds).reshape(-1, BATCH)
    return lambda x: np.concatenate([batched(batch, float(x)) for batch in batches])


def print_standard_problem() -> None:
    print_header("Family", "At", "Differences", "jax.grad", "Off by", "Relaxation")
    for case, points in STANDARD.items():
        family, parameter, q = case
        run = functools.partial(standard_regret, case)
        value, sampled = over_seeds(run, 512), over_seeds(jax.grad(run, 1), 128)
        relaxed = over_seeds(jax.grad(functools.partial(run, relaxed=True), 1), 128)
        for x, step in points.items():
            differences, slopes = (value(x + step) - value(x - step)) / (2 * step), sampled(x)
            print_row(
                family,
                f"{parameter} = {x}" + (f", q = {q}" if q else ""),
                with_error(differences),
                with_error(slopes),
                f"{slopes.mean() / differences.mean() - 1:+.0%}",
                "" if q else with_error(relaxed(x)),
            )


def main() -> None:
    studies = {
        "random": functools.partial(print_random_family, KINDS),
        "weights": functools.partial(print_random_family, ["plain"], in_weights=True),
        "standard": print_standard_problem,
    }
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gradients", description=__doc__)
    parser.add_argument("study", nargs="?", choices=list(studies), help="by default all")
    chosen = parser.parse_args().study
    for name in [chosen] if chosen else studies:
        studies[name]()


if __name__ == "__main__":
    main()
