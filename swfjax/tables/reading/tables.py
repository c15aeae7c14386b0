"""Opens a file or a data frame, and gives the columns of the table in it."""

import array
import os
from collections.abc import Mapping, MutableSequence, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from swfjax.tables.reading import size_limits
from swfjax.tables.reading.columns import (
    MISSING,
    Broken,
    Column,
    Grid,
    as_text,
    folded,
    is_blank,
    is_missing,
)
from swfjax.tables.reading.formats import (
    Frame,
    as_pandas,
    as_typed,
    frame_grid,
    is_frame,
    read_file,
)
from swfjax.tables.reading.headers import (
    EXTRAS,
    SUMMARY,
    UNREAD,
    Header,
    Wanted,
    as_wide,
    stacked,
)
from swfjax.tables.reading.layout import Layout
from swfjax.tables.reading.messages import counted, quoted, some, warn

Source: TypeAlias = str | os.PathLike[str] | Frame


class EmptyTableError(ValueError):
    """A table has nothing in it, not even a header."""


def is_table(given: object) -> bool:
    """Whether this is one table: a file's name, a data frame, or numbers by name."""
    return isinstance(given, str | os.PathLike | pd.Series | Mapping) or is_frame(given)


def read_table(
    source: Source, layout: Layout, required: Sequence[str], optional: Sequence[str] = ()
) -> dict[str, Column]:
    """The columns that a table has, by their usual names. It must have the `required` ones."""
    wanted, frame = Wanted.of(layout, required, optional), None
    if isinstance(source, str | os.PathLike):
        name, grids = str(source), read_file(Path(source), layout.encoding)
        candidates = [_Candidate(grid, wanted.find(grid)) for grid in grids]
    else:
        name, frame = "the DataFrame", _without_index(as_pandas(source), wanted)
        candidates = [_Candidate(frame_grid(frame), wanted.match(0, list(frame.columns)))]
    grid, header = _choose(name, candidates, wanted, layout)
    if grid.sheet is not None and len(candidates) > 1:
        name += f", sheet {quoted(grid.sheet)}"
    if not wanted.fits(header):
        _refuse_large_rows(name, [each.grid for each in candidates])
    size_limits.require(name, grid.cells, size_limits.MAX_CELLS, "cells")
    if all(map(is_blank, header.cells)):
        names = ", ".join(wanted.spellings[column][0] for column in wanted.required)
        raise EmptyTableError(f"{name} is empty: it needs at least a header row with {names}")
    wanted.check(name, header)
    if wanted.is_log and not header.wide and "served" not in header.positions:
        header = header.with_possible_servings()

    columns = None if frame is None else _frame_columns(name, frame, header)
    columns = _without_total(columns or _gather(name, grid, header, wanted), header)
    for column, at in header.positions.items():
        if not column.startswith(UNREAD):
            spread = not column.startswith("utility")  # one outcome must not count several times
            columns[column] = grid.amended(columns[column], at, spread=spread)
    return stacked(columns, header, grid.top[header.depth][0]) if header.wide else columns


def _refuse_large_rows(source: str, grids: list[Grid]) -> None:
    """One of them may be the header that was not found."""
    problems = [
        f"{source}, row {row}: {cells[0].problem}"
        for grid in grids
        for row, cells in grid.top
        if cells and isinstance(cells[0], Broken) and cells[0].is_too_large
    ]
    if problems:  # with the wrong separator, a row of many columns is only a long one
        raise ValueError(max(problems, key=lambda problem: problem.endswith("columns")))


def _without_index(frame: pd.DataFrame, wanted: Wanted) -> pd.DataFrame:
    """The frame with any wanted column that is in its index, as after a pivot, moved out."""
    levels = list(frame.index.names)
    present = wanted.match(0, list(frame.columns))
    if wanted.fits(present) or not wanted.match(0, levels).positions.keys() - present.positions:
        return frame
    return frame.reset_index(allow_duplicates=True).set_axis(frame.index)


def _without_total(columns: dict[str, Column], header: Header) -> dict[str, Column]:
    """Leave out a last row called Total, which would otherwise become an individual."""
    names = columns.get("round" if header.wide == "individuals" else "individual")
    if names is None or len(names.codes) < 2 or names.codes[-1] in names.codes[:-1]:
        return columns
    if not SUMMARY.fullmatch(folded(names[-1])):
        return columns
    warn(
        f"{names.source}: skipped row {names.rows[-1]}, {quoted(names[-1].strip())}, as a row of "
        "totals. If it is an individual, move it up."
    )
    return {name: column.take(np.arange(len(names.codes) - 1)) for name, column in columns.items()}


# Picks the grid that holds a table: the sheet of a workbook, or the separator of a text file.


