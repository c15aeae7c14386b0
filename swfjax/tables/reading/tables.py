"""Finds a table's header in a file or a data frame, and takes the columns below it."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from swfjax.tables.reading import size_limits, wide
from swfjax.tables.reading.columns import Column, Grid, Unreadable, as_text, folded, is_blank
from swfjax.tables.reading.formats import Frame, as_pandas, frame_grid, is_frame, read_file
from swfjax.tables.reading.layout import Layout
from swfjax.tables.reading.messages import ChoiceNeeded, counted, quoted, some, warn
from swfjax.tables.reading.values import is_number
from swfjax.tables.reading.wide import WideColumns

Source: TypeAlias = str | os.PathLike[str] | Frame

# A file may have these for purposes of its own, so they never make a row count.
_EXTRAS = ("served", "probability", "available")


class EmptyTableError(ValueError):
    """A table has nothing in it, not even a header."""


class Table(dict[str, Column]):
    """The columns that were asked for, by their usual names, and the others."""

    unread: Sequence[Column] = ()
    says_who_was_served = False  # in its own header, and not just in one that was pasted


def is_table(given: object) -> bool:
    """Whether this is one table: a file's name, a data frame, or numbers by name."""
    return isinstance(given, str | os.PathLike | pd.Series | Mapping) or is_frame(given)


def read_table(
    source: Source, layout: Layout, required: Sequence[str], optional: Sequence[str] = ()
) -> Table:
    """The columns that a table has. It must have the `required` ones, and any that are named."""
    wanted = _Wanted(layout, required, optional)
    if isinstance(source, str | os.PathLike):
        grids = read_file(Path(source), layout, wanted.known)
    else:
        frame = as_pandas(source)
        grids = [frame_grid("the DataFrame", frame, np.asarray(frame.index))]
    header = _choose_sheet(source, [wanted.find(grid) for grid in grids], wanted, layout)
    wanted.check(header)
    grid, positions = header.grid, header.positions
    has_served = "served" in positions
    indices, codes = _rows_below(header, wanted)

    def column(at: int, name: str = "") -> Column:
        title = as_text(header.cells[at]).strip() if at < len(header.cells) else name
        return grid.column(title, indices, codes[:, at])

    table = Table({name: column(at, name) for name, at in positions.items()})
    if header.wide:
        table |= wide.stacked(grid, header.depth, header.wide, indices, codes)
    else:
        table.says_who_was_served = has_served
        table.unread = [column(at) for at in range(len(header.cells)) if at not in header.read]
    for each in table.values():
        for code in (code for code, cell in enumerate(each.cells) if type(cell) is Unreadable):
            raise each.error(each.first(code), each.cells[code].problem)
    return table


class _Header(NamedTuple):
    grid: Grid
    depth: int  # the index of its row
    cells: list[Any]
    positions: dict[str, int]  # by each column's usual name
    wide: WideColumns | None = None

    @property
    def read(self) -> list[int]:
        return [*self.positions.values(), *(self.wide.places if self.wide else ())]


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

    def match(self, cells: list[Any], *, or_usual: bool = False) -> dict[str, int]:
        keys = [folded(cell) for cell in cells]
        return {
            column: keys.index(folded(name))
            for column, names in self.spellings.items()
            for name in reversed([*names, column] if or_usual else names)
            if folded(name) in keys
        }

    def fits(self, header: _Header) -> bool:
        return bool(header.wide) or header.positions.keys() >= {*self.required}

    def find(self, grid: Grid) -> _Header:
        """The first row with every required column, or else the row that comes nearest."""
        rows = [_Header(grid, 0, [], {})]
        is_frame = grid.widths is None
        for depth in range(min(len(grid.rows), 1 if is_frame else size_limits.HEADER_ROWS)):
            rows.append(_Header(grid, depth, cells := grid.row(depth), self.match(cells)))
            if self.fits(rows[-1]):
                return rows[-1]
        # A title is narrower than the header, and a row of data is no wider.
        nearest = max(rows, key=lambda row: (len(row.positions), _width(row.cells)))
        if self.is_log and (
            found := wide.find(grid, nearest.depth, nearest.positions, self.layout)
        ):
            return nearest._replace(positions=found.key, wide=found)
        if not nearest.positions and any(map(is_number, nearest.cells)):  # data, after all
            above = rows[nearest.depth]
            return above if _width(above.cells) > 1 else nearest
        return nearest

    def check(self, header: _Header) -> None:
        source = header.grid.source
        present = [cell for cell in header.cells if not is_blank(cell)]
        if not present:
            names = ", ".join(self.spellings[column][0] for column in self.required)
            raise EmptyTableError(f"{source} is empty: it needs at least a header row with {names}")
        if not self.fits(header):
            column = next(column for column in self.required if column not in header.positions)
            may_be_wide = self.is_log and "utility" not in header.positions and len(present) > 1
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
    """Up to the last cell that is not blank."""
    return max((at for at, cell in enumerate(cells, start=1) if not is_blank(cell)), default=0)


