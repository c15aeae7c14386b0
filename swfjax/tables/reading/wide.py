"""Logs with one column of utilities for each round, or for each individual."""

import re
from collections import Counter
from typing import NamedTuple

import numpy as np
import pandas as pd

from swfjax.tables.reading import round_labels, size_limits
from swfjax.tables.reading.columns import MISSING, Column, Sheet, folded, is_missing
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


def find(sheet: Sheet, depth: int, known: dict[str, int], layout: Layout) -> WideColumns | None:
    """If the row at `depth`, which has the `known` columns, is the header of a wide log."""
    if "utility" in known or layout.utility_column or layout.served_column or not sheet.cells.size:
        return None
    keys = [*map(folded, sheet.cells[depth])]
    if layout.wide != "individuals" and known.keys() <= {"individual"}:
        names = known.get("individual", 0)
        forms = {at: round_labels.form(key) for at, key in enumerate(keys) if at != names}
        timed = [f for f in forms.values() if f and (layout.wide or f == "#" or _TIME.fullmatch(f))]
        for form, count in Counter(timed).most_common(1):
            places = [at for at in forms if forms[at] == form]
            is_plain = layout.wide or count > 1 or form not in ("#", "date")
            # Bare numbers after a name are as likely a row of a table with no header.
            is_header = form != "#" or layout.wide or not keys[0]
            has_names = known or (places[0] == 1 and is_header and not layout.individual_column)
            if is_plain and has_names:
                return WideColumns("round", places, {"individual": names})

    time = known.get("round", 0 if _TIME.fullmatch(keys[0]) else None)
    places = [at for at, key in enumerate(keys) if at != time and not _ASIDE.fullmatch(key)]
    lacks_round = time is None and (layout.round_column or not layout.wide)
    if layout.wide == "rounds" or not places or "individual" in known or lacks_round:
        return None
    # Unasked, only if each row is a round of its own, with numbers under what could be names.
    top = sheet.cells[depth + 1 : size_limits.HEADER_ROWS]
    if not layout.wide and not (
        len(places) > 1
        and not any(_FIELD.search(keys[at].replace("_", " ")) for at in places)
        and len({*top[:, time]} - {""}) == np.count_nonzero(top[:, time] != "") > 0
        and all(is_missing(cell) or is_number(cell) for cell in {*top[:, places].flat})
    ):
        return None
    return WideColumns("individual", places, {} if time is None else {"round": time})


def stacked(
    sheet: Sheet, depth: int, columns: WideColumns, indices: np.ndarray, cells: np.ndarray
) -> dict[str, Column]:
    """The same log in long form. An empty cell means that nobody was served."""
    header, (each, places, key) = sheet.cells[depth], columns
    if each == "individual":
        warn(f"{sheet.source}: read the columns {some([*header[places]])} as individuals.")
    if rest := [cell for cell in np.delete(header, [*places, *key.values()]) if cell != ""]:
        warn(f"{sheet.source}: left out the columns {some(rest)}, which are not {each}s.")

    filled = ~pd.DataFrame(cells[:, places], dtype=object).isin(MISSING).to_numpy()
    kept = filled.copy()
    # Someone who was never served keeps one row, and so stays an individual.
    if each == "round":
        kept[~filled.any(axis=1), 0] = True
    else:
        kept[:1, ~filled.any(axis=0)] = True
    size_limits.require(f"{sheet.source}, with a row for each filled cell,", kept.sum(), "rows")
    down, across = np.nonzero(kept)
    rows, at = indices[down], np.array(places)[across]
    return {
        each: sheet.column(header[at], np.full(len(at), depth), header[at]),
        "utility": sheet.column(header[at], rows, cells[down, at]),
        "served": sheet.column("served", rows, filled[down, across].astype(object)),
        **{name: sheet.column(name, rows, cells[down, j]) for name, j in key.items()},
    }
