"""The column of rounds, which holds numbers, numbered labels such as Week 10, or dates."""

import contextlib
import datetime
import functools
import re
import unicodedata
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from swfjax.tables.reading.columns import Column, as_text, folded, is_missing
from swfjax.tables.reading.layout import Layout
from swfjax.tables.reading.messages import quoted, warn
from swfjax.tables.reading.values import is_number, plain_number, read_numbers

_Reader: TypeAlias = Callable[[Any], datetime.datetime | None]  # None for another form

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"({'|'.join(_MONTHS)})(?:uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?\.?"
_LABEL = re.compile(r"(\D*)(\d{1,9})(?:st|nd|rd|th)?(\D*)")
_MONTH_NAME = re.compile(rf"\b{_MONTH}(?![a-z])")


class Rounds(NamedTuple):
    """Each row's round, and how to read one more cell in the same way."""

    values: np.ndarray  # floats or datetime64, with NaN or NaT for an empty cell
    read: Callable[[Any], Any]


class _Numbered(NamedTuple):
    """A label with one number in it, such as Week 10."""

    stem: str  # its letters, with # in the number's place
    number: int


def read_rounds(column: Column, layout: Layout) -> Rounds:
    month = _month_reader(column)
    first = next((cell for cell in column.cells if not is_missing(cell)), "")
    is_counted = is_missing(first) or is_number(first) or _numbered(first)
    if month or _numbers_are_dates(column) or not is_counted:
        return _read_dates(column, layout, month)
    if layout.round_length:
        column.require(column.where(is_missing), "`round_length` groups dates, and {} is not one")
    labels = [None if is_number(cell) else _numbered(cell) for cell in column.cells]
    stem = next((found.stem for found in labels if found), "#")
    read = functools.partial(_number, stem=stem, mark=layout.decimal)
    if stem == "#" and not any(labels):
        advice = "; rounds must be all numbers or all dates"
        values = read_numbers(column, layout.decimal, counts=True, advice=lambda: advice)
        if _all_match(_STARTS_WITH_YEAR, column):
            read = functools.partial(_as_long_as, first, read)
        return Rounds(values, read)
    values = np.array(column.parse(read), dtype=float)[column.codes]
    _warn_of_new_year(column, values)
    return Rounds(values, read)


def filled_down(rounds: np.ndarray) -> np.ndarray:
    """Rounds that were merged cells before an export, given to every row that they spanned.

    Each round then stands once, in order, and most have empty cells below them. Any other
    column is left as it is.

    >>> filled_down(np.array([1, np.nan, 2, np.nan, np.nan]))
    array([1., 1., 2., 2., 2.])
    """
    starts = np.flatnonzero(~np.isnan(rounds))
    written, spans = rounds[starts], np.diff(starts, append=len(rounds))
    in_order = (written[1:] > written[:-1]).all() or (written[1:] < written[:-1]).all()
    was_merged = starts[0] == 0 and len(starts) > 1 and in_order and (spans > 1).mean() >= 0.5
    return np.repeat(written, spans) if was_merged else rounds


def grouped(times: np.ndarray, length: str | None) -> np.ndarray:
    """The start of each time's day, week or month; or the times themselves, given no length.

    >>> label(grouped(np.datetime64("2026-03-08T23:00"), "week"))
    '2026-03-02'
    """
    if length is None:
        return times
    starts = times.astype("datetime64[M]" if length == "month" else "datetime64[D]")
    if length == "week":
        starts = np.busday_offset(starts, 0, roll="backward", weekmask="Mon")
    return starts.astype(times.dtype)


def label(round_: Any) -> int | float | str:
    """A round as its user would write it.

    >>> label(np.float64(3)), label(np.datetime64("2026-03-04T00:00"))
    (3, '2026-03-04')
    """
    if isinstance(round_, np.datetime64):
        return pd.Timestamp(round_).isoformat().removesuffix("T00:00:00")
    return int(round_) if float(round_).is_integer() else float(round_)


