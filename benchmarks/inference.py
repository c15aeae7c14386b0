"""How soon each confidence sequence certifies welfare, how often it errs, and what it costs.

`python -m benchmarks.inference PART ...` runs only the parts named at the foot of this file.
"""

import functools
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import swfjax as sj
from benchmarks.common import FAMILIES, keys, print_header, print_row, rounded, seconds, welfare
from swfjax import catalogue, inference
from swfjax._base import plot_style
from swfjax._cpu import SWITCHED_OFF
from swfjax.confidence.joint import constraints

K, RUNS, SUPPORT = 10, 32, (0.1, 1)
TITLES = {
    "stitched": "`Stitched`, the paper's",
    "range": "`Stitched` with the support",
    "bernstein": "`EmpiricalBernstein`",
    "betting": "`Betting`",
    "joint": "`Joint`",
}
# Each draws n utilities, given their means.
DRAWS: dict[str, Callable[[jax.Array, jax.Array], jax.Array]] = {
    "Bernoulli": lambda key, means: jax.random.bernoulli(key, means).astype(float),
    "skewed": lambda key, means: jax.random.uniform(key, means.shape) ** (1 / means - 1),
    "constant": lambda key, means: means,
}


class Kept(NamedTuple):
    """Stands in for a sequence of separate intervals, whose state is those intervals."""

    def bounds(self, state: Any) -> Any:
        return state


@functools.partial(jax.jit, static_argnames="runs")
def _histories(cs: Any, allocator: Any, population: Any, k: int, gaps: Any, runs: int) -> Any:
    n = len(population.means)

    def one_round(_: Any, carry: Any) -> Any:
        key, learned, state = carry
        key, choosing, drawing = jax.random.split(key, 3)
        learned, choice = allocator.choose(choosing, learned, k)
        seen = (choice.served, population.sample(drawing))
        return key, allocator.observe(learned, *seen), cs.update(state, *seen)

    def to_next_look(carry: Any, gap: Any) -> Any:
        carry = lax.fori_loop(0, gap, one_round, carry)
        return carry, carry[2] if hasattr(cs, "region") else cs.bounds(carry[2])

    def history(key: jax.Array) -> Any:
        return lax.scan(to_next_look, (key, allocator.init(n), cs.init(n)), gaps)[1]

    return jax.vmap(history)(keys(runs))


@jax.jit
def _look(swf: Any, cs: Any, state: Any, k: int) -> jax.Array:
    return jnp.stack(inference.optimal_bounds(swf, cs, state, k)[:2])


def bounds(cs: Any, swf: Any, population: Any, k: int, rounds: Any) -> np.ndarray:
    """Bounds on the optimum, shaped (runs, rounds, 2), from data gathered by the best policy."""
    allocator = sj.Allocator(swf, sj.learners.Fixed(sj.allocate(swf, population.means, k)))
    gaps = np.diff(rounds, prepend=0)
    states = jax.device_get(_histories(cs, allocator, population, k, gaps, RUNS))
    reader = cs if hasattr(cs, "region") else Kept()

    def at(run: int, look: int) -> Any:
        return _look(swf, reader, jax.tree.map(lambda x: x[run, look], states), k)

    return np.array([[at(run, look) for look in range(len(rounds))] for run in range(RUNS)])


def looks(first: int, last: int, growth: float = 1.03) -> np.ndarray:
    return np.unique(
        np.geomspace(first, last, int(np.log(last / first) / np.log(growth))).astype(int)
    )


def median_first(rounds: np.ndarray, passed: np.ndarray) -> float:
    assert not passed[:, 0].mean() > 0.25, "the first look is too late to find the median"
    return float(np.median(np.where(passed.any(1), rounds[passed.argmax(1)], np.inf)))


def certification() -> None:
    """Each sequence is looked at over a span of rounds that holds its median."""
    population, separate = sj.populations.standard(), {"betting": (400, 9000)}
    first = [(8000, 30_000), (1500, 6000), (400, 1500), (150, 800), (30, 160)]
    spans = {
        (0.8, "WPM"): dict(zip(TITLES, first, strict=True)),
        (0.95, "WPM"): separate | {"joint": (80, 500)},
        (0.95, "Kolm"): separate | {"joint": (20, 200)},
        (0.95, "Gini"): separate | {"joint": (700, 2500)},
    }
    print_header("Rounds to certify", *(f"`{name}`" for name in TITLES))
    for (share, family), by_name in spans.items():
        swf, medians = welfare(family, -2.0), dict.fromkeys(TITLES, "")
        target = share * float(sj.optimal_welfare(swf, population.means, K))
        for name, span in by_name.items():
            cs, rounds = catalogue.confidence(name, 0.1, SUPPORT), looks(*span)
            lower = bounds(cs, swf, population, K, rounds)[..., 0]
            medians[name] = f"{median_first(rounds, lower > target):,.0f}"
        print_row(f"{share:.0%} of the best {family}", *medians.values())


