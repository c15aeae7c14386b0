"""A log: every row that says who was or was not served, how it went, and in which round."""

import dataclasses
import functools
import importlib.resources
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from swfjax.tables.reading.columns import Column, folded, is_missing
from swfjax.tables.reading.layout import Layout, Range, utility_range
from swfjax.tables.reading.messages import ChoiceNeeded, counted, quoted, warn
from swfjax.tables.reading.names import read_names, refuse_lookalikes
from swfjax.tables.reading.repeats import settle_repeats
from swfjax.tables.reading.round_labels import grouped, read_rounds, refuse_restart
from swfjax.tables.reading.servings import read_served, refuse_possible_servings
from swfjax.tables.reading.tables import LOG_COLUMNS, Source, read_table
from swfjax.tables.reading.values import read_shares, read_utilities


@dataclasses.dataclass(frozen=True, eq=False)
class Outcomes:
    """The m known outcomes of n individuals, in order of round, or else in file order.

    Attributes:
        source: the table's name, for messages.
        names: the n names in order of first appearance, also of those with nothing known yet.
        individuals: (m,) indices into `names`.
        utilities: (m,) floats.
        rounds: (m,) floats or datetime64; None if the table has no such column.
        rows: (m,) each outcome's row number in the file, or its label in the DataFrame.
        pending: (n,) how many of each individual's servings have no utility yet.
    """

    source: str
    names: tuple[str, ...]
    individuals: np.ndarray
    utilities: np.ndarray
    rounds: np.ndarray | None
    rows: np.ndarray
    pending: np.ndarray

    @property
    def counts(self) -> np.ndarray:
        """(n,) how many outcomes of each individual are known."""
        return np.bincount(self.individuals, minlength=len(self.names))

    def by_individual(self) -> dict[str, np.ndarray]:
        """Each name's utilities, which `populations.Empirical` takes as `[*result.values()]`.

        Those with no known outcome are left out.
        """
        grouped = self.utilities[np.argsort(self.individuals, kind="stable")]
        groups = np.split(grouped, np.cumsum(self.counts))
        return {name: group for name, group in zip(self.names, groups, strict=False) if group.size}


@dataclasses.dataclass(frozen=True, eq=False)
class Log:
    """Like `Outcomes`, but of all r rows. An empty cell is NaN, and rows with no round are last."""

    source: str
    names: tuple[str, ...]
    individuals: np.ndarray
    utilities: np.ndarray
    served: np.ndarray
    rows: np.ndarray
    rounds: np.ndarray | None = None
    probabilities: np.ndarray | None = None  # the logged chances of being served
    _read_round: Callable[[Any], Any] | None = None

    @functools.cached_property
    def outcomes(self) -> Outcomes:
        """The utilities of servings."""
        return self._known(self.served, pending=self.served & np.isnan(self.utilities))

    @functools.cached_property
    def baseline(self) -> Outcomes:
        """The utilities of those who were not served. None is ever pending."""
        return self._known(~self.served, pending=np.zeros_like(self.served))

    def take(self, rows: np.ndarray) -> Self:
        """Some of the rows, by mask or indices, with the same names."""
        fields = ("individuals", "utilities", "served", "rows", "rounds", "probabilities")
        arrays = {name: getattr(self, name) for name in fields}
        taken = {name: array[rows] for name, array in arrays.items() if array is not None}
        return dataclasses.replace(self, **taken)

    def among(self, names: Sequence[str]) -> Self:
        """The rows of these individuals, indexed in this order."""
        places = pd.Index(names).get_indexer(self.names)[self.individuals]
        return dataclasses.replace(self, names=tuple(names), individuals=places).take(places >= 0)

    def round(self, since: Any) -> Any:
        """A round that the user names, read as the log's own were."""
        if self._read_round is None:
            raise ValueError(f"`since` needs a column of rounds, and {self.source} has none")
        try:
            if is_missing(since):
                raise ValueError("it is empty")
            return self._read_round(since)
        except ValueError as error:
            problem = str(error).replace("{}", quoted(since), 1)
            raise ValueError(f"`since` must be a round of {self.source}: {problem}") from None

    def since(self, since: Any) -> Self:
        """The rows from a round on, and those with no round yet, with the same names."""
        start = self.round(since)
        return self.take(~(self.rounds < start))

    def uses_baseline(self, baseline: bool | None) -> bool:
        """Whether the outcomes of the unserved count. `baseline` is None if the user has not said.

        To leave them out is to take them for 0, which would hide a service that harms.
        """
        if baseline is not None:
            return bool(baseline)
        if (told := np.flatnonzero(~self.served & (np.nan_to_num(self.utilities) != 0))).size:
            raise ChoiceNeeded(
                f"{self.source} has {counted(told.size, 'outcome')} of individuals who were not "
                f"served, first in row {self.rows[told[0]]}",
                "give `baseline=True` to weigh what the service adds to them",
                "give `baseline=False` if only the outcomes of the served count",
            )
        return False

    def _known(self, rows: np.ndarray, pending: np.ndarray) -> Outcomes:
        log = self.take(rows & ~np.isnan(self.utilities))
        waiting = np.bincount(self.individuals[pending], minlength=len(self.names))
        return Outcomes(
            log.source, log.names, log.individuals, log.utilities, log.rounds, log.rows, waiting
        )