class _Candidate(NamedTuple):
    """A grid, and the row in it that comes nearest to the wanted header."""

    grid: Grid
    header: Header


def _choose(
    source: str, candidates: list[_Candidate], wanted: Wanted, layout: Layout
) -> _Candidate:
    """The one to read; or, if none has the columns, the one to name in the error."""
    has_sheets = len(candidates) > 1 and candidates[0].grid.sheet is not None
    if wanted.is_log and has_sheets and layout.sheet:
        candidates = _named(source, candidates, layout.sheet)
    is_long = any(wanted.fits(header) and not grid.is_hidden for grid, header in candidates)
    if wanted.is_log and not is_long:
        candidates = [
            _Candidate(grid, as_wide(header, grid, layout) or header) for grid, header in candidates
        ]
    fitting = [each for each in candidates if wanted.fits(each.header)]
    if has_sheets and fitting:
        return _likeliest_sheet(source, fitting, wanted, layout)
    return max(candidates, key=lambda each: (not each.grid.is_hidden, wanted.merit(each.header)))


def _named(source: str, sheets: list[_Candidate], name: str) -> list[_Candidate]:
    if named := [each for each in sheets if folded(each.grid.sheet) == folded(name)]:
        return named
    titles = [each.grid.sheet for each in sheets]
    raise ValueError(f"{source} has no sheet {quoted(name)}, only {some(titles)}")


def _likeliest_sheet(
    source: str, sheets: list[_Candidate], wanted: Wanted, layout: Layout
) -> _Candidate:
    """Of those that have the columns. A workbook may hold a log beside its roster."""

    def is_of_the_kind(sheet: _Candidate) -> bool:
        grid, header = sheet
        has_utility = folded(layout.utility_column or "utility") in map(folded, header.cells)
        return wanted.is_log or not (has_utility or as_wide(header, grid, layout))

    def is_named(sheet: _Candidate) -> bool:
        return folded(sheet.grid.sheet) == folded(layout.sheet or "")

    for is_preferred in (is_of_the_kind, is_named, lambda sheet: not sheet.grid.is_hidden):
        sheets = [*filter(is_preferred, sheets)] or sheets
    if len(sheets) > 1:
        raise ValueError(
            f"{source}: the sheets {some([each.grid.sheet for each in sheets])} all have the "
            "columns. Choose one with `sheet`, or save it as a file of its own"
        )
    (sheet,) = sheets
    if sheet.grid.is_hidden and not is_named(sheet):
        warn(
            f"{source}: read the hidden sheet {quoted(sheet.grid.sheet)}, because no visible one "
            "has the columns. If it holds old data, name the visible one with `sheet`."
        )
    return sheet


# Walks the rows below a header, and gathers the cells of the columns that are read.


def _gather(source: str, grid: Grid, header: Header, wanted: Wanted) -> dict[str, Column]:
    """The columns by their usual names. A header further down rules the rows below it."""
    is_file = grid.separator or grid.sheet
    rows: MutableSequence[Any] = array.array("q") if is_file else []  # a frame has any labels
    notes: list[Any] = []
    walked = filled = 0  # cells
    gathered = {name: _Cells(header.cells[at]) for name, at in header.positions.items()}
    section = _Section(header, gathered, 0)
    for row, cells in grid.below(header.depth):
        width = len(cells)
        walked += width
        if walked > size_limits.MAX_CELLS or len(rows) + len(notes) > size_limits.MAX_ROWS:
            break
        is_irregular = width != section.width or width == 1
        if is_irregular:
            if all(map(is_blank, cells)) or cells == ["```"]:  # the end of a pasted code block
                continue
            cells = cells + [""] * (section.width - width)
        # A header is never gathered, so a name that has been cannot be part of one.
        name = None if section.names_at is None else cells[section.names_at]
        is_new = name is not None and name not in section.known_names
        may_be_header = is_new and (is_blank(name) or folded(name) in wanted.known)
        if may_be_header and (pasted := _pasted_header(cells[:width], header, wanted)):
            section = _Section(pasted, gathered, len(rows))
            continue
        if grid.separator and is_irregular:
            section.check_shape(f"{source}, row {row}", cells[:width], grid.separator)
        for at in section.main:
            if not is_blank(cells[at]):
                break
        else:
            if not all(map(is_blank, cells)):
                notes.append(row)
            continue
        for at, distinct, append in section.readers:
            append(distinct.setdefault(cells[at], len(distinct)))
        if header.wide:
            filled += section.gather_filled(cells, len(rows))
            size_limits.require_filled(source, filled)
        rows.append(row)
    size_limits.require(source, len(rows) + len(notes), size_limits.MAX_ROWS, "rows")
    size_limits.require(source, walked, size_limits.MAX_CELLS, "cells")
    if notes:
        warn(
            f"{source}: skipped {counted(len(notes), 'row')} with nothing in the columns "
            f"that are read, first row {notes[0]}."
        )
    numbers = np.fromiter(rows, int if is_file else object, len(rows))
    return {name: cells.column(source, numbers, grid.separator) for name, cells in gathered.items()}


