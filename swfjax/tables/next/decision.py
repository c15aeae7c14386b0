"""Whom to serve in the next round."""

import secrets
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

import swfjax as sj
from swfjax import catalogue
from swfjax._base.types import Key
from swfjax.learners import Learner
from swfjax.learners.protocol import LearnerExtras
from swfjax.tables.doubts import find_drift, leavers_caution, warn_of_doubts
from swfjax.tables.next import even_service
from swfjax.tables.next.adviser import Adviser, Replayed, draw_length, replay
from swfjax.tables.programme import Programme, float64_on_cpu
from swfjax.tables.reading.layout import Layout
from swfjax.tables.reading.messages import quoted, some, warn
from swfjax.tables.reading.rosters import ByName
from swfjax.tables.reading.tables import Source
from swfjax.tables.welfare_problem import Places, WelfareProblem

LONG_WAIT = 3  # usual gaps between servings, from which a lottery warns


class Decision(NamedTuple):
    """One round's allocation.

    Attributes:
        table: n rows of `individual`, `probability` and `served`. `served` is true for exactly
            k, unless fewer are available or within their most share or, with a baseline, fewer
            gain. In a lottery, `probability` is the chance of being drawn; under even service it
            is the share of rounds in which the policy would serve that individual.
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
    weights: Source | ByName | None = None,
    floor: float | None = None,
    learner: str | Learner = "ucb-betting",
    serving: str = "lottery",
    support: tuple[float, float] = (0.0, 1.0),
    delta: float = 0.1,
    baseline: bool = False,
    since: Any = None,
    seed: int | None = None,
    layout: Layout | None = None,
) -> Decision:
    """Choose the k individuals to serve next. Those who were never served come first.

    Args:
        log: a file, or a data frame of pandas, Polars or Arrow, with `individual`, `utility` and,
            optionally, `round`, `served` and `probability`.
        k: how many are served in a round.
        roster: everyone who takes part, as `individual` and, optionally, `weight`,
            `available`, `least_share` and `most_share`. Without one, that is everyone in the log.
        welfare: "wpm", "kolm" or "gini".
        q: the power of WPM or Kolm; -2 if not given.
        weights: "uniform", "geometric", "linear" or "classical"; a table for `read_weights`; a
            Series or dict by name; or a vector in the roster's order.
        floor: the least share of the rounds for everyone. A lottery gives each that chance or
            more. Even service serves each once in every 1/floor rounds, rounded up.
        learner: a name that `swfjax next --help` lists, or any `learners.Learner`. An object is
            updated once for each round of the log, over everyone on the roster, and keeps its own
            delta and support. Thompson's probabilities follow from its sampled means.
        serving: "lottery" draws afresh in every round. "even" serves those whom the log shows
            to be furthest behind their share, which avoids long waits.
        support: the least and greatest possible utility, the least at 0 or above.
        delta: the chance that any of a UCB learner's bounds ever fails.
        baseline: whether rows with `served` = 0 and a utility are outcomes without the
            resource. If not, going without counts as a utility of 0.
        since: a round, written as in the log. Earlier rounds are left out.
        seed: repeats a draw; a fresh one is made if not given.
        layout: how to read the tables.

    >>> log = pd.DataFrame({"individual": ["Ada", "Bo"], "utility": [0.75, 0.25]})
    >>> table, seed = next_round(log, 1, q=-np.inf, learner="greedy")
    >>> table["probability"].round(3).tolist(), int(table["served"].sum())
    ([0.25, 0.75], 1)
    """
    seed = secrets.randbelow(10**9) if seed is None else seed
    if not (isinstance(seed, int | np.integer) and 0 <= seed < 2**63):
        raise ValueError(f"`seed` must be a whole number from 0 to 2**63 - 1, not {seed}")
    catalogue.require_name("`serving`", serving, ("lottery", "even"))
    with float64_on_cpu():
        programme = Programme.read(
            log,
            k,
            roster=roster,
            welfare=welfare,
            q=q,
            weights=weights,
            support=support,
            delta=delta,
            baseline=baseline,
            since=since,
            layout=layout or Layout(),
            floor=floor,
        )
        # The lottery gives the unobserved their places itself, so its learner is not told of them.
        tracks_all = serving == "even" or not programme.is_observed.any()
        replayed = replay(programme, learner, programme.is_observed | tracks_all)
        places = Places.among(programme.available, programme.k, programme.limits)
        first_in_line, draw = _first_in_a_lottery, _draw_lots
        if serving == "even":
            first_in_line, draw = even_service.first_in_line, even_service.draw
        _warn_of_the_log(programme, replayed, learner)
        _warn_of_unused_places(programme, places)
        if first := programme.names(first_in_line(programme) & (places.cap > 0)):
            warn(f"never observed, so first in line: {some(first)}.")
        adviser = Adviser(programme, replayed)
        policy, served = draw(_key(programme, seed), programme, adviser, places)
        _warn_of_zeros(programme, policy, learner)
        if caution := leavers_caution(programme, policy, programme.available):
            warn(caution)
    table = {"individual": programme.log.names, "probability": policy, "served": served}
    return Decision(pd.DataFrame(table), int(seed))


def _key(programme: Programme, seed: int) -> Key:
    """With the number of outcomes in the key, a reused seed draws afresh once more arrive."""
    service, key = programme.service, jax.random.key(seed)
    if service.silent(service.length).any():  # then the log can grow without a new outcome
        key = jax.random.fold_in(key, len(service.individuals))
    return jax.random.fold_in(key, len(programme.observations.utilities))


# The next round as a fresh draw, in which `probability` is each individual's exact chance.


def _first_in_a_lottery(programme: Programme) -> np.ndarray:
    """(n,) who has no outcome yet, and has not been tried in vain too often."""
    service = programme.service
    return programme.available & ~programme.is_observed & ~service.silent(service.length)


def _draw_lots(
    key: Key, programme: Programme, adviser: Adviser, places: Places
) -> tuple[np.ndarray, np.ndarray]:
    """The policy and who is served, (n,) each.

    Floors are met first. Then places go to those never served, then to those tried once in vain,
    and the learner shares out the rest.
    """
    service, first = programme.service, _first_in_a_lottery(programme)
    policy = places.floor
    for group in (first & (service.counts == 0), first & (service.counts > 0)):
        policy = places.filled(policy, group)

    choosing, rounding = jax.random.split(key)
    learned = adviser.policy(choosing, service.length, places.less(policy, first))
    _warn_of_long_waits(programme, learned)
    policy = np.where(first, policy, learned)
    padded = np.pad(policy, (0, draw_length(programme.n) - programme.n))
    return policy, np.asarray(sj.dependent_round(rounding, padded))[: programme.n]


def _warn_of_long_waits(programme: Programme, policy: np.ndarray) -> None:
    service = programme.service
    if not service.is_timed or not service.open_rounds:
        return
    # A log's rounds may be smaller than k, as when each serving has a time of its own.
    pace = min(len(service.individuals) / service.open_rounds / programme.k, 1)
    long = service.waiting * pace * policy >= LONG_WAIT
    if long.any():
        longest = int(np.argmax(service.waiting * long))
        others = f", the longest of {long.sum():,} long waits" if long.sum() > 1 else ""
        warn(
            f"{quoted(programme.log.names[longest])} has waited {service.waiting[longest]:,} "
            f'rounds{others}. A lottery is fair only on average: `serving="even"` avoids long '
            "waits."
        )


# Warnings.


def _warn_of_the_log(programme: Programme, replayed: Replayed, learner: str | Learner) -> None:
    advice = '`learner="tracking"` follows outcomes as they change.'
    forgets = LearnerExtras.get(replayed.learner, "forgets")
    drift = find_drift(programme)
    warn_of_doubts(programme, drift, replayed.box, drift_advice="" if forgets else advice)
    if learner == "ucb" and np.ptp(programme.support) > 2:
        warn("the learner ucb ignores `support`, and explores too little on one this wide.")


def _warn_of_unused_places(programme: Programme, places: Places) -> None:
    available, k = int(programme.available.sum()), programme.k
    if available < k:
        warn(f"the roster has only {available:,} available, so not all {k:,} places are used.")
    elif places.k < k - 1e-6 and not programme.has_baseline:
        warn(
            f"the most shares of those who are available add up to {places.k:.4g}, so not all "
            f"{k:,} places may be used."
        )


def _warn_of_zeros(programme: Programme, policy: np.ndarray, learner: str | Learner) -> None:
    zero = programme.observed_means()[: programme.n] == 0
    if programme.has_baseline or not zero.any():
        return
    if WelfareProblem.of(programme).welfare(np.ones(programme.n), 1.0 * ~zero) > 0:
        return
    if learner != "greedy":  # which takes the 0 at its word; the others matter only if they lean
        zero &= policy > min(1.5 * programme.k / programme.n, 0.99)
    if names := programme.names(zero):
        warn(
            f"every outcome so far is 0 for {some(names)}, and this welfare function favours "
            f"the worst off: they get {policy[zero].sum() / programme.k:.0%} of the places. "
            "Check those rows, and whether the resource can help them."
        )
