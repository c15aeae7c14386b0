"""A DataFrame as a grid, or straight as columns where no row needs a look of its own."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from swfjax._reading import size_limits
from swfjax._reading.cells.columns import Column, folded
from swfjax._reading.formats.grids import Grid, Row
from swfjax._reading.tables.headers import Header


def frame_grid(frame: pd.DataFrame) -> Grid:
    def rows() -> Iterator[Row]:
        yield "of headers", list(frame.columns)
        for label, *cells in frame.itertuples(name=None):
            yield label, ["" if pd.isna(cell) is True else cell for cell in cells]

    return Grid(rows())


def frame_columns(source: str, frame: pd.DataFrame, header: Header) -> dict[str, Column] | None:
    """The header's columns, or None if the header may stand again further down."""
    frame = frame.dropna(how="all")
    size_limits.require_rows(source, len(frame))
    columns, rows = {}, np.asarray(frame.index)
    for name, at in header.positions.items():
        codes, distinct = pd.factorize(frame.iloc[:, at], use_na_sentinel=False)
        cells = distinct.astype(object).where(distinct.notna(), "").tolist()
        if name == "round" and str(distinct.dtype).lower() == "float32":
            cells = [_as_typed(cell) for cell in cells]
        columns[name] = Column(source, str(header.cells[at]), rows, codes, cells)
    if (names := columns.get("individual")) is not None:
        headers = {folded(names.header), "individual", "probability", "served"}
        if not headers.isdisjoint(map(folded, names.cells)):
            return None
    return columns


def _as_typed(cell: Any) -> Any:
    """2026.1 for the float32 that is 2026.0999755859375."""
    return cell if cell == "" else float(str(np.float32(cell)))
