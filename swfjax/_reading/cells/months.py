"""Months that only their whole column tells from numbers or days: 09.2025, 2026.10 and Dec-25."""

import datetime
import re
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from swfjax._reading.cells.columns import Column, folded, is_missing
from swfjax._reading.cells.dates import MONTH, MONTHS, full_year

Reader: TypeAlias = Callable[[Any], datetime.datetime | None]  # None for another form

_YEAR_LAST = re.compile(r"(0?[1-9]|1[0-2])[.,]((?:19|20)\d\d?)")
_YEAR_FIRST = re.compile(r"((?:19|20)\d\d)[.,](\d\d?)")
_NAMED = re.compile(rf"{MONTH}[-/ ]*(['’]?)(\d\d)")
_SHORT = re.compile(r"(\d\d?)\.(\d\d)\.?")
_TWO_PARTS = re.compile(r"\d+\.(\d+)")
_RUN_TOGETHER = re.compile(r"([0-3]?\d[0-3]\d|0?[1-9]|1[0-2])(?:19|20)\d\d")
_SORTABLE = re.compile(r"(?:19|20)\d\d[0-5]\d(?:[0-3]\d)?")
_REWRITE = "Write the rounds like 2026-10, 2026-10-31 or 2026-W40, or number them"


def month_reader(column: Column) -> Reader | None:
    """How to read the column's cells if they are such months. Raises if they may or may not be."""
    if found := _all_match(_YEAR_LAST, column):
        # As a number, 09.2020 has lost its last 0.
        return _year_last if any(len(match[2]) == 4 for match in found) else None
    if found := _all_match(_YEAR_FIRST, column):
        return _year_first(column, {match[2] for match in found})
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


def _year_last(cell: Any) -> datetime.datetime | None:
    match = _YEAR_LAST.fullmatch(folded(cell))
    return datetime.datetime(int(match[2].ljust(4, "0")), int(match[1]), 1) if match else None


def _year_first(column: Column, parts: set[str]) -> Reader | None:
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
        match = _YEAR_FIRST.fullmatch(folded(cell))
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
    return datetime.datetime(full_year(match[3]), MONTHS.index(match[1]) + 1, 1) if match else None


def _refuse_days(column: Column, found: list[re.Match[str]]) -> None:
    """Dec-25 is a month if the column then runs over a few years with no gap of a year."""
    if any(match[2] or not 1 <= int(match[3]) <= 31 for match in found):
        return
    months = np.unique([12 * int(match[3]) + MONTHS.index(match[1]) for match in found])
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
