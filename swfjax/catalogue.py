"""The built-in welfare functions, confidence sequences and learners, by name.

`sweep`, `next_round` and the commands take their choices and their help from these tables. Reading
them imports no JAX, so that help is instant.
"""

from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import swfjax as sj

Support = tuple[float, float] | None

DEFAULT_Q = -2.0
GINI_HAS_NO_Q = "Gini welfare has no q: its weights alone set how egalitarian it is"

# The name of each family's class.
FAMILIES = {"wpm": "WPM", "kolm": "Kolm", "gini": "Gini"}


class Given(NamedTuple):
    """What a part is built from. `delta` and `k` may be traced. Only learners get `n` onwards."""

    delta: Any
    support: Any
    scale: Any = None
    n: int = 0
    k: Any = None
    features: Any = None


class Entry(NamedTuple):
    """A part: a few words for the help, how to build it, and what that takes."""

    summary: str
    build: Callable[[Given], Any]
    needs_support: bool = False
    takes_features: bool = False


def _stitched(given: Given) -> Any:
    """The paper's σ is 1, which is too little for utilities that span more than 2."""
    low, high = given.support or (0, 0)
    scale = max(given.scale or 1, (high - low) / 2)
    return sj.confidence.Stitched(given.delta, scale=scale if scale > 1 else None)


SEQUENCES = {
    "stitched": Entry("the paper's", _stitched),
    "range": Entry(
        "the paper's, scaled to the range",
        lambda given: sj.confidence.Stitched(given.delta, given.support),
        needs_support=True,
    ),
    "bernstein": Entry(
        "adapts to the variance",
        lambda given: sj.confidence.EmpiricalBernstein(given.delta, given.support),
        needs_support=True,
    ),
    "betting": Entry(
        "the narrowest for each mean",
        lambda given: sj.confidence.Betting(given.delta, given.support),
        needs_support=True,
    ),
    "joint": Entry(
        "bounds the means together",
        lambda given: sj.confidence.Joint(given.delta, given.support),
        needs_support=True,
    ),
}


def _optimist(sequence: str) -> Callable[[Given], Any]:
    return lambda given: sj.learners.UCB(confidence(sequence, *given[:3]))


def _bayes(given: Given) -> Any:
    return sj.learners.EmpiricalBayes(features=given.features)


def _guarded(given: Given) -> Any:
    """Only the paper's sequence is valid for utilities that have no known range."""
    sequence = "stitched" if given.support is None else "bernstein"
    return sj.learners.Guarded(_bayes(given), confidence(sequence, *given[:3]))


LEARNERS = {
    "guarded": Entry("empirical Bayes, with a regret bound", _guarded, takes_features=True),
    "ucb": Entry("the paper's", _optimist("stitched")),
    "ucb-range": Entry("the paper's, scaled to the range", _optimist("range")),
    "ucb-bernstein": Entry("optimism that adapts to the variance", _optimist("bernstein")),
    "ucb-betting": Entry("optimism with the narrowest bounds", _optimist("betting")),
    "bayes": Entry("empirical Bayes", _bayes, takes_features=True),
    "tracking": Entry("follows means that change", lambda _: sj.learners.Tracking()),
    "thompson": Entry("Thompson sampling", lambda _: sj.learners.Thompson()),
    "greedy": Entry("trusts the observed means", lambda _: sj.learners.Greedy()),
    "fixed": Entry(
        "everyone equally often", lambda given: sj.learners.Fixed([given.k / given.n] * given.n)
    ),
}


def require_name(kind: str, name: str, names: Collection[str]) -> None:
    """Raise a ValueError that lists `names`, unless `name` is one of them."""
    if name not in names:
        raise ValueError(f"{kind} must be one of {', '.join(names)}, not {name!r}")


def described(table: Mapping[str, Entry]) -> str:
    """A table's names with their summaries, for a command's help."""
    return ", ".join(f"{name} ({entry.summary})" for name, entry in table.items())


def welfare(family: str, weights: Any, q: Any = None) -> Any:
    """The welfare function of a family. `q` defaults to -2, and Gini takes none."""
    require_name("welfare", family, FAMILIES)
    build = getattr(sj, FAMILIES[family])
    if family != "gini":
        return build(weights, DEFAULT_Q if q is None else q)
    if q is not None:
        raise ValueError(GINI_HAS_NO_Q)
    return build(weights)


def confidence(name: str, delta: Any, support: Support, scale: float | None = None) -> Any:
    """A confidence sequence. `scale` is the noise of utilities that have no support."""
    require_name("confidence", name, SEQUENCES)
    if SEQUENCES[name].needs_support and support is None:
        raise ValueError(
            f"the {name} confidence sequence needs `support`, the least and greatest utility"
        )
    return SEQUENCES[name].build(Given(delta, support, scale))


def learner(
    name: str,
    *,
    n: int,
    k: Any,
    delta: Any,
    support: Support,
    scale: float | None = None,
    features: Any = None,
) -> Any:
    """A learner for `n` individuals, of whom `k` are served a round. Most ignore `features`."""
    require_name("learner", name, LEARNERS)
    return LEARNERS[name].build(Given(delta, support, scale, n, k, features))
