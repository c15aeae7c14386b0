"""Opens a file or DataFrame, picks the grid that has the header, and gives its columns."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from swfjax._reading import size_limits
from swfjax._reading.cells.columns import Column, folded
from swfjax._reading.formats.delimited_text import read_text
from swfjax._reading.formats.frames import frame_columns, frame_grid
from swfjax._reading.formats.grids import Grid
from swfjax._reading.layout import Layout
from swfjax._reading.messages import quoted, some, warn
from swfjax._reading.tables import wide
from swfjax._reading.tables.gathering import gather
from swfjax._reading.tables.headers import EmptyTableError, Header, Wanted

__all__ = ["EmptyTableError", "Source", "read_table"]

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame
_Found: TypeAlias = list[tuple[Header, Grid]]


def read_table(
    source: Source, layout: Layout, required: Sequence[str], optional: Sequence[str] = ()
) -> dict[str, Column]:
    """The columns that a table has, by their usual names. It must have the `required` ones."""
    wanted, frame = Wanted.of(layout, required, optional), None
    if isinstance(source, pd.DataFrame):
        name, frame = "the DataFrame", _without_index(source, wanted)
        grid = frame_grid(frame)
        found = [(wanted.match(0, list(frame.columns)), grid)]
    else:
        name = str(source)
        found = [(wanted.find(grid), grid) for grid in _grids(Path(source), layout.encoding)]
    several = len(found) > 1 and found[0][1].sheet is not None
    if several and layout.sheet and "utility" in required:
        found = _named_sheet(name, found, layout.sheet)
    if "utility" in required and not any(wanted.fits(header) for header, _ in found):
        found = [(wide.recognise(header, grid, layout) or header, grid) for header, grid in found]
    if several:
        found = _likely_sheets(name, found, layout, wanted)
    header, grid = max(found, key=lambda pair: wanted.merit(pair[0]))
    name += f", sheet {quoted(grid.sheet)}" if several else ""
    wanted.check(name, header)

    columns = None if frame is None else frame_columns(name, frame, header)
    columns = _without_total(columns or gather(name, grid, header, wanted), header)
    for column, at in header.positions.items():
        spread = not column.startswith("utility")  # one outcome must not count several times
        columns[column] = grid.amended(columns[column], at, spread=spread)
    return wide.stack(columns, header, grid.top[header.depth][0]) if header.wide else columns


def _grids(path: Path, encoding: str | None) -> list[Grid]:
    """Every grid that a file could hold. Its content tells its format, whatever its name."""
    with path.open("rb") as file:
        # A pipe has no size, so the read is bounded too.
        oversized = path.stat().st_size > size_limits.MAX_BYTES
        data = b"" if oversized else file.read(size_limits.MAX_BYTES + 1)
    if oversized or len(data) > size_limits.MAX_BYTES:
        raise size_limits.exceeded(path, f"{size_limits.MAX_BYTES // 10**6} MB")
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(
            f"{path} is an old (.xls) or password-protected workbook: save it as .xlsx or CSV"
        )
    if data.startswith(b"PK\x03\x04"):
        from swfjax._reading.formats.workbooks import read_sheets

        return read_sheets(path, data)
    return read_text(path, data, encoding)


def _without_index(frame: pd.DataFrame, wanted: Wanted) -> pd.DataFrame:
    """The frame with any wanted column that is in its index, as after a pivot, moved out."""
    levels = list(frame.index.names)
    present = wanted.match(0, list(frame.columns))
    if wanted.fits(present) or not wanted.match(0, levels).positions.keys() - present.positions:
        return frame
    return frame.reset_index(allow_duplicates=True).set_axis(frame.index)


def _named_sheet(source: str, found: _Found, sheet: str) -> _Found:
    if named := [pair for pair in found if folded(pair[1].sheet) == folded(sheet)]:
        return named
    sheets = [grid.sheet for _, grid in found]
    raise ValueError(f"{source} has no sheet {quoted(sheet)}, only {some(sheets)}")


def _likely_sheets(source: str, found: _Found, layout: Layout, wanted: Wanted) -> _Found:
    """The one sheet to read, or all if none fits. A workbook may hold a log beside its roster."""

    def holds_log(header: Header, grid: Grid) -> bool:
        has_utility = folded(layout.utility_column or "utility") in map(folded, header.cells)
        return has_utility or wide.recognise(header, grid, layout) is not None

    fitting = [pair for pair in found if wanted.fits(pair[0])]
    if "utility" not in wanted.required:
        fitting = [pair for pair in fitting if not holds_log(*pair)] or fitting
    if named := [pair for pair in fitting if folded(pair[1].sheet) == folded(layout.sheet or "")]:
        return named
    if len(fitting) > 1:
        raise ValueError(
            f"{source}: the sheets {some([grid.sheet for _, grid in fitting])} all have the "
            "columns. Choose one with `sheet`, or save it as a file of its own"
        )
    return fitting or found


def _without_total(columns: dict[str, Column], header: Header) -> dict[str, Column]:
    """Leave out a last row called Total, which would otherwise become an individual."""
    names = columns.get("round" if header.wide == "individuals" else "individual")
    if names is None or len(names.codes) < 2 or names.codes[-1] in names.codes[:-1]:
        return columns
    if not wide.SUMMARY.fullmatch(folded(names[-1])):
        return columns
    warn(
        f"{names.source}: skipped row {names.rows[-1]}, {quoted(names[-1].strip())}, as a row of "
        "totals. If it is an individual, move it up."
    )
    return {name: column.take(np.arange(len(names.codes) - 1)) for name, column in columns.items()}
