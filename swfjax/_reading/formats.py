"""A file or a data frame, as grids of cells."""

import codecs
import csv
import io
import itertools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from swfjax._reading import size_limits
from swfjax._reading.cells.columns import Broken, Grid, Row
from swfjax._reading.messages import quoted, warn

Frame: TypeAlias = pd.DataFrame  # or one of Polars or Arrow, which need not be installed

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # starts like UTF-16's mark, so it comes first
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def read_grids(path: Path, code_page: str | None) -> list[Grid]:
    """Every grid that a file could hold. Its content tells its format, whatever its name."""
    with path.open("rb") as file:
        # A pipe has no size, so the read is bounded too.
        oversized = path.stat().st_size > size_limits.MAX_BYTES
        data = b"" if oversized else file.read(size_limits.MAX_BYTES + 1)
    if oversized or len(data) > size_limits.MAX_BYTES:
        raise size_limits.exceeded(path, f"{size_limits.MAX_BYTES // 10**6} MB")
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(
            f"{path} is an old (.xls) or password-protected workbook: save it as .xlsx or CSV"
        )
    if data.startswith(b"PK\x03\x04"):
        from swfjax._reading.workbooks import read_sheets  # openpyxl is slow to load

        return read_sheets(path, data)
    encoding = _encoding(path, data, code_page)
    return [Grid(_records(data, encoding, mark), separator=mark) for mark in ",;\t|"]


# CSV and its kin, with a grid for each possible separator.


def _encoding(path: Path, data: bytes, code_page: str | None) -> str:
    """What the file marks, else UTF-8 if it is valid, else a code page."""
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    start = data[:200]
    if not marked and start.count(0) > len(start) / 4:  # UTF-16 of mostly Latin letters
        marked = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    for encoding in [marked] if marked else ["utf-8", code_page or "utf-8"]:
        try:
            data.decode(encoding)
            return encoding
        except UnicodeDecodeError as error:
            position = len(data) - len(error.object) + error.start
    line = len(data[: position + 1].splitlines())
    remedy = "name its code page with `encoding` (cp1250, cp1251, cp1252, gbk, ...)"
    if not marked and not code_page and (word := _western_word(data)):
        warn(
            f"{path} is not UTF-8, so it was read as Windows-1252 (Western European), which "
            f"gives {quoted(word)} on line {line}. If that is wrong, {remedy}."
        )
        return "cp1252"
    raise ValueError(
        f"{path}, line {line}: the text is not in the encoding {marked or code_page or 'UTF-8'}. "
        f"Save the whole file as CSV UTF-8, or {remedy}"
    )


def _western_word(data: bytes) -> str | None:
    """The first accented word, if the bytes look like Western European text.

    Other scripts give runs of high bytes, and a file that is partly UTF-8 gives its pairs.
    """
    if re.search(rb"[\x80-\xff]{3}|[\xc2-\xc5][\x80-\x9f\xa1-\xbf]|[\x81\x8d\x8f\x90\x9d]", data):
        return None
    word = re.search(rb"[A-Za-z]{0,20}[\x80-\xff][A-Za-z\x80-\xff]*", data)
    return word[0].decode("cp1252") if word else None


def _records(data: bytes, encoding: str, separator: str) -> Iterator[Row]:
    lines = io.TextIOWrapper(io.BytesIO(data), encoding, newline="")
    # Strict, because a quote left open would swallow the rows below it.
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
    for number in itertools.count(1):
        # The limit belongs to the whole process, so it is raised only while a row is read.
        usual = csv.field_size_limit(size_limits.MAX_CELL)
        try:
            cells: list = next(reader)
        except StopIteration:
            return
        except csv.Error as error:
            cells = [Broken(_problem(error))]
        finally:
            csv.field_size_limit(usual)
        yield number, cells


def _problem(error: csv.Error) -> str:
    if "field limit" in str(error):
        return (
            f"a cell is over the size limit of {size_limits.MAX_CELL:,} characters. If none "
            'should be so long, look for a " that is never closed'
        )
    return 'a quotation mark (") is left open or has text after it'


# Data frames.


def is_frame(given: object) -> bool:
    """Whether this is a table of pandas, Arrow or Polars. The last two are known by a method."""
    return isinstance(given, pd.DataFrame) or _is_arrow(given) or _is_polars(given)


def as_pandas(frame: Any) -> pd.DataFrame:
    """The same table, in which no whole number has become a float beside a missing one."""
    if isinstance(frame, pd.DataFrame):
        return frame
    if _is_arrow(frame):
        return frame.to_pandas(integer_object_nulls=True)
    if not _is_polars(frame):
        raise ValueError(
            "a table must be a file's name or a data frame of pandas, Polars or Arrow, not a "
            f"{type(frame).__name__}"
        )
    # Polars's own conversion needs Arrow.
    columns = {
        each.name: each.to_numpy() if each.dtype.is_float() else pd.Series([*each], dtype=object)
        for each in frame.get_columns()
    }
    return pd.DataFrame(columns)


def _is_arrow(given: object) -> bool:
    return hasattr(type(given), "to_pydict")


def _is_polars(given: object) -> bool:
    return hasattr(type(given), "get_columns")


def frame_grid(frame: pd.DataFrame) -> Grid:
    def rows() -> Iterator[Row]:
        yield "of headers", list(frame.columns)
        for label, *cells in frame.itertuples(name=None):
            yield label, ["" if pd.isna(cell) is True else cell for cell in cells]

    return Grid(rows())
