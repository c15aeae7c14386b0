"""Finds the header among the first rows of a grid, and says what is wrong with one."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

from swfjax._reading.cells.columns import folded, is_blank
from swfjax._reading.cells.numbers import is_number
from swfjax._reading.cells.yes_no import may_head_servings
from swfjax._reading.formats.grids import Broken, Grid
from swfjax._reading.layout import Layout
from swfjax._reading.messages import quoted, some

# A file may have these for purposes of its own, so they never make a row count.
EXTRAS = ("served", "probability", "available")
UNREAD = "unread"  # starts the name of a column that is gathered only to be warned of


class EmptyTableError(ValueError):
    """A table has nothing in it, not even a header."""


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
        present = [cell for cell in header.cells if not is_blank(cell)]
        if not present:
            names = ", ".join(self.spellings[column][0] for column in self.required)
            raise EmptyTableError(f"{source} is empty: it needs at least a header row with {names}")
        if header.wide:
            return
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
