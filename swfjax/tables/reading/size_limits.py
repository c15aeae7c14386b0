"""How large a table may be."""

MAX_ROWS = 2_000_000  # below the header, and not blank
MAX_INDIVIDUALS = 100_000
MAX_COLUMNS = 120_000  # enough for one an individual
MAX_CELLS = 50_000_000  # empty ones too
MAX_MB = 200
MAX_UNPACKED_MB = 500
HEADER_ROWS = 100  # how far down a header may stand


class TooLarge(ValueError):
    """A table is over one of the limits."""


def require(source: object, count: float, limit: int, unit: str) -> None:
    if count > limit:
        raise TooLarge(f"{source} is over the size limit of {limit:,} {unit}")


def require_shape(source: object, rows: int, columns: int) -> None:
    """For a whole grid, in which a header and a title may stand above the rows that count."""
    require(source, rows - HEADER_ROWS, MAX_ROWS, "rows")
    require(source, columns, MAX_COLUMNS, "columns")
    require(source, rows * columns, MAX_CELLS, "cells")
