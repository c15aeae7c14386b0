"""The calls that made the folders here, each under the release that its folder is named for.

0.1.0 is commit 0787bea, 0.2.0 is a3543dd, 0.3.0 is 2170036, 0.4.0 is 66cf25c, and 0.5.0, which
is in format 2, is 6063011.
"""

from pathlib import Path

import jax
import numpy as np

import swfjax as sj

HERE = Path(__file__).parent
COMMAND = "sweep log.csv --q=-inf,-2 --k 1,2 --horizon 50 --seeds 6"  # made 0.1.0/command
SMALL = {"k": 2, "seeds": 2, "horizon": 30}


def first_sweep(**changes):
    learners = {"paper": "ucb", "own": sj.learners.UCB(sj.confidence.Betting(grid=20))}
    return sj.sweep(
        sj.populations.standard(5), **SMALL | {"q": [-2, 0], "learner": learners} | changes
    )


def sweep_of_two_budgets(**changes):
    betting = sj.learners.UCB(sj.confidence.Betting(0.1, (0.1, 1), grid=16))
    given = {"learner": {"mine": betting, "paper": "ucb"}, "q": [-2, 0.5], "k": [1, 3], "seeds": 3}
    return sj.sweep(sj.populations.standard(6), **given | changes, horizon=60, rounds=[10, 30])


def monitored_sweep(**changes):
    given = {"q": [-np.inf, -2], "k": [1, 3], "seeds": 2, "horizon": 200, "rounds": [20]}
    population = sj.populations.Bernoulli(np.linspace(0.3, 0.8, 6))
    return sj.sweep(population, **given | changes, monitor="range", threshold=0.05)


def even_sweep(**changes):
    learners = {"bayes": "bayes", "own": sj.learners.UCB(sj.confidence.Joint())}
    given = SMALL | {"q": [-2, 0], "learner": learners, "serving": "even"}
    return sj.sweep(sj.populations.standard(5), **given | changes)


def tracking_sweep(**changes):
    table = np.arange(60) * 37 % 101 / 200 + np.tile([0.0, 0.1, 0.2, 0.3, 0.4], 12)
    given = SMALL | {
        "q": [-2, 0.5],
        "learner": {"by name": "tracking", "own": sj.learners.Tracking()},
        "limits": ([0.1, 0.0, 0.2, 0.0, 0.3], [0.9, 1.0, 0.5, 0.6, 0.3]),
    }
    return sj.sweep(sj.populations.Replay(table.reshape(12, 5), window=3), **given | changes)


def long_tracking_sweep(**changes):
    """From 0.4.0 on, this learner settles after 10,000 rounds, and loses less."""
    given = {"learner": "tracking", "k": 1, "seeds": 4, "horizon": 100_000, "rounds": [100]}
    return sj.sweep(sj.populations.Bernoulli([0.2, 0.5, 0.8]), **given | changes)


def named_sweep(**changes):
    given = SMALL | {"q": [-2, 0.5], "weights": ["uniform", "linear"], "individuals": list("edcba")}
    return sj.sweep(sj.populations.Bernoulli(np.linspace(0.2, 0.8, 5)), **given | changes)


def grid_of_runs(**changes):
    def run(key, q, n):
        population = sj.populations.Bernoulli(np.linspace(0.3, 0.8, n))
        return sj.simulate(key, sj.WPM(np.ones(n), q), population, 1, 10 * n, rounds=[n])

    return sj.experiments.grid(run, {"q": [-2, 0.5], "n": {3: 3, 4: 4}}, **{"seeds": 2} | changes)


def grid_of_differences(**changes):
    """Its axis `welfare` has the name that a result of a run took later."""

    def run(key, welfare, q):
        population = sj.populations.Bernoulli([0.3, 0.5, 0.8])
        return sj.simulate(key, welfare(np.ones(3), q), population, 1, 20, rounds=[5])

    axes = {"welfare": {"wpm": sj.WPM}, "q": [-2, -1]}
    return sj.experiments.grid(run, axes, **{"seeds": 2, "differences": {"q": 0.5}} | changes)


def grid_of_arrays(**changes):
    """With each kind of axis whose labels or values have another type after 0.4.0."""

    def run(key, scale, shift, flag, longer):
        draws = scale * jax.random.normal(key, (3 if longer else 2,)) + shift * flag
        return {"draws": draws, "above": draws > 0, "shifted": shift + 1}

    axes = {"scale": np.float32([0.1, 0.2]), "shift": [1, 2], "flag": [False, True]}
    axes["longer"] = {False: False, True: True}
    return sj.experiments.grid(run, axes, **{"seeds": 2} | changes)
