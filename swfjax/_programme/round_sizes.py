"""Warns of a log whose dates or clock times split each round into many."""

import math

import numpy as np

from swfjax._reading.cells.round_labels import grouped
from swfjax._reading.logs import Log
from swfjax._reading.messages import warn


def warn_of_fine_times(log: Log, k: int) -> None:
    """Name the length of round that comes nearest to k servings, if the log's have half or less."""
    if log.rounds is None or log.rounds.dtype.kind != "M":
        return
    times = log.rounds[log.served & ~np.isnan(log.rounds)]
    if not len(times):
        return

    def servings_a_round(length: str | None) -> float:
        return len(times) / len(np.unique(grouped(times, length)))

    def misfit(length: str | None) -> float:
        return abs(math.log(servings_a_round(length) / k))

    best = min(("day", "week", "month"), key=misfit)
    splits_days = servings_a_round(None) < servings_a_round("day")
    if servings_a_round(None) <= k / 2 and (splits_days or misfit(best) < misfit(None)):
        warn(
            f"{log.source}: each {'time' if splits_days else 'date'} counts as a round of its own, "
            f"with {servings_a_round(None):.3g} served on average where `k` is {k}, so waits and "
            f'drift may be false. `round_length="{best}"` makes rounds of about '
            f"{servings_a_round(best):,.0f}."
        )