def _choose_sheet(
    source: Source, headers: list[_Header], wanted: _Wanted, layout: Layout
) -> _Header:
    """The one to read; or, if none has the columns, the one to name in the error."""
    if len(headers) == 1:
        return headers[0]
    named = [each for each in headers if folded(each.grid.sheet) == folded(layout.sheet or "")]
    if wanted.is_log and layout.sheet:
        if not named:
            titles = some([each.grid.sheet for each in headers])
            raise ValueError(f"{source} has no sheet {quoted(layout.sheet)}, only {titles}")
        return named[0]
    log = _Wanted(layout, ["individual", "utility"], [])

    def rank(header: _Header) -> tuple[bool, ...]:
        is_other_table = not wanted.is_log and log.fits(log.find(header.grid))  # beside a roster
        is_named = any(header is each for each in named)
        is_shown = is_named or not header.grid.is_hidden
        return wanted.fits(header), not is_other_table, is_named, is_shown, not header.wide

    ranks = [*map(rank, headers)]
    best = [header for header, each in zip(headers, ranks, strict=True) if each == max(ranks)]
    fits, _, _, is_shown, _ = max(ranks)
    if fits and (len(best) > 1 or not is_shown):
        titles = some([each.grid.sheet for each in best])
        finding = f"{source}: the sheets {titles} all have the columns"
        if not is_shown:
            finding = f"{best[0].grid.source} has the columns, but is hidden and may hold old data"
        raise ChoiceNeeded(finding, "name a sheet with `sheet`", "save it as a file of its own")
    return max(best, key=lambda header: len(header.positions))