def widths() -> None:
    """The ratio of the median widths: its range over the looks."""
    rounds, weights = np.array([30, 100, 1000, 10_000]), [0.5, 0.3, 0.2]
    few = (
        sj.populations.Beta([0.2, 6, 0.5], [4, 0.3, 0.5]),
        sj.populations.Beta([1, 1, 1], 1),
        sj.populations.Bernoulli([0.2, 0.5, 0.9]),
    )

    def ratios(swf: Any, population: Any, k: int, support: Any) -> np.ndarray:
        separate, joint = (
            np.median(np.diff(bounds(cs, swf, population, k, rounds)), 0)
            for cs in (sj.confidence.Betting(0.1, support), sj.confidence.Joint(0.1, support))
        )
        return (joint / separate).ravel()

    columns = ("Standard, n = 50", "Standard, n = 3", "Skewed, n = 3", "Uniform, n = 3")
    print_header("Width, `Joint` over `Betting`", *columns, "Bernoulli, n = 3")
    cases = {family: (family, -2.0) for family in FAMILIES} | {"The minimum": ("WPM", -np.inf)}
    for title, (family, q) in cases.items():
        small = sj.Gini(weights) if family == "Gini" else getattr(sj, family)(weights, q)
        found = [ratios(welfare(family, q), sj.populations.standard(), K, SUPPORT)]
        found += [ratios(small, sj.populations.standard(3), 1, SUPPORT)]
        found += [ratios(small, population, 1, (0, 1)) for population in few]
        print_row(title, *(f"{each.min():.2f} to {each.max():.2f}" for each in found))


def picture() -> None:
    swf, population = welfare("WPM", -2.0), sj.populations.standard()
    rounds, optimum = looks(10, 10_000, 1.3), float(sj.optimal_welfare(swf, population.means, K))
    figure, grid = plot_style.panels(size=(7, 3.6))
    axes = grid[0, 0]
    for name, colour in (
        ("stitched", "0.6"),
        ("betting", plot_style.PALETTE[1]),
        ("joint", plot_style.PALETTE[0]),
    ):
        cs = catalogue.confidence(name, 0.1, SUPPORT)
        found = np.median(bounds(cs, swf, population, K, rounds), 0) / optimum
        found = found.clip(max=10)
        axes.fill_between(rounds, *found.T, color=colour, alpha=0.2, linewidth=0)
        axes.plot(rounds, found, color=colour)[0].set_label(TITLES[name].replace("`", ""))
    axes.axhline(1, color="black", linewidth=0.8, linestyle="--", label="The truth")
    axes.set(xscale="log", xlim=rounds[[0, -1]], ylim=(0, 2), xlabel="Rounds")
    axes.set_ylabel("Bounds ÷ the best welfare")
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    figure.savefig(Path(__file__).parents[1] / "docs/figures/bounds.png")


def coverage() -> None:
    """Every round is checked. The sampler freezes those whose luck has been good, for a while."""

    @functools.partial(jax.jit, static_argnums=(1, 2))
    def misses(draw: int, n: int, horizon: int) -> Any:
        cs, means = sj.confidence.Joint(), jnp.linspace(0.1, 0.9, n)

        def one_round(state: Any, key: jax.Array) -> tuple[Any, jax.Array]:
            choosing, drawing = jax.random.split(key)
            served = (state.tally.mean() < means) | jax.random.bernoulli(choosing, 0.3, (n,))
            state = cs.update(state, served, lax.switch(draw, list(DRAWS.values()), drawing, means))
            lower, upper = cs.bounds(state)
            # With the truth as the only knot, the costs are as high as any knots could make them.
            costs, allowances = constraints(
                state, means[None], jnp.zeros(()), jnp.log(2 / cs.delta)
            )
            outside = ((means < lower) | (means > upper)).any()
            return state, jnp.stack([outside, (costs[0].sum(2) > allowances).any()])

        def run(key: jax.Array) -> jax.Array:
            return lax.scan(one_round, cs.init(n), jax.random.split(key, horizon))[1].any(0)

        return lax.map(run, keys(2000), batch_size=10)

    print_header("Share of 2,000 runs", "Utilities", "Left the box", "Broke a constraint", "Either")
    for n, horizon in ((3, 500), (100, 60)):
        for draw, title in enumerate(DRAWS):
            missed = np.asarray(misses(draw, n, horizon))
            shares = (*missed.mean(0), missed.any(1).mean())
            print_row(f"n = {n}, {horizon} rounds", title, *(f"{share:.2%}" for share in shares))


