"""What cells say: numbers as people type them, and words such as yes and no."""

import dataclasses
import decimal
import math
import numbers
import re
import unicodedata
from typing import Any

import numpy as np

from swfjax.tables.reading.columns import Column, folded, is_missing
from swfjax.tables.reading.layout import Layout
from swfjax.tables.reading.messages import counted, some

# Numbers, with decimal commas, grouped thousands and percent signs.


def _pattern(mark: str, grouping: str) -> re.Pattern[str]:
    whole = rf"[1-9]\d{{0,2}}(?:[{grouping} '’]\d{{3}})+|\d*"
    return re.compile(rf"([+-]?)(?=[{mark}]?\d)({whole})(?:[{mark}](\d*))?(e[+-]?\d{{1,4}})? ?(%?)")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_ASCII = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_ASCII |= str.maketrans("\u00a0\u2009\u202f−", "   -")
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
        if type(cell) is str and _PLAIN.fullmatch(cell):
            marks.add(".")
            return float(cell)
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
    is_ambiguous = marks or counts or column.separator not in (",", None)
    for code in [code for code, value in enumerate(values) if value is None]:
        cell = column.cells[code]
        point, comma = readings(cell)
        if not mark and (is_ambiguous or "," in cell):
            remedy = 'name the decimal mark with `decimal="."` or `decimal=","`'
            column.require(column.codes != code, f"{{}} could be {point:g} or {comma:g}; {remedy}")
        values[code] = comma if mark == "," else point
    return np.array(values, dtype=float)[column.codes]


def read_shares(column: Column, layout: Layout) -> np.ndarray:
    shares = read_numbers(column, layout.decimal)
    column.require(~((shares < 0) | (shares > 1)), "{} is not between 0 and 1, as 0.25 or 25% is")
    return shares


def readings(cell: Any) -> tuple[float | None, float | None]:
    """A cell's value if the decimal mark is a point and if it is a comma; None where it has none.

    >>> readings("12,5 %"), readings("1.234"), readings("n/a")
    ((None, 0.125), (1.234, 1234.0), (None, None))
    """
    if is_missing(cell):
        return math.nan, math.nan
    if isinstance(cell, float | int | numbers.Real | decimal.Decimal | np.bool_):
        value = float(cell) if math.isfinite(cell) else None
        return value, value
    text = str(cell).strip().lower()
    if not text.isascii():  # full-width digits, no-break spaces and the true minus sign
        text = text.translate(_ASCII)
    return _read(text, "."), _read(text, ",")


def plain_number(cell: Any, mark: str | None = None) -> float | None:
    """A cell's value, if it has one. `mark` chooses between two, and is a point by default."""
    point, comma = readings(cell)
    return comma if point is None or (mark == "," and comma is not None) else point


def is_number(cell: Any) -> bool:
    return not is_missing(cell) and readings(cell) != (None, None)


def _read(text: str, mark: str) -> float | None:
    if not (match := _PATTERNS[mark].fullmatch(text)):
        return None
    sign, whole, fraction, exponent, percent = match.groups("")
    digits = "".join(filter(str.isdigit, whole))
    # Shifting the exponent makes 66.67% the very same float as 0.6667.
    value = float(f"{sign}0{digits}.{fraction}e{int(exponent[1:] or 0) - 2 * bool(percent)}")
    return value if math.isfinite(value) else None


# Words: as utilities, and as yes or no in the columns `served` and `available`.

_WORDS = dict.fromkeys(("yes", "y", "true"), 1) | dict.fromkeys(("no", "n", "false"), 0)
_TICKS = dict.fromkeys(("x", "✓", "✔", "t"), 1) | {"f": 0}  # x could as well mean a bad outcome
_OTHER_WORDS = "name them with `words`, the one for 1 first"


def spelling(cell: Any) -> str:
    """What the ways to write one word, or one code such as 99 and 99.0, have in common."""
    is_code = is_number(cell) and not isinstance(cell, bool)
    return unicodedata.normalize("NFKC", folded(plain_number(cell) if is_code else cell))


def read_utilities(column: Column, layout: Layout) -> np.ndarray:
    """Each row's number, with NaN for a missing one, and with each word as its value."""
    cells = column.cells
    if score := {spelling(w): "" if it is None else it for w, it in (layout.score or {}).items()}:
        cells = [score.get(spelling(cell), cell) for cell in cells]
    # Among scores, "no" may mean that there is none.
    words = _WORDS | _own_words(layout)
    if layout.words or all(folded(c) in words or is_missing(c) or _is_bit(c) for c in cells):
        cells = [words.get(folded(cell), cell) for cell in cells]
    column = dataclasses.replace(column, cells=cells)
    try:
        return read_numbers(column, layout.decimal)
    except ValueError as error:
        filled = {spelling(cell): cell for cell in cells if not is_missing(cell)}
        if not (unknown := [cell for cell in filled.values() if not is_number(cell)]):
            raise
        raise ValueError(
            f"{error}. The column has {counted(len(unknown), 'word')} with no value: "
            f'{some(unknown, 12)}. Give each its own with `score={{"WORD": VALUE}}`, where an '
            "empty value means no outcome"
            + (f". If two words stand for 1 and 0, {_OTHER_WORDS}" if len(filled) <= 2 else "")
        ) from None


def _is_bit(cell: Any) -> bool:
    return plain_number(cell) in (0, 1)


def read_available(column: Column, layout: Layout) -> np.ndarray:
    """Who can be served. An empty cell says yes, unless the column only ticks those who can."""
    answers, empty = read_answers(column, layout), column.where(is_missing)
    problem = (
        f"{{}} is not 1 or 0, or yes or no. If two other words stand for those, {_OTHER_WORDS}"
    )
    column.require(~np.isnan(answers) | empty, problem)
    if (answers == 0).any() or empty.all():
        return answers != 0
    if not column.where(lambda cell: folded(cell) in _TICKS).any():
        column.require(~empty, "the cell is empty where others say yes: write yes, or no if away")
    return ~empty


def _own_words(layout: Layout) -> dict[str, int]:
    return dict(zip(map(folded, layout.words or ()), (1, 0), strict=False))


def read_answers(column: Column, layout: Layout) -> np.ndarray:
    """1 or 0 for each row, and NaN for anything else."""
    words = _WORDS | _TICKS | _own_words(layout)
    answers = [plain_number(c) if _is_bit(c) else words.get(folded(c)) for c in column.cells]
    return np.array(answers, dtype=float)[column.codes]
