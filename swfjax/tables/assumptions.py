"""Which assumptions of the bounds a log breaks, and what its owner can do about each."""

import dataclasses
from typing import NamedTuple

import numpy as np

from swfjax.tables.programme import Programme
from swfjax.tables.reading import round_labels
from swfjax.tables.reading.messages import counted, some
from swfjax.tables.replay import Box
from swfjax.tables.statistical_tests import Drift, find_change, find_correlation


class Violation(NamedTuple):
    """A sign that outcomes are not independent draws from one distribution for each individual."""

    finding: str
    remedy: str


def find_drift(programme: Programme) -> Drift | None:
    means, utilities, _, labels = programme.observations
    drift = find_change(means, utilities, programme.periods) if programme.is_in_order else None
    if drift is None or labels is None:
        return drift
    return drift._replace(round=round_labels.label(labels[drift.outcomes]))


def find_violations(
    programme: Programme, drift: Drift | None, box: Box | None, *, order_matters: bool = True
) -> list[Violation]:
    """All of them, given the bounds on the means if any were made.

    Args:
        order_matters: whether the bounds depend on the order of the outcomes within a round.
    """
    means, utilities, rounds, labels = programme.observations
    found = [_drift_violation(programme, drift)] if drift else []
    if programme.is_sorted:
        finding = f"{programme.log.source} looks sorted by utility"
        remedy = "put the rows back in the order in which they happened"
        if labels is None:
            return [Violation(finding, f"{remedy}, or add a round column")]
        if order_matters:
            return [*found, Violation(f"{finding} within rounds", remedy)]
        shuffled = np.lexsort([np.random.default_rng(0).random(len(rounds)), rounds])
        means, utilities = means[shuffled], utilities[shuffled]

    # A change makes neighbours agree, so each mean counts as another one after it.
    is_after = np.arange(len(means)) >= (drift.outcomes if drift else len(means))
    if correlation := find_correlation(means + programme.size * is_after, utilities):
        size, mask = correlation
        whose = "the same individual" if mask is None else some(programme.names(mask))
        finding = f"successive outcomes of {whose} are strongly correlated (about {size:.1f})"
        found.append(Violation(finding, "log one average for each stretch of related outcomes"))
    if box is not None and (empty := programme.names(box.lower > box.upper)):
        finding = f"the interval became empty for {some(empty)}: no one mean fits their outcomes"
        found.append(Violation(finding, "check those rows, or give `since` if they have changed"))
    return found


def _drift_violation(programme: Programme, drift: Drift) -> Violation:
    since = "a round column and `since`" if drift.round is None else f"`since={drift.round!r}`"
    remedy = f"give {since} to leave out the earlier rounds"
    is_after = programme.row_rounds >= programme.observations.rounds[drift.outcomes]
    if late := int(np.sum(missing_rows(programme) & is_after)):
        remedy = (
            f"collect the {counted(late, 'outcome')} missing since then, as late ones can pass for "
            f"drift. If it remains, {remedy}"
        )
    return Violation(f"outcomes drift: they {drift}", remedy)


def missing_rows(programme: Programme) -> np.ndarray:
    """(r,) the servings with no outcome, up to the last round that has one.

    Later rounds are only waiting: while none of their outcomes is in, they can bias nothing.
    """
    log, last_round = programme.log, programme.observations.rounds.max(initial=-1)
    return log.served & np.isnan(log.utilities) & (programme.row_rounds <= last_round)


def with_missing_as(programme: Programme, utility: float) -> Programme:
    """The programme as it would be if every missing outcome had been `utility`."""
    utilities = np.where(missing_rows(programme), utility, programme.log.utilities)
    log = dataclasses.replace(programme.log, utilities=utilities)
    return dataclasses.replace(programme, log=log)
