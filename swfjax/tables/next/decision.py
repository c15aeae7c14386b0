"""Whom to serve in the next round."""

import dataclasses
import secrets
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

import swfjax as sj
from swfjax import catalogue
from swfjax.learners import Learner
from swfjax.tables.assumptions import find_drift, find_violations
from swfjax.tables.budget import Budget
from swfjax.tables.next.even_service import serve_evenly
from swfjax.tables.next.fitted_learner import FittedLearner, Policies
from swfjax.tables.programme import Programme, float64_on_cpu
from swfjax.tables.reading.layout import Layout
from swfjax.tables.reading.messages import some, warn
from swfjax.tables.reading.rosters import ByName
from swfjax.tables.reading.tables import Source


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
    learner: str | Learner | None = None,
    features: Sequence[str] = (),
    serving: str = "even",
    support: tuple[float, float] = (0.0, 1.0),
    delta: float = 0.1,
    baseline: bool | None = None,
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
        learner: a name that `swfjax next --help` lists, or any `learners.Learner`. If not given,
            "ucb-betting", or "tracking" once the log shows that outcomes change.
        features: columns of the roster that may predict outcomes, for "bayes" or "guarded", which
            is then the default. A newcomer's share then follows from theirs.
        serving: "even" serves those whom the log shows to be furthest behind their share, which
            avoids long waits. "lottery" draws afresh in every round.
        support: the least and greatest possible utility, the least at 0 or above.
        delta: the chance that any of a UCB learner's bounds ever fails.
        baseline: whether rows with `served` = 0 and a utility are outcomes without the
            resource. If not, going without counts as 0. A log with such outcomes needs it said.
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
            features=features,
        )
        budget = Budget.among(programme.available, programme.k, programme.limits)
        if budget.k < programme.k - 1e-6:
            warn(f"those who are available can take only {budget.k:.4g} of the {k:,} places.")
        new = programme.names((budget.cap > 0) & (programme.service.counts == 0))
        if new and programme.features is None:
            warn(f"never served, so first in line: {some(new)}.")
        if serving == "even" and not programme.is_in_order:
            warn("with no rounds, and rows out of order, waits are unknown: this is a lottery.")
            serving = "lottery"

        # With the length of the log in the key, a reused seed draws afresh in the next round.
        fresh = int(np.random.default_rng([seed, len(programme.log.rows)]).integers(2**63))
        draw = serve_evenly if serving == "even" else _draw_lots
        policy, served = draw(fresh, programme, _learn(programme, learner), budget)
        programme.refuse_leavers(policy)
    if (q or 0) <= 0 and (zero := programme.favoured_zeros(policy)):
        warn(
            f"every outcome so far is 0 for {some(zero)}, and this welfare favours them. Check "
            "those rows, and whether the resource can help them."
        )
    table = {"individual": programme.log.names, "probability": policy, "served": served}
    return Decision(pd.DataFrame(table), int(seed))


def _learn(programme: Programme, learner: str | Learner | None) -> Policies:
    """The policies of a learner, kept from being misled by the log's faults."""
    default = "ucb-betting" if programme.features is None else "guarded"
    chosen = default if learner is None else learner
    fitted, drift = FittedLearner(programme, chosen), find_drift(programme)
    violations = find_violations(programme, drift, fitted.box(programme.service.length))
    if not violations:
        return fitted.policy
    findings = "; ".join(violation.finding for violation in violations)
    suited = "bayes" if programme.is_sorted else "tracking"  # the first is blind to order
    if learner is None and (programme.is_sorted or programme.features is None):
        warn(f'{findings}. So this round uses `learner="{suited}"`.')
        return FittedLearner(programme, suited).policy
    if not drift or not isinstance(chosen, str) or fitted.forgets:
        warn(f"{findings}." + f' `learner="{suited}"` allows for that.' * (learner != suited))
        return fitted.policy

    warn(f"{findings}. So the learner uses only the outcomes since then.")
    start = programme.observations.rounds[drift.outcomes]
    recent = dataclasses.replace(programme, log=programme.log.take(programme.row_rounds >= start))
    afresh = FittedLearner(recent, chosen)

    def policy(round_: int, budget: Budget) -> np.ndarray:
        if round_ <= start:
            return fitted.policy(round_, budget)
        return afresh.policy(round_ - start, budget)

    return policy


def _draw_lots(
    seed: int, programme: Programme, policies: Policies, budget: Budget
) -> tuple[np.ndarray, np.ndarray]:
    """Each individual's exact chance, and who is served, (n,) each.

    Floors are met first. Then places go to those never served, then to those tried once in vain,
    and the learner shares out the rest.
    """
    service, policy = programme.service, budget.floor
    first = (programme.counts[: programme.n] == 0) & ~service.unresponsive(service.length)
    first &= programme.features is None  # or else the learner can tell what they are worth
    for group in (first & (service.counts == 0), first & (service.counts > 0)):
        policy = budget.filled(policy, group)
    policy = np.where(first, policy, policies(service.length, budget.less(policy, first)))
    served = sj.dependent_round(jax.random.key(seed), programme.padded(policy))
    return policy, programme.trimmed(served)