def _rows_below(header: _Header, wanted: _Wanted) -> tuple[np.ndarray, np.ndarray]:
    """The indices and codes of the rows of data, with each column where the header has it.

    A header further down, as of a pasted export, rules the rows below it. Any columns that only
    such headers have are added to `header.positions`, on the right.
    """
    grid, positions = header.grid, header.positions
    blank = np.array([is_blank(cell) for cell in grid.cells])
    # Merged cells hold for every row that they span, but one outcome must not count several times.
    spread = {at for name, at in positions.items() if name != "utility"}
    for first, last, at in grid.merged:
        if at in spread and first > grid.rows[header.depth]:
            start, stop = np.searchsorted(grid.rows, [first, last + 1])
            if start < stop and grid.rows[start] == first:
                grid.codes[start:stop, at] = grid.codes[start, at]

    sections = [header, *_pasted_headers(header, wanted)]
    width, keys = grid.codes.shape[1], [*map(folded, header.cells)]
    for name in [name for section in sections for name in section.positions]:
        if name not in positions:
            positions[name], width = width, width + 1
    codes, is_data = np.zeros((len(grid.rows), width), np.int32), np.zeros(len(grid.rows), bool)
    stops = [*(section.depth for section in sections[1:]), len(grid.rows)]
    for section, stop in zip(sections, stops, strict=True):
        rows = slice(section.depth + 1, stop)
        filled = ~blank[grid.codes[rows]]
        is_data[rows] = filled.any(axis=1)
        _require_shape(section, rows, filled)
        if section is header:
            codes[rows, : filled.shape[1]] = grid.codes[rows]
            continue
        moved = {keys.index(k): at for at, k in enumerate(map(folded, section.cells)) if k in keys}
        moved |= {positions[name]: at for name, at in section.positions.items()}
        codes[rows, [*moved]] = grid.codes[rows, [*moved.values()]]

    extras = [at for name, at in positions.items() if name in _EXTRAS]
    counts = ~blank[codes[:, sorted({*header.read} - {*extras})]].all(axis=1)
    if (notes := np.flatnonzero(is_data & ~counts)).size:
        warn(
            f"{grid.source}: skipped {counted(notes.size, 'row')} with nothing in the columns "
            f"that are read, first row {grid.rows[notes[0]]}."
        )
    indices = np.flatnonzero(counts)
    size_limits.require(grid.source, len(indices), size_limits.MAX_ROWS, "rows")
    while len(indices) > 1 and _is_total(grid, codes[indices], positions):
        warn(
            f"{grid.source}: skipped row {grid.rows[indices[-1]]} as a row of totals. If it is an "
            "individual's, move it up."
        )
        indices = indices[:-1]
    return indices, codes[indices]


def _pasted_headers(first: _Header, wanted: _Wanted) -> list[_Header]:
    """Where one has no cell, the first still holds: users fill in utilities beside a paste."""
    if first.wide or "individual" not in first.positions:
        return []
    grid, below = first.grid, np.arange(first.depth + 1, len(first.grid.rows))
    names = grid.column("", below, grid.codes[below, first.positions["individual"]])
    headers = []
    for depth in below[names.where(lambda cell: folded(cell) in {"", *wanted.known})]:
        cells = grid.row(depth)
        own = {*map(folded, cells)}
        if len(own & wanted.known) > 1:
            cells += [""] * (len(first.cells) - len(cells))
            for at, cell in enumerate(first.cells):
                if is_blank(cells[at]) and folded(cell) not in own:
                    cells[at] = cell
            if "individual" in (positions := wanted.match(cells, or_usual=True)):
                headers.append(_Header(grid, depth, cells, positions))
    return headers


def _require_shape(header: _Header, rows: slice, filled: np.ndarray) -> None:
    """Refuse a row of text whose cells may have slipped into the wrong columns."""
    grid = header.grid
    if grid.separator is None or grid.widths is None:
        return
    named = _width(header.cells)
    too_long = (grid.widths[rows] > len(header.cells)) & filled[:, named:].any(axis=1)
    too_short = (grid.widths[rows] == 1) & (named > 1) & filled[:, 0]
    for index in np.flatnonzero(too_long | too_short) + rows.start:
        place, cells = f"{grid.source}, row {grid.rows[index]}", grid.row(index)
        if isinstance(cells[0], Unreadable):
            raise ValueError(f"{place}: {cells[0].problem}")
        raise ValueError(
            f"{place} has {counted(len(cells), 'cell')} where the header has {named}: "
            f"{quoted(grid.separator.join(cells))}. Separate all cells with {grid.separator!r}, "
            "and put quotes around a cell that holds one"
        )


def _is_total(grid: Grid, codes: np.ndarray, positions: dict[str, int]) -> bool:
    """Whether the last row, and no other, says Total in place of a name or beside none."""
    at = positions.get("individual", positions.get("round", 0))
    places = range(codes.shape[1]) if is_blank(grid.cells[codes[-1, at]]) else [at]
    return any(
        wide.SUMMARY.fullmatch(folded(grid.cells[codes[-1, at]]))
        and codes[-1, at] not in codes[:-1, at]
        for at in places
    )
