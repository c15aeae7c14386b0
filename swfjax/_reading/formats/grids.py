"""Rows of cells: what a text file, a sheet and a DataFrame all come down to."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple, TypeAlias

from swfjax._reading import size_limits
from swfjax._reading.cells.columns import Column

Row: TypeAlias = tuple[Any, list[Any]]  # the number that the user sees, and the cells


class Broken(NamedTuple):
    """The one cell of a row that could not be split. That is no fault in a title."""

    problem: str


@dataclasses.dataclass
class Grid:
    """One way to see a file as rows of cells. An empty cell is ""."""

    rows: Iterator[Row]
    sheet: str | None = None
    separator: str | None = None
    is_hidden: bool = False

    @functools.cached_property
    def top(self) -> list[Row]:
        """The rows that may hold the header."""
        return list(itertools.islice(self.rows, size_limits.HEADER_ROWS))

    def below(self, index: int) -> Iterator[Row]:
        """The rows after `top[index]`, which can be read once."""
        return itertools.chain(self.top[index + 1 :], self.rows)

    def amended(self, column: Column, position: int, *, spread: bool) -> Column:
        """A gathered column, with whatever the file says about it outside its cells.

        `spread` says whether one value may stand for several rows.
        """
        return column
