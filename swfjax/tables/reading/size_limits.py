"""How large a table may be."""

HEADER_ROWS = 100  # how far down a header may stand
LIMITS = {
    "rows": 2_000_000,  # of data; a wide log has one for each filled cell
    "individuals": 100_000,
    "cells": 50_000_000,  # empty ones too
    "MB": 200,
    "MB unpacked": 500,
}


class TooLarge(ValueError):
    """A table is over one of the limits."""


def require(source: object, count: float, unit: str) -> None:
    if count > LIMITS[unit]:
        raise TooLarge(f"{source} is over the size limit of {LIMITS[unit]:,} {unit}")
