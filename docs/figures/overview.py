"""Draw the README's picture: whom to serve, learning it, and proving it."""

from pathlib import Path

import jax
import numpy as np

import swfjax as sj
from swfjax._base.plot_style import panels

N, K, HORIZON = 12, 3, 2000


def main() -> None:
    means = np.linspace(0.2, 0.9, N)
    population, swf = sj.populations.Beta(8 * means, 8 * (1 - means)), sj.WPM(np.ones(N), -2)
    figure, ((choose, learn, prove),) = panels(1, 3, size=(3.6, 3.0))

    for q, label, marker in ((1, "q = 1, the average", "s"), (-2, "q = −2, fairer", "o")):
        choose.plot(means, sj.allocate(sj.WPM(np.ones(N), q), means, K), marker=marker, label=label)
    choose.set(title="Choose whom to serve", xlabel="mean utility", ylabel="chance of being served")

    key, monitor = jax.random.key(0), sj.inference.Monitor(sj.confidence.Joint())
    paper = sj.simulate(key, swf, population, K, HORIZON)
    options = {"learner": sj.learners.EmpiricalBayes(), "monitor": monitor}
    ours = sj.simulate(key, swf, population, K, HORIZON, **options)
    learn.plot(paper.rounds, paper.regret, "--", label="the paper's learner")
    learn.plot(ours.rounds, ours.regret, label="EmpiricalBayes")
    learn.set(title="Learn the means on the way", xlabel="round", ylabel="regret")

    seen = ours.evidence
    prove.fill_between(ours.rounds, seen.lower, seen.upper, alpha=0.3, label="90% bounds")
    prove.axhline(float(seen.truth), color="black", linewidth=1, label="the truth")
    prove.set(title="Know how well it goes", xlabel="round", ylabel="best welfare", xscale="log")

    for axes in (choose, learn, prove):
        axes.legend(frameon=False, fontsize="small")
    figure.suptitle(f"{N} individuals, {K} served a round, one run", fontsize="small")
    figure.savefig(Path(__file__).with_suffix(".png"))


if __name__ == "__main__":
    main()
