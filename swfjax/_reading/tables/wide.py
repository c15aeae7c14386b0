"""Logs with one column a round, or one column an individual."""

import dataclasses
import re
from collections import Counter

import numpy as np

from swfjax._reading import size_limits
from swfjax._reading.cells import round_labels
from swfjax._reading.cells.columns import Column, as_text, folded, is_blank, is_missing
from swfjax._reading.cells.numbers import is_number
from swfjax._reading.formats.grids import Grid
from swfjax._reading.layout import Layout
from swfjax._reading.messages import some, warn
from swfjax._reading.tables.headers import Header

SUMMARY = re.compile(r"((grand )?totals?|sum|average):?")
_ASIDE = re.compile(rf"{SUMMARY.pattern}|mean|notes?|comments?|remarks?|unnamed: \d+|")
_TIME = re.compile(r"(round|r|week|wk|w|day|date|month|term|quarter|q|year|period|session|wave)#?")
# Headers that show a table to be long, with columns that only have other names.
_FIELD = re.compile(
    r"\b(id|no|number|code|name|arm|action|unit|school|site|person|group"
    r"|reward|score|value|outcome|result|rate|rating|success|served|probability)s?\b"
)


def recognise(nearest: Header, grid: Grid, layout: Layout) -> Header | None:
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


def stack(columns: dict[str, Column], header: Header, row: object) -> dict[str, Column]:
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
    size_limits.require_rows(source, len(down))
    offsets = np.cumsum([0, *(len(part.cells) for part in parts[:-1])])
    codes = (np.column_stack([part.codes for part in parts]) + offsets)[down, across]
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
