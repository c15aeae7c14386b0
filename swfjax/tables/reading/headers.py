"""Finds the header among the first rows of a grid, and says what is wrong with one."""

import dataclasses
import functools
import re
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from swfjax.tables.reading import round_labels, size_limits
from swfjax.tables.reading.columns import (
    Broken,
    Column,
    Grid,
    as_text,
    folded,
    is_blank,
    is_missing,
)
from swfjax.tables.reading.layout import Layout
from swfjax.tables.reading.messages import quoted, some, warn
from swfjax.tables.reading.values import is_number, may_head_servings

# A file may have these for purposes of its own, so they never make a row count.
EXTRAS = ("served", "probability", "available")
UNREAD = "unread"  # starts the name of a column that is gathered only to be warned of


class Header(NamedTuple):
    """A row of headers, and where in it each column that is read stands."""

    depth: int  # how many of the top rows of its grid stand above it
    cells: list[Any]
    positions: dict[str, int]
    wide: str | None = None  # as in `Layout`

    def with_possible_servings(self) -> Self:
        """The header of a log with no `served`, and the other columns that may stand for that."""
        unread = {
            f"{UNREAD} {at}": at
            for at, cell in enumerate(self.cells)
            if at not in self.positions.values() and may_head_servings(cell)
        }
        return self._replace(positions=self.positions | unread)


class Merit(NamedTuple):
    """How much a row looks like the header. The first field that differs decides."""

    fits: bool
    required_columns: int
    known_columns: int
    has_several_cells: bool
    width: int  # up to its last cell that is not blank


@dataclasses.dataclass(frozen=True)
class Wanted:
    """The columns to look for, each with the headers that it may have, the likeliest first."""

    spellings: dict[str, list[str]]
    required: list[str]

    @classmethod
    def of(cls, layout: Layout, required: Sequence[str], optional: Sequence[str]) -> Self:
        names = {column: [layout.header(column) or column] for column in (*required, *optional)}
        if "utility" not in names:
            names["individual"].append("individual")
        if "weight" in names and not layout.weight_column:
            names["weight"].append("weights")  # or a roster would quietly have equal ones
        for column in names.keys() & {"least_share", "most_share"}:
            names[column] += [column.replace("_", gap) for gap in " -"]
        needed = [column for column in names if column in required or layout.header(column)]
        taken = {folded(names[column][0]) for column in needed}
        free = [column for column in names if column in needed or column not in taken]
        return cls({column: names[column] for column in free}, needed)

    @property
    def is_log(self) -> bool:
        return "utility" in self.required

    def match(self, index: int, cells: list[Any]) -> Header:
        keys = [folded(cell) for cell in cells]
        positions = {
            column: keys.index(folded(name))
            for column, names in self.spellings.items()
            for name in reversed(names)
            if folded(name) in keys
        }
        return Header(index, cells, positions)

    def or_usual(self) -> Self:
        """The same columns, also under the names that this package writes."""
        spellings = {column: [*names, column] for column, names in self.spellings.items()}
        return dataclasses.replace(self, spellings=spellings)

    @functools.cached_property
    def known(self) -> set[str]:
        """Every header that means something, folded."""
        spellings = self.or_usual().spellings.values()
        return {*EXTRAS, *(folded(name) for names in spellings for name in names)}

    def fits(self, header: Header) -> bool:
        return bool(header.wide) or header.positions.keys() >= set(self.required)

    def merit(self, header: Header) -> Merit:
        filled = [at for at, cell in enumerate(header.cells, start=1) if not is_blank(cell)]
        return Merit(
            fits=self.fits(header),
            required_columns=len(header.positions.keys() & self.required),
            known_columns=len(header.positions),
            has_several_cells=len(filled) > 1,
            width=max(filled, default=0),
        )

    def find(self, grid: Grid) -> Header:
        """The first row with every required column, or else the row that comes nearest."""
        candidates = [Header(0, [], {})]
        for index, (_, cells) in enumerate(grid.top):
            header = self.match(index, [cell for cell in cells if not isinstance(cell, Broken)])
            if self.fits(header):
                return header
            candidates.append(header)
        nearest = max(candidates, key=self.merit)
        if nearest.positions or not any(map(is_number, nearest.cells)):
            return nearest
        # A row of data may be longer than its header, which is then the row of words above it.
        above = candidates[nearest.depth]
        has_words = sum(not is_blank(cell) and not is_number(cell) for cell in above.cells) > 1
        return above if has_words and self.merit(above).width * 2 > len(nearest.cells) else nearest

    def check(self, source: str, header: Header) -> None:
        if header.wide:
            return
        present = [cell for cell in header.cells if not is_blank(cell)]
        for column in self.required:
            if column not in header.positions:
                raise ValueError(
                    f"{source} has no column {quoted(self.spellings[column][0])}; found "
                    f"{some(present, 8)}. Rename a column, or name it with `{column}_column`"
                    f"{self._if_wide(header, len(present))}"
                )
        keys = [folded(cell) for cell in header.cells]
        for position in header.positions.values():
            if keys.count(keys[position]) > 1 or [*header.positions.values()].count(position) > 1:
                raise ValueError(f"{source}: the column {quoted(keys[position])} is named twice")

    def _if_wide(self, header: Header, width: int) -> str:
        if not self.is_log or "utility" in header.positions or width < 2:
            return ""
        return (
            '. If several columns hold utilities, give `wide="rounds"` for one column a round, or '
            '`wide="individuals"` for one column an individual'
        )


# Logs with one column a round, or one column an individual.

