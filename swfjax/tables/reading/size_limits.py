"""How large a table may be."""

MAX_ROWS = 2_000_000  # below the header, and not blank
MAX_INDIVIDUALS = 100_000
MAX_COLUMNS = 120_000  # enough for one an individual
MAX_CELLS = 50_000_000  # empty ones too
MAX_BYTES = 200_000_000
MAX_UNPACKED_BYTES = 500_000_000
MAX_CELL = 10_000_000  # characters
MAX_ROW = 12_000_000  # characters
HEADER_ROWS = 100  # how far down a header may stand
HEADER_SIZE = 1_000_000  # the same, in cells and characters


def require(source: object, count: float, limit: int, unit: str) -> None:
    """Refuse a table that has more than `limit` of something."""
    if count > limit:
        raise ValueError(f"{source} is over the size limit of {limit:,} {unit}")


def require_bytes(source: object, count: int, *, unpacked: bool = False) -> None:
    limit, unit = (MAX_UNPACKED_BYTES, "MB unpacked") if unpacked else (MAX_BYTES, "MB")
    require(source, count / 10**6, limit // 10**6, unit)


def require_shape(source: object, rows: int, columns: int) -> None:
    require(source, rows, MAX_ROWS, "rows")
    require(source, columns, MAX_COLUMNS, "columns")
    require(source, rows * columns, MAX_CELLS, "cells")


def require_filled(source: object, count: int) -> None:
    """For the utilities of a wide log."""
    require(source, count, MAX_ROWS, "rows, of which a wide log has one for each filled cell")
