"""The derivative of a sampled run against finite differences, for each learner and parameter.

The problems are a seeded random family. A pair of a learner and a parameter passes if nine problems
in ten are within 10% plus noise, and none is off by 25% beyond noise. Noise is two standard errors.
A pair is dropped at its first failure, unless the library keeps it and refuses only that setting.
"""

import argparse
import collections
import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

import swfjax as sj
from benchmarks.common import print_header, print_row

LEARNERS = ("ucb", "ucb-range", "ucb-bernstein", "bayes", "tracking", "greedy", "thompson")
PARAMETERS = ("q", "weights", "own", "population")
KEPT = {"ucb": PARAMETERS[:3], "ucb-range": PARAMETERS[:3], "bayes": ("q",), "tracking": ("q",)}

# Batches of seeds are added until a standard error is this share of the slope, or the most are run.
BATCH, WANTED, MOST_SLOPES, MOST_DIFFERENCES = 128, 0.05, 16, 64
# A standard error over these shares of the slope leaves a problem unsettled, or not worth going on.
SETTLED, HOPELESS = 0.07, 0.2


class Kind(NamedTuple):
    """Problems that share their compiled programs."""

    seed: int
    family: str
    n: int
    horizon: int
    problems: int = 6
    has_baseline: bool = False
    has_limits: bool = False
    serving: str = "lottery"
    changes: bool = False
    tires: bool = False


KINDS = {
    "limits": Kind(4, "WPM", 8, 150, has_limits=True),
    "wpm": Kind(0, "WPM", 10, 200, problems=10),
    "kolm": Kind(1, "Kolm", 6, 300),
    "gini": Kind(2, "Gini", 8, 200),
    "baseline": Kind(3, "WPM", 6, 200, has_baseline=True),
    "even": Kind(5, "WPM", 8, 150, has_limits=True, serving="even", changes=True),
    "kolm-even": Kind(6, "Kolm", 6, 150, has_limits=True, serving="even", changes=True),
    "gini-limits": Kind(12, "Gini", 6, 150, has_limits=True),
    "gini-baseline": Kind(13, "Gini", 6, 150, has_baseline=True),
    "tiring": Kind(8, "WPM", 6, 150, tires=True),
    "tiring-even": Kind(14, "WPM", 6, 150, serving="even", tires=True),
    "long": Kind(9, "WPM", 50, 2000, problems=4),
}


class Outcomes(NamedTuple):
    """Yes/no outcomes, or normal ones that are cut off at 2.5 standard deviations."""

    means: jax.Array
    noise: jax.Array
    is_yes_no: jax.Array

    def sample(self, key: jax.Array) -> jax.Array:
        luck = sj.populations.Gaussian(jnp.zeros_like(self.means), 1).sample(key).clip(-2.5, 2.5)
        yes_no = sj.populations.Bernoulli(self.means).sample(key)
        return jnp.where(self.is_yes_no > 0, yes_no, self.means + self.noise * luck)


class Disrupted(NamedTuple):
    """The first individual is absent, and at half time the means move half way to their reverse."""

    steady: Outcomes
    half_time: int

    means = property(lambda self: self.steady.means)
    present = property(lambda self: jnp.arange(len(self.means)) > 0)

    def sample(self, key: jax.Array) -> jax.Array:
        return self.steady.sample(key)

    def at(self, t: jax.Array) -> "Disrupted":
        means = jnp.where(t < self.half_time, self.means, (self.means + self.means[::-1]) / 2)
        return self._replace(steady=self.steady._replace(means=means))


