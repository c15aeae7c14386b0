"""Cells as the user sees them: in the rows of a grid, and in a column that knows their places."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Self, TypeAlias, TypeVar

import numpy as np
import pandas as pd

from swfjax.tables.reading import size_limits
from swfjax.tables.reading.messages import quoted

T = TypeVar("T")
Row: TypeAlias = tuple[Any, list[Any]]  # the number that the user sees, and the cells

MISSING = {"", "NA", "<NA>", "NaN", "nan", "NAN", "-nan"}  # from R, pandas, MATLAB, NumPy and C


class ErrorValue(str):
    """A cell that its workbook marks as an error, in whatever language."""


@dataclasses.dataclass(frozen=True)
class Column:
    """A column, with each distinct cell held and parsed once: row i is `cells[codes[i]]`."""

    source: str
    header: str | np.ndarray  # one for each row, if several columns were stacked
    rows: np.ndarray  # the numbers that the user sees beside the rows
    codes: np.ndarray
    cells: list[Any]  # an empty cell is ""
    separator: str | None = None

    def error(self, index: int, problem: str) -> ValueError:
        """An error about the `index`-th row. `{}` in `problem` stands for its cell."""
        header = self.header if isinstance(self.header, str) else self.header[index]
        place = f"{self.source}, row {self.rows[index]}, column {quoted(header)}"
        return ValueError(f"{place}: {problem.replace('{}', quoted(self[index]), 1)}")

    def first(self, code: int) -> int:
        """The index of the first row that holds `cells[code]`."""
        return int(np.argmax(self.codes == code))

    def parse(self, read: Callable[[Any], T]) -> list[T]:
        """Read each distinct cell, and add its place to any ValueError."""
        values = []
        for code, cell in enumerate(self.cells):
            try:
                values.append(read(cell))
            except ValueError as problem:
                raise self.error(self.first(code), str(problem)) from None
        return values

    def require(self, valid: np.ndarray, problem: str) -> None:
        """Raise at the first row that is not valid."""
        if not valid.all():
            raise self.error(int(np.argmin(valid)), problem)

    def where(self, test: Callable[[Any], Any]) -> np.ndarray:
        """Whether each row's cell passes a test."""
        return np.array([bool(test(cell)) for cell in self.cells], dtype=bool)[self.codes]

    def take(self, indices: np.ndarray) -> Self:
        """Some of the rows."""
        header = self.header if isinstance(self.header, str) else self.header[indices]
        fewer = dataclasses.replace(self, header=header, rows=self.rows[indices])
        return fewer.recoded(self.codes[indices])

    def recoded(self, codes: np.ndarray) -> Self:
        """The column with other codes, less the cells that no row holds any more."""
        codes, used = pd.factorize(codes)
        return dataclasses.replace(self, codes=codes, cells=[self.cells[code] for code in used])

    def emptied(self, rows: np.ndarray) -> Self:
        """The column with the cells in a mask of rows made empty."""
        if not rows.any():
            return self
        wider = dataclasses.replace(self, cells=[*self.cells, ""])
        return wider.recoded(np.where(rows, len(self.cells), self.codes))

    def __getitem__(self, index: int) -> Any:
        return self.cells[self.codes[index]]


def is_blank(cell: Any) -> bool:
    return isinstance(cell, str) and not cell.strip()


def is_missing(cell: Any) -> bool:
    """Blank, or marked as missing by a program. Not for names: someone may be called Nan."""
    return isinstance(cell, str) and cell.strip() in MISSING


def as_text(cell: Any) -> str:
    """A cell as a spreadsheet shows it, where a whole number has no decimals."""
    return str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell)


def folded(cell: Any) -> str:
    """A cell for comparing with a known word, whatever its case and spacing."""
    return " ".join(as_text(cell).replace("\ufeff", "").split()).casefold()


class Broken(NamedTuple):
    """The one cell of a row that could not be split. That is no fault in a title."""

    problem: str
    is_too_large: bool = False


@dataclasses.dataclass
class Grid:
    """One way to see a text file, a sheet or a data frame as rows. An empty cell is ""."""

    rows: Iterator[Row]
    sheet: str | None = None
    separator: str | None = None
    is_hidden: bool = False
    cells: int = 0  # how many it has, where that is known before they are read

    @functools.cached_property
    def top(self) -> list[Row]:
        """The rows that may hold the header. They are fewer if they are very long."""
        rows, size = [], 0
        for number, cells in itertools.islice(self.rows, size_limits.HEADER_ROWS):
            rows.append((number, cells))
            if size > size_limits.HEADER_SIZE:
                break
            size += len(cells) + sum(len(cell) for cell in cells if isinstance(cell, str))
        return rows

    def below(self, index: int) -> Iterator[Row]:
        """The rows after `top[index]`, which can be read once."""
        return itertools.chain(self.top[index + 1 :], self.rows)

    def amended(self, column: Column, position: int, *, spread: bool) -> Column:
        """A gathered column, with whatever the file says about it outside its cells.

        `spread` says whether one value may stand for several rows.
        """
        return column