def form(cell: Any) -> str | None:
    """The kind of round that a header could be: "date", or its letters with # for its number.

    >>> [form(cell) for cell in ("Week 10", "7", "Dec-25", "03/04/2026", "Notes", "0.5")]
    ['week#', '#', 'date', 'date', None, None]
    """
    if found := _numbered(cell):
        return found.stem
    text = folded(cell)
    if _MONTH_NAME.search(text) and re.search(r"\d", text):
        return "date"
    for order in ("dmy", "mdy"):
        with contextlib.suppress(ValueError):
            _read_date(cell, order)
            return "date"
    return None


def _numbered(cell: Any) -> _Numbered | None:
    text = unicodedata.normalize("NFKC", folded(cell))
    if not (match := _LABEL.fullmatch(text)) or _MONTH_NAME.search(re.sub(r"\d", " ", text)):
        return None
    before, after = ("".join(filter(str.isalpha, match[part])) for part in (1, 3))
    is_negative = re.search(r"(^|\s)[-−]$", match[1])  # as in Day -1, but not in Day-1
    return _Numbered(f"{before}#{after}", -int(match[2]) if is_negative else int(match[2]))


def _number(cell: Any, stem: str, mark: str | None) -> float:
    if (value := plain_number(cell, mark)) is not None:
        return value
    if (found := _numbered(cell)) and stem in (found.stem, "#"):
        return found.number
    raise ValueError(
        f"{{}} is not like the other rounds, which have the form {quoted(stem)} with a number for #"
    )


def _as_long_as(example: Any, read: Callable[[Any], float], cell: Any) -> float:
    """Among rounds such as 202552, the year 2026 would be a number before them all."""
    value = read(cell)
    if 1900 <= value < read(example) / 10:
        raise ValueError(f"write {{}} in full, as the rounds are, such as {as_text(example)}")
    return value


def _warn_of_new_year(column: Column, values: np.ndarray) -> None:
    """Warn of labels that start again, as Week 1 does after Week 52, or Q1 after Q4."""
    known = np.flatnonzero(~np.isnan(values))
    steps = np.diff(values[known])
    falls = np.flatnonzero(steps < 0)
    if len(falls) == 1 and values[known[-1]] < values[known[0]] and (steps > 0).any():
        before, after = known[falls[0]], known[falls[0] + 1]
        warn(
            f"{column.source}, row {column.rows[after]}: {quoted(column[after])} stands below "
            f"{quoted(column[before])}, but was taken as earlier. If a new year began there, "
            "add the year to every round."
        )


def _read_dates(column: Column, layout: Layout, month: _Reader | None) -> Rounds:
    order = layout.date_order or _find_order(column)

    def date(cell: Any) -> Any:
        if is_missing(cell):
            return None
        written = (month and month(cell)) or _read_date(cell, order)
        # An evening belongs to its own day, even where UTC has begun the next.
        return written.replace(tzinfo=None) if layout.round_length else written

    def in_utc(found: list[Any]) -> np.ndarray:
        return pd.to_datetime(found, utc=True).tz_localize(None).to_numpy()

    def read_one(cell: Any) -> Any:
        text = folded(cell)  # beside dates, 2026 can only be a year
        return in_utc([date(f"{text}-01-01" if re.fullmatch(_YEAR, text) else cell)])[0]

    found = column.parse(date)
    zoned = np.array([date is not None and date.tzinfo is not None for date in found])
    if zoned.any():
        valid = zoned | np.array([date is None for date in found])
        column.require(valid[column.codes], "{} has no time zone, though other rounds have one")
    return Rounds(in_utc(found)[column.codes], read_one)


# Dates and times as people and programs write them. A period stands for its first day.

_YEAR_LAST = re.compile(r"(\d\d?)([./-]) ?(\d\d?)\2 ?(\d{4}|\d\d)(?:,? +(.+))?")
# What is safe to leave to pandas: a year that comes first, or a month in words.
_UNAMBIGUOUS = re.compile(rf"^\d{{4}}[-/.w]|^\d{{8}}t|{'|'.join(_MONTHS)}", re.IGNORECASE)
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
_COMPACT = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)(?:[ _-]?(\d\d):?(\d\d)(?::?(\d\d))?)?")
_STARTS_WITH_YEAR = re.compile(r"(?:19|20)\d{4,}(?:[.,]0+)?")
_MONTHS_IN = {"q": 3, "quarter": 3, "h": 6, "m": 1, "month": 1, "": 1}