def random_problem(name: str, place: int) -> tuple[dict[str, Any], dict[str, float]]:
    """The parameters, and the step of a difference in each.

    Aversion, which is 1 − q for WPM, is spread evenly in its logarithm over a kind's problems.
    The first has next to none, so its welfare is a weighted mean and its policy jumps.
    """
    kind = KINDS[name]
    rng, n = np.random.default_rng([2027, kind.seed, place]), kind.n
    k = max(1, round(n * rng.uniform(0.1, 0.5)))
    aversion = 0.06 * 150 ** ((place - rng.uniform()) / (kind.problems - 1)) if place else 1e-6
    means, noise = rng.uniform(rng.uniform(0.1, 0.4), 0.9, n), rng.uniform(0.05, 0.4)
    is_yes_no = rng.uniform() < 0.4
    reach = 0 if is_yes_no else 2.5 * (noise + 0.02)
    population = {"means": means, "noise": noise}
    if kind.has_baseline:
        population["baseline"] = means * rng.uniform(0.25, 1.05, n)
    if kind.tires:
        population |= {"depth": rng.uniform(0.1, 0.9), "pace": rng.uniform(0.1, 0.9)}
    log_weights = rng.uniform(0, 0.7) * rng.normal(size=n)
    if kind.family == "Gini":  # the logarithms of the gaps between the log weights
        log_weights += np.log(0.01 * 60 ** ((place + rng.uniform()) / kind.problems))
    at = {
        "q": -4 * aversion if kind.family == "Kolm" else 1 - aversion,
        "weights": log_weights,
        "own": {"log_delta": np.log(rng.uniform(0.02, 0.3)), "margin": rng.uniform(0.5, 1)},
        "population": population,
        "limits": (k / n * rng.uniform(0.15, 0.7), min(0.9, k / n * rng.uniform(1.5, 4))),
        "k": k,
        "is_yes_no": is_yes_no,
        "support": (-reach, 1 + reach),
    }
    steps = {
        "q": 0.1 * aversion * (4 if kind.family == "Kolm" else 1),
        "weights": 0.2 if kind.family == "Gini" else 0.04 + 0.15 * aversion,
        "own": 0.5,
        "population": 0.02,
    }
    return jax.tree.map(lambda x: np.asarray(x, np.float32), at), steps


@functools.cache
def let_through(learner: type) -> type:
    """The same learner with nothing refused, so that the refused pairs can be measured too."""
    return type(learner.__name__, (learner,), {"differentiable": True})


def learner_of(name: str, at: dict[str, Any]) -> Any:
    delta, (low, high) = jnp.exp(at["own"]["log_delta"]), at["support"]
    support, ucb = (low, high + 0.05 * at["own"]["margin"]), let_through(sj.learners.UCB)
    return {
        "ucb": lambda: ucb(sj.confidence.Stitched(delta)),
        "ucb-range": lambda: ucb(sj.confidence.Stitched(delta, support)),
        "ucb-bernstein": lambda: ucb(sj.confidence.EmpiricalBernstein(delta, support)),
        "bayes": let_through(sj.learners.EmpiricalBayes),
        "tracking": let_through(sj.learners.Tracking),
        "greedy": let_through(sj.learners.Greedy),
        "thompson": let_through(sj.learners.Thompson),
    }[name]()


