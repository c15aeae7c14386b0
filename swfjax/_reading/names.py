"""Names of individuals: kept as text when read, and kept from being formulas when written."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from swfjax._reading.files import require_size
from swfjax._reading.messages import some, warn
from swfjax._reading.table import Column

MAX_INDIVIDUALS = 100_000

# Leading apostrophes count, so that reading undoes writing for every name.
FORMULA = re.compile(r"'*[=+\-@\t\r＝＋－＠]")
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


def _name(cell: Any) -> str:
    if isinstance(cell, float) and cell.is_integer():
        cell = int(cell)
    name = unicodedata.normalize("NFC", str(cell)).strip().strip(_INVISIBLE).strip()
    if not name:
        raise ValueError("the name is empty")
    return name[1:] if name.startswith("'") and FORMULA.match(name) else name
