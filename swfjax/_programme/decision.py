"""Whom to serve in the next round."""

import secrets
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

import swfjax as sj
from swfjax._common import catalogue
from swfjax._compat import enable_x64
from swfjax._programme import replay
from swfjax._programme.programme import Programme
from swfjax._reading.layout import Layout
from swfjax._reading.messages import some, warn
from swfjax._reading.table import Source


class Decision(NamedTuple):
    """One round's allocation.

    Attributes:
        table: n rows of `individual`, `probability` and `served` (bool, true for exactly k).
        seed: the seed that repeats this draw from the same log and options.
    """

    table: pd.DataFrame
    seed: int


def next_round(
    log: Source,
    k: int,
    *,
    roster: Source | None = None,
    welfare: str = "wpm",
    q: float | None = None,
    weights: Source | None = None,
    learner: str = "ucb-betting",
    support: tuple[float, float] = (0.0, 1.0),
    delta: float = 0.1,
    seed: int | None = None,
    layout: Layout | None = None,
) -> Decision:
    """Choose the k individuals to serve next. Those with no known outcome come first.

    Args:
        log: a file or DataFrame of `individual`, `utility` and, optionally, `round`.
        k: how many are served in a round.
        roster: everyone who may be served, as `individual` and, optionally, `weight`.
            Without one, that is everyone in the log.
        welfare: "wpm", "kolm" or "gini".
        q: the power of WPM or Kolm; -2 if not given.
        weights: "uniform", "geometric", "linear", "classical", or a table for `read_weights`.
        learner: "ucb", "ucb-range", "ucb-bernstein", "ucb-betting", "thompson", "greedy" or
            "fixed". Thompson's probabilities are those that follow from its sampled means.
        support: the least and greatest possible utility, the least at 0 or above.
        delta: the chance that any of a UCB learner's bounds ever fails.
        seed: repeats a draw; a fresh one is made if not given.
        layout: how to read the tables.

    >>> log = pd.DataFrame({"individual": ["Ada", "Bo"], "utility": [0.75, 0.25]})
    >>> table, seed = next_round(log, 1, q=-np.inf, learner="greedy")
    >>> table["probability"].round(3).tolist(), int(table["served"].sum())
    ([0.25, 0.75], 1)
    """
    seed = secrets.randbelow(10**9) if seed is None else seed
    if not (isinstance(seed, int | np.integer) and 0 <= seed < 2**63):
        raise ValueError(f"--seed must be a whole number from 0 to 2**63 - 1, not {seed}")
    catalogue.require_name("--learner", learner, catalogue.LEARNERS)
    programme = Programme.read(
        log, k, roster=roster, welfare=welfare, weights=weights, support=support, layout=layout
    )
    outcomes, share = programme.outcomes, programme.share(delta)
    if learner == "ucb" and support[1] - support[0] > 2:
        warn("the learner ucb ignores --range, and explores too little on one this wide.")

    with enable_x64(True):
        catalogue.welfare(welfare, programme.weights, q)  # a bad q is an error on day one too
        # With the log's length in the key, a seed that is reused gives each round its own draw.
        key = jax.random.fold_in(jax.random.key(seed), len(outcomes.utilities))
        learner_key, rounding_key = jax.random.split(key)

        policy, spare = _newcomers_first(programme, k)
        if spare:
            known = outcomes.counts > 0
            # Gini weights go by rank, and optimism ranks the newcomers as best off.
            kept = (
                programme.weights[: known.sum()] if welfare == "gini" else programme.weights[known]
            )
            swf = catalogue.welfare(welfare, kept if kept.any() else np.ones(len(kept)), q)
            chosen = catalogue.learner(learner, n=len(kept), k=spare, delta=share, support=support)
            policy[known] = _learned_policy(learner_key, chosen, programme, swf, spare)
        served = np.asarray(sj.dependent_round(rounding_key, policy))
    table = pd.DataFrame({"individual": outcomes.names, "probability": policy, "served": served})
    return Decision(table, int(seed))


def _newcomers_first(programme: Programme, k: int) -> tuple[np.ndarray, int]:
    """Share k among those never served, then those whose outcomes are all pending.

    Returns their probabilities, and the places left for everyone else.
    """
    outcomes = programme.outcomes
    unknown, waiting = outcomes.counts == 0, outcomes.pending > 0
    policy = np.zeros(len(unknown))
    for group in (unknown & ~waiting, unknown & waiting):
        places = min(k, int(group.sum()))
        policy[group] = places / max(group.sum(), 1)
        k -= places
    if unknown.any():
        names = [outcomes.names[index] for index in np.flatnonzero(unknown)]
        warn(f"never observed, so first in line: {some(names)}.")
    return policy, k


def _learned_policy(key: Any, learner: Any, programme: Programme, swf: Any, k: int) -> np.ndarray:
    """The learner's policy over those who have been observed."""
    outcomes = programme.outcomes
    observed, rows = outcomes.counts > 0, len(outcomes.rows)
    if isinstance(learner, sj.learners.UCB):
        # Its bounds are all that UCB needs, and far smaller than its state.
        lower, upper = replay.Replay(learner.cs, outcomes, replay.read_bounds).after(rows)
        replay.warn_of_empty_intervals(outcomes.names, lower, upper)
        return np.asarray(sj.allocate(swf, upper[observed], k))
    state = replay.Replay(learner, outcomes, replay.read_state).after(rows)
    state = jax.tree.map(lambda leaf: leaf[observed], state)
    return np.asarray(learner.policy(key, state, lambda means: sj.allocate(swf, means, k)))