SUMMARY = re.compile(r"((grand )?totals?|sum|average):?")
_ASIDE = re.compile(rf"{SUMMARY.pattern}|mean|notes?|comments?|remarks?|unnamed: \d+|")
_TIME = re.compile(r"(round|r|week|wk|w|day|date|month|term|quarter|q|year|period|session|wave)#?")
# Headers that show a table to be long, with columns that only have other names.
_FIELD = re.compile(
    r"\b(id|no|number|code|name|arm|action|unit|school|site|person|group"
    r"|reward|score|value|outcome|result|rate|rating|success|served|probability)s?\b"
)


def as_wide(nearest: Header, grid: Grid, layout: Layout) -> Header | None:
    """The row that came nearest to a log's header, if it is that of a wide log."""
    if "utility" in nearest.positions or layout.utility_column or layout.served_column:
        return None
    if layout.wide == "individuals":
        return _by_individual(nearest, layout)
    by_round = _by_round(nearest, layout)
    if layout.wide or by_round:
        return by_round
    header = _by_individual(nearest, layout)
    return header if header and _plainly_by_individual(header, grid) else None


def stacked(columns: dict[str, Column], header: Header, row: object) -> dict[str, Column]:
    """The columns of the same log in long form. An empty cell means that nobody was served.

    `row` is the number of the header's row.
    """
    key, other = ("individual", "round") if header.wide == "rounds" else ("round", "individual")
    places = [at for name, at in header.positions.items() if name != key]
    parts = [column for name, column in columns.items() if name != key]
    source, titles = parts[0].source, [header.cells[at] for at in places]
    if header.wide == "individuals":
        warn(f"{source}: read each of the columns {some(titles)} as an individual.")
    read = set(header.positions.values())
    if rest := [cell for at, cell in enumerate(header.cells) if at not in read and folded(cell)]:
        warn(f"{source}: left out the columns {some(rest)}, which are not {header.wide}.")

    filled = np.column_stack([~part.where(is_missing) for part in parts])
    kept = filled.copy()
    # Someone who was never served keeps one row, and so stays an individual.
    if header.wide == "rounds":
        kept[~filled.any(axis=1), 0] = True
    else:
        kept[:1, ~filled.any(axis=0)] = True
    down, across = np.nonzero(kept)
    size_limits.require_filled(source, len(down))
    offsets = np.cumsum([0, *(len(part.cells) for part in parts[:-1])])
    codes = np.column_stack([part.codes for part in parts])[down, across] + offsets[across]
    utilities = dataclasses.replace(
        parts[0],
        header=np.array([as_text(title) for title in titles], dtype=object)[across],
        rows=parts[0].rows[down],
        cells=[cell for part in parts for cell in part.cells],
    ).recoded(codes)
    labels = dataclasses.replace(utilities, rows=np.full(len(down), row), cells=titles)
    served = dataclasses.replace(utilities, cells=[0, 1]).recoded(filled[down, across].astype(int))
    long = {other: labels.recoded(across), "utility": utilities, "served": served}
    return long | {key: columns[key].take(down)} if key in columns else long


def _by_round(nearest: Header, layout: Layout) -> Header | None:
    forms = [round_labels.form(cell) for cell in nearest.cells]
    names = nearest.positions.get("individual")
    counts = Counter(
        form
        for at, form in enumerate(forms)
        if form and at != names and (layout.wide or form == "date" or _counts_time(form))
    )
    if not counts or nearest.positions.keys() - {"individual"}:
        return None
    form, count = counts.most_common(1)[0]
    places = [at for at in range(len(forms)) if forms[at] == form and at != names]
    if not layout.wide and count < (2 if form in ("#", "date") else 1):
        return None
    if names is None:
        # Bare numbers after a name are as likely a row of a table with no header.
        doubtful = form == "#" and not layout.wide and not is_blank(nearest.cells[0])
        if places[0] != 1 or layout.individual_column or doubtful:
            return None
        names = 0
    return _header(nearest, "rounds", {"individual": names}, places)


def _counts_time(form: str) -> bool:
    return form == "#" or bool(_TIME.fullmatch(form))


def _by_individual(nearest: Header, layout: Layout) -> Header | None:
    keys = [folded(cell) for cell in nearest.cells]
    time = nearest.positions.get("round")
    if time is None and keys and _TIME.fullmatch(keys[0]):
        time = 0
    places = [at for at, key in enumerate(keys) if at != time and not _ASIDE.fullmatch(key)]
    if not places or "individual" in nearest.positions or (layout.round_column and time is None):
        return None
    return _header(nearest, "individuals", {} if time is None else {"round": time}, places)


def _plainly_by_individual(header: Header, grid: Grid) -> bool:
    """Whether each row is a round of its own, with numbers under headers that could be names."""
    places = [at for name, at in header.positions.items() if name != "round"]
    titles = (folded(header.cells[at]).replace("_", " ") for at in places)
    if "round" not in header.positions or len(places) < 2 or any(map(_FIELD.search, titles)):
        return False
    rows = [dict(enumerate(cells)) for _, cells in grid.top[header.depth + 1 :]]
    times = [time for row in rows if not is_blank(time := row.get(header.positions["round"], ""))]
    cells = (row.get(at, "") for row in rows for at in places)
    return len(set(times)) == len(times) > 0 and all(is_missing(c) or is_number(c) for c in cells)


def _header(nearest: Header, wide: str, key: dict[str, int], places: list[int]) -> Header:
    return nearest._replace(positions=key | {f"utility {at}": at for at in places}, wide=wide)
