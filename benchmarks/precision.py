"""Regret over ten million rounds in float32, against a plain difference of welfares in float64.

Each decade of rounds is stood for by 300 policies, which are the best for means that are as noisy
as sample means are by then. Both precisions solve for their own policies.
"""

import argparse
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import swfjax as sj
from benchmarks.common import FAMILIES, print_header, print_row
from swfjax._base.jax_names import enable_x64
from swfjax.oracles.exact import exact_policy
from swfjax.oracles.problem import Problem
from swfjax.simulation.regret import Optimum

PROBLEMS, POLICIES = 150, 300
POWERS = [-np.inf, -1e6, -300, -30, -8, -2, -0.5, -0.01, 0]


def random_problem(rng: np.random.Generator, family: str, n: int) -> dict[str, Any]:
    """Some have equal means, equal weights or weights of 0."""
    above_zero = [0.01, 0.3, 0.6, 0.9, 0.99, 0.9999, 1] if family == "WPM" else []
    weights = rng.uniform(0.7, 1) ** (np.arange(n) * 10 / n) if rng.random() < 0.7 else np.ones(n)
    weights[-2:] *= rng.random() < 0.85
    means = rng.uniform(0.1, 1, n) if rng.random() < 0.85 else np.full(n, 0.37)
    means *= rng.choice([1, 1, 64, 1 / 64])
    k = rng.integers(1, n // 2 + 1)
    given = {
        "weights": weights,
        "q": rng.choice(POWERS + above_zero),
        "means": means,
        "k": k,
        "baseline": means * rng.uniform(0, 1.2, n) * (rng.random() < 0.7),
        "floor": rng.uniform(0, 0.6) * k / n * (rng.random() < 0.6),
        "cap": min(1, rng.uniform(0.6, 1.4)),
    }
    given = {name: np.asarray(value, np.float32).astype(float) for name, value in given.items()}
    return given | {"present": (rng.random(n) < 0.9) | (np.arange(n) == 0)}


def shortfalls(family: str, has_options: bool) -> Callable[..., Any]:
    """A function that gives a round's mean regret, ours and as a plain difference, and welfare."""

    def of(given: dict[str, Any], errors: jax.Array) -> Any:
        weights, limits = given["weights"], (given["floor"], given["cap"])
        swf = sj.Gini(weights) if family == "Gini" else getattr(sj, family)(weights, given["q"])
        options = (given["baseline"], limits, given["present"]) if has_options else ()
        problem = Problem.checked(swf, given["means"], given["k"], *options)
        best, means = Optimum.at(problem, exact_policy(problem, "auto")), problem.tracked_means

        def of_a_round(error: jax.Array) -> tuple[jax.Array, jax.Array]:
            policy = exact_policy(problem.with_means(means * (1 + error[: len(means)])), "auto")
            return best.shortfall(problem, policy), (best.welfare - problem.welfare(policy)).clip(0)

        return [each.mean() for each in jax.vmap(of_a_round)(errors)], best.welfare

    return jax.jit(of)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.precision", description=__doc__)
    parser.add_argument("--n", type=int, default=24)
    n, rng = parser.parse_args().n, np.random.default_rng(2026)
    print_header("Welfare", "Within 1%", "Worst error", "That of a plain difference")
    for family, has_options in ((f, each) for f in FAMILIES for each in (False, True)):
        compute, found = shortfalls(family, has_options), []
        for _ in range(PROBLEMS):
            given, totals = random_problem(rng, family, n), np.zeros(3)
            noise = rng.choice([1, 0.3, 0.05]) * rng.standard_normal((POLICIES, 2 * n))
            for t in 10 ** np.arange(0.5, 7):
                errors = np.maximum(noise / np.sqrt(1 + t * given["k"] / n), -0.9)
                narrow, _ = compute(given, errors)
                with enable_x64(True):
                    (_, true), welfare = compute(given, errors)
                totals += (10**0.5 - 10**-0.5) * t * np.array([*narrow, true], float)
            # Regret may be 0, so an error is a share of it plus a hundredth of a round's welfare.
            found.append(abs(totals[:2] - totals[2]) / (totals[2] + float(welfare) / 100 + 1e-30))
        ours, plain = np.array(found).T
        title = f"{family}{', with a baseline, limits and absence' if has_options else ''}"
        within = f"{np.sum(ours <= 0.01)} of {PROBLEMS}"
        print_row(title, within, f"{ours.max():.2%}", f"{plain.max():,.0%}")


if __name__ == "__main__":
    main()
