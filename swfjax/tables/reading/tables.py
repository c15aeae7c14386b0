"""Finds a table's header in a file or a data frame, and takes the columns below it."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from swfjax.tables.reading import size_limits, wide
from swfjax.tables.reading.columns import Column, Sheet, Unreadable, as_text, folded
from swfjax.tables.reading.formats import Frame, as_pandas, frame_sheet, is_frame, read_file
from swfjax.tables.reading.layout import Layout
from swfjax.tables.reading.messages import ChoiceNeeded, counted, quoted, some, warn
from swfjax.tables.reading.values import is_number
from swfjax.tables.reading.wide import WideColumns

Source: TypeAlias = str | os.PathLike[str] | Frame

LOG_COLUMNS = ("individual", "utility")
# A file may have these for purposes of its own, so they never make a row count.
_EXTRAS = ("served", "probability", "available")


class EmptyTableError(ValueError):
    """A table has nothing in it, not even a header."""


class Table(dict[str, Column]):
    """The columns that were asked for, by their usual names, and the others."""

    unread: Sequence[Column] = ()


class _Header(NamedTuple):
    sheet: Sheet
    depth: int  # the index of its row
    cells: list[Any]
    positions: dict[str, int]  # by each column's usual name
    missing: list[str]  # the required columns that it lacks
    wide: WideColumns | None = None


def is_table(given: object) -> bool:
    """Whether this is one table: a file's name, a data frame, or numbers by name."""
    return isinstance(given, str | os.PathLike | pd.Series | Mapping) or is_frame(given)


def read_table(
    source: Source, layout: Layout, required: Sequence[str], optional: Sequence[str] = ()
) -> Table:
    """The columns that a table has. It must have the `required` ones, and any that are named."""
    wanted = _Wanted(layout, required, optional)
    if isinstance(source, str | os.PathLike):
        sheets = read_file(Path(source), layout, wanted.known)
    else:
        frame = as_pandas(source)
        sheets = [frame_sheet("the DataFrame", frame, np.asarray(frame.index))]
    header = _choose_sheet(source, sheets, wanted)
    wanted.check(header)
    positions, cells = _align_rows(header, wanted)
    read = [at for name, at in positions.items() if name not in _EXTRAS]
    read += header.wide.places if header.wide else []
    sheet, indices = header.sheet, _data_rows(header.sheet, cells, positions, read)

    def column(at: int, name: str = "") -> Column:
        title = as_text(header.cells[at]) if at < len(header.cells) else name
        return sheet.column(title, indices, cells[indices, at])

    if header.wide:
        table = Table(wide.stacked(sheet, header.depth, header.wide, indices, cells[indices]))
    else:
        table = Table({name: column(at, name) for name, at in positions.items()})
        table.unread = [
            column(at) for at in range(len(header.cells)) if at not in positions.values()
        ]
    for each in table.values():
        each.require_readable()
    return table


