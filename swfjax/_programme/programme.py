"""Joins a log, a roster and weights into the problem that a decision or a report is about."""

import dataclasses
import math
import os
from typing import Any, Self

import numpy as np
import pandas as pd

from swfjax._common import catalogue
from swfjax._programme.ordering import looks_sorted
from swfjax._reading.layout import Layout
from swfjax._reading.log import read_outcomes
from swfjax._reading.messages import counted, quoted, some, warn
from swfjax._reading.names import warn_of_lookalikes
from swfjax._reading.outcomes import Outcomes
from swfjax._reading.rosters import read_roster, read_weights
from swfjax._reading.table import EmptyTableError, Source


@dataclasses.dataclass(frozen=True, eq=False)
class Programme:
    """The n individuals who may be served now, what is known of them, and their weights."""

    outcomes: Outcomes
    weights: np.ndarray
    ever: int  # n, and those who have left

    @classmethod
    def read(
        cls,
        log: Source,
        k: int,
        *,
        roster: Source | None,
        welfare: str,
        weights: Source | None,
        support: tuple[float, float],
        layout: Layout | None,
    ) -> Self:
        catalogue.require_name("--welfare", welfare, catalogue.FAMILIES)
        _check_support(*support)
        layout = layout or Layout()
        try:
            logged = read_outcomes(log, support=support, layout=layout)
        except EmptyTableError:
            if roster is None:
                raise
            warn("the log is empty. Start it with the header individual,utility,round.")
            logged = read_outcomes(pd.DataFrame(columns=["individual", "utility"]))

        outcomes, listed = logged, None
        if roster is not None:
            # A column of weights that is named belongs to the file of weights, if there is one.
            plain = dataclasses.replace(layout, weight_column=None)
            names, listed = read_roster(roster, layout if weights is None else plain)
            outcomes = _restricted(logged, names)
        n = len(outcomes.names)
        if n == 0:
            raise ValueError(f"{logged.source} names nobody yet: list everyone in a --roster")
        if not (isinstance(k, int | np.integer) and 1 <= k <= n):
            raise ValueError(
                f"--k must be a whole number from 1 to the number of individuals, {n:,}, not {k}"
            )
        _warn_of_doubts(outcomes, support)
        ever = len({*outcomes.names, *logged.names})
        return cls(outcomes, _weights(weights, listed, outcomes.names, welfare, layout), ever)

    def share(self, delta: float) -> float:
        """One individual's part of delta.

        Leavers keep theirs, or to drop someone for their results would narrow all other bounds.
        """
        if not 0 < delta < 1:
            raise ValueError(f"--delta must be between 0 and 1, not {delta}")
        return delta / self.ever


def _check_support(low: float, high: float) -> None:
    if not (math.isfinite(low) and math.isfinite(high) and low < high):
        raise ValueError(f"--range takes two finite numbers, LOW below HIGH, not {low:g} {high:g}")
    if low < 0:
        raise ValueError(
            f"--range cannot start at {low:g}: not being served counts as 0, and being served "
            f"must be no worse. Add {-low:g} to every utility and give --range 0 {high - low:g}"
        )


def _restricted(outcomes: Outcomes, names: tuple[str, ...]) -> Outcomes:
    """The outcomes of those on the roster, indexed in the roster's order."""
    places = pd.Index(names).get_indexer(outcomes.names)
    if not set(names) <= set(outcomes.names):
        warn_of_lookalikes([*names, *outcomes.names])
    kept = places[outcomes.individuals] >= 0
    if left := [name for name, place in zip(outcomes.names, places, strict=True) if place < 0]:
        warn(
            f"not on the roster, so never served: {some(left)}. Their "
            f"{counted((~kept).sum(), 'outcome')} went unused."
        )
    pending = np.zeros(len(names), dtype=int)
    pending[places[places >= 0]] = outcomes.pending[places >= 0]
    return dataclasses.replace(
        outcomes,
        names=names,
        individuals=places[outcomes.individuals[kept]],
        utilities=outcomes.utilities[kept],
        rounds=None if outcomes.rounds is None else outcomes.rounds[kept],
        rows=outcomes.rows[kept],
        pending=pending,
    )


def _warn_of_doubts(outcomes: Outcomes, support: tuple[float, float]) -> None:
    if looks_sorted(outcomes.individuals, outcomes.utilities):
        warn(
            f"{outcomes.source} looks sorted by utility. The bounds hold only for outcomes in the "
            "order in which they happened: restore it, or add a round column."
        )
    if support[1] == 100 and 0 < outcomes.utilities.max(initial=0) <= 1:
        warn("--range ends at 100, but no utility is above 1. A cell with 75% is read as 0.75.")


def _weights(
    given: Source | None, listed: Any, names: tuple[str, ...], welfare: str, layout: Layout
) -> np.ndarray:
    """The weights that were asked for, else those that the roster lists, else the default."""
    if listed is not None:
        if given is None and welfare != "gini":
            return listed
        reason = "Gini weights go by rank" if given is None else "--weights was given"
        warn(f"the roster's weights went unused, because {reason}.")
    if given is None or (isinstance(given, str) and given in catalogue.WEIGHT_SCHEMES):
        return catalogue.weights(given, len(names), welfare)
    if isinstance(given, str) and not os.path.exists(given):
        raise ValueError(
            f"--weights must be a file or one of {', '.join(catalogue.WEIGHT_SCHEMES)}, "
            f"not {quoted(given)}"
        )
    return read_weights(given, names, by_rank=welfare == "gini", layout=layout)
