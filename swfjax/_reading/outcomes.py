"""The log of outcomes: who was served, how it went, and in which round."""

import dataclasses
import importlib.resources

import numpy as np

from swfjax._reading.layout import Layout
from swfjax._reading.messages import counted, warn
from swfjax._reading.names import read_names, warn_of_lookalikes
from swfjax._reading.numbers import read_numbers
from swfjax._reading.rounds import read_rounds
from swfjax._reading.table import Source, read_table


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
        pending: (n,) how many of each individual's rows have an empty utility.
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


def read_outcomes(
    source: Source, *, support: tuple[float, float] | None = None, layout: Layout | None = None
) -> Outcomes:
    """Read a log with the columns `individual`, `utility` and, optionally, `round`.

    Args:
        source: a CSV, TSV or xlsx file, or a DataFrame.
        support: the least and greatest possible utility. A value outside is an error.
        layout: other names for the columns, and answers to what a file leaves ambiguous.

    An empty utility is a pending outcome: it is skipped, with a `DataWarning`. Anything else
    unreadable raises a ValueError that names the file, the row and the column.

    >>> import pandas as pd
    >>> log = pd.DataFrame({"Individual": ["007", "NA", "007"], "Utility": ["50%", "0,25", 1]})
    >>> read_outcomes(log).by_individual()
    {'007': array([0.5, 1. ]), 'NA': array([0.25])}
    """
    layout = layout or Layout()
    table = read_table(source, layout, ["individual", "utility"], ["round"])
    names, individuals = read_names(table["individual"])
    warn_of_lookalikes(names)

    column = table["utility"]
    utilities = read_numbers(column, layout.decimal)
    pending = np.isnan(utilities)
    if support is not None:
        low, high = support
        column.require(
            pending | ((low <= utilities) & (utilities <= high)),
            f"{{}} is outside the declared range {low:g} to {high:g}. Correct it, or declare "
            "the least and greatest possible utility with --range LOW HIGH",
        )
    rows = np.asarray(column.rows)
    if pending.any():
        warn(
            f"{column.source}: skipped {counted(pending.sum(), 'pending outcome')} (an empty "
            f"utility), first in row {rows[pending][0]}."
        )

    order, rounds = np.flatnonzero(~pending), None
    if "round" in table:
        rounds = read_rounds(table["round"], layout)
        if np.isnan(rounds).all():  # a column that nobody fills in
            rounds = None
        else:
            table["round"].require(pending | ~np.isnan(rounds), "the round is empty")
            order = order[np.argsort(rounds[order], kind="stable")]
            rounds = rounds[order]
    waiting = np.bincount(individuals[pending], minlength=len(names))
    return Outcomes(
        column.source, names, individuals[order], utilities[order], rounds, rows[order], waiting
    )


def example_outcomes() -> Outcomes:
    """A year of daily on-time rates of flights from New York to 65 destinations.

    The data is real; to share slots among these routes is only an illustration.

    >>> outcomes = example_outcomes()
    >>> len(outcomes.names), len(outcomes.utilities)
    (65, 23725)
    """
    resource = importlib.resources.files("swfjax") / "data" / "nycflights_ontime.csv"
    with importlib.resources.as_file(resource) as path:
        return dataclasses.replace(read_outcomes(path), source=path.name)
