"""Draw regret from round 1 to round 1e12, on the standard problem at k = 5."""

from pathlib import Path

import jax
import numpy as np

import swfjax as sj
from swfjax._base.plot_style import panels

SEEDS, REAL_HORIZON = 32, 10_000


def mean_regret(swf: sj.welfare.Welfare, horizon: int, **options: object) -> tuple[np.ndarray, ...]:
    def run(key: jax.Array) -> jax.Array:
        return sj.simulate(key, swf, population, 5, horizon, **options).regret

    population, keys = sj.populations.standard(), jax.random.split(jax.random.key(0), SEEDS)
    return sj.simulation.recorded_rounds(horizon), np.mean(jax.jit(jax.vmap(run))(keys), 0)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    weights = 0.9 ** np.arange(50) / np.sum(0.9 ** np.arange(50))
    families = {"WPM, q = −2": sj.WPM(weights, -2), "Kolm, q = −2": sj.Kolm(weights, -2)}
    families["Gini"] = sj.Gini(weights)
    learners = {
        "the paper's learner": sj.learners.UCB(),
        "EmpiricalBayes": sj.learners.EmpiricalBayes(),
    }
    figure, (row,) = panels(1, 3, size=(3.6, 3.2))
    for axes, (title, swf) in zip(row, families.items(), strict=True):
        for label, learner in learners.items():
            axes.plot(*mean_regret(swf, 10**12, learner=learner, leap=0.02), label=label)
        rounds, regret = mean_regret(swf, REAL_HORIZON)
        axes.plot(rounds[::5], regret[::5], "k.", label="the paper's, playing every round")
        axes.set(title=title, xlabel="round", xscale="log", yscale="log")
    row[0].set_ylabel(f"regret, mean of {SEEDS} seeds")
    figure.legend(
        *row[0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False
    )
    figure.savefig(Path(__file__).with_suffix(".png"))


if __name__ == "__main__":
    main()
