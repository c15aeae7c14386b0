"""Picks the grid that holds a table: the sheet of a workbook, or the separator of a text file."""

from typing import NamedTuple

from swfjax._reading.cells.columns import folded
from swfjax._reading.formats.grids import Grid
from swfjax._reading.layout import Layout
from swfjax._reading.messages import quoted, some, warn
from swfjax._reading.tables import wide
from swfjax._reading.tables.headers import Header, Wanted


class Candidate(NamedTuple):
    """A grid, and the row in it that comes nearest to the wanted header."""

    grid: Grid
    header: Header


def choose(source: str, candidates: list[Candidate], wanted: Wanted, layout: Layout) -> Candidate:
    """The one to read; or, if none has the columns, the one to name in the error."""
    has_sheets = len(candidates) > 1 and candidates[0].grid.sheet is not None
    if wanted.is_log and has_sheets and layout.sheet:
        candidates = _named(source, candidates, layout.sheet)
    is_long = any(wanted.fits(header) and not grid.is_hidden for grid, header in candidates)
    if wanted.is_log and not is_long:
        candidates = [
            Candidate(grid, wide.recognise(header, grid, layout) or header)
            for grid, header in candidates
        ]
    fitting = [each for each in candidates if wanted.fits(each.header)]
    if has_sheets and fitting:
        return _likeliest_sheet(source, fitting, wanted, layout)
    return max(candidates, key=lambda each: (not each.grid.is_hidden, wanted.merit(each.header)))


def _named(source: str, sheets: list[Candidate], name: str) -> list[Candidate]:
    if named := [each for each in sheets if folded(each.grid.sheet) == folded(name)]:
        return named
    titles = [each.grid.sheet for each in sheets]
    raise ValueError(f"{source} has no sheet {quoted(name)}, only {some(titles)}")


def _likeliest_sheet(
    source: str, sheets: list[Candidate], wanted: Wanted, layout: Layout
) -> Candidate:
    """Of those that have the columns. A workbook may hold a log beside its roster."""

    def is_of_the_kind(sheet: Candidate) -> bool:
        grid, header = sheet
        has_utility = folded(layout.utility_column or "utility") in map(folded, header.cells)
        return wanted.is_log or not (has_utility or wide.recognise(header, grid, layout))

    def is_named(sheet: Candidate) -> bool:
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
