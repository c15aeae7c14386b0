"""Finds the header of a file or DataFrame, and gathers the wanted columns below it."""

import array
import dataclasses
import itertools
import os
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np
import pandas as pd

from swfjax._reading import files
from swfjax._reading.layout import Layout
from swfjax._reading.messages import counted, quoted, some, warn

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame
T = TypeVar("T")

_TOTAL = re.compile(r"((grand )?totals?|sum|average):?", re.IGNORECASE)


class EmptyTableError(ValueError):
    """A table has nothing in it, not even a header."""


@dataclasses.dataclass(frozen=True)
class Column:
    """A column, with each distinct cell held and parsed once: row i is `cells[codes[i]]`."""

    source: str
    header: str
    rows: Sequence[Any]  # the numbers that the user sees beside the rows
    codes: np.ndarray
    cells: list[Any]
    separator: str | None = None

    def error(self, index: int, problem: str) -> ValueError:
        """An error about the cell in the `index`-th row."""
        place = f"{self.source}, row {self.rows[index]}, column {quoted(self.header)}"
        return ValueError(f"{place}: {problem}")

    def parse(self, read: Callable[[Any], T]) -> list[T]:
        """Read each distinct cell, and add its place to any ValueError."""
        values = []
        for code, cell in enumerate(self.cells):
            try:
                values.append(read(cell))
            except ValueError as error:
                raise self.error(int(np.argmax(self.codes == code)), str(error)) from None
        return values

    def require(self, valid: np.ndarray, problem: str) -> None:
        """Raise at the first row that is not valid. `{}` in `problem` stands for its cell."""
        if not valid.all():
            index = int(np.argmin(valid))
            raise self.error(index, problem.replace("{}", quoted(self.cells[self.codes[index]])))


class _Header(NamedTuple):
    row: int
    cells: list[Any]
    positions: dict[str, int]


def read_table(
    source: Source, layout: Layout, required: Sequence[str], optional: Sequence[str] = ()
) -> dict[str, Column]:
    """The columns that a table has, by their usual names. It must have the `required` ones."""
    headers = {column: [layout.header(column) or column] for column in (*required, *optional)}
    if "utility" not in headers:
        headers["individual"].append("individual")
    if "weight" in headers and not layout.weight_column:
        headers["weight"].append("weights")  # or a roster would quietly have equal ones
    required = [column for column in headers if column in required or layout.header(column)]
    if isinstance(source, pd.DataFrame):
        return _frame_columns(source, headers, required)

    grids = files.read_grids(Path(source), layout.encoding)
    found = [(_find_header(grid, headers, required), grid) for grid in grids]
    name = str(source)
    if len(grids) > 1 and grids[0].sheet:
        found = _likely_sheets(name, found, layout, required)
    header, grid = max(found, key=lambda pair: _merit(pair[0], required))
    if len(grids) > 1 and grid.sheet:
        name += f", sheet {quoted(grid.sheet)}"
    _check_header(name, header, headers, required)
    return _grid_columns(name, grid, header)


def is_blank(cell: Any) -> bool:
    return isinstance(cell, str) and not cell.strip()


def _key(header: Any) -> str:
    return " ".join(str(header).replace("\ufeff", "").split()).casefold()


def _match(row: int, cells: list[Any], headers: dict[str, list[str]]) -> _Header:
    keys = [_key(cell) for cell in cells]
    positions = {
        column: keys.index(_key(name))
        for column, names in headers.items()
        for name in reversed(names)
        if _key(name) in keys
    }
    return _Header(row, cells, positions)


def _merit(header: _Header, required: Sequence[str]) -> tuple[int, int, int]:
    filled = sum(not is_blank(cell) for cell in header.cells)
    return len(header.positions.keys() & required), len(header.positions), filled


def _find_header(
    grid: files.Grid, headers: dict[str, list[str]], required: Sequence[str]
) -> _Header:
    """The first row with every required column, or else the row that comes nearest."""
    nearest = _Header(0, [], {})
    for row, cells in enumerate(itertools.islice(grid.rows, files.HEADER_ROWS), start=1):
        header = _match(row, [cell for cell in cells if cell is not files.BROKEN], headers)
        if header.positions.keys() >= set(required):
            return header
        nearest = max(nearest, header, key=lambda candidate: _merit(candidate, required))
    return nearest


def _likely_sheets(
    source: str, found: list[tuple[_Header, files.Grid]], layout: Layout, required: Sequence[str]
) -> list[tuple[_Header, files.Grid]]:
    """The one sheet to read, or all if none fits. A workbook may hold a log beside its roster."""
    fitting = [pair for pair in found if pair[0].positions.keys() >= set(required)]
    is_log, utility = "utility" in required, _key(layout.utility_column or "utility")
    if not is_log:
        fitting = [pair for pair in fitting if utility not in map(_key, pair[0].cells)] or fitting
    if layout.sheet:
        among = found if is_log else fitting
        if named := [pair for pair in among if _key(pair[1].sheet) == _key(layout.sheet)]:
            return named
        if is_log:
            sheets = [grid.sheet for _, grid in found]
            raise ValueError(f"{source} has no sheet {quoted(layout.sheet)}, only {some(sheets)}")
    if len(fitting) > 1:
        raise ValueError(
            f"{source}: the sheets {some([grid.sheet for _, grid in fitting])} all have the "
            "columns. Choose one with --sheet, or save it as a file of its own"
        )
    return fitting or found


