"""Dates as people and programs write them, read by pandas. A period stands for its first day."""

import contextlib
import datetime
import itertools
import re
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from swfjax.tables.reading.columns import Column, as_text, folded, is_missing
from swfjax.tables.reading.layout import Layout

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
MONTH = re.compile(
    rf"\b({'|'.join(_MONTHS)})(?:uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?\.?(?![a-z])"
)
_YEAR = r"(?P<year>(?:19|20)\d\d)"
_YEAR_LAST = re.compile(r"(\d\d?)([./-]) ?(\d\d?)\2 ?(\d{4}|\d\d)(?:,? +(.+))?")
# What is safe to leave to pandas's guess: a year that comes first, or a month in words.
_UNAMBIGUOUS = re.compile(
    rf"^\d{{4}}[-/.] ?\d\d?[-/.]|^(19|20)\d{{6}}(\d{{4}}|[ t]|$)|{'|'.join(_MONTHS)}", re.IGNORECASE
)
# GMT+1 is an hour ahead of Greenwich to JavaScript and to people, and an hour behind to pandas.
_OFFSET = re.compile(r" ?\(?(?:GMT|UTC) ?([+-])(\d\d?):?(\d\d)?\)?(?: \(.*\))?", re.IGNORECASE)
_PERIOD = r"(?P<unit>q|quarter |m|month |w|wk ?|week ?|(?<![a-z\d]))(?P<number>\d\d?)"
_PERIODS = (rf"{_YEAR}[-/., ]*{_PERIOD}", rf"{_PERIOD}[-/., ]+{_YEAR}")
_MONTH_YEAR = r"^(0?[1-9]|1[0-2])[.,]((?:19|20)\d\d?)$"
_YEAR_MONTH = r"^((?:19|20)\d\d)[.,](0?[1-9]|1[0-2])$"
_NAMED_MONTH = rf"^{MONTH.pattern}[-/ ]*(['’]?)(\d\d)$"
# Such as 15.09, 2026.9 or 31122025, which would be out of order as numbers; and 202604, which not.
_LIKE_A_DATE = r"\d{1,4}\.(?!0+$)\d\d?\.?|([0-3]?\d[0-3]\d|0?[1-9]|1[0-2])(19|20)\d\d"
_YEAR_FIRST = r"(19|20)\d\d([0-5]\d([0-3]\d)?|\.[1-4])"
_MONTHS_IN = {"q": 3, "m": 1, "": 1}


def read_dates(
    column: Column, layout: Layout, months: Callable[[str], str] | None
) -> tuple[np.ndarray, Callable[[Any], Any]]:
    """Each row's time in UTC, and how to read one more cell. `months` respells a cell first."""
    order = layout.date_order or _find_order(column)
    days = _read_days(column.cells, order)

    def date(cell: Any) -> Any:
        if is_missing(cell):
            return None
        text = months(folded(cell)) if months else _text(cell)
        if match := _YEAR_LAST.fullmatch(text):
            if (day := match.group(1, 3, 4)) not in days:
                raise ValueError(f"{{}} is not a date in the order {order} (`date_order`)")
            text = f"{days[day]} {match[5] or ''}".strip()
        if (time := _timestamp(text)) is None:
            raise ValueError(
                "cannot read {} as a date; rounds must be all numbers or all dates, such as 7, "
                "Week 7, 2026-03-31 or Q1 2026, and a date needs its year"
            )
        # An evening belongs to its own day, even where UTC has begun the next.
        return time.tz_localize(None) if layout.round_length else time

    def in_utc(times: list[Any]) -> np.ndarray:
        return pd.to_datetime(times, utc=True).tz_localize(None).to_numpy()

    def read_one(cell: Any) -> Any:
        days.update(_read_days([cell], order))
        is_year = re.fullmatch(_YEAR, folded(cell))
        return in_utc([date(f"{folded(cell)}-01-01" if is_year else cell)])[0]

    times = column.parse(date)
    if any(time is not None and time.tz for time in times):
        zoned = np.array([time is None or bool(time.tz) for time in times])
        column.require(zoned[column.codes], "{} has no time zone, though other rounds have one")
    return in_utc(times)[column.codes], read_one


def may_be_date(cell: Any) -> bool:
    text = folded(cell)
    has_month = MONTH.search(text) and re.search(r"\d", text)
    return bool(has_month or _YEAR_LAST.fullmatch(text) or _timestamp(_text(cell)))


def are_compact(column: Column) -> bool:
    """Whether most of its first numbers are dates, such as 20251201 or 20251201093000."""
    texts = [_text(cell) for cell in column.cells[:100] if not is_missing(cell)]
    return 2 * sum(_timestamp(text) is not None and "." not in text for text in texts) > len(texts)


def _text(cell: Any) -> str:
    """With single spaces, and without the .0 of a date that was stored as a number."""
    return " ".join(as_text(cell).split()).removesuffix(".0")