def errors() -> None:
    """The threshold is the true optimum, so that any verdict is wrong."""
    populations = {
        "Bernoulli": sj.populations.Bernoulli([0.1, 0.5, 0.9]),
        "skewed": sj.populations.Beta([0.2, 6, 0.5], [4, 0.3, 0.5]),
    }
    print_header("Share of 2,000 runs", "Utilities", "A mean left its interval", "Wrong verdict")
    for name, title in TITLES.items():
        cs = catalogue.confidence(name, 0.1, (0, 1))
        for kind, population in populations.items():
            shares = _escapes(cs, population).mean(), _wrong_verdicts(cs, population).mean()
            print_row(title, kind, *(f"{share:.2%}" for share in shares))


@jax.jit
def _wrong_verdicts(cs: Any, population: Any) -> jax.Array:
    swf = sj.WPM([1, 1, 1], -2)
    monitor = inference.Monitor(cs, threshold=sj.optimal_welfare(swf, population.means, 1))
    options = {"learner": sj.learners.UCB(cs), "monitor": monitor, "rounds": looks(10, 1000, 1.3)}

    def erred(key: jax.Array) -> jax.Array:
        seen = sj.simulate(key, swf, population, 1, 1000, **options).evidence
        return (seen.above_at > 0) | (seen.below_at > 0)

    return lax.map(erred, keys(2000), batch_size=100)


@jax.jit
def _escapes(cs: Any, population: Any) -> jax.Array:
    """For each SWF-UCB run, whether some mean is ever outside its interval."""
    learner, swf = sj.learners.UCB(cs), sj.WPM([1, 1, 1], -2)

    def one_round(state: Any, key: jax.Array) -> tuple[Any, jax.Array]:
        choosing, rounding, drawing = jax.random.split(key, 3)
        policy = learner.policy(choosing, state, lambda means: sj.allocate(swf, means, 1))
        state = cs.update(state, sj.dependent_round(rounding, policy), population.sample(drawing))
        lower, upper = cs.bounds(state)
        return state, ((population.means < lower) | (population.means > upper)).any()

    def escaped(key: jax.Array) -> jax.Array:
        return lax.scan(one_round, cs.init(3), jax.random.split(key, 1000))[1].any()

    return lax.map(escaped, keys(2000), batch_size=100)


def costs() -> None:
    swf, population = welfare("WPM", -2.0), sj.populations.standard()

    def microseconds(name: str, off: tuple[str, ...] = ()) -> float:
        learner = sj.learners.UCB(catalogue.confidence(name, 0.1, SUPPORT))
        run = jax.vmap(
            lambda key: sj.simulate(key, swf, population, K, 500, learner=learner).regret
        )
        SWITCHED_OFF.update(off)
        try:
            jax.clear_caches()
            return seconds(jax.jit(run), keys(128), repeats=2) / (128 * 500) * 1e6
        finally:
            SWITCHED_OFF.difference_update(off)

    print_header("`UCB` on", "µs a round", "Against the paper's")
    taken = {TITLES[name]: microseconds(name) for name in ("stitched", "betting", "joint")}
    taken["`Betting`, visiting every row"] = microseconds("betting", ("due_rows", "due_values"))
    for title, time in taken.items():
        print_row(title, rounded(time), f"{time / taken[TITLES['stitched']]:.1f}×")

    print_header("`optimal_bounds` with `Joint`, 100 observations each", "Milliseconds")
    for n in (50, 10_000):
        cs, rng = sj.confidence.Joint(), np.random.default_rng(0)
        state = cs.extend(cs.init(n), np.arange(100 * n) % n, rng.random(100 * n))
        look = (inference.optimal_bounds, welfare("WPM", -2.0, n), cs, state, n // 5)
        print_row(f"n = {n:,}", rounded(1e3 * seconds(*look)))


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


PARTS = (
    certification,
    widths,
    picture,
    coverage,
    errors,
    costs,
    baseline_regret,
)

if __name__ == "__main__":
    by_name = {part.__name__: part for part in PARTS}
    for chosen in sys.argv[1:] or by_name:
        by_name[chosen]()
