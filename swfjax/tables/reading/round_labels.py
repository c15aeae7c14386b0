"""The column of rounds, which holds numbers, numbered labels such as Week 10, or dates."""

import re
import unicodedata
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from swfjax.tables.reading import dates
from swfjax.tables.reading.columns import Column, as_text, folded, is_missing
from swfjax.tables.reading.layout import Layout
from swfjax.tables.reading.messages import ChoiceNeeded, counted, quoted, warn
from swfjax.tables.reading.values import is_number, plain_number, read_numbers

_LABEL = re.compile(r"(\D*)(\d{1,9})(?:st|nd|rd|th)?(\D*)")


class Rounds(NamedTuple):
    """Each row's round, and how to read one more cell in the same way."""

    values: np.ndarray  # floats or datetime64, with NaN or NaT for an empty cell
    read: Callable[[Any], Any]


def read_rounds(column: Column, needed: np.ndarray, layout: Layout) -> Rounds:
    """`needed` marks the rows that must have one."""
    first = next(cell for cell in column.cells if not is_missing(cell))
    months = dates.months(column, layout)
    if months or not (is_number(first) or _numbered(first)) or dates.are_compact(column):
        values, read = dates.read_dates(column, layout, months)
    elif layout.round_length:
        raise column.error(0, "`round_length` groups dates, and {} is not one")
    else:
        values, read = _read_counts(column, first, layout.decimal)
    if not (empty := needed & np.isnan(values)).any():
        return Rounds(values, read)

    # An export of merged cells has each round once, in order, and mostly with empty cells below.
    starts = np.flatnonzero(~np.isnan(values))
    written, spans = values[starts], np.diff(starts, append=len(values))
    in_order = (written[1:] > written[:-1]).all() or (written[1:] < written[:-1]).all()
    if not (starts[0] == 0 and len(starts) > 1 and in_order and (spans > 1).mean() >= 0.5):
        column.require(~empty, "the round is empty")
    warn(
        f"{column.source}: gave {counted(empty.sum(), 'row')} with an empty round, first row "
        f"{column.rows[empty][0]}, the round above it, as merged cells would."
    )
    return Rounds(np.repeat(written, spans), read)


def _read_counts(column: Column, first: Any, mark: str | None) -> Rounds:
    labels = (_numbered(cell) for cell in column.cells if not is_number(cell))
    stem = next((found[0] for found in labels if found), None)

    def read(cell: Any) -> float:
        if (value := plain_number(cell, mark)) is not None:
            return value
        if (found := _numbered(cell)) and stem in (found[0], None):
            return found[1]
        raise ValueError(f"{{}} is not like the other rounds, such as {quoted(first)}")

    def read_one(cell: Any) -> float:
        if 1900 <= read(cell) <= 2100 and 190_000 <= read(first) < 210_000:  # 2026 beside 202552
            raise ValueError(f"write {{}} in full, as the rounds are, such as {as_text(first)}")
        return read(cell)

    if stem:
        return Rounds(np.array(column.parse(read), dtype=float)[column.codes], read_one)
    advice = "; rounds must be all numbers or all dates"
    return Rounds(read_numbers(column, mark, counts=True, advice=advice), read_one)


def _numbered(cell: Any) -> tuple[str, int] | None:
    """The letters of a label with one number in it, with # in its place, and the number."""
    text = unicodedata.normalize("NFKC", folded(cell))
    if not (match := _LABEL.fullmatch(text)) or dates.MONTH.search(re.sub(r"\d", " ", text)):
        return None
    before, after = ("".join(filter(str.isalpha, match[part])) for part in (1, 3))
    is_negative = re.search(r"(^|\s)[-−]$", match[1])  # as in Day -1, but not in Day-1
    return f"{before}#{after}", -int(match[2]) if is_negative else int(match[2])


def form(cell: Any) -> str | None:
    """The kind of round that a header could be: "date", or its letters with # for its number.

    >>> [form(cell) for cell in ("Week 10", "7", "Dec-25", "03/04/2026", "Notes", "0.5")]
    ['week#', '#', 'date', 'date', None, None]
    """
    if found := _numbered(cell):
        return found[0]
    return "date" if dates.may_be_date(cell) else None


def refuse_restart(column: Column, rows: pd.DataFrame, years: Column | None) -> None:
    """Stop at numbers that start again, as weeks do at New Year.

    `rows` has the columns who, round and utility, in file order.
    """
    if years is not None:
        rows = rows.assign(year=np.array([as_text(cell) for cell in years.cells])[years.codes])
    rows = rows.dropna(subset="round")
    if len(values := np.unique(rows["round"])) < 2:
        return
    low, high, gap = values[0], values[-1], np.diff(values).max()
    may_cycle = 0 <= low <= high / 4 and (10 if is_number(column.cells[0]) else 3) <= high <= 366
    # In any order, months or weeks gather at both ends of a year.
    has_ends = low <= 2 and ((high == 12 and gap >= 5) or (50 <= high <= 53 and gap >= 18))
    years_overlap = False
    if years is not None and (rows.groupby("who")["year"].nunique() > 1).any():
        ends = rows[rows["year"] != ""].groupby("year")["round"].agg(["min", "max"])
        years_overlap = (ends["min"] < ends["max"].shift()).any()
    if years_overlap or has_ends or (may_cycle and _leaps_back(rows.drop_duplicates(), high - low)):
        raise ChoiceNeeded(
            f"{column.source}: the rounds seem to start again, as at New Year, so {low:g} may "
            f"come after {high:g}",
            "add the year to every round, as in 2026-W01 or 2026-01",
            "give `rounds_as_numbered=True` if a lower number always came earlier",
        )


def _leaps_back(rows: pd.DataFrame, span: float) -> bool:
    """Whether rows in order of time go back to the first rounds, and stay there."""
    utilities = rows["utility"].dropna()
    is_sorted = utilities.is_monotonic_increasing != utilities.is_monotonic_decreasing
    is_by_name = (rows["who"].diff() != 0).sum() == rows["who"].nunique()
    runs = rows["who"] if is_by_name else np.zeros(len(rows))
    steps = rows["round"].groupby(runs).diff().fillna(0)
    is_leap = steps.abs() > 0.7 * span
    steps *= 1 if steps[~is_leap].sum() >= 0 else -1  # the newest may come first
    small = steps[~is_leap]
    onward, backward = (small > 0).sum(), (small < 0).sum()
    is_in_order = onward > 10 * backward or (onward > 10 and small.abs().mean() < span / 10)
    # A late entry leaps back and forth, and so stays in its year.
    year = (-np.sign(steps) * is_leap).groupby(runs).cumsum()
    fills_a_round = (year > 0).sum() >= len(rows) / rows["round"].nunique() / 2
    # Exports that were joined start again too, but with other individuals.
    shares_names = (year.groupby(rows["who"]).nunique() > 1).any()
    return is_in_order and fills_a_round and shares_names and not (is_sorted and len(rows) > 10)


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
