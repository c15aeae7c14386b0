"""Names of individuals: kept as text when read, and kept from being formulas when written."""

import csv
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from typing import Any, TextIO

import numpy as np
import pandas as pd

from swfjax._reading.files import require_size
from swfjax._reading.messages import some, warn
from swfjax._reading.table import Column

MAX_INDIVIDUALS = 100_000

# Leading apostrophes count, so that reading undoes writing for every name.
_FORMULA = re.compile(r"'*[=+\-@\t\r＝＋－＠]")
_INVISIBLE = "\0\u200b\ufeff"


def read_names(column: Column) -> tuple[tuple[str, ...], np.ndarray]:
    """The distinct names in order of first appearance, and each row's index among them."""
    spellings = column.parse(_name)
    codes, names = pd.factorize(np.array(spellings, dtype=object))
    limit = f"{MAX_INDIVIDUALS:,} individuals"
    require_size(column.source, len(names) <= MAX_INDIVIDUALS, limit)
    plain = set(column.cells)
    pairs = zip(column.cells, spellings, strict=True)
    if padded := [cell for cell, name in pairs if str(cell) != str(cell).strip() and name in plain]:
        warn(f"{column.source}: ignored the spacing around {some(padded)}, also written without.")
    return tuple(names), codes[column.codes]


def warn_of_lookalikes(names: Iterable[str]) -> None:
    """Warn of names that differ only in case or spacing. They stay separate individuals."""
    groups = defaultdict(list)
    for name in dict.fromkeys(names):
        groups["".join(name.split()).casefold()].append(name)
    if alike := [name for group in groups.values() if len(group) > 1 for name in group]:
        warn(
            f"the names {some(alike, 8)} differ only in case or spacing, and count as separate "
            "individuals. Spell them alike if they are the same."
        )


def write_csv(frame: pd.DataFrame, file: TextIO) -> None:
    """Write a DataFrame without its index, so that no text in it can become a formula.

    Text that starts with =, +, - or @ gets an apostrophe, which this package's readers remove.

    >>> import sys
    >>> write_csv(pd.DataFrame({"individual": ["=1+1", "007"], "q": [-2.0, 0.5]}), sys.stdout)
    individual,q
    '=1+1,-2.0
    007,0.5
    """
    rows = [frame.columns, *frame.astype(object).where(frame.notna(), "").to_numpy()]
    for row in rows:
        cells = [_as_text(cell) if isinstance(cell, str) else cell for cell in row]
        # A spreadsheet set to another separator must not split a name either.
        splits = any(isinstance(cell, str) and re.search("[;\t\r]", cell) for cell in cells)
        quoting = csv.QUOTE_NONNUMERIC if splits else csv.QUOTE_MINIMAL
        csv.writer(file, quoting=quoting, lineterminator="\n").writerow(cells)  # type: ignore[arg-type]


def _as_text(text: str) -> str:
    return f"'{text}" if _FORMULA.match(text) else text


def _name(cell: Any) -> str:
    if isinstance(cell, float) and cell.is_integer():
        cell = int(cell)
    name = unicodedata.normalize("NFC", str(cell)).strip().strip(_INVISIBLE).strip()
    if not name:
        raise ValueError("the name is empty")
    return name[1:] if name.startswith("'") and _FORMULA.match(name) else name
