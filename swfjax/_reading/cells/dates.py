"""Dates and times as people and programs write them. A period stands for its first day."""

import datetime
import re
from typing import Any

import pandas as pd

from swfjax._reading.cells.columns import Column

MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
MONTH = rf"({'|'.join(MONTHS)})(?:uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?\.?"

_YEAR_LAST = re.compile(r"(\d\d?)([./-]) ?(\d\d?)\2 ?(\d{4}|\d\d)(?:,? +(.+))?")
# What is safe to leave to pandas: a year that comes first, or a month in words.
_UNAMBIGUOUS = re.compile(rf"^\d{{4}}[-/.w]|^\d{{8}}t|{'|'.join(MONTHS)}", re.IGNORECASE)
# GMT+1 is an hour ahead of Greenwich to JavaScript and to people, and an hour behind to pandas.
_OFFSET = re.compile(r" ?\(?(?:GMT|UTC) ?([+-])(\d\d?):?(\d\d)?\)?(?: \(.*\))?", re.IGNORECASE)
_YEAR, _GAP = r"(?P<year>(?:19|20)\d\d)", r"[-/.,' ]*"
_PERIOD = r"(?P<unit>q|quarter|h|m|month|w|wk|week|kw|cw)[ .]?(?P<number>\d\d?)"
_PERIODS = [
    re.compile(pattern)
    for pattern in (
        rf"{_YEAR}{_GAP}{_PERIOD}",
        rf"{_PERIOD}(?=\D){_GAP}(?P<year>(?:19|20)?\d\d)",
        r"(?P<number>[1-4])(?P<unit>q) ?(?P<year>(?:19|20)?\d\d)",
        rf"(?P<unit>)(?P<number>\d\d?)[-/.]{_YEAR}",
        rf"{_YEAR}[-/.](?P<unit>)(?P<number>\d\d?)",
    )
]
_MONTHS_IN = {"q": 3, "quarter": 3, "h": 6, "m": 1, "month": 1, "": 1}


def read_date(cell: Any, order: str) -> datetime.datetime:
    """A cell's date. `order` settles one like 03/04/2026.

    >>> [str(read_date(cell, "dmy").date()) for cell in ("03/04/26", "Q2 2026", "Week 2 2026")]
    ['2026-04-03', '2026-04-01', '2026-01-05']
    """
    text = " ".join(str(cell).split())
    if match := _YEAR_LAST.fullmatch(text):
        if not (day := _day(match.group(1, 2, 3, 4), order)):
            raise ValueError(f"{{}} is not a date in the order {order} (`date_order`)")
        text = f"{day} {match[5] or ''}".strip()
    text = _OFFSET.sub(lambda zone: f" {zone[1]}{zone[2]:0>2}:{zone[3] or '00'}", text)
    for parse in (_first_day, _written_date):
        try:
            if date := parse(text):
                return date
        except (ValueError, OverflowError):
            continue
    raise ValueError(
        "cannot read {} as a date; rounds must be all numbers or all dates, such as 7, Week 7, "
        "2026-03-31 or Q1 2026, and a date needs its year"
    )


def full_year(digits: str) -> int:
    year = int(digits)
    return year if len(digits) > 2 else year + (2000 if year < 69 else 1900)  # as strptime does


def find_order(column: Column) -> str:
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
                column.first(code),
                f"the date {{}} is ambiguous: it could be "
                f"{' or '.join(meanings)}. Give "
                + " or ".join(f'`date_order="{order}"`' for order in orders),
            )
    return orders[0]


def _day(parts: tuple[str, ...], order: str) -> datetime.date | None:
    fields = dict(zip(order, (parts[0], *parts[2:]), strict=True))
    try:
        return datetime.date(full_year(fields["y"]), int(fields["m"]), int(fields["d"]))
    except ValueError:
        return None


def _first_day(text: str) -> datetime.datetime | None:
    """Of a month, quarter, half or ISO week that is written with its year."""
    for pattern in _PERIODS if len(text) < 20 else ():
        if match := pattern.fullmatch(text.lower()):
            year, number = full_year(match["year"]), int(match["number"])
            if months := _MONTHS_IN.get(match["unit"]):
                return datetime.datetime(year, months * (number - 1) + 1, 1)
            return datetime.datetime.fromisocalendar(year, number, 1)
    return None


def _written_date(text: str) -> datetime.datetime | None:
    if not _UNAMBIGUOUS.search(text):
        return None
    try:
        date = datetime.datetime.fromisoformat(text)
    except ValueError:
        date = pd.Timestamp(text)
    return date if date.year >= 1000 else None  # pandas gives the year 1 to a date without one
