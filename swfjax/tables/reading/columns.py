"""A sheet of cells, and a column that knows their places."""

import dataclasses
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
import pandas as pd

from swfjax.tables.reading import size_limits
from swfjax.tables.reading.messages import quoted

T = TypeVar("T")

MISSING = {"", "NA", "<NA>", "NaN", "nan", "NAN", "-nan"}  # from R, pandas, MATLAB, NumPy and C


@dataclasses.dataclass(frozen=True)
class Unreadable:
    """Stands for a cell that has no value. That is no fault in a title or an unread column."""

    problem: str


class Sheet(NamedTuple):
    """A text file, a sheet or a data frame. Text is stripped, and an empty cell is ""."""

    source: str
    rows: np.ndarray  # the numbers that the user sees beside the rows
    cells: np.ndarray  # a matrix of objects
    widths: np.ndarray | None = None  # how many cells each row was written with
    separator: str | None = None
    title: str = ""
    is_hidden: bool = False
    merged: Sequence[tuple[int, int, int]] = ()  # first row, last row, and index of the column

    @classmethod
    def of_rows(cls, source: str, rows: Iterable[tuple[int, list[Any]]], **about: Any) -> Self:
        """From numbered rows of any lengths."""
        numbers, lengths, flat = [], [], []
        most = size_limits.LIMITS["rows"] + size_limits.HEADER_ROWS
        for number, row in itertools.islice(rows, most + 1):
            numbers.append(number)
            lengths.append(len(row))
            flat += row
        widths, width = np.array(lengths, int), max(lengths, default=1)
        size_limits.require(source, len(numbers) - size_limits.HEADER_ROWS, "rows")
        size_limits.require(source, len(numbers) * width, "cells")
        cells = np.full((len(numbers), width), "", object)
        cells[np.arange(width) < widths[:, None]] = np.fromiter(flat, object)
        return cls(source, np.array(numbers), cells, widths, **about)

    def column(self, header: Any, indices: np.ndarray, cells: np.ndarray) -> "Column":
        """Of these cells, which stand in the rows with these indices."""
        codes, distinct = pd.factorize(cells)
        return Column(self.source, header, self.rows[indices], codes, [*distinct], self.separator)


@dataclasses.dataclass(frozen=True)
class Column:
    """Row i is `cells[codes[i]]`, so that each distinct cell is parsed once."""

    source: str
    header: str | np.ndarray  # one for each row, if several columns were stacked
    rows: np.ndarray
    codes: np.ndarray
    cells: list[Any]
    separator: str | None = None

    def error(self, index: int, problem: str) -> ValueError:
        """An error about the `index`-th row. `{}` in `problem` stands for its cell."""
        header = self.header if isinstance(self.header, str) else self.header[index]
        problem = problem.replace("{}", quoted(self.cells[self.codes[index]]), 1)
        return ValueError(
            f"{self.source}, row {self.rows[index]}, column {quoted(header)}: {problem}"
        )

    def parse(self, read: Callable[[Any], T]) -> list[T]:
        """Read each distinct cell, and add its place to any ValueError."""
        values = []
        for code, cell in enumerate(self.cells):
            try:
                values.append(read(cell))
            except ValueError as problem:
                raise self.error(int(np.argmax(self.codes == code)), str(problem)) from None
        return values

    def require(self, valid: np.ndarray, problem: str) -> None:
        """Raise at the first row that is not valid."""
        if not valid.all():
            raise self.error(int(np.argmin(valid)), problem)

    def require_readable(self) -> None:
        for code in (code for code, cell in enumerate(self.cells) if type(cell) is Unreadable):
            self.require(self.codes != code, self.cells[code].problem)

    def where(self, test: Callable[[Any], Any]) -> np.ndarray:
        """Whether each row's cell passes a test."""
        return np.array([bool(test(cell)) for cell in self.cells], dtype=bool)[self.codes]


def is_missing(cell: Any) -> bool:
    """Empty, or marked as missing by a program. Not for names: someone may be called Nan."""
    return isinstance(cell, str) and cell.strip() in MISSING


def as_text(cell: Any) -> str:
    """A cell as a spreadsheet shows it, where a whole number has no decimals."""
    return str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell)


def folded(cell: Any) -> str:
    """A cell for comparing with a known word, whatever its case and spacing."""
    return " ".join(as_text(cell).replace("\ufeff", "").split()).casefold()
