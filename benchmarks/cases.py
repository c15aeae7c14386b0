"""Variations on the standard problem, by name: "Gini+baseline+even" is one case."""

from collections.abc import Callable
from typing import Any

import numpy as np

import swfjax as sj
from benchmarks.common import FAMILIES

SUPPORT = (0, 1)  # holds the standard population and its baseline


def _poorer_population(n: int) -> Any:
    standard = sj.populations.standard(n)
    return sj.populations.Beta(standard.b, standard.a, 0.0, 0.3)


def _monitor(name: str) -> Callable[[int], Any]:
    return lambda n: sj.inference.Monitor(getattr(sj.confidence, name)(0.1, SUPPORT))


# For each argument of `simulate`, what it can be besides its default, as a function of n.
OPTIONS: dict[str, dict[str, Callable[[int], Any]]] = {
    "learner": {
        "bernstein": lambda n: sj.learners.UCB(sj.confidence.EmpiricalBernstein(0.1, SUPPORT)),
        "betting": lambda n: sj.learners.UCB(sj.confidence.Betting(0.1, SUPPORT)),
        "greedy": lambda n: sj.learners.Greedy(),
        "thompson": lambda n: sj.learners.Thompson(),
        "bayes": lambda n: sj.learners.EmpiricalBayes(),
        "guarded": lambda n: sj.learners.Guarded(),
        "tracking": lambda n: sj.learners.Tracking(),
    },
    "serving": {"even": lambda n: "even"},
    "oracle": {"sort": lambda n: "sort", "gradient": lambda n: "gradient"},
    "monitor": {"box": _monitor("Stitched"), "joint": _monitor("Joint")},
    "baseline": {"baseline": _poorer_population},
    # Any k from n/20 to 0.7·n is feasible, and both limits bind for someone.
    "limits": {"limits": lambda n: (np.full(n, 0.05), np.linspace(0.5, 0.9, n))},
}
ARGUMENT_OF = {word: argument for argument, words in OPTIONS.items() for word in words}


def parse(case: str, n: int) -> tuple[str, dict[str, Any]]:
    """The family of a case, and its keywords for `simulate`."""
    family, *words = case.split("+")
    if family not in FAMILIES or not set(words) <= set(ARGUMENT_OF):
        raise ValueError(
            f"a case is one of {', '.join(FAMILIES)}, joined by + to any of "
            f"{', '.join(ARGUMENT_OF)}; got {case!r}"
        )
    return family, {ARGUMENT_OF[word]: OPTIONS[ARGUMENT_OF[word]][word](n) for word in words}
