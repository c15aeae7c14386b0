"""How large a table may be."""

MAX_ROWS = 2_000_000  # below the header, and not blank
MAX_INDIVIDUALS = 100_000
MAX_BYTES = 200_000_000
MAX_UNPACKED_BYTES = 500_000_000
MAX_CELL = 10_000_000  # characters
HEADER_ROWS = 100  # how far down a header may stand


def exceeded(source: object, limit: str) -> ValueError:
    return ValueError(f"{source} is over the size limit of {limit}")


def require_rows(source: object, count: int) -> None:
    if count > MAX_ROWS:
        raise exceeded(source, f"{MAX_ROWS:,} rows")
