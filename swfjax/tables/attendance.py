"""Who was served in which round, and what follows from that alone: joining, leaving and waits."""

import functools

import numpy as np
import pandas as pd

from swfjax.tables.reading.logs import Log

TRIES = 2  # servings that may go unanswered before someone loses their priority
MISSED_TURNS = 4  # from which someone may have left
LONGER = 2.5  # times anyone's longest gap, which a lottery's bad luck seldom reaches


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


def stopped_rows(log: Log, k: int, policy: np.ndarray) -> np.ndarray:
    """(n,) for how many rounds each one's rows have stopped, or 0 if that is no sign of leaving.

    Gaps count in turns of an even rota, or of the `policy` for those whom it serves less often.
    """
    rounds = number_rounds(log, k)
    rows = pd.DataFrame({"who": log.individuals, "round": rounds})
    longest = rows.groupby("who")["round"].diff().max()  # NaN, which stops nobody, if there is none
    last = rounds.max(initial=0)
    since = last - rows.groupby("who")["round"].max().to_numpy()
    if log.served[rounds == last].all():
        even = min(len(rounds) / (last + 1), k) / len(policy)
        missed, longest = since * np.minimum(policy, even), longest * even
    else:  # the unserved have rows too, so every round is a turn
        missed = since
    return since * (missed >= np.maximum(MISSED_TURNS, LONGER * longest))


class Service:
    """The s servings of a log, pending ones included, in order of time.

    Attributes:
        individuals: (s,) who was served.
        rounds: (s,) in which round, counted from 0.
        length: the number of rounds so far.
        counts: (n,) how often each individual was served.
    """

    def __init__(self, log: Log, rounds: np.ndarray) -> None:
        self._log, self._row_rounds = log, rounds
        self.individuals, self.rounds = log.individuals[log.served], rounds[log.served]
        self.length = int(rounds.max(initial=-1)) + 1
        self.counts = np.bincount(self.individuals, minlength=len(log.names))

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
    def last_served(self) -> np.ndarray:
        """(n,) the round of each one's last serving, or else the round before they joined."""
        last = self.joined - 1
        np.maximum.at(last, self.individuals, self.rounds)
        return last

    @functools.cached_property
    def longest_waits(self) -> np.ndarray:
        """(n,) the most rounds in a row in which each individual has seen others served."""
        open_rounds = np.unique(self.rounds)  # nobody waits in a round with no serving

        def between(start: np.ndarray, end: np.ndarray | int) -> np.ndarray:
            return np.searchsorted(open_rounds, end) - np.searchsorted(open_rounds, start, "right")

        before = pd.Series(self.rounds).groupby(self.individuals).shift().to_numpy()
        before = np.where(np.isnan(before), self.joined[self.individuals] - 1, before)
        longest = between(self.last_served, self.length)
        np.maximum.at(longest, self.individuals, between(before, self.rounds))
        return longest

    def unresponsive(self, round_: int) -> np.ndarray:
        """(n,) whose outcomes had stopped coming by the start of a round."""
        who, rounds = self._response_changes
        return np.bincount(who[rounds < round_], minlength=len(self.counts)) % 2 == 1

    @functools.cached_property
    def _response_changes(self) -> tuple[np.ndarray, np.ndarray]:
        """Who stopped or began answering, and when. Each answer earns `TRIES` more tries."""
        who, pending = self.individuals, pd.Series(np.isnan(self._log.utilities[self._log.served]))
        answers = (~pending).groupby(who).cumsum()
        has_stopped = pending.groupby([who, answers]).cumsum() >= TRIES * (1 + answers)
        changes = (has_stopped != has_stopped.groupby(who).shift(fill_value=False)).to_numpy()
        return who[changes], self.rounds[changes]
