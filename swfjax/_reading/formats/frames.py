"""A data frame as a grid, or straight as columns where no row needs a look of its own."""

from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from swfjax._reading import size_limits
from swfjax._reading.cells.columns import Column, folded
from swfjax._reading.formats.grids import Grid, Row
from swfjax._reading.tables.headers import Header

Frame: TypeAlias = pd.DataFrame  # or one of Polars or Arrow, which need not be installed


def is_frame(given: object) -> bool:
    """Whether this is a table of pandas, Arrow or Polars. The last two are known by a method."""
    return isinstance(given, pd.DataFrame) or _is_arrow(given) or _is_polars(given)


def as_pandas(frame: Any) -> pd.DataFrame:
    """The same table, in which no whole number has become a float beside a missing one."""
    if isinstance(frame, pd.DataFrame):
        return frame
    if _is_arrow(frame):
        return frame.to_pandas(integer_object_nulls=True)
    if not _is_polars(frame):
        raise ValueError(
            "a table must be a file's name or a data frame of pandas, Polars or Arrow, not a "
            f"{type(frame).__name__}"
        )
    # Polars's own conversion needs Arrow.
    columns = {
        each.name: each.to_numpy() if each.dtype.is_float() else pd.Series([*each], dtype=object)
        for each in frame.get_columns()
    }
    return pd.DataFrame(columns)


def _is_arrow(given: object) -> bool:
    return hasattr(type(given), "to_pydict")


def _is_polars(given: object) -> bool:
    return hasattr(type(given), "get_columns")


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
