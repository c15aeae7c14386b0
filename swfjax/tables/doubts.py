"""What `next_round` and `report` both warn of, in a log that was read without fault."""

import dataclasses
from typing import NamedTuple

import numpy as np

from swfjax.tables.attendance import stopped_rows
from swfjax.tables.past_states import Box
from swfjax.tables.programme import Programme
from swfjax.tables.reading import round_labels
from swfjax.tables.reading.messages import counted, quoted, some, warn
from swfjax.tables.statistical_tests import find_change, find_correlation, looks_sorted

# Warnings that `next_round` and `report` share, about a log that was read without fault.

MOST_NAMED = 5


class Drift(NamedTuple):
    """A lasting change in outcomes.

    Attributes:
        round: the round near which it began, if the log has rounds.
        outcomes: how many outcomes came before it.
        size: how far the same individuals' outcomes moved, on average.
    """

    round: int | float | str | None
    outcomes: int
    size: float

    def __str__(self) -> str:
        when = f"outcome {self.outcomes + 1:,}" if self.round is None else f"round {self.round}"
        return f"{'rose' if self.size > 0 else 'fell'} by about {abs(self.size):.2g} near {when}"


def find_drift(programme: Programme) -> Drift | None:
    means, utilities, _, labels = programme.observations
    change = find_change(means, utilities, programme.periods)
    if change is None or not programme.service.is_timed:
        return None
    if labels is None:  # then the order may be that of a sort, which has its own warning
        return None if looks_sorted(means, utilities) else Drift(None, *change)
    return Drift(round_labels.label(labels[change.start]), *change)


def correlation_caution(programme: Programme, drift: Drift | None) -> str | None:
    """What to say if successive outcomes agree closely, with no plainer fault to explain it."""
    means, utilities = programme.observations.mean_index, programme.observations.utilities
    # A change makes neighbours agree, so each mean counts as another one after it.
    is_after = np.arange(len(means)) >= (drift.outcomes if drift else len(means))
    series = means + programme.size * is_after
    found = None if programme.log.repeats else find_correlation(series, utilities)
    if found is None or looks_sorted(means, utilities):
        return None
    whose = "the same individual" if found.whose is None else some(programme.names(found.whose))
    return (
        f"successive outcomes of {whose} are strongly correlated (about {found.size:.1f}). The "
        "bounds count each as fresh evidence, so they may be too narrow, and a verdict wrong."
    )


def leavers_caution(
    programme: Programme, policy: np.ndarray, among: np.ndarray | bool = True
) -> str | None:
    """What to say of those, in the mask `among`, who seem to have left but are on the roster."""
    log = programme.whole_log
    stopped = stopped_rows(log, programme.k) if programme.service.is_timed else {}
    # With no rows for the unserved, a gap is to be expected of whomever the `policy` passes over.
    expected = among & ((policy > 0) | ~log.served.all())
    if not (names := [name for name in programme.names(expected) if name in stopped]):
        return None
    rounds = f"{'at least ' * (len(names) > 1)}{min(stopped[name] for name in names):,} rounds"
    return (
        f"the log has had no row for {some(names)} in {rounds}, while others go on. They are still "
        "given places, and counted as waiting and as going without. If they have left, give a "
        "`roster` that does not list them."
    )


def warn_of_doubts(
    programme: Programme, drift: Drift | None, box: Box | None, *, drift_advice: str = ""
) -> None:
    """Warn of all that deserves a look.

    Args:
        box: the bounds on the means, if any were made.
        drift_advice: one more remedy for drift, as a sentence.
    """
    log, utilities, worst = programme.log, programme.observations.utilities, programme.worst_value
    written = utilities if worst is None else worst - utilities
    top = programme.support[1] if worst is None else worst
    if top == 100 and 0 < written.max(initial=0) <= 1:
        warn("`support` ends at 100, but no utility is above 1. A cell with 75% is read as 0.75.")
    unserved = int(np.sum(~log.served & ~np.isnan(log.utilities)))
    if unserved and not programme.has_baseline:
        warn(
            f"{log.source} has {counted(unserved, 'outcome')} of individuals who were not served. "
            "Not being served counts as 0 unless you give `baseline=True`, which uses them."
        )
    if programme.has_baseline and not unserved and programme.counts.any():
        warn(f"`baseline` needs rows with served = 0 and a utility, and {log.source} has none.")
    _warn_of_silence(programme)
    _warn_if_sorted(programme)
    _warn_of_change(programme, drift, box, drift_advice)
    if caution := correlation_caution(programme, drift):
        warn(caution)


