"""The column of rounds, which holds numbers or dates."""

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd

from swfjax._reading.layout import Layout
from swfjax._reading.messages import quoted
from swfjax._reading.numbers import read_numbers, readings
from swfjax._reading.table import Column, is_blank

_YEAR_LAST = re.compile(r"(\d\d?)([./-]) ?(\d\d?)\2 ?(\d{4}|\d\d)(?:,? +(.+))?")
# What is safe to leave to pandas: a year that comes first, or a month in words.
_UNAMBIGUOUS = re.compile(
    r"^\d{4}[-/.qw]|^\d{8}t|jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec", re.IGNORECASE
)


def read_rounds(column: Column, layout: Layout) -> np.ndarray:
    """Each row's round, as floats or as datetime64, with NaN or NaT for an empty cell."""
    first = next((cell for cell in column.cells if not is_blank(cell)), "")
    if readings(first) != (None, None):
        return read_numbers(column, layout.decimal, counts=True)
    order = layout.date_order or _date_order(column)
    dates = column.parse(lambda cell: _date(cell, order))
    zoned = np.array([date is not None and date.tzinfo is not None for date in dates])
    if zoned.any():
        valid = zoned | np.array([date is None for date in dates])
        column.require(valid[column.codes], "{} has no time zone, though other rounds have one")
    return pd.to_datetime(dates, utc=True).tz_localize(None).to_numpy()[column.codes]


def label(round_: Any) -> int | float | str:
    """A round as its user would write it.

    >>> label(np.float64(3)), label(np.datetime64("2026-03-04T00:00"))
    (3, '2026-03-04')
    """
    if isinstance(round_, np.datetime64):
        return pd.Timestamp(round_).isoformat().removesuffix("T00:00:00")
    return int(round_) if float(round_).is_integer() else float(round_)


def _date_order(column: Column) -> str:
    """The order of day, month and year that fits every date, if only one does."""
    found = (_YEAR_LAST.fullmatch(str(cell).strip()) for cell in column.cells)
    days = {match.group(1, 2, 3, 4): code for code, match in enumerate(found) if match}
    orders = ["dmy", "mdy", "ymd"]
    for parts in days:
        # A date that fits none is left for the parser, which names its row.
        orders = [order for order in orders if _day(parts, order)] or orders
    if all(parts[1] == "." for parts in days) and "dmy" in orders:
        return "dmy"  # wherever dates are written with dots, the day comes before the month
    for parts, code in days.items():
        meanings = sorted({str(day) for order in orders if (day := _day(parts, order))})
        if len(meanings) > 1:
            raise column.error(
                int(np.argmax(column.codes == code)),
                f"the date {quoted(column.cells[code])} is ambiguous: it could be "
                f"{' or '.join(meanings)}. Give --date-order {' or '.join(orders)}",
            )
    return orders[0]


def _day(parts: tuple[str, ...], order: str) -> datetime.date | None:
    fields = dict(zip(order, (parts[0], *parts[2:]), strict=True))
    year = int(fields["y"])
    if len(fields["y"]) <= 2:
        year += 2000 if year < 69 else 1900  # as strptime does
    try:
        return datetime.date(year, int(fields["m"]), int(fields["d"]))
    except ValueError:
        return None


def _date(cell: Any, order: str) -> datetime.datetime | None:
    text = str(cell).strip()
    if not text:
        return None
    if match := _YEAR_LAST.fullmatch(text):
        if not (day := _day(match.group(1, 2, 3, 4), order)):
            raise ValueError(f"{quoted(cell)} is not a date in the order {order} (--date-order)")
        text = f"{day} {match[5] or ''}".strip()
    if _UNAMBIGUOUS.search(text):
        for parse in (datetime.datetime.fromisoformat, pd.Timestamp):
            try:
                date = parse(text)
            except (ValueError, OverflowError):
                continue
            if date.year >= 1000:  # pandas gives the year 1 to a date without one
                return date
    raise ValueError(
        f"cannot read {quoted(cell)} as a date; rounds must be all numbers or all dates, "
        "such as 2026-03-31"
    )