class _Wanted:
    """The columns to look for, each with the headers that it may have, the likeliest first."""

    def __init__(self, layout: Layout, required: Sequence[str], optional: Sequence[str]) -> None:
        self.layout, self.is_log = layout, "utility" in required
        names = {column: [layout.header(column) or column] for column in (*required, *optional)}
        if not self.is_log:
            names["individual"].append("individual")
        if "weight" in names and not layout.weight_column:
            names["weight"].append("weights")  # or a roster would quietly have equal ones
        for column in names.keys() & {"least_share", "most_share"}:
            names[column] += [column.replace("_", gap) for gap in " -"]
        self.required = [column for column in names if column in required or layout.header(column)]
        taken = {folded(names[column][0]) for column in self.required}
        self.spellings = {c: names[c] for c in names if c in self.required or c not in taken}
        self.known = {*_EXTRAS, *names, *(folded(it) for each in names.values() for it in each)}

    def match(self, sheet: Sheet, depth: int, cells: list[Any], *, pasted: bool = False) -> _Header:
        """A row as a header. One that was `pasted` may also have the usual names."""
        keys = [folded(cell) for cell in cells]
        positions = {
            column: keys.index(folded(name))
            for column, names in self.spellings.items()
            for name in reversed([*names, column] if pasted else names)
            if folded(name) in keys
        }
        missing = [column for column in self.required if column not in positions]
        return _Header(sheet, depth, cells, positions, missing)

    def find(self, sheet: Sheet) -> _Header:
        """The first row with every required column, or else the row that comes nearest."""
        rows = [self.match(sheet, 0, [])]
        for depth, cells in enumerate(sheet.cells[: size_limits.HEADER_ROWS]):
            rows.append(self.match(sheet, depth, [*cells]))
            if not rows[-1].missing:
                return rows[-1]

        def likeness(row: _Header) -> tuple[int, bool, int]:
            """A title is narrower than the header, and a row of data has numbers."""
            width = _width(row.cells)
            return len(row.positions), width > 1 and not any(map(is_number, row.cells)), width

        nearest = max(rows, key=likeness)
        found = self.is_log and wide.find(sheet, nearest.depth, nearest.positions, self.layout)
        return nearest._replace(positions=found.key, missing=[], wide=found) if found else nearest

    def check(self, header: _Header) -> None:
        source, present = header.sheet.source, [cell for cell in header.cells if cell != ""]
        if not present:
            names = ", ".join(self.spellings[column][0] for column in self.required)
            raise EmptyTableError(f"{source} is empty: it needs at least a header row with {names}")
        for column in header.missing:
            may_be_wide = "utility" in header.missing and len(present) > 1
            raise ValueError(
                f"{source} has no column {quoted(self.spellings[column][0])}; found "
                f"{some(present, 8)}. Rename a column, or name it with `{column}_column`"
                + (wide.ADVICE if may_be_wide else "")
            )
        keys, places = [folded(cell) for cell in header.cells], [*header.positions.values()]
        for at in () if header.wide else places:
            if keys.count(keys[at]) > 1 or places.count(at) > 1:
                raise ValueError(f"{source}: the column {quoted(keys[at])} is named twice")


def _width(cells: list[Any]) -> int:
    """Up to the last cell that is not empty."""
    return max((at for at, cell in enumerate(cells, start=1) if cell != ""), default=0)


def _choose_sheet(source: Source, sheets: list[Sheet], wanted: _Wanted) -> _Header:
    """The one to read; or, if none has the columns, the one to name in the error."""
    title, log = wanted.layout.sheet, _Wanted(wanted.layout, LOG_COLUMNS, [])
    if len(sheets) == 1:
        return wanted.find(sheets[0])
    if not wanted.is_log:  # a roster may share its workbook with the log
        others = [each for each in sheets if log.find(each).missing]
        sheets = [each for each in others if not wanted.find(each).missing] or sheets
    if named := [each for each in sheets if folded(each.title) == folded(title or "")]:
        return wanted.find(named[0])
    if title and wanted.is_log:
        titles = some([each.title for each in sheets])
        raise ValueError(f"{source} has no sheet {quoted(title)}, only {titles}")

    headers = [*map(wanted.find, sheets)]
    if not (fitting := [each for each in headers if not each.missing]):
        return max(headers, key=lambda header: len(header.positions))
    shown = [each for each in fitting if not each.sheet.is_hidden]
    best = [each for each in shown if not each.wide] or shown
    if len(best) == 1:
        return best[0]
    finding = f"{fitting[0].sheet.source} has the columns, but is hidden and may hold old data"
    if best:
        finding = f"{source}: the sheets {some([h.sheet.title for h in best])} all have the columns"
    raise ChoiceNeeded(finding, "name a sheet with `sheet`", "save it as a file of its own")


