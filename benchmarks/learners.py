"""The learners' regret and cost: `python -m benchmarks.learners [SUBJECT]`.

regret    against the paper's learner, in twelve cells of three populations or of `--outcomes`
random    the same, on populations that are drawn at random
traps     where `EmpiricalBayes` or `Greedy` overlook the best individuals
limit     late regret against its closed form
features  what they gain, for `--outcomes` and a `--roster` of `individual` and the features
tracking  `Tracking` against `EmpiricalBayes`, on means that move and that do not
cost      the CPU time of a round
"""

import argparse
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import signal, special

import swfjax as sj
from benchmarks.common import compile_runs, geometric_mean, keys, print_header, print_row, rounded
from swfjax import catalogue
from swfjax._base import plot_style
from swfjax.learners import EmpiricalBayes, Greedy, Guarded, Tracking

SEEDS, HORIZON, BUDGETS = 16, 10_000, (5, 20)
POWERS = {"wpm": [-np.inf, -2, 0.5, 1], "kolm": [-2], "gini": [np.nan]}
WELFARES = ("minimum", "WPM, q = −2", "WPM, q = 0.5", "WPM, q = 1", "Kolm, q = −2", "Gini")
IS_LINEAR = np.array([name == "WPM, q = 1" for name in WELFARES])
LEARNERS = ("bayes", "thompson", "guarded", "ucb-betting", "ucb-bernstein", "ucb-range", "greedy")
PLOTTED = 2  # the first few learners


class Mixture(NamedTuple):
    """An outcome of 1 with the chance `rare`, and else one within `spread` of `usual`."""

    usual: Any
    rare: Any
    spread: Any
    support = (0, 1)

    @property
    def means(self) -> jax.Array:
        return self.usual + self.rare * (1 - self.usual)

    def sample(self, key: jax.Array) -> jax.Array:
        level = jax.random.uniform(key, self.usual.shape)
        noise = 2 * (level - self.rare) / (1 - self.rare) - 1
        return jnp.where(level < self.rare, 1, self.usual + self.spread * noise).clip(0, 1)


def named(name: str, support: Any = (0, 1)) -> Any:
    return catalogue.learner(name, n=0, k=None, delta=0.1, support=support)


def regrets(learner: Any, population: Any, weights: Any, k: Any, axis: int | None) -> np.ndarray:
    """Shape (welfares, runs). The runs differ in k and weights, and in population along `axis`."""

    def run(family: str, q: Any, key: Any, population: Any, weights: Any, k: Any) -> jax.Array:
        swf = catalogue.welfare(family, weights, None if family == "gini" else q)
        return sj.simulate(key, swf, population, k, HORIZON, learner=learner, rounds=[]).regret[-1]

    found = []
    for family, qs in POWERS.items():
        batched = jax.jit(jax.vmap(partial(run, family), (None, 0, axis, 0, 0)))
        found += [batched(float(q), keys(len(k)), population, weights, k) for q in qs]
    return np.array(found, float)


