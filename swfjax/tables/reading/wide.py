"""Logs with one column of utilities for each round, or for each individual."""

import re
from collections import Counter
from typing import NamedTuple

import numpy as np

from swfjax.tables.reading import round_labels, size_limits
from swfjax.tables.reading.columns import Column, Grid, as_text, folded, is_blank, is_missing
from swfjax.tables.reading.layout import Layout
from swfjax.tables.reading.messages import some, warn
from swfjax.tables.reading.values import is_number

ADVICE = (
    '. If several columns hold utilities, give `wide="rounds"` for one column a round, or '
    '`wide="individuals"` for one column an individual'
)
SUMMARY = re.compile(r"((grand )?totals?|sum|average):?")
_ASIDE = re.compile(rf"{SUMMARY.pattern}|mean|notes?|comments?|remarks?|unnamed: \d+|")
_TIME = re.compile(r"(round|r|week|wk|w|day|date|month|term|quarter|q|year|period|session|wave)#?")
# Headers that show a table to be long, with columns that only have other names.
_FIELD = re.compile(
    r"\b(id|no|number|code|name|arm|action|unit|school|site|person|group"
    r"|reward|score|value|outcome|result|rate|rating|success|served|probability)s?\b"
)


class WideColumns(NamedTuple):
    each: str  # what a column of utilities stands for: "round" or "individual"
    places: list[int]
    key: dict[str, int]  # the column that says what a row stands for, if there is one


def find(grid: Grid, depth: int, known: dict[str, int], layout: Layout) -> WideColumns | None:
    """If the row at `depth`, which has the `known` columns, is the header of a wide log."""
    if "utility" in known or layout.utility_column or layout.served_column or not len(grid.rows):
        return None
    cells = grid.row(depth)
    if layout.wide != "individuals" and known.keys() <= {"individual"}:
        names = known.get("individual", 0)
        forms = {at: round_labels.form(cell) for at, cell in enumerate(cells) if at != names}
        timed = [f for f in forms.values() if f and (layout.wide or f == "#" or _TIME.fullmatch(f))]
        for form, count in Counter(timed).most_common(1):
            places = [at for at in forms if forms[at] == form]
            is_plain = layout.wide or count > 1 or form not in ("#", "date")
            # Bare numbers after a name are as likely a row of a table with no header.
            is_header = form != "#" or layout.wide or is_blank(cells[0])
            has_names = known or (places[0] == 1 and is_header and not layout.individual_column)
            if is_plain and has_names:
                return WideColumns("round", places, {"individual": names})

    keys = [folded(cell) for cell in cells]
    time = known.get("round", 0 if keys and _TIME.fullmatch(keys[0]) else None)
    places = [at for at, key in enumerate(keys) if at != time and not _ASIDE.fullmatch(key)]
    if layout.wide == "rounds" or not places or "individual" in known:
        return None
    if time is None:
        return (
            WideColumns("individual", places, {})
            if layout.wide and not layout.round_column
            else None
        )
    # Unasked, only if each row is a round of its own, with numbers under what could be names.
    top = grid.codes[depth + 1 : size_limits.HEADER_ROWS]
    times, values = top[top[:, time] > 0, time], [grid.cells[c] for c in np.unique(top[:, places])]
    is_plain = (
        len(places) > 1
        and not any(_FIELD.search(keys[at].replace("_", " ")) for at in places)
        and len({*times}) == len(times) > 0
        and all(is_missing(cell) or is_number(cell) for cell in values)
    )
    return WideColumns("individual", places, {"round": time}) if layout.wide or is_plain else None


def stacked(
    grid: Grid, depth: int, columns: WideColumns, indices: np.ndarray, codes: np.ndarray
) -> dict[str, Column]:
    """The same log in long form. An empty cell means that nobody was served."""
    header, (each, places, key) = grid.row(depth), columns
    if each == "individual":
        titles = some([header[at] for at in places])
        warn(f"{grid.source}: read each of the columns {titles} as an individual.")
    read = {*places, *key.values()}
    if rest := [cell for at, cell in enumerate(header) if at not in read and folded(cell)]:
        warn(f"{grid.source}: left out the columns {some(rest)}, which are not {each}s.")

    filled = ~np.array([is_missing(cell) for cell in grid.cells])[codes[:, places]]
    kept = filled.copy()
    # Someone who was never served keeps one row, and so stays an individual.
    if each == "round":
        kept[~filled.any(axis=1), 0] = True
    else:
        kept[:1, ~filled.any(axis=0)] = True
    unit = "rows, of which a wide log has one for each filled cell"
    size_limits.require(grid.source, kept.sum(), size_limits.MAX_ROWS, unit)
    down, across = np.nonzero(kept)
    rows, at = indices[down], np.array(places)[across]
    titles_by_row = np.array([as_text(cell) for cell in header], dtype=object)[at]
    served = filled[down, across].astype(int)
    return {
        each: grid.column(titles_by_row, np.full(len(at), depth), grid.codes[depth, at]),
        "utility": grid.column(titles_by_row, rows, codes[down, at]),
        "served": Column(grid.source, "served", grid.rows[rows], served, [0, 1]),
        **{name: grid.column(as_text(header[j]), rows, codes[down, j]) for name, j in key.items()},
    }
