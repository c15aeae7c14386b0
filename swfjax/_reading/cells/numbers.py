"""Numbers as people type them: decimal commas, grouped thousands and percent signs."""

import decimal
import math
import numbers
import re
import unicodedata
from typing import Any

import numpy as np

from swfjax._reading.cells.columns import Column, is_missing


def _pattern(mark: str, grouping: str) -> re.Pattern[str]:
    whole = rf"[1-9]\d{{0,2}}(?:[{grouping} '’]\d{{3}})+|\d*"
    return re.compile(rf"([+-]?)(?=[{mark}]?\d)({whole})(?:[{mark}](\d*))?(e[+-]?\d{{1,4}})? ?(%?)")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_PLAIN = re.compile(r"0\.\d+|\d{1,15}\.(?!\d{3}$)\d+")  # most cells, read several times faster


def read_numbers(
    column: Column, decimal_mark: str | None, *, counts: bool = False, advice: str = ""
) -> np.ndarray:
    """Each row's number, with NaN for a missing one. Any other unreadable cell is an error.

    `counts` says that the numbers are usually whole, so that 1.200 may well be 1200. `advice` ends
    the error about a cell that is no number.
    """
    marks = set()

    def plain(cell: Any) -> float | None:
        if type(cell) is float and math.isfinite(cell):
            return cell
        point, comma = readings(cell)
        if point is not None and comma is not None:
            return point if point == comma or math.isnan(point) else None
        if point is None and comma is None:
            raise ValueError(f"{{}} is not a number{advice}")
        marks.add("." if comma is None else ",")
        return point if comma is None else comma

    values = column.parse(plain)
    # What is left reads both ways, like 1,234. The rest of the column may show which is meant.
    mark = decimal_mark or (marks.pop() if len(marks) == 1 else None)
    doubtful = marks or counts or column.separator not in (",", None)
    for code in [code for code, value in enumerate(values) if value is None]:
        cell = column.cells[code]
        point, comma = readings(cell)
        if not mark and (doubtful or "," in cell):
            raise column.error(
                column.first(code),
                f"{{}} could be {point:g} or {comma:g}; "
                'name the decimal mark with `decimal="."` or `decimal=","`',
            )
        values[code] = comma if mark == "," else point
    return np.array(values, dtype=float)[column.codes]


def readings(cell: Any) -> tuple[float | None, float | None]:
    """A cell's value if the decimal mark is a point and if it is a comma; None where it has none.

    >>> readings("12,5 %"), readings("1.234"), readings("n/a")
    ((None, 0.125), (1.234, 1234.0), (None, None))
    """
    if isinstance(cell, str) and _PLAIN.fullmatch(cell):
        return float(cell), None
    if is_missing(cell):
        return math.nan, math.nan
    if isinstance(cell, float | int | numbers.Real | decimal.Decimal | np.bool_):
        value = float(cell) if math.isfinite(cell) else None
        return value, value
    text = str(cell).strip().lower()
    if not text.isascii():  # full-width digits, no-break spaces and the true minus sign
        text = re.sub(r"[\s\uff01-\uff5e]", _narrow, text).replace("−", "-")
    return _read(text, "."), _read(text, ",")


def is_number(cell: Any) -> bool:
    return not is_missing(cell) and readings(cell) != (None, None)


def _narrow(character: re.Match[str]) -> str:
    return unicodedata.normalize("NFKC", character[0])


def _read(text: str, mark: str) -> float | None:
    if not (match := _PATTERNS[mark].fullmatch(text)):
        return None
    sign, whole, fraction, exponent, percent = match.groups("")
    digits = "".join(filter(str.isdigit, whole))
    # Shifting the exponent makes 66.67% the very same float as 0.6667.
    value = float(f"{sign}0{digits}.{fraction}e{int(exponent[1:] or 0) - 2 * bool(percent)}")
    return value if math.isfinite(value) else None