def _check_header(
    source: str, header: _Header, headers: dict[str, list[str]], required: Sequence[str]
) -> None:
    present = [cell for cell in header.cells if not is_blank(cell)]
    if not present:
        names = ", ".join(headers[column][0] for column in required)
        raise EmptyTableError(f"{source} is empty: it needs at least a header row with {names}")
    for column in required:
        if column not in header.positions:
            raise ValueError(
                f"{source} has no column {quoted(headers[column][0])}; found {some(present, 8)}. "
                f"Rename a column, or name it with --{column}-column"
            )
    keys = [_key(cell) for cell in header.cells]
    for position in header.positions.values():
        if keys.count(keys[position]) > 1 or [*header.positions.values()].count(position) > 1:
            raise ValueError(f"{source}: the column {quoted(keys[position])} is named twice")


def _frame_columns(
    frame: pd.DataFrame, headers: dict[str, list[str]], required: Sequence[str]
) -> dict[str, Column]:
    source = "the DataFrame"
    files.require_size(source, len(frame) <= files.MAX_ROWS, f"{files.MAX_ROWS:,} rows")
    header = _match(0, list(frame.columns), headers)
    _check_header(source, header, headers, required)
    frame = frame.dropna(how="all")
    columns = {}
    for column, position in header.positions.items():
        codes, distinct = pd.factorize(frame.iloc[:, position], use_na_sentinel=False)
        cells = distinct.astype(object).where(distinct.notna(), "").tolist()
        columns[column] = Column(source, str(header.cells[position]), frame.index, codes, cells)
    return columns


def _grid_columns(source: str, grid: files.Grid, header: _Header) -> dict[str, Column]:
    positions = list(header.positions.values())
    width = len(header.cells)
    named_width = max(at for at, cell in enumerate(header.cells, start=1) if not is_blank(cell))
    rows, notes = array.array("i"), []
    codes = [array.array("i") for _ in positions]
    distinct: list[dict[Any, int]] = [{} for _ in positions]
    for row, cells in enumerate(grid.rows, start=header.row + 1):
        if len(cells) != width or width == 1:
            if all(map(is_blank, cells)) or cells == ["```"]:  # the end of a pasted code block
                continue
            if grid.separator:
                _check_shape(f"{source}, row {row}", cells, width, named_width, grid.separator)
            cells = cells + [""] * (width - len(cells))
        wanted = [cells[position] for position in positions]
        if all(map(is_blank, wanted)):
            if not all(map(is_blank, cells)):
                notes.append(row)
            continue
        rows.append(row)
        for cell, seen, column in zip(wanted, distinct, codes, strict=True):
            column.append(seen.setdefault(cell, len(seen)))
    if notes:
        warn(
            f"{source}: skipped {counted(len(notes), 'row')} with nothing in the columns "
            f"that are read, first row {notes[0]}."
        )
    columns = {
        column: Column(
            source, str(header.cells[at]).strip(), rows, np.array(code), [*seen], grid.separator
        )
        for (column, at), code, seen in zip(header.positions.items(), codes, distinct, strict=True)
    }
    return _without_total(columns)


def _check_shape(place: str, cells: list[Any], width: int, named: int, separator: str) -> None:
    """Refuse a row whose cells may have slipped into the wrong columns."""
    if cells[0] is files.BROKEN:
        raise ValueError(f'{place}: a quotation mark (") is left open or has text after it')
    too_long = len(cells) > width and not all(map(is_blank, cells[named:]))
    if too_long or len(cells) == 1 < named:
        raise ValueError(
            f"{place} has {counted(len(cells), 'cell')} where the header has {named}: "
            f"{quoted(separator.join(cells))}. Separate all cells with {separator!r}, and put "
            "quotes around a cell that holds one"
        )


def _without_total(columns: dict[str, Column]) -> dict[str, Column]:
    """Leave out a last row called Total, which would otherwise become an individual."""
    names = columns.get("individual")
    if names is None or len(names.codes) < 2 or names.codes[-1] in names.codes[:-1]:
        return columns
    if not _TOTAL.fullmatch(label := str(names.cells[-1]).strip()):
        return columns
    warn(
        f"{names.source}: skipped row {names.rows[-1]}, {quoted(label)}, as a row of totals. "
        "If it is an individual, move it up."
    )
    return {
        name: dataclasses.replace(
            column,
            rows=column.rows[:-1],
            codes=column.codes[:-1],
            cells=column.cells[: column.codes[:-1].max() + 1],
        )
        for name, column in columns.items()
    }