def _read_date(cell: Any, order: str) -> datetime.datetime:
    """A cell's date. `order` settles one like 03/04/2026.

    >>> [str(_read_date(cell, "dmy").date()) for cell in ("03/04/26", "Q2 2026", "Week 2 2026")]
    ['2026-04-03', '2026-04-01', '2026-01-05']
    """
    if date := _compact_date(cell):
        return date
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


def _compact_date(cell: Any) -> datetime.datetime | None:
    """A date, and perhaps a time, written as one number.

    >>> print(_compact_date(20251201093000.0), _compact_date("20251301"))
    2025-12-01 09:30:00 None
    """
    if match := _COMPACT.fullmatch(as_text(plain_number(cell) or cell).strip()):
        year, month, day, hour, minute, second = map(int, match.groups("0"))
        with contextlib.suppress(ValueError):
            return datetime.datetime(year, month, day, hour, minute, second)
    return None


def _numbers_are_dates(column: Column) -> bool:
    """Whether it has dates such as 20251201, and no other number. Warns if it nearly has."""
    dates, others = 0, []
    for code, cell in enumerate(column.cells):
        if _compact_date(cell):
            dates += 1
        elif is_number(cell):
            others.append(code)
            if 2 * len(others) >= len(column.cells):
                return False
    if dates > len(others) > 0:
        doubt = "{} is not a date like the other rounds, so all were read as plain numbers."
        warn(str(column.error(column.first(others[0]), doubt)))
    return dates > 0 and not others


def _full_year(digits: str) -> int:
    year = int(digits)
    return year if len(digits) > 2 else year + (2000 if year < 69 else 1900)  # as strptime does


def _find_order(column: Column) -> str:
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
        return datetime.date(_full_year(fields["y"]), int(fields["m"]), int(fields["d"]))
    except ValueError:
        return None


def _first_day(text: str) -> datetime.datetime | None:
    """Of a month, quarter, half or ISO week that is written with its year."""
    for pattern in _PERIODS if len(text) < 20 else ():
        if match := pattern.fullmatch(text.lower()):
            year, number = _full_year(match["year"]), int(match["number"])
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


# Months that only their whole column tells from numbers or days: 09.2025, 2026.10 and Dec-25.

_MONTH_YEAR = re.compile(r"(0?[1-9]|1[0-2])[.,]((?:19|20)\d\d?)")
_YEAR_MONTH = re.compile(r"((?:19|20)\d\d)[.,](\d\d?)")
_NAMED = re.compile(rf"{_MONTH}[-/ ]*(['’]?)(\d\d)")
_SHORT = re.compile(r"(\d\d?)\.(\d\d)\.?")
_TWO_PARTS = re.compile(r"\d+\.(\d+)")
_RUN_TOGETHER = re.compile(r"([0-3]?\d[0-3]\d|0?[1-9]|1[0-2])(?:19|20)\d\d")
_SORTABLE = re.compile(r"(?:19|20)\d\d[0-5]\d(?:[0-3]\d)?")
_REWRITE = "Write the rounds like 2026-10, 2026-10-31 or 2026-W40, or number them"


def _month_reader(column: Column) -> _Reader | None:
    """How to read the column's cells if they are such months. Raises if they may or may not be."""
    if found := _all_match(_MONTH_YEAR, column):
        # As a number, 09.2020 has lost its last 0.
        return _month_and_year if any(len(match[2]) == 4 for match in found) else None
    if found := _all_match(_YEAR_MONTH, column):
        return _year_and_month(column, {match[2] for match in found})
    if found := _all_match(_NAMED, column):
        _refuse_days(column, found)
        return _named
    # Dates that pass for numbers, and would be in another order as such.
    _refuse_short_dates(column)
    _refuse_tenth_parts(column)
    _refuse_run_together_dates(column)
    return None


def _all_match(pattern: re.Pattern[str], column: Column) -> list[re.Match[str]]:
    matches = []
    for cell in column.cells:
        if match := pattern.fullmatch(folded(cell)):
            matches.append(match)
        elif not is_missing(cell):
            return []
    return matches


def _ambiguous(column: Column, cell: str, meanings: str) -> ValueError:
    index = int(column.where(lambda other: folded(other) == cell).argmax())
    return column.error(index, f"the round {{}} is ambiguous: it could be {meanings}. {_REWRITE}")


