"""The built-in welfare functions, confidence sequences and learners, by name."""

from collections.abc import Collection
from typing import Any

import jax.numpy as jnp

import swfjax as sj

FAMILIES = {"wpm": "WPM", "kolm": "Kolm", "gini": "Gini"}
SEQUENCES = ("stitched", "range", "bernstein", "betting", "joint")
UCB_SEQUENCES = {
    "ucb": "stitched",
    "ucb-range": "range",
    "ucb-bernstein": "bernstein",
    "ucb-betting": "betting",
}
_WITHOUT_SETTINGS = {"bayes": "EmpiricalBayes", "thompson": "Thompson", "greedy": "Greedy"}
LEARNERS = (*UCB_SEQUENCES, *_WITHOUT_SETTINGS, "fixed")
DEFAULT_Q = -2.0
GINI_HAS_NO_Q = "Gini welfare has no q: its weights alone set how egalitarian it is"

Support = tuple[float, float] | None


def require_name(kind: str, name: str, names: Collection[str]) -> None:
    """Raise a ValueError that lists `names`, unless `name` is one of them."""
    if name not in names:
        raise ValueError(f"{kind} must be one of {', '.join(names)}, not {name!r}")


def welfare(family: str, weights: Any, q: Any = None) -> Any:
    """The welfare function of a family. `q` defaults to -2, and Gini takes none."""
    require_name("welfare", family, FAMILIES)
    if family == "gini":
        if q is not None:
            raise ValueError(GINI_HAS_NO_Q)
        return sj.Gini(weights)
    return (sj.WPM if family == "wpm" else sj.Kolm)(weights, DEFAULT_Q if q is None else q)


def confidence(name: str, delta: Any, support: Support) -> Any:
    """A confidence sequence. All but the paper's, "stitched", need the utilities' range."""
    require_name("confidence", name, SEQUENCES)
    if name == "stitched":
        return sj.confidence.Stitched(delta)
    if support is None:
        raise ValueError(
            f"the {name} confidence sequence needs `support`, the least and greatest utility"
        )
    if name == "range":
        return sj.confidence.Stitched(delta, support)
    if name == "bernstein":
        return sj.confidence.EmpiricalBernstein(delta, support)
    return (sj.confidence.Betting if name == "betting" else sj.confidence.Joint)(delta, support)


def learner(name: str, *, n: int, k: Any, delta: Any, support: Support) -> Any:
    """A learner for `n` individuals. "fixed" serves each with probability k/n."""
    require_name("learner", name, LEARNERS)
    if name in UCB_SEQUENCES:
        return sj.learners.UCB(confidence(UCB_SEQUENCES[name], delta, support))
    if name == "fixed":
        return sj.learners.Fixed(jnp.full(n, k / n))
    return getattr(sj.learners, _WITHOUT_SETTINGS[name])()