def gains(paper: np.ndarray, ours: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The ratio of mean regrets over the last axis, and the standard error of its logarithm."""
    paired = paper / paper.mean(-1, keepdims=True) - ours / ours.mean(-1, keepdims=True)
    return paper.mean(-1) / ours.mean(-1), paired.std(-1, ddof=1) / np.sqrt(paired.shape[-1])


def plot(found: dict[str, dict[str, np.ndarray]], learners: list[str]) -> Figure:
    """A panel a population, a row a welfare function, and a colour a learner."""
    figure, grid = plot_style.panels(1, len(found), size=(3.9, 4.2))
    rows = (np.arange(len(WELFARES))[:, None] + [-0.2, 0.2]).ravel()
    for axes, (title, regret) in zip(grid.flat, found.items(), strict=True):
        for place, name in enumerate(learners):
            gain, error = gains(regret["ucb"], regret[name])
            gain, error = gain.ravel(), error.ravel()
            bars = gain * abs(np.exp(np.outer([-2, 2], error)) - 1)
            shifted = rows + 0.09 * (place - (len(learners) - 1) / 2)
            axes.errorbar(gain, shifted, xerr=bars, fmt="os"[place], ms=4, lw=1, label=name)
        axes.axvline(1, color="0.3", lw=1)
        axes.set(title=plot_style.plain(title), xscale="log", xlabel="the paper's regret over ours")
        axes.xaxis.set_major_formatter("{x:g}×")
        axes.set_yticks(range(len(WELFARES)), WELFARES)
        axes.tick_params(labelleft=axes is grid[0, 0])
        axes.set(xlim=(0.5, 400), ylim=(len(WELFARES) - 0.5, -0.5))
        axes.grid(False, axis="y")
        for row in range(0, len(WELFARES), 2):
            axes.axhspan(row - 0.5, row + 0.5, color="0.96", zorder=0)
    grid[0, -1].legend(loc="upper right")
    note = f"In each row, k = {BUDGETS[0]} above k = {BUDGETS[1]}. Bars are two standard errors."
    figure.supxlabel(note, fontsize="small", color="0.35")
    return figure


def print_gains(found: dict[str, dict[str, np.ndarray]], learners: list[str]) -> None:
    """`found` has regrets of shape (welfares, cells, seeds), by population and then by learner."""

    def row(title: str, first: str, second: str, rows: Any, worst: Callable = np.min) -> None:
        ratios = [gains(each[first][rows], each[second][rows])[0] for each in found.values()]
        print_row(title, *(f"{geometric_mean(x.ravel()):.3g} ({worst(x):.3g})" for x in ratios))

    print_header("Geometric mean (worst cell)", *found)
    for name in learners:
        row(f"ucb over {name}", "ucb", name, slice(None))
    if {"guarded", "bayes"} <= set(learners):
        row("ucb over guarded, at q = 1", "ucb", "guarded", IS_LINEAR)
        row("guarded over bayes, at q = 1", "guarded", "bayes", IS_LINEAR, np.max)
        row("guarded over bayes, elsewhere", "guarded", "bayes", ~IS_LINEAR, np.max)


def resampled(path: Path | None) -> sj.populations.Empirical:
    outcomes = sj.tables.example_outcomes() if path is None else sj.tables.read_outcomes(path)
    return sj.populations.Empirical(outcomes.by_individual())


def regret(given: argparse.Namespace) -> None:
    standard = sj.populations.standard()
    populations = {path.stem: resampled(path) for path in given.outcomes} or {
        "Standard": standard,
        "Example data": resampled(None),
        "Bernoulli": sj.populations.Bernoulli(standard.means),
    }
    k = np.repeat(BUDGETS, SEEDS)

    def in_cells(name: str, population: Any) -> np.ndarray:
        weights = 0.9 ** np.arange(len(population.means))
        weights = np.tile(weights / weights.sum(), (len(k), 1))
        found = regrets(named(name, population.support), population, weights, k, None)
        return found.reshape(len(WELFARES), len(BUDGETS), SEEDS)

    found = {
        title: {name: in_cells(name, population) for name in ("ucb", *given.learners)}
        for title, population in populations.items()
    }
    print_gains(found, given.learners)
    if given.plot:
        plot(found, given.learners[:PLOTTED]).savefig(given.plot)


def random_problems(seed: int, count: int, n: int) -> tuple[Mixture, np.ndarray, np.ndarray]:
    """Means of any shape, outcomes from steady to yes/no, any k up to n/2, and falling weights."""
    rng = np.random.default_rng(seed)
    means = 0.02 + 0.96 * rng.beta(*np.exp(rng.uniform(-1, 3, (2, count, 1))), (count, n))
    rare = means * rng.uniform(-0.5, 1.5, (count, 1)).clip(0, 1)
    usual = (means - rare) / (1 - rare)
    spread = rng.random((count, 1)) * np.minimum(usual, 1 - usual)
    weights = rng.uniform(0.8, 1.1, (count, 1)).clip(max=1) ** np.arange(n)
    return Mixture(usual, rare, spread), weights, rng.integers(1, n // 2 + 1, count)


def random(given: argparse.Namespace, count: int = 32, seeds: int = 2) -> None:
    problems = random_problems(2027, count, n=30)
    problems = jax.tree.map(lambda leaf: leaf.repeat(seeds, 0), problems)
    found = {
        name: regrets(named(name), *problems, 0).reshape(-1, count, seeds)
        for name in ("ucb", *given.learners)
    }
    print_gains({f"{count} random populations": found}, given.learners)


class Unlucky(EmpiricalBayes):
    """It has seen the last two individuals fail five times each, and nothing else."""

    def init(self, n: int) -> Any:
        state = super().init(n)
        for _ in range(5):
            state = self.update(state, np.arange(n) >= n - 2, np.zeros(n))
        return state


def traps(_: argparse.Namespace) -> None:
    rounds = (1000, 10_000, 100_000)

    def hidden(usual: float, rare: float, lowest: float) -> Mixture:
        """The best three are usually the worst, among 27 whose outcomes hardly vary."""
        usual_ones = np.append([usual] * 3, np.linspace(lowest, lowest + 0.04, 27))
        return Mixture(usual_ones, np.repeat([rare, 0], [3, 27]), 0.01 * (usual_ones > 0))

    coins = Mixture(np.zeros(10), np.linspace(0.15, 0.6, 10), np.zeros(10))
    few_above = Mixture(np.zeros(30), np.repeat([0.2, 0.9], [27, 3]), np.zeros(30))
    cases = {  # the learner, the population, q, k and the number of seeds
        "Rare large outcomes": (EmpiricalBayes(), hidden(0.06, 0.15, 0.1), 1.0, 3, 32),
        "Rare successes": (EmpiricalBayes(), hidden(0, 0.2, 0.06), 1.0, 3, 32),
        "Most share the lowest mean": (EmpiricalBayes(), few_above, -np.inf, 3, 32),
        "A bad start": (Unlucky(), coins, 1.0, 2, 128),
        "Greedy on yes/no outcomes": (Greedy(), coins, 1.0, 2, 32),
        "The same at q = −2": (Greedy(), coins, -2.0, 2, 32),
    }
    print_header("Mean regret (worst run)", "Learner", *(f"T = {t:,}" for t in rounds))
    for title, (learner, *problem) in cases.items():
        for name, each in {
            "alone": learner,
            "guarded": Guarded(learner),
            "ucb": named("ucb"),
        }.items():
            found = equal_weights(each, *problem, rounds).T
            print_row(title, name, *(f"{rounded(x.mean())} ({rounded(x.max())})" for x in found))

    bad_start_in_leaps(coins.rare)


def bad_start_in_leaps(means: np.ndarray, rounds: tuple = (10**5, 10**6, 10**7)) -> None:
    """Small gaps take the guard longest to see."""

    def run(key: jax.Array, learner: Any) -> jax.Array:
        swf, population = sj.WPM(np.ones(len(means)), 1), sj.populations.Bernoulli(means)
        options = {"learner": learner, "rounds": rounds, "leap": 0.02}
        return sj.simulate(key, swf, population, 2, rounds[-1], **options).regret

    print_header("A bad start, in leaps", *(f"T = {t:,}" for t in rounds))
    for name, each in {"alone": Unlucky(), "guarded": Guarded(Unlucky())}.items():
        found = jax.jit(jax.vmap(run, (0, None)))(keys(256), each).T
        print_row(name, *(f"{rounded(x.mean())} ({rounded(x.max())})" for x in found))


@partial(jax.jit, static_argnames=("seeds", "rounds", "axes"))
def equal_weights(
    learner: Any,
    population: Any,
    q: float,
    k: int,
    seeds: int,
    rounds: tuple,
    axes: Any = (None, None),
) -> jax.Array:
    """Regret under WPM, of shape (seeds, rounds). `axes` may batch the learner and population."""

    def run(key: jax.Array, learner: Any, population: Any) -> jax.Array:
        swf = sj.WPM(np.ones(len(population.means)), q)
        return sj.simulate(
            key, swf, population, k, rounds[-1], learner=learner, rounds=rounds
        ).regret

    return jax.vmap(run, (0, *axes))(keys(seeds), learner, population)


def limit(given: argparse.Namespace, q: float = -2.0, k: int = 5) -> None:
    population, rounds = sj.populations.standard(), (1000, 10_000, 100_000)
    swf, means = sj.WPM(0.9 ** np.arange(50), q), population.means
    policy = sj.allocate(swf, means, k)
    noise = np.sum((1 - policy / k) * population.variances / means**2)
    c = float(swf(means * policy) * q**2 / (2 * (1 - q) * k) * noise)

    def run(key: jax.Array, learner: Any) -> jax.Array:
        return sj.simulate(
            key, swf, population, k, rounds[-1], learner=learner, rounds=rounds
        ).regret

    print_header(f"Regret over {c:.3g}·ln T", *(f"From round {t:,} on" for t in rounds[:-1]))
    for name in ("ucb", *given.learners):
        found = jax.jit(jax.vmap(run, (0, None)))(keys(32), named(name, population.support))
        ratios = np.diff(found) / np.log(10) / c
        print_row(name, *(f"{x.mean():.3g} ± {x.std() / 32**0.5:.2g}" for x in ratios.T))


def features(given: argparse.Namespace, k: int = 8, seeds: int = 256) -> None:
    if not given.outcomes or not given.roster:
        raise SystemExit("features needs --outcomes and --roster")
    outcomes = sj.tables.read_outcomes(given.outcomes[0]).by_individual()
    roster = pd.read_csv(given.roster, dtype={"individual": str}).set_index("individual")
    real = pd.get_dummies(roster.loc[list(outcomes)], drop_first=True).to_numpy(float)
    useless = np.random.default_rng(0).normal(size=(seeds, *real.shape))  # anew for each seed
    learners = jax.vmap(lambda x: EmpiricalBayes(features=x))
    population, rounds = sj.populations.Empirical(outcomes), (52, 520)

    print_header("Regret without features over that with", "q", *(f"T = {t}" for t in rounds))
    for q in (-2.0, 0.5, 1.0):
        plain = equal_weights(EmpiricalBayes(), population, q, k, seeds, rounds)
        for title, x in {"Real": np.broadcast_to(real, useless.shape), "Useless": useless}.items():
            found = equal_weights(learners(x), population, q, k, seeds, rounds, (0, None))
            gain, error = gains(np.array(plain).T, np.array(found).T)
            print_row(
                title, q, *(f"{g:.2f} ± {g * e:.2f}" for g, e in zip(gain, error, strict=True))
            )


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


def moving_means(horizon: int = 4000, n: int = 50) -> Iterator[tuple[str, Any, int]]:
    """Each row's title, batch of populations and horizon. Means lie between 0.1 and 0.9."""
    rng, t = np.random.default_rng(0), np.arange(horizon)[:, None]
    first, second = rng.normal(size=(2, SEEDS, 1, n))
    steps = rng.normal(0, 0.002**0.5, (SEEDS, horizon, n))
    logits = {
        "steady": first + 0 * t,
        "wandering": signal.lfilter([1], [1, -0.999], steps, axis=1, zi=first)[0],
        "drawn anew at half time": np.where(t >= horizon // 2, second, first),
    }
    for kind, paths in logits.items():
        means = 0.1 + 0.8 * special.expit(paths)
        normal = jax.vmap(lambda means: sj.populations.Changing(means, 0.15))(means)
        yield f"{kind}, normal noise", normal, horizon
        yield f"{kind}, yes/no", Coins(normal), horizon
    table = sj.tables.example_outcomes()
    by_day = pd.Series(table.utilities, [table.rounds, table.individuals]).unstack().to_numpy()
    year = sj.populations.Replay(by_day)
    yield "the flights, replayed", jax.tree.map(lambda x: np.repeat(x[None], SEEDS, 0), year), 365


def tracking(_: argparse.Namespace) -> None:
    print_header("Gain ± standard error", *(f"q = {q:g}" for q in POWERS["wpm"]))
    for title, populations, horizon in moving_means():
        found = [
            [
                equal_weights(each, populations, float(q), 10, SEEDS, (horizon,), (None, 0))[:, -1]
                for q in POWERS["wpm"]
            ]
            for each in (EmpiricalBayes(), Tracking())
        ]
        gain, error = gains(*np.array(found, float))
        print_row(title, *(f"{g:.2f} ± {g * e:.2f}" for g, e in zip(gain, error, strict=True)))


def cost(_: argparse.Namespace) -> None:
    """Each is timed in turn with plain `EmpiricalBayes`, under WPM at q = −2 and k = n/5."""
    large = sj.populations.Bernoulli(np.random.default_rng(0).uniform(0.1, 0.9, 10_000))
    informed = EmpiricalBayes(features=np.random.default_rng(1).normal(size=(10_000, 20)))
    cases = {
        "Guarded, in the standard batch": (Guarded(), sj.populations.standard(), 128, 400),
        "20 features, one run at n = 10,000": (informed, large, 1, 100),
        "The same, 32 runs": (informed, large, 32, 8),
    }
    print_header("Microseconds a round", "With", "Without", "Ratio")
    for title, (learner, population, runs, horizon) in cases.items():
        both = [
            compile_runs("WPM", runs, horizon, population, learner=each)[0]
            for each in (learner, EmpiricalBayes())
        ]
        times = np.zeros((7, 2))
        for repeat, side in np.ndindex(times.shape):
            start = time.process_time()
            jax.block_until_ready(both[side](len(population.means) // 5))
            times[repeat, side] = 1e6 * (time.process_time() - start) / (runs * horizon)
        ours, plain = np.median(times, axis=0)
        print_row(title, rounded(ours), rounded(plain), rounded(ours / plain))


def main() -> None:
    subjects = {f.__name__: f for f in (regret, random, traps, limit, features, tracking, cost)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("subject", nargs="?", default="regret", choices=subjects)
    parser.add_argument("--learners", nargs="+", default=LEARNERS, choices=LEARNERS)
    parser.add_argument("--outcomes", nargs="+", type=Path, default=[])
    parser.add_argument("--roster", type=Path)
    parser.add_argument("--plot", type=Path, help="a PNG file for the gain in each cell")
    given = parser.parse_args()
    subjects[given.subject](given)


if __name__ == "__main__":
    main()
