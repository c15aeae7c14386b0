"""Names of individuals, which stay text, and spellings that may be the same individual's."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from swfjax.tables.reading import size_limits
from swfjax.tables.reading.columns import Column, as_text
from swfjax.tables.reading.layout import Layout
from swfjax.tables.reading.messages import ChoiceNeeded, some

# Text that a spreadsheet would take for a formula is written after an apostrophe. Leading
# apostrophes count, so that reading undoes writing for every name.
FORMULA = re.compile(r"'*[=+\-@\t\r＝＋－＠]")

_INVISIBLE = "\0\u200b\ufeff"
_NO_BREAK_SPACES = str.maketrans("\u00a0\u2007\u202f", "   ")
_ERROR = re.compile(r"#N/A|#[¡¿]?[A-ZА-Я/0]{3,}[!?]")  # such as #REF!, #NAME? or #WERT!
# Letters that Unicode does not take apart, and signs that are typed for an apostrophe.
_PLAIN = str.maketrans("øłđðħı", "olddhi", "`´ʻʼʹ") | {ord("æ"): "ae", ord("œ"): "oe"}
_ACCENTS = re.compile("[\u0300-\u036f]")
_DECIMAL = re.compile(r"0*(\d+?)(?:[.,]0{1,2})?")


def read_names(column: Column) -> tuple[tuple[str, ...], np.ndarray]:
    """The distinct names in order of first appearance, and each row's index among them."""
    spellings = column.parse(as_name)
    codes, names = pd.factorize(np.array(spellings, dtype=object))
    size_limits.require(column.source, len(names), "individuals")
    return tuple(names), codes[column.codes]


def refuse_lookalikes(names: Iterable[str], layout: Layout) -> None:
    """Stop at names that may be one individual's, who would otherwise get two shares."""
    groups = defaultdict(list)
    distinct = {} if layout.exact_names else dict.fromkeys(names)
    for name in distinct:
        groups[_normalised(name) or name].append(name)
        # A log whose code page was guessed wrongly no longer matches its roster.
        for page in () if name.isascii() else ("cp1250", "cp1254", "cp1257"):
            twin = name.encode(page, "namereplace").decode("cp1252", "replace")
            if twin != name and twin in distinct:
                raise ChoiceNeeded(
                    f"the names {some([name, twin])} are the same bytes in two code pages",
                    "save the files as CSV UTF-8, or name the code page with `encoding`",
                    "give `exact_names=True` if they are two individuals",
                )
    if alike := [name for group in groups.values() if len(group) > 1 for name in group]:
        raise ChoiceNeeded(
            f"the names {some(alike, 8)} differ only in case, spacing, punctuation, accents, "
            "character width or zeros",
            "spell them alike where they are the same individual",
            "give `exact_names=True` if they are not",
        )


def _normalised(name: str) -> str:
    """What is left of a name without all that varies between people who type it.

    >>> [_normalised(name) for name in ("O’Neil", "ＪＯＳÉ.", "0101.0", "Room 1-11", "Room 11-1")]
    ['oneil', 'jose', '101', 'room1 11', 'room11 1']
    """
    text = _ACCENTS.sub("", unicodedata.normalize("NFKD", name.casefold()).casefold())
    text = text.translate(_PLAIN)
    if number := _DECIMAL.fullmatch(text):
        return number[1]
    # Punctuation, spaces and control characters go, except that they keep two numbers apart.
    spaced = "".join(" " if unicodedata.category(sign)[0] in "PZC" else sign for sign in text)
    return re.sub(r"(?<!\d) | (?!\d)", "", " ".join(spaced.split()))


def as_name(cell: Any) -> str:
    """The name in a cell, less all that cannot be seen."""
    # Libraries leave a workbook's code for a line end in what they export from it.
    text = re.sub("_x000[dD]_", "\r", as_text(cell)).translate(_NO_BREAK_SPACES)
    name = unicodedata.normalize("NFC", text).strip().strip(_INVISIBLE).strip()
    if not name:
        raise ValueError("the name is empty")
    if _ERROR.fullmatch(name):
        raise ValueError("{} is a spreadsheet's error, and not a name")
    return name[1:] if name.startswith("'") and FORMULA.match(name) else name
