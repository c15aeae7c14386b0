"""Writes files whole or not at all, and tables in which no text can become a formula."""

import contextlib
import csv
import io
import os
import re
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, TextIO

import pandas as pd

from swfjax.tables.reading.names import FORMULA


@contextlib.contextmanager
def atomically(path: Path) -> Iterator[BinaryIO]:
    """A binary file that leaves `path` either as it was or whole, whatever stops the process."""
    if path.exists() and not path.is_file():  # a pipe or a device, which must not be replaced
        with path.open("wb") as file:
            yield file
        return
    target = path.resolve()
    try:
        with tempfile.TemporaryDirectory(".partial", ".", target.parent) as scratch:
            partial = Path(scratch, "file")
            with partial.open("wb") as file:
                yield file
            with partial.open("ab") as file:  # anew, as a library may close what it is given
                os.fsync(file.fileno())
            if target.exists():  # a private file stays private
                shutil.copymode(target, partial)
            os.replace(partial, target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error


def write_atomically(path: Path, content: bytes) -> None:
    with atomically(path) as file:
        file.write(content)


def save_csv(frame: pd.DataFrame, path: Path, *, encoding: str = "utf-8") -> None:
    """Write a table atomically. Excel shows accents only with the encoding "utf-8-sig"."""
    text = io.StringIO()
    write_csv(frame, text)
    write_atomically(path, text.getvalue().encode(encoding))


def write_csv(frame: pd.DataFrame, file: TextIO) -> None:
    """Write a DataFrame without its index, so that no text in it can become a formula.

    Text that starts with =, +, - or @ gets an apostrophe, which this package's readers remove.

    Args:
        frame: the table.
        file: an open text file.

    Examples:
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
    return f"'{text}" if FORMULA.match(text) else text
