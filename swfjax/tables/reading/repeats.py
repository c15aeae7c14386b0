"""Servings that a log holds twice: refused until the user says to keep or drop them."""

import itertools
import math

import numpy as np
import pandas as pd
from scipy.special import gammaln, logsumexp

from swfjax.tables.reading.columns import Column
from swfjax.tables.reading.messages import ChoiceNeeded, counted, warn

_RARE = 1e-3  # about how seldom an honest log may fail one test


class Sample:
    """Rows with a utility, in file order, as whole numbers.

    A *stream* is drawn from one distribution: an individual's outcomes, or their baseline.
    A *cell* is a stream's rows in one round, and a *group* is a cell's rows with one value.
    """

    def __init__(self, streams: np.ndarray, values: np.ndarray, times: np.ndarray) -> None:
        self.streams, self.values, self.times = streams, values, times
        self.cells, kinds = _pairs(streams, times), _pairs(streams, values)
        self.groups = _pairs(self.cells, values)
        self.counts = np.bincount(self.groups)
        self.ranks = pd.Series(self.groups).groupby(self.groups).cumcount().to_numpy()
        self.firsts = np.flatnonzero(self.ranks == 0)  # each group's first row
        self.chances = np.bincount(kinds)[kinds] / np.bincount(streams)[streams]  # of each value

    def surprisals(self, rows: np.ndarray) -> np.ndarray:
        """-log of the chance that each of a sequence of rows is matched by a fresh draw.

        A value that its stream has often had of late is no surprise, or else sorted and drifting
        logs would be full of them.
        """
        history = pd.Series(self.values[rows]).groupby(self.streams[rows])
        of_late = np.mean([history.shift(lag) == self.values[rows] for lag in (1, 2, 3, 4)], axis=0)
        return -np.log(np.maximum(self.chances[rows], of_late))