class _Cells:
    """A column in the making."""

    def __init__(self, header: Any) -> None:
        self.header = as_text(header).strip()
        self.distinct: dict[Any, int] = {}
        self.codes = array.array("i")

    def pad(self, length: int) -> None:
        """Give it empty cells in the rows that passed it over."""
        if missing := length - len(self.codes):
            empty = self.distinct.setdefault("", len(self.distinct))
            self.codes.extend(array.array("i", [empty]) * missing)

    def column(self, source: str, rows: np.ndarray, separator: str | None) -> Column:
        self.pad(len(rows))
        return Column(
            source, self.header, rows, np.asarray(self.codes), [*self.distinct], separator
        )


class _Section:
    """How to read the rows below one header, which start at row `start` of what is gathered."""

    def __init__(self, header: Header, gathered: dict[str, _Cells], start: int) -> None:
        self.width = len(header.cells)
        self.named = max(at for at, cell in enumerate(header.cells, start=1) if not is_blank(cell))
        positions = header.positions
        # A row counts only if it has something in one of these.
        self.main = [at for name, at in positions.items() if not name.startswith((*EXTRAS, UNREAD))]
        self.readers, self.sparse = [], []
        for name, at in positions.items():
            cells = gathered.setdefault(name, _Cells(header.cells[at]))
            cells.pad(start)
            if header.wide and name.startswith("utility"):
                self.sparse.append((at, cells))
            else:
                self.readers.append((at, cells.distinct, cells.codes.append))
        self.names_at = None if header.wide else positions.get("individual")
        self.known_names = {} if self.names_at is None else gathered["individual"].distinct

    def gather_filled(self, cells: list[Any], index: int) -> int:
        """Gather and count a wide row's utilities. Most cells are empty, and are padded later."""
        count = 0
        for at, column in self.sparse:
            if (cell := cells[at]) not in MISSING:
                column.pad(index)
                column.codes.append(column.distinct.setdefault(cell, len(column.distinct)))
                count += not is_missing(cell)
        return count

    def check_shape(self, place: str, cells: list[Any], separator: str) -> None:
        """Refuse a row whose cells may have slipped into the wrong columns."""
        if isinstance(cells[0], Broken):
            raise ValueError(f"{place}: {cells[0].problem}")
        too_long = len(cells) > self.width and not all(map(is_blank, cells[self.named :]))
        if too_long or len(cells) == 1 < self.named:
            raise ValueError(
                f"{place} has {counted(len(cells), 'cell')} where the header has {self.named}: "
                f"{quoted(separator.join(cells))}. Separate all cells with {separator!r}, and put "
                "quotes around a cell that holds one"
            )


def _pasted_header(cells: list[Any], first: Header, wanted: Wanted) -> Header | None:
    """The row as a header, if it is one: that of a second export, or of the output of `next`.

    Where it has no cell, the first header still holds: users fill in utilities beside a paste.
    """
    own = {folded(cell) for cell in cells}
    if len(own & wanted.known) < 2:
        return None
    cells = [*cells, *[""] * (len(first.cells) - len(cells))]
    for at, cell in enumerate(first.cells):
        if is_blank(cells[at]) and folded(cell) not in own:
            cells[at] = cell
    header = wanted.or_usual().match(0, cells)
    return header if "individual" in header.positions else None


def _frame_columns(source: str, frame: pd.DataFrame, header: Header) -> dict[str, Column] | None:
    """The header's columns, or None if the header may stand again further down."""
    if (is_blank_row := frame.isna().all(axis=1).to_numpy()).any():
        frame = frame[~is_blank_row]
    size_limits.require_shape(source, len(frame), len(header.positions))
    columns, rows, filled = {}, np.asarray(frame.index), 0
    for name, at in header.positions.items():
        codes, distinct = pd.factorize(frame.iloc[:, at], use_na_sentinel=False)
        cells = distinct.astype(object).where(distinct.notna(), "").tolist()
        if name == "round" and str(distinct.dtype).lower() == "float32":
            cells = [as_typed(cell) for cell in cells]
        columns[name] = Column(source, str(header.cells[at]), rows, codes.astype("i"), cells)
        if header.wide and name.startswith("utility"):
            filled += int((~columns[name].where(is_missing)).sum())
            size_limits.require_filled(source, filled)
    if (names := columns.get("individual")) is not None:
        headers = {folded(names.header), "individual", "probability", "served"}
        if not headers.isdisjoint(map(folded, names.cells)):
            return None
    return columns
