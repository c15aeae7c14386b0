"""Cells in a grid, and in a column that knows their places. Each distinct cell is held once."""

import array
import dataclasses
import itertools
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
import pandas as pd

from swfjax.tables.reading import size_limits
from swfjax.tables.reading.messages import quoted

T = TypeVar("T")

MISSING = {"", "NA", "<NA>", "NaN", "nan", "NAN", "-nan"}  # from R, pandas, MATLAB, NumPy and C


class Unreadable(NamedTuple):
    """Stands for a cell that has no value. That is no fault in a title or an unread column."""

    problem: str


@dataclasses.dataclass
class Grid:
    """A text file, a sheet or a data frame. The cell at (i, j) is `cells[codes[i, j]]`."""

    source: str
    rows: np.ndarray  # the numbers that the user sees beside the rows
    codes: np.ndarray
    cells: list[Any]  # the first is "", the empty cell
    widths: np.ndarray | None = None  # how many cells each row was written with
    separator: str | None = None
    sheet: str | None = None
    is_hidden: bool = False
    merged: Sequence[tuple[int, int, int]] = ()  # first row, last row, and index of the column

    @classmethod
    def of_rows(cls, source: str, rows: Iterable[tuple[int, list[Any]]], **about: Any) -> Self:
        """From numbered rows of any lengths."""
        index: dict[Any, int] = defaultdict(itertools.count(1).__next__, {"": 0})
        numbers, widths, flat, width = array.array("q"), array.array("i"), array.array("i"), 1
        for number, cells in rows:
            if len(cells) > width or len(numbers) % 1000 == 0:
                width = max(width, len(cells))
                size_limits.require_shape(source, len(numbers) + 1, width)
            numbers.append(number)
            widths.append(len(cells))
            flat.fromlist([index[cell] for cell in cells])
        size_limits.require_shape(source, len(numbers), width)
        codes = np.zeros((len(numbers), width), np.int32)
        codes[np.arange(width) < np.asarray(widths)[:, None]] = flat
        return cls(source, np.asarray(numbers), codes, [*index], np.asarray(widths), **about)

    def row(self, index: int) -> list[Any]:
        width = None if self.widths is None else self.widths[index]
        return [self.cells[code] for code in self.codes[index, :width].tolist()]

    def column(self, header: Any, indices: np.ndarray, codes: np.ndarray) -> "Column":
        """The cells with these codes, which stand in the rows with these indices."""
        rows = self.rows[indices]
        return Column(self.source, header, rows, codes, self.cells, self.separator).recoded(codes)


@dataclasses.dataclass(frozen=True)
class Column:
    """Row i is `cells[codes[i]]`, so that each distinct cell is parsed once."""

    source: str
    header: str | np.ndarray  # one for each row, if several columns were stacked
    rows: np.ndarray
    codes: np.ndarray
    cells: list[Any]
    separator: str | None = None

    def place(self, index: int) -> str:
        header = self.header if isinstance(self.header, str) else self.header[index]
        return f"{self.source}, row {self.rows[index]}, column {quoted(header)}"

    def error(self, index: int, problem: str) -> ValueError:
        """An error about the `index`-th row. `{}` in `problem` stands for its cell."""
        return ValueError(f"{self.place(index)}: {problem.replace('{}', quoted(self[index]), 1)}")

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

    def recoded(self, codes: np.ndarray) -> Self:
        """The column with other codes, less the cells that no row holds."""
        codes, used = pd.factorize(codes)
        return dataclasses.replace(self, codes=codes, cells=[self.cells[c] for c in used.tolist()])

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