def _pairs(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Number the distinct pairs of two arrays of whole numbers, in order of first appearance."""
    return pd.factorize(first.astype(np.int64) * (second.max(initial=0) + 1) + second)[0]


def settle_repeats(
    column: Column,
    streams: np.ndarray,
    utilities: np.ndarray,
    rounds: np.ndarray | None,
    choice: str | None,
) -> np.ndarray:
    """Which rows to keep. `streams` are equal for rows that share a distribution."""
    kept, known = np.ones(len(streams), dtype=bool), np.flatnonzero(~np.isnan(utilities))
    if choice == "keep" or not len(known):
        return kept
    times = np.zeros_like(streams) if rounds is None else np.unique(rounds, return_inverse=True)[1]
    sample = Sample(streams[known], pd.factorize(utilities[known])[0], times[known])
    one_value_a_round = rounds is not None and len(sample.counts) == sample.cells.max() + 1
    if choice == "drop" and one_value_a_round:
        found, certain = sample.ranks > 0, True  # then every equal row is a copy
    else:
        found, certain = find_copies(sample)
    if not found.any():
        if choice == "drop" and sample.ranks.any():
            warn(f"{column.source}: dropped no row, because chance explains those that are equal.")
        return kept

    copy = found.argmax()
    original = sample.firsts[sample.groups[copy]]
    example = f"row {column.rows[known[copy]]} repeats row {column.rows[known[original]]}"
    if choice is None:
        raise ChoiceNeeded(
            f"{column.source} repeats {counted(found.sum(), 'outcome')} of {len(known):,}, more "
            f"than chance explains ({example}), as when a log is pasted twice or exports overlap",
            'give `repeats="drop"` to count them once',
            'give `repeats="keep"` if all are true outcomes',
        )
    if not certain:
        raise ValueError(
            f"{column.source}: some rows are copies ({example}), but others are equal by chance, "
            'and `repeats="drop"` cannot tell which. Remove the copies from the file'
        )
    kept[known[found]] = False
    if rounds is not None:  # rows with no utility were copied too
        blank = np.flatnonzero(np.isnan(utilities) & np.isin(times, times[known[found]]))
        kept[blank] = ~pd.Index(_pairs(streams[blank], times[blank])).duplicated()
    warn(f"{column.source}: dropped {counted((~kept).sum(), 'repeated row')}; {example}.")
    return kept


def find_copies(sample: Sample) -> tuple[np.ndarray, bool]:
    """The rows that seem to be copies, and whether the rest is a fair sample without them."""
    found, rest, certain = np.zeros(len(sample.groups), dtype=bool), sample, True
    # The tests that tell best which rows are the copies come first.
    for test in (_whole_log, _pasted_blocks, _multiplied_cells, _scattered_pairs):
        while rest.ranks.any() and (more := test(rest)).any():
            # This one takes all equal rows for copies, so few of them may be true ties.
            if test is _scattered_pairs:
                certain &= (rest.counts[rest.groups] > 2).mean() < 0.05
            found[~found] = more
            rest = Sample(sample.streams[~found], sample.values[~found], sample.times[~found])
    return found, bool(certain)


# Tests for rows that repeat others more than chance explains. Each gives a mask of the copies.
# Equal rows are no evidence in themselves: outcomes may be coarse or constant, and an individual
# may have several in a round. So each test weighs a coincidence by how unlikely it is.


def _whole_log(sample: Sample) -> np.ndarray:
    """The log is nothing but copies of one part. Few logs could be, so less evidence will do."""
    size, rows = len(sample.groups), np.arange(len(sample.groups))
    for part in (size // copies for copies in (3, 2) if size % copies == 0):
        if (sample.groups[part:] == sample.groups[:-part]).all():
            # Time that starts again, with the same people and values, needs no surprising values.
            restarts = part >= 6 and sample.times.max() >= 2 and np.ptp(sample.streams) > 0
            is_pattern = part > 2 * len(sample.counts)  # such as the same three values in turn
            surprise = 0 if is_pattern else sample.surprisals(rows[:part]).sum()
            if restarts or surprise > -math.log(_RARE):
                return rows >= part
    # With one outcome each, only the others can show how unlikely its repetition is.
    if (sample.counts == 2).all() and len(sample.counts) == len(np.unique(sample.streams)):
        shares = np.bincount(sample.values)[sample.values[sample.firsts]] / size
        if -np.log(shares).sum() > -3 * math.log(_RARE):
            return sample.ranks > 0
    return np.zeros(size, dtype=bool)


def _pasted_blocks(sample: Sample) -> np.ndarray:
    """A run of rows stands twice, in the same order.

    A given run is matched at a given place with a chance of at most exp(-surprisal), and there are
    fewer than size²/2 such pairs. Equal windows of doubling length find the runs.
    """
    size = len(sample.groups)
    needed = math.log(size**2 / 2 / _RARE)
    total = np.append(0, np.cumsum(sample.surprisals(np.arange(size))))
    marks = np.zeros(size + 1, dtype=int)
    windows, length = sample.groups, 1
    while total[-1] > needed and len(windows) > windows.max(initial=-1) + 1:
        places = pd.Series(np.arange(len(windows)))
        lags = places.groupby(windows).diff().fillna(0).to_numpy(int)  # to the last equal window
        edges = np.flatnonzero(np.diff(lags, prepend=-1, append=-1))
        starts, stops = edges[:-1], edges[1:] - 1 + length
        # One period counts, so that a short pattern in endless repetition stays a small surprise.
        found = total[np.minimum(stops, starts + lags[starts])] - total[starts] > needed
        marks[starts[found]] += 1
        marks[stops[found]] -= 1
        windows, length = _pairs(windows[:-length], windows[length:]), 2 * length
    return np.cumsum(marks[:-1]) > 0


def _multiplied_cells(sample: Sample) -> np.ndarray:
    """In any order: over a stretch of rounds or of individuals, every row is there several times.

    Whatever the distribution, the count of each further value in a cell is a multiple of m with
    a chance of about 1/m, and less if the value is rare. Cells with one row say nothing.
    """
    rows = sample.firsts[np.argsort(sample.times[sample.firsts], kind="stable")]
    cell, counts = sample.cells[rows], sample.counts[sample.groups[rows]]
    sizes, distinct = np.bincount(sample.cells), np.bincount(cell)
    alike = np.bincount(cell, sample.surprisals(rows))
    rarity = np.bincount(cell, np.maximum(-np.log(sizes[cell] * sample.chances[rows]), 0))
    crowded = np.flatnonzero(sizes > 1)
    leaders = np.unique(sample.cells, return_index=True)[1][crowded]
    keys = [sample.streams[leaders], sample.times[leaders]]
    # With no factor, a cell is one row any number of times, as after a join of two tables.
    for factor, order in itertools.product((2, 3, 5, None), map(np.lexsort, [keys, keys[::-1]])):
        fits, scores, kept = distinct == 1, alike, np.ones_like(sample.counts)
        if factor:
            mixed = (distinct - 1) * math.log(factor) + rarity
            scores, kept = np.where(fits, (factor - 1) * alike, mixed), sample.counts // factor
            fits = np.bincount(cell, counts % factor) == 0
        cells = crowded[order]
        if len(found := cells[_unlikely_runs(fits[cells], scores[cells])]):
            return np.isin(sample.cells, found) & (sample.ranks >= kept[sample.groups])
    return np.zeros(len(sample.groups), dtype=bool)


def _unlikely_runs(fits: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """The cells in unbroken runs of those that fit, where the scores are too high for chance."""
    runs = np.cumsum(~fits)
    needed = math.log(((~fits).sum() + 1) / _RARE)
    totals, lengths = np.bincount(runs, scores * fits)[runs], np.bincount(runs, fits)[runs]
    found = fits & (totals > needed)
    if (others := fits[~found]).any():
        # Outcomes of one round may resemble each other, and the rest of the log shows how much.
        usual = others.mean()
        is_blatant = (usual > 0.5) & (totals > 2 * lengths)  # a doubled log with some rows edited
        found &= (-math.log(usual) * lengths > needed) | is_blatant
    return found


def _scattered_pairs(sample: Sample) -> np.ndarray:
    """In any order: many values occur twice in their cell, yet hardly any three times.

    With n_j values that occur j times among m draws from any distribution, the means obey
    n_2² ≤ θ·n_1·n_3, where θ = 1.5·(m − 1)/(m − 2), by Cauchy-Schwarz. The test is the exact one
    that genetics uses for an excess of heterozygotes, where θ = 4.
    """
    sizes = np.bincount(sample.cells)[sample.cells[sample.firsts]]
    counts = np.where(sizes > 2, sample.counts, 0)
    once, twice, thrice = ((counts == times).sum() for times in (1, 2, 3))
    theta = 1.5 * np.mean(1 + 1 / (sizes[counts == 1] - 2)) if once else 3.0
    shift = np.arange(-min(once, thrice), twice // 2 + 1)  # two pairs become a single and a triple
    tallies = np.array([once + shift, twice - 2 * shift, thrice + shift])
    weights = -shift * math.log(theta) - gammaln(tallies + 1).sum(axis=0)
    # Where values are so fine that no two cells share one, ties within cells are odd already.
    is_fine = 10 * (len(counts) - len(np.unique(sample.values))) < twice and twice >= 10
    level = 0.05 if is_fine else _RARE
    is_rare = logsumexp(weights[shift <= 0]) - logsumexp(weights) < math.log(level)
    return is_rare & (counts[sample.groups] > 1) & (sample.ranks > 0)
