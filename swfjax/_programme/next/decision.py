"""Whom to serve in the next round."""

import secrets
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import swfjax as sj
from swfjax._common import catalogue
from swfjax._programme.checks.log_warnings import find_drift, voice_doubts
from swfjax._programme.learner_policy import Adviser
from swfjax._programme.next.even_service import learner_key, recall_credit
from swfjax._programme.programme import Programme, float64_on_cpu
from swfjax._reading.layout import Layout
from swfjax._reading.messages import quoted, some, warn
from swfjax._reading.tables.opening import Source
from swfjax.serving import serve_evenly

OVERDUE = 2  # usual gaps between servings, after which even service puts someone first
SENIORITY = 0.02  # of equals, whoever has waited longer goes first; chance could double a wait
LONG_WAIT = 3  # usual gaps, after which the lottery warns


class Decision(NamedTuple):
    """One round's allocation.

    Attributes:
        table: n rows of `individual`, `probability` and `served`. `served` is true for exactly
            k, unless fewer are available or, with a baseline, fewer gain. In a lottery,
            `probability` is the chance of being drawn; under even service it is the share of
            rounds in which the policy would serve that individual.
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
        log: a file or DataFrame of `individual`, `utility` and, optionally, `round`, `served`
            and `probability`.
        k: how many are served in a round.
        roster: everyone who takes part, as `individual` and, optionally, `weight` and
            `available`. Without one, that is everyone in the log.
        welfare: "wpm", "kolm" or "gini".
        q: the power of WPM or Kolm; -2 if not given.
        weights: "uniform", "geometric", "linear", "classical", or a table for `read_weights`.
        learner: "ucb", "ucb-range", "ucb-bernstein", "ucb-betting", "bayes", "thompson",
            "greedy" or "fixed". Thompson's probabilities follow from its sampled means.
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
    catalogue.require_name("`learner`", learner, catalogue.LEARNERS)
    catalogue.require_name("`serving`", serving, _SERVINGS)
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
        )
        # The lottery gives the unobserved their places itself, so its learner is not told of them.
        observed = programme.counts[: programme.n] > 0
        adviser = Adviser(programme, learner, observed | (serving == "even" or not observed.any()))
        voice_doubts(programme, find_drift(programme), adviser.box)
        if learner == "ucb" and support[1] - support[0] > 2:
            warn("the learner ucb ignores `support`, and explores too little on one this wide.")
        places = min(programme.k, int(programme.available.sum()))
        if places < k:
            warn(f"the roster has only {places:,} available, so not all {k:,} places are used.")
        policy, served = _SERVINGS[serving](_key(programme, seed), programme, adviser, places)
        _warn_of_zeros(programme, policy, learner)
    table = {"individual": programme.log.names, "probability": policy, "served": served}
    return Decision(pd.DataFrame(table), int(seed))


def _key(programme: Programme, seed: int) -> Any:
    """With the log's length in the key, a seed that is reused gives each round its own draw."""
    service, key = programme.service, jax.random.key(seed)
    if service.silent(service.length).any():  # then the log can grow without a new outcome
        key = jax.random.fold_in(key, len(service.individuals))
    return jax.random.fold_in(key, len(programme.observations.utilities))


def _by_lottery(key: Any, programme: Programme, adviser: Adviser, k: int) -> tuple[Any, Any]:
    """Places go to those never served, then to those tried once in vain, then by the learner."""
    service, observed = programme.service, programme.counts[: programme.n] > 0
    first = programme.available & ~observed & ~service.silent(service.length)
    policy = np.zeros(programme.n)
    for group in (first & (service.counts == 0), first & (service.counts > 0)):
        places = min(k, int(group.sum()))
        policy[group] = places / max(group.sum(), 1)
        k -= places
    _warn_of_newcomers(programme, first)

    choosing, rounding = jax.random.split(key)
    policy += adviser.policy(choosing, service.length, programme.available & ~first, k)
    _warn_of_long_waits(programme, np.where(first, 0, policy))
    return policy, np.asarray(sj.dependent_round(rounding, policy))


def _evenly(key: Any, programme: Programme, adviser: Adviser, k: int) -> tuple[Any, Any]:
    """Places go to those never served, then to the overdue, then by credit."""
    service, eligible = programme.service, programme.available
    policy = adviser.policy(learner_key(service.length), service.length, eligible, k)
    credit, accrued = recall_credit(programme, adviser)
    new = eligible & (service.counts == 0)
    _warn_of_newcomers(programme, new)

    if round(policy.sum()) < k:  # with a baseline, too few gain
        eligible = eligible & (new | (policy > 0))
        k = min(k, max(round(policy.sum()), int((new | (policy > 0.5)).sum())))
    # Without the overdue, whoever is far ahead after an uneven past would wait until all is even.
    precedence = np.where(new, 2, accrued + policy >= OVERDUE) * (np.ptp(credit) + 2)
    standing = jnp.where(eligible, credit + precedence + SENIORITY * accrued, -np.inf)
    return policy, np.asarray(serve_evenly(key, standing, jnp.asarray(policy), k)[0])


_SERVINGS = {"lottery": _by_lottery, "even": _evenly}


def _warn_of_newcomers(programme: Programme, first: np.ndarray) -> None:
    if first.any():
        warn(f"never observed, so first in line: {some(programme.names(first))}.")


def _warn_of_long_waits(programme: Programme, policy: np.ndarray) -> None:
    service = programme.service
    if not service.is_timed or not service.length:
        return
    # A log's rounds may be smaller than k, as when each serving has a time of its own.
    pace = min(len(service.individuals) / service.length / programme.k, 1)
    long = service.waiting * pace * policy >= LONG_WAIT
    if long.any():
        longest = int(np.argmax(service.waiting * long))
        others = f", the longest of {long.sum():,} long waits" if long.sum() > 1 else ""
        warn(
            f"{quoted(programme.log.names[longest])} has waited {service.waiting[longest]:,} "
            f'rounds{others}. A lottery is fair only on average: `serving="even"` avoids long '
            "waits."
        )


def _warn_of_zeros(programme: Programme, policy: np.ndarray, learner: str) -> None:
    zero = programme.observed_means()[: programme.n] == 0
    if programme.has_baseline or not zero.any() or programme.swf(1.0 * ~zero) > 0:
        return
    if learner != "greedy":  # which takes the 0 at its word; the others matter only if they lean
        zero &= policy > min(1.5 * programme.k / programme.n, 0.99)
    if names := programme.names(zero):
        warn(
            f"every outcome so far is 0 for {some(names)}, and this welfare function favours "
            f"the worst off: they get {policy[zero].sum() / programme.k:.0%} of the places. "
            "Check those rows, and whether the resource can help them."
        )
