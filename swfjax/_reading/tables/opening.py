"""Opens a file or a data frame, and gives the columns of the table in it."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from swfjax._reading import size_limits
from swfjax._reading.cells.columns import Column, folded
from swfjax._reading.formats.delimited_text import read_text
from swfjax._reading.formats.frames import Frame, as_pandas, frame_columns, frame_grid, is_frame
from swfjax._reading.formats.grids import Grid
from swfjax._reading.layout import Layout
from swfjax._reading.messages import quoted, warn
from swfjax._reading.tables import grid_choice, wide
from swfjax._reading.tables.gathering import gather
from swfjax._reading.tables.grid_choice import Candidate
from swfjax._reading.tables.headers import UNREAD, EmptyTableError, Header, Wanted

__all__ = ["EmptyTableError", "Source", "is_frame", "is_table", "read_table"]

Source: TypeAlias = str | os.PathLike[str] | Frame


def is_table(given: object) -> bool:
    """Whether this is one table: a file's name, a data frame, or numbers by name."""
    return isinstance(given, str | os.PathLike | pd.Series | Mapping) or is_frame(given)


def read_table(
    source: Source, layout: Layout, required: Sequence[str], optional: Sequence[str] = ()
) -> dict[str, Column]:
    """The columns that a table has, by their usual names. It must have the `required` ones."""
    wanted, frame = Wanted.of(layout, required, optional), None
    if isinstance(source, str | os.PathLike):
        name = str(source)
        grids = _grids(Path(source), layout.encoding)
        candidates = [Candidate(grid, wanted.find(grid)) for grid in grids]
    else:
        name, frame = "the DataFrame", _without_index(as_pandas(source), wanted)
        candidates = [Candidate(frame_grid(frame), wanted.match(0, list(frame.columns)))]
    grid, header = grid_choice.choose(name, candidates, wanted, layout)
    if grid.sheet is not None and len(candidates) > 1:
        name += f", sheet {quoted(grid.sheet)}"
    wanted.check(name, header)
    if wanted.is_log and not header.wide and "served" not in header.positions:
        header = header.with_possible_servings()

    columns = None if frame is None else frame_columns(name, frame, header)
    columns = _without_total(columns or gather(name, grid, header, wanted), header)
    for column, at in header.positions.items():
        if not column.startswith(UNREAD):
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
