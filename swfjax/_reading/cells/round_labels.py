"""The column of rounds, which holds numbers, numbered labels such as Week 10, or dates."""

import contextlib
import functools
import re
import unicodedata
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from swfjax._reading.cells import dates
from swfjax._reading.cells.columns import Column, folded, is_missing
from swfjax._reading.cells.months import Reader, month_reader
from swfjax._reading.cells.numbers import is_number, read_numbers, readings
from swfjax._reading.layout import Layout
from swfjax._reading.messages import quoted, warn

_LABEL = re.compile(r"(\D*)(\d{1,9})(?:st|nd|rd|th)?(\D*)")
_MONTH_NAME = re.compile(rf"\b{dates.MONTH}(?![a-z])")


class Rounds(NamedTuple):
    """Each row's round, and how to read one more cell in the same way."""

    values: np.ndarray  # floats or datetime64, with NaN or NaT for an empty cell
    read: Callable[[Any], Any]


class _Numbered(NamedTuple):
    """A label with one number in it, such as Week 10."""

    stem: str  # its letters, with # in the number's place
    number: int


def read_rounds(column: Column, layout: Layout) -> Rounds:
    month = month_reader(column)
    first = next((cell for cell in column.cells if not is_missing(cell)), "")
    if month or not (is_missing(first) or is_number(first) or _numbered(first)):
        return _read_dates(column, layout, month)
    if layout.round_length:
        column.require(column.where(is_missing), "`round_length` groups dates, and {} is not one")
    labels = [None if is_number(cell) else _numbered(cell) for cell in column.cells]
    stem = next((found.stem for found in labels if found), "#")
    read = functools.partial(_number, stem=stem, mark=layout.decimal)
    if stem == "#" and not any(labels):
        advice = "; rounds must be all numbers or all dates"
        return Rounds(read_numbers(column, layout.decimal, counts=True, advice=advice), read)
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
            dates.read_date(cell, order)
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
    point, comma = readings(cell)
    for value in (comma, point) if mark == "," else (point, comma):
        if value is not None:
            return value
    if (found := _numbered(cell)) and stem in (found.stem, "#"):
        return found.number
    raise ValueError(
        f"{{}} is not like the other rounds, which have the form {quoted(stem)} with a number for #"
    )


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


def _read_dates(column: Column, layout: Layout, month: Reader | None) -> Rounds:
    order = layout.date_order or dates.find_order(column)

    def date(cell: Any) -> Any:
        if is_missing(cell):
            return None
        written = (month and month(cell)) or dates.read_date(cell, order)
        # An evening belongs to its own day, even where UTC has begun the next.
        return written.replace(tzinfo=None) if layout.round_length else written

    def in_utc(found: list[Any]) -> np.ndarray:
        return pd.to_datetime(found, utc=True).tz_localize(None).to_numpy()

    found = column.parse(date)
    zoned = np.array([date is not None and date.tzinfo is not None for date in found])
    if zoned.any():
        valid = zoned | np.array([date is None for date in found])
        column.require(valid[column.codes], "{} has no time zone, though other rounds have one")
    return Rounds(in_utc(found)[column.codes], lambda cell: in_utc([date(cell)])[0])