def _warn_of_silence(programme: Programme) -> None:
    service = programme.service
    silent = np.flatnonzero(service.silent(service.length))
    listed = [
        f"{quoted(programme.log.names[index])} (served {service.counts[index]:,} times, "
        f"{counted(programme.counts[index], 'outcome')})"
        for index in silent[np.argsort(-service.counts[silent], kind="stable")][:MOST_NAMED]
    ]
    if listed:
        more = f" and {len(silent) - len(listed):,} more" if len(silent) > len(listed) else ""
        warn(
            f"outcomes are not coming back for {', '.join(listed)}{more}. They get an ordinary "
            "share of the places until one does."
        )


def _warn_of_change(
    programme: Programme, drift: Drift | None, box: Box | None, advice: str
) -> None:
    """One warning for all signs that an individual's outcomes do not share one distribution."""
    signs = []
    if box is not None and (empty := programme.names(box.lower > box.upper)):
        signs.append(
            f"the interval became empty for {some(empty)}: no single mean fits their outcomes. "
            "They may drift over time, depend on each other or be out of order, and the bounds "
            "guarantee nothing."
        )
    if drift:
        subject = "Outcomes" if signs else "outcomes"  # a warning starts in lower case
        signs.append(f"{subject} {_drift_and_cure(programme, drift, advice)}")
    if signs:
        warn(" ".join(signs))


def _drift_and_cure(programme: Programme, drift: Drift, advice: str) -> str:
    if lateness_explains(programme, drift.outcomes, drift.size):
        return (
            f"seem to drift: they {drift}. But more have yet to arrive since then, and "
            f"{'bad' if drift.size > 0 else 'good'} ones that come late would explain it. Collect "
            "them, and keep the earlier rounds, which are the more complete."
        )
    cure = "With a round column, `since`" if drift.round is None else f"`since={drift.round!r}`"
    return (
        f"drift: they {drift}, so what was learnt before may no longer hold. {cure} leaves out "
        "the earlier rounds, but a start that is picked after seeing the outcomes makes the "
        f"stated confidence approximate. {advice.strip()}"
    ).rstrip()


def _warn_if_sorted(programme: Programme) -> None:
    means, utilities, numbers, labels = programme.observations
    where, cure = "", "restore it, or add a round column"
    if labels is not None:
        # Rounds restore the order, except among one individual's outcomes of one round.
        groups = numbers * programme.size + means
        _, group, sizes = np.unique(groups, return_inverse=True, return_counts=True)
        means, utilities = group[sizes[group] > 1], utilities[sizes[group] > 1]
        where, cure = " within rounds", "restore it"
    if looks_sorted(means, utilities):
        warn(
            f"{programme.log.source} looks sorted by utility{where}. The bounds hold only for "
            f"outcomes in the order in which they happened: {cure}."
        )


# Servings whose outcome never came, and whether they can pass for drift.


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


def lateness_explains(programme: Programme, start: int, size: float) -> bool:
    """Whether outcomes that have yet to arrive could be most of a seeming change.

    They could if clearly more are missing since the change than before it, and the surplus,
    put at the end of the range from which outcomes moved away, would undo half of the change.

    Args:
        start: the index of the first outcome after the change.
        size: how far outcomes moved.
    """
    observations, missing = programme.observations, missing_rows(programme)
    counted = missing | (programme.log.served & ~np.isnan(programme.log.utilities))
    is_after = programme.row_rounds >= observations.rounds[start]
    before, after = missing[counted & ~is_after], missing[counted & is_after]
    if not len(before) or not after.any():
        return False
    surplus = after.mean() - before.mean()
    chance = missing[counted].std() * np.sqrt(1 / len(before) + 1 / len(after))
    left_behind = programme.support[0 if size > 0 else 1]
    undone = surplus * abs(observations.utilities[start:].mean() - left_behind)
    return bool(surplus > 2 * chance and undone >= abs(size) / 2)
