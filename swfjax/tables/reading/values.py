"""What cells say: numbers as people type them, and words such as yes and no."""

import dataclasses
import decimal
import functools
import math
import numbers
import re
import unicodedata
from collections.abc import Callable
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
_PLAIN = re.compile(r"0\.\d+|\d{1,15}\.(?!\d{3}$)\d+")  # most cells, read several times faster


def read_numbers(
    column: Column,
    decimal_mark: str | None,
    *,
    counts: bool = False,
    advice: Callable[[], str] = str,
) -> np.ndarray:
    """Each row's number, with NaN for a missing one. Any other unreadable cell is an error.

    `counts` says that the numbers are usually whole, so that 1.200 may well be 1200. `advice` gives
    the end of the error about a cell that is no number.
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
            raise ValueError(f"{{}} is not a number{advice()}")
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
    if is_missing(cell):
        return math.nan, math.nan
    if isinstance(cell, float | int | numbers.Real | decimal.Decimal | np.bool_):
        value = float(cell) if math.isfinite(cell) else None
        return value, value
    text = str(cell).strip().lower()
    if not text.isascii():  # full-width digits, no-break spaces and the true minus sign
        text = re.sub(r"[\s\uff01-\uff5e]", _narrow, text).replace("−", "-")
    return _read(text, "."), _read(text, ",")


def plain_number(cell: Any, mark: str | None = None) -> float | None:
    """A cell's value, if it has one. `mark` chooses between two, and is a point by default."""
    point, comma = readings(cell)
    return comma if point is None or (mark == "," and comma is not None) else point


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


# Words: as utilities, and as yes or no in the columns `served` and `available`.

_WORDS = dict.fromkeys(("yes", "y", "true"), 1) | dict.fromkeys(("no", "n", "false"), 0)
_TICKS = dict.fromkeys(("x", "✓", "✔", "t"), 1) | {"f": 0}  # x could as well mean a bad outcome
_MOST_SPELLINGS = 100  # a column with more different cells holds no yes and no
_OTHER_WORDS = "name them with `words`, the one for 1 first"


def scored(column: Column, layout: Layout) -> Column:
    """The utilities, with each word of `layout.score` as its value or as an empty cell."""
    if not layout.score:
        return column
    values = {spelling(word): "" if it is None else it for word, it in layout.score.items()}
    return dataclasses.replace(column, cells=[values.get(spelling(c), c) for c in column.cells])


def spelling(cell: Any) -> str:
    """What the ways to write one word, or one code such as 99 and 99.0, have in common."""
    is_code = is_number(cell) and not isinstance(cell, bool)
    return unicodedata.normalize("NFKC", folded(plain_number(cell) if is_code else cell))


def read_utilities(column: Column, layout: Layout) -> np.ndarray:
    """Each row's number, with NaN for a missing one, and with yes and no as 1 and 0."""
    advice = functools.partial(_advice_on_words, column)
    if len(column.cells) <= _MOST_SPELLINGS or layout.words:
        words = _WORDS | _own_words(layout)
        cells = [words.get(folded(cell), cell) for cell in column.cells]
        answered = dataclasses.replace(column, cells=cells)
        values = read_numbers(answered, layout.decimal, advice=advice)
        # Among scores, "no" may mean that there is none.
        if layout.words or np.isin(values[~np.isnan(values)], (0, 1)).all():
            return values
    return read_numbers(column, layout.decimal, advice=advice)


def _advice_on_words(column: Column) -> str:
    filled = [cell for cell in column.cells if not is_missing(cell)]
    words = [*{spelling(c): str(c).strip() for c in filled if not is_number(c)}.values()]
    are_two = len(words) <= 2 and len({*map(folded, filled)}) <= 2
    return (
        f". The column has {counted(len(words), 'word')} with no value: {some(words, 12)}. Give "
        'each its own with `score={"WORD": VALUE}`, where an empty value means no outcome'
        + (f". If two words stand for 1 and 0, {_OTHER_WORDS}" if are_two else "")
    )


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

    def answer(cell: Any) -> float:
        plain = [value for value in readings(cell) if value in (0, 1)]
        return plain[0] if plain else words.get(folded(cell), np.nan)

    return np.array(column.parse(answer), dtype=float)[column.codes]