def _month_and_year(cell: Any) -> datetime.datetime | None:
    match = _MONTH_YEAR.fullmatch(folded(cell))
    return datetime.datetime(int(match[2].ljust(4, "0")), int(match[1]), 1) if match else None


def _year_and_month(column: Column, parts: set[str]) -> _Reader | None:
    """As a number, 2026.10 has become 2026.1, so the other cells must show which month that is."""
    long = {part for part in parts if len(part) == 2}  # `parts` are the digits after the year
    if not long:  # terms, halves or early months, which are in the same order as numbers
        _refuse_lost_october(column)
        return None
    # Months of two digits each, of which only October can have lost one.
    padded = parts - long <= {"1"} and not {"1", "10"} <= parts
    are_fractions = long <= {"25", "75"}
    are_weeks_less_a_zero = any(part.startswith("0") for part in long)
    if not padded and (are_fractions or are_weeks_less_a_zero):
        return None  # they are in order as numbers
    width = 2 if padded else 1
    are_months = all(1 <= int(part.ljust(width, "0")) <= 12 for part in parts)
    if not padded and not (are_months and "10" in parts):
        cell = next(text for text in map(folded, column.cells) if text[5:] in long)
        raise _ambiguous(column, cell, "a decimal number, or a year and its month or week")

    def read(cell: Any) -> datetime.datetime | None:
        match = _YEAR_MONTH.fullmatch(folded(cell))
        if not match:
            return None
        year, month = match.groups()
        return datetime.datetime(int(year), int(month.ljust(width, "0")), 1)

    return read if are_months else None


def _refuse_lost_october(column: Column) -> None:
    cells = np.array([folded(cell) for cell in column.cells], dtype=object)
    for before, after in np.unique([column.codes[:-1], column.codes[1:]], axis=1).T:
        september, following = cells[before], cells[after]
        if september.endswith("9") and following == f"{september[:-1]}1":
            raise _ambiguous(column, following, "January, or October with its last 0 lost")


def _named(cell: Any) -> datetime.datetime | None:
    match = _NAMED.fullmatch(folded(cell))
    return (
        datetime.datetime(_full_year(match[3]), _MONTHS.index(match[1]) + 1, 1) if match else None
    )


def _refuse_days(column: Column, found: list[re.Match[str]]) -> None:
    """Dec-25 is a month if the column then runs over a few years with no gap of a year."""
    if any(match[2] or not 1 <= int(match[3]) <= 31 for match in found):
        return
    months = np.unique([12 * int(match[3]) + _MONTHS.index(match[1]) for match in found])
    if np.diff(months).max(initial=0) >= 12 or months[-1] - months[0] > 20 * 12:
        raise _ambiguous(column, found[0][0], "a month and its year, or a day with no year")


def _refuse_short_dates(column: Column) -> None:
    """Such as 03.04 for 3 April, or 09.25 for September 2025."""
    found = _all_match(_SHORT, column)
    if any(re.match(r"0[1-9]|.*\.$", match[0]) for match in found):  # no number is written so
        pairs = sorted((int(match[1]), int(match[2])) for match in found)
        firsts, seconds = zip(*pairs, strict=True)
        is_month_and_year = max(firsts) <= 12 and max(seconds) - min(seconds) <= 10
        is_date = min(firsts + seconds) > 0 and (max(seconds) <= 12 or is_month_and_year)
        if is_date and list(seconds) != sorted(seconds):
            raise _ambiguous(column, found[0][0], "a number, or a date with a part left out")


def _refuse_tenth_parts(column: Column) -> None:
    """Such as 1.10 after 1.9."""
    found = _all_match(_TWO_PARTS, column)
    if {"9", "10"} <= {match[1] for match in found}:
        cell = next(match[0] for match in found if match[1] == "10")
        raise _ambiguous(column, cell, "a decimal number, or the tenth part of a term or year")


def _refuse_run_together_dates(column: Column) -> None:
    """Such as 03042026."""
    found = _all_match(_RUN_TOGETHER, column)
    if any(len(match[0]) in (6, 8) for match in found) and not _all_match(_SORTABLE, column):
        raise _ambiguous(column, found[0][0], "a number, or a date that ends in its year")
