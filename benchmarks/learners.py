"""Each learner's regret against the paper's, on twelve cells of three populations.

Tables of outcomes named on the command line take the place of those populations.
"""

import argparse
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure

import swfjax as sj
from benchmarks.common import geometric_mean, keys, print_header, print_row
from swfjax import catalogue
from swfjax._base import plot_style
from swfjax.tables import weights

SEEDS, HORIZON, BUDGETS = 16, 10_000, (5, 20)
POWERS = {"wpm": [-np.inf, -2, 0.5, 1], "kolm": [-2], "gini": [np.nan]}
WELFARES = ("minimum", "WPM, q = −2", "WPM, q = 0.5", "WPM, q = 1", "Kolm, q = −2", "Gini")
LEARNERS = ("bayes", "thompson", "ucb-betting", "ucb-bernstein", "ucb-range", "greedy")
PLOTTED = 2  # the first few learners


def regrets(population: Any, name: str) -> np.ndarray:
    """Shape (2, cells, seeds): all regret, and the part after the rounds that a warm-up takes."""
    n = len(population.means)
    learner = catalogue.learner(name, n=n, k=None, delta=0.1, support=population.support)
    warm_ups = -(-n // np.array(BUDGETS))
    rounds = np.unique(warm_ups)

    def run(family: str, key: jax.Array, q: jax.Array, k: jax.Array) -> jax.Array:
        geometric = weights.resolve("geometric", n, family)
        swf = catalogue.welfare(family, geometric, None if family == "gini" else q)
        return sj.simulate(key, swf, population, k, HORIZON, learner=learner, rounds=rounds).regret

    cells = []
    for family, qs in POWERS.items():
        batched = jax.jit(jax.vmap(partial(run, family), (0, None, None)))
        for q in qs:
            for k, warm in zip(BUDGETS, np.searchsorted(rounds, warm_ups), strict=True):
                regret = np.asarray(batched(keys(SEEDS), float(q), k), float)
                cells.append([regret[:, -1], regret[:, -1] - regret[:, warm]])
    return np.swapaxes(cells, 0, 1)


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
            gain, error = gains(regret["ucb"][0], regret[name][0])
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


def populations(tables: list[Path]) -> dict[str, Any]:
    def resampled(outcomes: Any) -> Any:
        return sj.populations.Empirical(outcomes.by_individual())

    if tables:
        return {path.stem: resampled(sj.tables.read_outcomes(path)) for path in tables}
    standard = sj.populations.standard()
    return {
        "Standard": standard,
        "Example data": resampled(sj.tables.example_outcomes()),
        "Bernoulli": sj.populations.Bernoulli(standard.means),
    }


def summary(paper: np.ndarray, ours: np.ndarray) -> str:
    """The mean gain, the same after warm-up, and the worst cell with its standard error."""
    (gain, later), (error, _) = gains(paper, ours)
    worst = gain.argmin()
    return (
        f"{geometric_mean(gain):.1f} / {geometric_mean(later):.1f} "
        f"({gain[worst]:.2f} ± {gain[worst] * error[worst]:.2f})"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", type=Path)
    parser.add_argument("--learners", nargs="+", default=LEARNERS, choices=LEARNERS)
    parser.add_argument("--plot", type=Path, help="a PNG file for the gain in each cell")
    arguments = parser.parse_args()
    chosen = populations(arguments.tables)

    found = {title: {"ucb": regrets(population, "ucb")} for title, population in chosen.items()}
    print_header("Gain: mean / after warm-up (worst cell)", *chosen)
    for name in arguments.learners:
        for title, population in chosen.items():
            found[title][name] = regrets(population, name)
        print_row(name, *(summary(regret["ucb"], regret[name]) for regret in found.values()))
    if arguments.plot:
        plot(found, arguments.learners[:PLOTTED]).savefig(arguments.plot)


if __name__ == "__main__":
    main()
