"""Least shares under even service: whom to serve now, so that nobody misses a deadline later.

A least share f promises one serving in every ⌈1/f⌉ rounds in a row. Deadlines can bunch, so it is
not enough to serve those who are due today: the servings that fall due in the next h rounds must
fit into their k·h places, for every h.

With one gap for all, that is Hall's condition. It can always be restored by serving some early, so
no deadline is missed. With several gaps this is pinwheel scheduling, which may have no solution
even where the shares fit: one place cannot serve every 2nd, every 3rd and every 6th round.
"""

from typing import NamedTuple, Self

import numpy as np

FAR = 400  # rounds ahead, beyond which a serving today changes little


def promised_gaps(floors: np.ndarray, k: int) -> np.ndarray:
    """(n,) in how many rounds each individual is to be served once; infinite with no floor.

    >>> promised_gaps(np.array([0.25, 0.3, 0.33, 0]), k=1).tolist()
    [4.0, 4.0, 3.0, inf]
    """
    with np.errstate(divide="ignore"):
        rounds = 1 / floors
    as_meant = np.ceil(rounds.round(1))  # 0.33 stands for a third, if there are places for that
    return as_meant if (1 / as_meant).sum() <= k + 1e-9 else np.ceil(rounds.round(9))


def must_serve(gaps: np.ndarray, left: np.ndarray, queue: np.ndarray, k: int) -> np.ndarray:
    """(n,) a mask of at most k who cannot wait. Where there is a choice, the queue makes it.

    Args:
        gaps: (n,) from `promised_gaps`.
        left: (n,) the rounds within which each is due, this one included. Below 1 it is too late,
            and their deadline gives way to those that can still be met.
        queue: the indices of those who can be served now, the first in line first.
        k: the places of a round.
    """
    chosen = np.zeros(len(gaps), dtype=bool)
    in_time = np.flatnonzero(np.isfinite(gaps) & (left >= 1))
    if not len(in_time):
        return chosen
    horizon = int(min(3 * gaps[in_time].max(), max(FAR, len(gaps) / k + 1)))
    ahead = _Servings.ahead(in_time, gaps, left, horizon)
    lengths = np.arange(1, horizon + 1)
    beyond_help = np.zeros(horizon, dtype=bool)
    while chosen.sum() < k:
        shortage = ahead.count_by_round(chosen) - k * (lengths - 1)
        is_short = (shortage > 0) & ~beyond_help
        if not is_short.any():
            break
        first = int(is_short.argmax())
        helps_first = ahead.relief(lengths == lengths[first], len(gaps)) > 0
        helpers = queue[(helps_first & ~chosen)[queue]]
        beyond_help[first] = not len(helpers)
        # Prefer those who ease later shortages too, the sooner the more. A few at a time, as
        # each choice changes what is short.
        relief = ahead.relief(is_short / lengths, len(gaps)).round(9)
        count = min(max(shortage[first] // 4, 1), k - chosen.sum())
        chosen[helpers[np.argsort(-relief[helpers], kind="stable")][:count]] = True
    return chosen


class _Servings(NamedTuple):
    """The m servings that fall due up to a horizon, if each comes as late as it may."""

    individuals: np.ndarray  # (m,)
    due: np.ndarray  # (m,) in which round, with this one as 1
    postponed: np.ndarray  # (m,) the same, if that individual is served now
    horizon: int

    @classmethod
    def ahead(cls, who: np.ndarray, gaps: np.ndarray, left: np.ndarray, horizon: int) -> Self:
        counts = np.maximum(1 + (horizon - left[who]) // gaps[who], 0).astype(int)
        individuals = np.repeat(who, counts)
        turn = np.arange(len(individuals)) - np.repeat(np.cumsum(counts) - counts, counts)
        due = left[individuals] + turn * gaps[individuals]
        postponed = np.minimum(1 + (turn + 1) * gaps[individuals], horizon + 1)
        return cls(individuals, due.astype(int), postponed.astype(int), horizon)

    def count_by_round(self, served_now: np.ndarray) -> np.ndarray:
        """(horizon,) how many fall due in the next 1, 2, 3 and so on rounds."""
        rounds = np.where(served_now[self.individuals], self.postponed, self.due)
        return np.cumsum(np.bincount(rounds - 1, minlength=self.horizon))[: self.horizon]

    def relief(self, worth: np.ndarray, n: int) -> np.ndarray:
        """(n,) the sum of `worth` over the counts that each would lower by being served now."""
        running = np.append(0, np.cumsum(worth))
        return np.bincount(self.individuals, running[self.postponed - 1] - running[self.due - 1], n)
