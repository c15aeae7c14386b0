"""Walks the rows below a header, and gathers the cells of the columns that are read."""

import array
from collections.abc import MutableSequence
from typing import Any

import numpy as np

from swfjax._reading import size_limits
from swfjax._reading.cells.columns import Column, as_text, folded, is_blank
from swfjax._reading.formats.grids import Broken, Grid
from swfjax._reading.messages import counted, quoted, warn
from swfjax._reading.tables.headers import EXTRAS, UNREAD, Header, Wanted


def gather(source: str, grid: Grid, header: Header, wanted: Wanted) -> dict[str, Column]:
    """The columns by their usual names. A header further down rules the rows below it."""
    is_file = grid.separator or grid.sheet
    rows: MutableSequence[Any] = array.array("q") if is_file else []  # a frame has any labels
    notes = []
    gathered = {name: _Cells(header.cells[at]) for name, at in header.positions.items()}
    section = _Section(header, gathered, 0)
    for row, cells in grid.below(header.depth):
        width = len(cells)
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
        rows.append(row)
        for at, distinct, append in section.readers:
            append(distinct.setdefault(cells[at], len(distinct)))
        if len(rows) > size_limits.MAX_ROWS:
            size_limits.require_rows(source, len(rows))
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
        """Give it empty cells in the rows whose header lacked it."""
        if missing := length - len(self.codes):
            self.codes.extend([self.distinct.setdefault("", len(self.distinct))] * missing)

    def column(self, source: str, rows: np.ndarray, separator: str | None) -> Column:
        self.pad(len(rows))
        return Column(source, self.header, rows, np.array(self.codes), [*self.distinct], separator)


class _Section:
    """How to read the rows below one header, which start at row `start` of what is gathered."""

    def __init__(self, header: Header, gathered: dict[str, _Cells], start: int) -> None:
        self.width = len(header.cells)
        self.named = max(at for at, cell in enumerate(header.cells, start=1) if not is_blank(cell))
        positions = header.positions
        # A row counts only if it has something in one of these.
        self.main = [at for name, at in positions.items() if not name.startswith((*EXTRAS, UNREAD))]
        self.readers = []
        for name, at in positions.items():
            cells = gathered.setdefault(name, _Cells(header.cells[at]))
            cells.pad(start)
            self.readers.append((at, cells.distinct, cells.codes.append))
        self.names_at = None if header.wide else positions.get("individual")
        self.known_names = {} if self.names_at is None else gathered["individual"].distinct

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