def _timestamp(text: str) -> pd.Timestamp | None:
    with contextlib.suppress(ValueError, OverflowError):
        if _UNAMBIGUOUS.search(text):
            text = _OFFSET.sub(lambda zone: f" {zone[1]}{zone[2]:0>2}:{zone[3] or '00'}", text)
            time = pd.Timestamp(text)
            # pandas gives the year 1 to a date without one, and takes a 13th month for a day.
            is_swapped = re.match(r"\d{4}[-/. ]*(1[3-9]|[23]\d)", text)
            return time if time.year >= 1000 and not is_swapped else None
        for pattern in _PERIODS:
            if match := re.fullmatch(pattern, text.lower()):
                year, number = int(match["year"]), int(match["number"])
                if length := _MONTHS_IN.get(match["unit"][:1]):
                    return pd.Timestamp(year, length * (number - 1) + 1, 1)
                return pd.Timestamp(datetime.date.fromisocalendar(year, number, 1))
    return None


def _read_days(cells: Iterable[Any], order: str) -> dict[tuple[str, ...], str]:
    """Those like 03/04/2026 that are dates in this order. Whole formats, as `dayfirst` is lax."""
    found = (_YEAR_LAST.fullmatch(" ".join(str(cell).split())) for cell in cells)
    parts = [*{match.group(1, 3, 4) for match in found if match}]
    days: dict[tuple[str, ...], str] = {}
    short = " ".join(f"%{part}" for part in order)
    for form in (short, short.replace("y", "Y")) if parts else ():
        read = pd.to_datetime([*map(" ".join, parts)], format=form, errors="coerce")
        days |= {
            key: str(day.date()) for key, day in zip(parts, read, strict=True) if pd.notna(day)
        }
    return days


def _find_order(column: Column) -> str:
    """The order of day, month and year that fits the most dates, if only one does."""
    readings = {order: _read_days(column.cells, order) for order in ("dmy", "mdy", "ymd")}
    most = max(map(len, readings.values()))
    orders = [order for order, days in readings.items() if len(days) == most]
    for code, cell in enumerate(column.cells if most and len(orders) > 1 else ()):
        # Wherever dates are written with dots, the day comes before the month.
        if (match := _YEAR_LAST.fullmatch(_text(cell))) and (match[2], orders[0]) != (".", "dmy"):
            meanings = [readings[order].get(match.group(1, 3, 4), "") for order in orders]
            if all(meanings) and len({*meanings}) > 1:
                column.require(
                    column.codes != code,
                    f"the date {{}} is ambiguous: it could be {' or '.join(sorted({*meanings}))}. "
                    "Give " + " or ".join(f'`date_order="{order}"`' for order in orders),
                )
    return orders[0]


def months(column: Column, layout: Layout) -> Callable[[str], str] | None:
    """How to respell 09.2025, 2026.10 or Dec-25, which only their whole column shows to be months.

    Raises for other dates that pass for numbers, and would be in another order as such.
    """
    texts = [folded(cell) for cell in column.cells if not is_missing(cell)]

    def all_match(pattern: str) -> list[re.Match[str]]:
        found = [*itertools.takewhile(bool, (re.fullmatch(pattern, text) for text in texts))]
        return found if len(found) == len(texts) else []  # type: ignore[return-value]

    # As a number, 09.2020 has lost its last 0, and 2026.10 has become 2026.1.
    if any(len(match[2]) == 4 for match in all_match(_MONTH_YEAR)):
        return lambda text: re.sub(_MONTH_YEAR, lambda m: f"{m[2]:0<4}-{m[1]}", text)
    parts = {match[2] for match in all_match(_YEAR_MONTH)}
    short, width = {part for part in parts if len(part) == 1}, 1 if "10" in parts else 2
    if short != parts and (width == 1 or short <= {"1"}):
        return lambda text: re.sub(_YEAR_MONTH, lambda m: f"{m[1]}-{m[2]:0<{width}}", text)
    meanings = ""
    if found := all_match(_NAMED_MONTH):
        # Days would be taken for years, far apart.
        counts = np.unique([12 * int(m[3]) + _MONTHS.index(m[1]) for m in found])
        may_be_days = all(not m[2] and 1 <= int(m[3]) <= 31 for m in found)
        if not may_be_days or (np.diff(counts).max(initial=0) < 12 and np.ptp(counts) <= 20 * 12):
            return lambda text: re.sub(_NAMED_MONTH, r"1 \1 20\3", text)
        meanings = "a month and its year, or a day with no year"
    elif not layout.rounds_as_numbered and all_match(_LIKE_A_DATE) and not all_match(_YEAR_FIRST):
        meanings = "a number (`rounds_as_numbered=True`), or a date with its parts in another order"
    column.require(
        column.where(is_missing) | (not meanings),
        f"rounds like {{}} are ambiguous: each could be {meanings}. Write them like 2026-10, "
        "2026-10-31 or 2026-W40",
    )
    return None