def read_log(source: Source, *, support: Range | None = None, layout: Layout | None = None) -> Log:
    """Read every row of a log. The arguments are those of `read_outcomes`."""
    # A column of probabilities that is named belongs to a policy's file.
    layout = dataclasses.replace(layout or Layout(), probability_column=None)
    utility_range(support, layout)  # which refuses to turn values round without a range
    table = read_table(source, layout, LOG_COLUMNS, ["round", "served", "probability"])
    names, individuals = read_names(table["individual"])
    refuse_lookalikes(names, layout)
    served, column = read_served(table.get("served"), table["utility"], layout)
    utilities = read_utilities(column, layout)
    if support is not None:
        utilities = _within(support, utilities, served, column)
        if layout.lower_is_better:
            utilities = support[1] - utilities

    log = Log(column.source, names, individuals, utilities, served, column.rows)
    if "probability" in table:
        log = dataclasses.replace(log, probabilities=_probabilities(table["probability"], layout))
    if "round" in table and not table["round"].where(is_missing).all():
        rounds = read_rounds(table["round"], ~np.isnan(utilities), layout)
        log = dataclasses.replace(log, rounds=rounds.values, _read_round=rounds.read)
    if not (layout.all_served or "served" in table):
        for unread in table.unread:
            refuse_possible_servings(unread, individuals, log.rounds, layout)
    streams = 2 * individuals + served  # a baseline has a distribution of its own
    kept = settle_repeats(column, streams, utilities, log.rounds, layout.repeats)
    if log.rounds is not None and log.rounds.dtype == float and not layout.rounds_as_numbered:
        years = next((each for each in table.unread if folded(each.header) == "year"), None)
        rows = pd.DataFrame({"who": individuals, "round": log.rounds, "utility": utilities})
        refuse_restart(table["round"], rows, years)
    log = log.take(kept)
    if (pending := log.served & np.isnan(log.utilities)).any():
        warn(
            f"{log.source}: skipped {counted(pending.sum(), 'pending outcome')} (with no "
            f"utility yet), first in row {log.rows[pending][0]}."
        )
    return _in_rounds(log, layout.round_length)


def read_outcomes(
    source: Source, *, support: tuple[float, float] | None = None, layout: Layout | None = None
) -> Outcomes:
    """Read a log with the columns `individual`, `utility` and, optionally, `round` and `served`.

    An empty utility, NA or NaN is a pending outcome: it is skipped, with a `DataWarning`. A row
    with `served` = 0 is no outcome.

    Args:
        source: a CSV, TSV, xlsx, Stata or Parquet file, or a data frame of pandas, Polars or
            Arrow.
        support: the least and greatest possible utility. A value outside is an error.
        layout: other names for the columns, and answers to what a file leaves ambiguous.

    Raises:
        ValueError: for anything unreadable, with the file, the row and the column.
        ChoiceNeeded: for what only you can settle, such as rows that look like copies.

    Examples:
        >>> log = pd.DataFrame({"Individual": ["007", "NA", "007"], "Utility": ["50%", "0,25", 1]})
        >>> read_outcomes(log).by_individual()
        {'007': array([0.5, 1. ]), 'NA': array([0.25])}
    """
    return read_log(source, support=support, layout=layout).outcomes


def example_outcomes() -> Outcomes:
    """A year of daily on-time rates of flights from New York to 65 destinations.

    The data is real; to share slots among these routes is only an illustration.

    Examples:
        >>> outcomes = example_outcomes()
        >>> len(outcomes.names), len(outcomes.utilities)
        (65, 23725)
    """
    resource = importlib.resources.files("swfjax") / "data" / "nycflights_ontime.csv"
    with importlib.resources.as_file(resource) as path:
        return dataclasses.replace(read_outcomes(path), source=path.name)


def _in_rounds(log: Log, length: str | None) -> Log:
    """The log in order of time. Times are grouped last, as they tell order and copies best."""
    if log.rounds is None or (read := log._read_round) is None:
        if length and not np.isnan(log.utilities).all():
            raise ValueError(
                f"`round_length` groups dates, and {log.source} has no column of rounds: name "
                "it with `round_column`"
            )
        return log
    order = np.argsort(log.rounds, kind="stable")
    return dataclasses.replace(
        log, rounds=grouped(log.rounds, length), _read_round=lambda at: grouped(read(at), length)
    ).take(order)


def _within(
    support: Range, utilities: np.ndarray, served: np.ndarray, column: Column
) -> np.ndarray:
    low, high = support
    nearest = np.clip(utilities, low, high)
    outside = (utilities < low) | (utilities > high)
    # A float32 0.3 is a little over 0.3, and is still the end of a range that ends there.
    is_end = np.isclose(utilities, nearest, rtol=1e-7, atol=0)
    is_filler = outside & ~served & (utilities == 0)
    column.require(
        ~outside | is_end | is_filler,
        f"{{}} is outside the declared range {low:g} to {high:g}. Correct it, or declare "
        "the least and greatest possible utility with `support`",
    )
    return np.where(is_filler, np.nan, nearest)


def _probabilities(column: Column, layout: Layout) -> np.ndarray | None:
    """None if the column holds something else, which is no reason to refuse the outcomes."""
    try:
        return read_shares(column, layout)
    except ValueError as problem:
        warn(f"left out the probabilities: {problem}.")
        return None
