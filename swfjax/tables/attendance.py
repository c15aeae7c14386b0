"""Who was served in which round, and what follows from that alone: joining, leaving and waits."""

import functools

import numpy as np
import pandas as pd

from swfjax.tables.past_states import Timeline
from swfjax.tables.reading.logs import Log

TRIES = 2  # servings that may go unanswered before someone loses their priority


def number_rounds(log: Log, k: int) -> np.ndarray:
    """(r,) each row's round, counted from 0. Where the log names none, k servings make a round."""
    dated = np.zeros(len(log.served), bool) if log.rounds is None else ~np.isnan(log.rounds)
    numbers = np.zeros(len(dated), int)
    if log.rounds is not None:
        numbers[dated] = np.unique(log.rounds[dated], return_inverse=True)[1]
    first_undated = numbers[dated].max(initial=-1) + 1
    latest_serving = np.cumsum(log.served[~dated]) - 1  # other rows share that serving's round
    numbers[~dated] = np.maximum(first_undated + latest_serving // k, 0)
    return numbers


def stopped_rows(log: Log, k: int) -> dict[str, int]:
    """Whose rows have stopped while the others' go on, and for how many rounds.

    That is for more than twice their own longest gap between rows, and twice that of nine
    individuals in ten. So it allows for a log that has rows only for those who are served.
    """
    rows = pd.DataFrame({"who": log.individuals, "round": number_rounds(log, k)}).drop_duplicates()
    rows["gap"] = rows.groupby("who")["round"].diff()
    own = rows.groupby("who").max()
    since = rows["round"].max() - own["round"]
    usual = own["gap"].quantile(0.9, interpolation="lower")
    stopped = since[
        (since > 2 * own["gap"].fillna(0).clip(lower=usual)) & (since > 3) & (usual > 0)
    ]
    return {log.names[who]: int(rounds) for who, rounds in stopped.items()}


class Service:
    """The s servings of a log, pending ones included, in order of time.

    Attributes:
        individuals: (s,) who was served.
        rounds: (s,) in which round, counted from 0.
        length: the number of rounds so far.
        open_rounds: how many of them had a serving. Nobody waits in the others.
        counts: (n,) how often each individual was served.
    """

    def __init__(self, log: Log, rounds: np.ndarray) -> None:
        self._log, self._row_rounds = log, rounds
        self.individuals, self.rounds = log.individuals[log.served], rounds[log.served]
        self.length = int(rounds.max(initial=-1)) + 1
        self._open = np.unique(self.rounds)
        self.open_rounds = len(self._open)
        self.counts = np.bincount(self.individuals, minlength=len(log.names))
        self._timeline = Timeline(self.individuals, len(log.names))

    @functools.cached_property
    def joined(self) -> np.ndarray:
        """(n,) the round from which each individual could have been served.

        A roster has no past. But newcomers come first, so whoever is not yet in the log was not
        there when somebody else was last served again.
        """
        first_row, first_serving = np.full((2, len(self.counts)), self.length)
        np.minimum.at(first_row, self._log.individuals, self._row_rounds)
        np.minimum.at(first_serving, self.individuals, self.rounds)
        is_repeat = self.rounds > first_serving[self.individuals]
        repeat_rounds = np.append(-1, self.rounds[is_repeat])
        last_before_first_row = repeat_rounds[np.searchsorted(repeat_rounds, first_row) - 1]
        return last_before_first_row + 1

    @functools.cached_property
    def is_timed(self) -> bool:
        """Whether rounds mean anything: not if the log has none, and goes person by person."""
        runs = np.count_nonzero(np.diff(self.individuals)) + 1
        people = np.count_nonzero(self.counts)
        by_person = runs == people and people < len(self.individuals)
        return self._log.rounds is not None or not by_person

    @functools.cached_property
    def last_served(self) -> np.ndarray:
        """(n,) the round of each one's last serving, or else the round before they joined."""
        last = self.joined - 1
        np.maximum.at(last, self.individuals, self.rounds)
        return last

    @functools.cached_property
    def waiting(self) -> np.ndarray:
        """(n,) for how many rounds each individual has now seen others served."""
        return self._open_between(self.last_served, self.length)

    @functools.cached_property
    def longest_waits(self) -> np.ndarray:
        """(n,) the most that `waiting` has ever been."""
        before = pd.Series(self.rounds).groupby(self.individuals).shift().to_numpy()
        before = np.where(np.isnan(before), self.joined[self.individuals] - 1, before)
        longest = self.waiting.copy()
        np.maximum.at(longest, self.individuals, self._open_between(before, self.rounds))
        return longest

    def _open_between(self, after: np.ndarray, before: np.ndarray | int) -> np.ndarray:
        return np.searchsorted(self._open, before) - np.searchsorted(self._open, after, "right")

    def silent(self, round_: int) -> np.ndarray:
        """(n,) whose outcomes had stopped coming by the start of a round."""
        earlier_servings = int(np.searchsorted(self.rounds, round_))
        return self._fell_silent[self._timeline.latest(earlier_servings)]

    @functools.cached_property
    def _fell_silent(self) -> np.ndarray:
        """After each serving, in the timeline's order. Each answer earns `TRIES` more tries."""
        order = self._timeline.order
        who = self.individuals[order]
        pending = pd.Series(np.isnan(self._log.utilities[self._log.served])[order])
        answers = (~pending).groupby(who).cumsum()
        unanswered = pending.groupby([who, answers]).cumsum()
        return np.append(False, unanswered >= TRIES * (1 + answers))
