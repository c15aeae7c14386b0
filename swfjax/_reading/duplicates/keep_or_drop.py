"""Servings that a log holds twice: kept, dropped, or marked as a doubt until the user says."""

import numpy as np
import pandas as pd

from swfjax._reading.cells.columns import Column
from swfjax._reading.duplicates import detection
from swfjax._reading.messages import counted, warn


def settle_repeats(
    column: Column,
    streams: np.ndarray,
    utilities: np.ndarray,
    rounds: np.ndarray | None,
    choice: str | None,
) -> tuple[np.ndarray, str | None]:
    """Which rows to keep, and the reason if nothing may be proved from them.

    Args:
        column: any column of the log, for its name and row numbers.
        streams: (r,) whole numbers, equal for rows that share a distribution.
        utilities: (r,) with NaN where there is none.
        rounds: (r,) or None.
        choice: `Layout.repeats`.
    """
    kept, known = np.ones(len(streams), dtype=bool), np.flatnonzero(~np.isnan(utilities))
    if choice == "keep" or not len(known):
        return kept, None
    times = np.zeros_like(streams) if rounds is None else np.unique(rounds, return_inverse=True)[1]
    sample = detection.Sample(streams[known], pd.factorize(utilities[known])[0], times[known])
    one_value_a_round = rounds is not None and len(sample.counts) == sample.cells.max() + 1
    if choice == "drop" and one_value_a_round:
        found, certain = sample.ranks > 0, True  # then every equal row is a copy
    else:
        found, certain = find_copies(sample)
    if not found.any():
        if choice == "drop" and sample.has_equal_rows:
            warn(f"{column.source}: dropped no row, because chance explains those that are equal.")
        return kept, None

    copy = found.argmax()
    original = sample.firsts[sample.groups[copy]]
    example = f"row {column.rows[known[copy]]} repeats row {column.rows[known[original]]}"
    if choice is None:
        doubt = (
            f"{column.source} repeats {counted(found.sum(), 'outcome')} of {len(known):,}, more "
            f"than chance explains ({example}), as when a log is pasted twice or exports overlap. "
            'Nothing can be proved from it until you give `repeats="drop"` to count them once, or '
            '`repeats="keep"` if all are true outcomes.'
        )
        warn(doubt)
        return kept, doubt
    if not certain:
        raise ValueError(
            f"{column.source}: some rows are copies ({example}), but others are equal by chance, "
            'and `repeats="drop"` cannot tell which. Remove the copies from the file'
        )
    kept[known[found]] = False
    if rounds is not None:  # rows with no utility were copied too
        blank = np.flatnonzero(np.isnan(utilities) & np.isin(times, times[known[found]]))
        kept[blank] = ~pd.Index(detection.pairs(streams[blank], times[blank])).duplicated()
    warn(f"{column.source}: dropped {counted((~kept).sum(), 'repeated row')}; {example}.")
    return kept, None


def find_copies(sample: detection.Sample) -> tuple[np.ndarray, bool]:
    """The rows that seem to be copies, and whether the rest is a fair sample without them."""
    found, rest, certain = np.zeros(len(sample), dtype=bool), sample, True
    # The tests that tell best which rows are the copies come first.
    tests = (
        detection.whole_log,
        detection.pasted_blocks,
        detection.multiplied_cells,
        detection.scattered_pairs,
    )
    for test in tests:
        while rest.has_equal_rows and (more := test(rest)).any():
            # This one takes all equal rows for copies, so few of them may be true ties.
            if test is detection.scattered_pairs:
                certain &= (rest.counts[rest.groups] > 2).mean() < 0.05
            found[~found] = more
            rest = detection.Sample(
                sample.streams[~found], sample.values[~found], sample.times[~found]
            )
    return found, bool(certain)