def _align_rows(header: _Header, wanted: _Wanted) -> tuple[dict[str, int], np.ndarray]:
    """Each column's position, and the sheet's cells in those positions, with headers emptied.

    A header further down, as of a pasted export, rules the rows below it. Any columns that only
    such headers have are added on the right.
    """
    sheet, keys = header.sheet, [*map(folded, header.cells)]
    # Merged cells hold for every row that they span, but one outcome must not count several times.
    spread = {at for name, at in header.positions.items() if name != "utility"}
    for first, last, at in sheet.merged:
        start, stop = np.searchsorted(sheet.rows, [first, last + 1])
        if at in spread and header.depth < start < stop and sheet.rows[start] == first:
            sheet.cells[start:stop, at] = sheet.cells[start, at]

    pasted, positions = _pasted_headers(header, wanted), dict(header.positions)
    added = {name for each in pasted for name in each.positions} - positions.keys()
    positions |= {name: at for at, name in enumerate(added, start=len(keys))}
    cells = np.full((len(sheet.rows), len(keys) + len(added)), "", object)
    for each, stop in zip([header, *pasted], [*(h.depth for h in pasted), None], strict=True):
        rows, moved = slice(each.depth + 1, stop), {at: at for at in range(len(keys))}
        _require_shape(each, rows)
        if each is not header:
            moved = {keys.index(k): at for at, k in enumerate(map(folded, each.cells)) if k in keys}
            moved |= {positions[name]: at for name, at in each.positions.items()}
        cells[rows, [*moved]] = sheet.cells[rows, [*moved.values()]]
    return positions, cells


def _pasted_headers(first: _Header, wanted: _Wanted) -> list[_Header]:
    """Where one has no cell, the first still holds: users fill in utilities beside a paste."""
    if first.wide or "individual" not in first.positions:
        return []
    sheet, below = first.sheet, np.arange(first.depth + 1, len(first.sheet.rows))
    names = sheet.column("", below, sheet.cells[below, first.positions["individual"]])
    headers = []
    for depth in below[names.where(lambda cell: folded(cell) in {"", *wanted.known})]:
        own = {*map(folded, sheet.cells[depth])}
        if len(own & wanted.known) > 1:
            pairs = zip(sheet.cells[depth], first.cells, strict=True)
            cells = [cell or ("" if folded(above) in own else above) for cell, above in pairs]
            headers.append(wanted.match(sheet, depth, cells, pasted=True))
    return [header for header in headers if "individual" in header.positions]


def _require_shape(header: _Header, rows: slice) -> None:
    """Refuse a row of text whose cells may have slipped into the wrong columns."""
    sheet, named = header.sheet, _width(header.cells)
    if sheet.separator is None or sheet.widths is None:
        return
    widths, has_more = sheet.widths[rows], (sheet.cells[rows, named:] != "").any(axis=1)
    is_too_long = has_more & (widths > sheet.widths[header.depth])
    for index in np.flatnonzero(is_too_long | (widths == 1) & (named > 1)) + rows.start:
        place = f"{sheet.source}, row {sheet.rows[index]}"
        cells = sheet.cells[index, : sheet.widths[index]]
        if isinstance(cells[0], Unreadable):
            raise ValueError(f"{place}: {cells[0].problem}")
        raise ValueError(
            f"{place} has {counted(len(cells), 'cell')} where the header has {named}: "
            f"{quoted(sheet.separator.join(cells))}. Separate all cells with {sheet.separator!r}, "
            "and put quotes around a cell that holds one"
        )


def _data_rows(
    sheet: Sheet, cells: np.ndarray, positions: dict[str, int], read: list[int]
) -> np.ndarray:
    """The indices of the rows with something in the columns that are `read`, less any totals."""
    is_filled = cells != ""
    is_data = is_filled[:, read].any(axis=1)
    if (notes := sheet.rows[is_filled.any(axis=1) & ~is_data]).size:
        warn(
            f"{sheet.source}: skipped {counted(notes.size, 'row')} with nothing in the columns "
            f"that are read, first row {notes[0]}."
        )
    indices, name = np.flatnonzero(is_data), positions.get("individual", positions.get("round", 0))
    size_limits.require(sheet.source, len(indices), "rows")
    while len(indices) > 1:
        # The last row, and no other, may say Total in place of a name or beside none.
        above, last = indices[:-1], cells[indices[-1]]
        places = range(len(last)) if last[name] == "" else [name]
        totals = [at for at in places if wide.SUMMARY.fullmatch(folded(last[at]))]
        if all(last[at] in cells[above, at] for at in totals):
            break
        warn(
            f"{sheet.source}: skipped row {sheet.rows[indices[-1]]} as a row of totals. If it is "
            "an individual's, move it up."
        )
        indices = above
    return indices