def regret(kind: Kind, learner: str, key: jax.Array, at: dict[str, Any]) -> jax.Array:
    if kind.family == "Gini":
        swf = sj.Gini(jax.nn.softmax(-jnp.cumsum(jnp.exp(at["weights"]))))
    else:
        swf = getattr(sj, kind.family)(jnp.exp(at["weights"]), at["q"])
    of = at["population"]
    population = Outcomes(of["means"], of["noise"], at["is_yes_no"])
    baseline = population._replace(means=of["baseline"]) if kind.has_baseline else None
    if kind.changes:
        population = Disrupted(population, kind.horizon // 2)
    if kind.tires:
        population = sj.populations.Tiring(population, of["depth"], of["pace"])
    return sj.simulate(
        key,
        swf,
        population,
        at["k"],
        kind.horizon,
        learner=learner_of(learner, at),
        baseline=baseline,
        limits=at["limits"] if kind.has_limits else None,
        serving=kind.serving,
        rounds=[kind.horizon],
    ).regret[-1]


@functools.cache
def programs(kind: Kind, learner: str) -> tuple[Callable, Callable]:
    """A batch's regrets at a problem, and their slopes along `way`, in forward mode."""

    def values(batch: int, at: dict[str, Any]) -> jax.Array:
        keys = jax.random.split(jax.random.key(batch), BATCH)
        return jax.vmap(lambda key: regret(kind, learner, key, at))(keys)

    def slopes(batch: int, at: dict[str, Any], way: dict[str, Any]) -> jax.Array:
        start = {name: at[name] for name in way}
        return jax.jvp(lambda moved: values(batch, at | moved), (start,), (way,))[1]

    return jax.jit(values), jax.jit(slopes)


class Mean:
    """A mean over seeds, to which batches can be added."""

    def __init__(self, of_batch: Callable[[int], Any]) -> None:
        self.of_batch, self.batches = of_batch, []
        self.add()

    def add(self) -> None:
        self.batches += [np.asarray(self.of_batch(len(self.batches) + i), float) for i in range(2)]
        self.value = np.mean(self.batches)
        self.error = np.std(self.batches) / np.sqrt(np.size(self.batches))

    def refine(self, wanted: float, most: int) -> bool:
        if goes_on := self.error > wanted and len(self.batches) < most:
            self.add()
        return goes_on


class Result(NamedTuple):
    slope: float
    difference: float
    size: float  # of the difference or, where that is passing through 0, of those nearby
    standard_error: float

    @property
    def error(self) -> float:
        return abs(self.slope - self.difference) / self.size

    @property
    def noise(self) -> float:
        return self.standard_error / self.size

    def is_within(self, share: float) -> bool:
        return self.error <= share + 2 * min(self.noise, 10)  # a slope that runs away fails


def best_order(kind: Kind, at: dict[str, Any]) -> list:
    """What decides the best policy under a weighted mean: the ranks, or who is in the top k."""
    gains = at["population"]["means"] - at["population"].get("baseline", 0)
    ranks = np.argsort(np.argsort(-np.exp(at["weights"]) * gains))
    return (ranks if kind.has_limits else ranks < at["k"]).tolist()


def compared(name: str, learner: str, place: int, parameter: str, others: list[str]) -> Result:
    """One program gives the slope in this `parameter` and in the `others`."""
    values, slopes = programs(KINDS[name], learner)
    at, steps = random_problem(name, place)
    (start, unravel), step = ravel_pytree(at[parameter]), steps[parameter]
    still = jax.tree.map(np.zeros_like, {each: at[each] for each in others})

    def slope_along(way: np.ndarray, batch: int) -> jax.Array:
        return slopes(batch, at, still | {parameter: unravel(way)})

    def difference_along(way: np.ndarray, shift: float, batch: int) -> np.ndarray:
        ends = (unravel(start + (shift + side) * step * way) for side in (1, -1))
        above, below = (np.asarray(values(batch, at | {parameter: end})) for end in ends)
        return (above - below) / (2 * step)

    # Mostly along a rough gradient, which other seeds give, so that the slope is not small by luck.
    ways, rng = np.eye(len(start), dtype=np.float32), np.random.default_rng(place)
    way = ways[0]
    if len(start) > 1:
        ways = np.linalg.qr(rng.normal(size=ways.shape))[0][:4].astype(np.float32)
        rough = np.array([np.mean(slope_along(each, -1)) for each in ways]) @ ways
        way = np.nan_to_num(rough / (np.linalg.norm(rough) + 1e-30)) + 0.5 * ways[0]
        way /= np.linalg.norm(way)

    # Regret has a kink where the best policy jumps, and a difference across it is no slope.
    while place == 0 and KINDS[name].family != "Gini":
        ends = (at | {parameter: unravel(start + side * step * way)} for side in (1, -1))
        if operator.eq(*(best_order(KINDS[name], end) for end in ends)):
            break
        start += step * way
        at[parameter] = unravel(start)

    slope = Mean(functools.partial(slope_along, way))
    difference = Mean(functools.partial(difference_along, way, 0))
    while True:
        size, error = abs(difference.value), np.hypot(slope.error, difference.error)
        excess = abs(slope.value - difference.value) - size / 4
        at_best = difference.error * np.sqrt(len(difference.batches) / MOST_DIFFERENCES)
        if excess > 4 * error or at_best > HOPELESS * max(size, abs(slope.value)):
            break  # it has clearly failed, or the seeds allowed could never settle it
        effort = 4 if excess > error / 2 else 1  # what looks like a failure gets more seeds
        grew = slope.refine(WANTED * size, effort * MOST_SLOPES)
        if not difference.refine(WANTED * size, effort * MOST_DIFFERENCES) and not grew:
            break
    error = np.hypot(slope.error, difference.error)
    found = Result(slope.value, difference.value, abs(difference.value) + 1e-9, error)
    if found.is_within(0.1) and found.noise <= SETTLED:
        return found
    few = range(max(2, len(difference.batches) // 8))
    below, above = (
        np.mean([difference_along(way, shift, batch) for batch in few]) for shift in (-3, 3)
    )
    passes_zero = below * above < 0
    return found._replace(size=max(found.size, abs(below), abs(above))) if passes_zero else found


def applies(name: str, learner: str, parameter: str) -> bool:
    return {
        "q": KINDS[name].family != "Gini",
        "own": learner.startswith("ucb"),
    }.get(parameter, True)


def measured(learner: str, parameter: str, name: str, others: list[str]) -> list[Result]:
    """The problems of one kind, up to the first that fails."""
    results = []
    for place in range(KINDS[name].problems):
        if place > 0 or parameter != "q":  # the first problem is at the end of q's range
            results.append(found := compared(name, learner, place, parameter, others))
            verdict = "" if found.is_within(0.1) else "off" if found.is_within(0.25) else "fails"
            q, slopes = random_problem(name, place)[0]["q"], (f"{x:.3g}" for x in found[:2])
            error = f"{found.error:.1%} ± {found.noise:.1%}"
            print_row(learner, parameter, f"{name} {place}", f"{q:.2f}", *slopes, error, verdict)
            if verdict == "fails":
                break
    return results


def print_summary(results: dict[tuple[str, str], dict[str, list[Result]]]) -> None:
    """The figures leave out the kinds in which a pair fails, and the errors are of settled ones."""
    print_header(
        "Learner", "In", "Fails in", "Problems", "Within 10%", "Settled", "Median", "Worst"
    )
    for pair, kinds in results.items():
        failed = [name for name in kinds if not all(each.is_within(0.25) for each in kinds[name])]
        found = [each for name in kinds if name not in failed for each in kinds[name]]
        settled = [each.error for each in found if each.noise <= SETTLED]
        within = sum(each.is_within(0.1) for each in found)
        errors = (f"{each:.0%}" for each in np.quantile(settled or [np.nan], [0.5, 1]))
        print_row(*pair, ", ".join(failed), len(found), within, len(settled), *errors)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gradients", description=__doc__)
    for flag, choices in {"learners": LEARNERS, "parameters": PARAMETERS, "kinds": KINDS}.items():
        parser.add_argument(f"--{flag}", nargs="+", choices=list(choices), default=list(choices))
    chosen = parser.parse_args()

    results = collections.defaultdict(dict)
    print_header("Learner", "In", "Problem", "q", "Slope", "Difference", "Error", "Verdict")
    for learner in chosen.learners:
        left = list(chosen.parameters)
        for name in chosen.kinds:
            shared = [parameter for parameter in left if applies(name, learner, parameter)]
            for parameter in shared:
                results[learner, parameter][name] = measured(learner, parameter, name, shared)
                has_failed = not results[learner, parameter][name][-1].is_within(0.25)
                if has_failed and parameter not in KEPT.get(learner, ()):
                    left.remove(parameter)
    print_summary(results)


if __name__ == "__main__":
    main()
