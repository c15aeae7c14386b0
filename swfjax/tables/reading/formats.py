"""A file or a data frame, as grids of cells."""

import codecs
import contextlib
import csv
import dataclasses
import importlib
import io
import itertools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from swfjax.tables.reading import size_limits
from swfjax.tables.reading.columns import Broken, Column, Grid, Row
from swfjax.tables.reading.messages import quoted, warn

Frame: TypeAlias = pd.DataFrame  # or one of Polars or Arrow, which need not be installed

# Formats by their first bytes.
_WORKBOOK, _PARQUET = b"PK\x03\x04", re.compile(rb"PAR1[\0-\x08\x0e-\x1f]")
_STATA = re.compile(rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01")
_EXPORT = "export its table as CSV"
_UNREADABLE = {
    rb"\xd0\xcf\x11\xe0": "an old (.xls) or password-protected workbook: save it as .xlsx or CSV",
    rb"\$FL[23]@\(#\)": "an SPSS file: save it as CSV, or in Stata's format",
    rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}": f"a SAS file: {_EXPORT}",
    rb"RD[XAB][23]\n|X\n\0\0\0": f"a file of R's: {_EXPORT}",
    rb"ARROW1\0|FEA1\0|\xff{4}": "an Arrow (Feather) file: save it as Parquet or CSV",
    rb"SQLite format 3\0": f"an SQLite database: {_EXPORT}",
    rb"\x89HDF|CDF[\x01\x02\x05]": f"an HDF5 or NetCDF file: {_EXPORT}",
    rb"%PDF-\d": "a PDF document: get the table that it was made from, as CSV or .xlsx",
    rb"\x89PNG|\xff\xd8\xff": "a picture: get the table that it shows, as CSV or .xlsx",
    rb"PK\x05\x06": "an empty zip archive: give the table itself",
    rb"\x1f\x8b": f"packed by gzip: unpack it first or, if R saved it, {_EXPORT}",
    rb"BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a": (
        "a packed (bzip2, xz, zstd, 7z or rar) file: unpack it first"
    ),
}


def read_file(path: Path, code_page: str | None) -> list[Grid]:
    """Every grid that a file could hold. Its content tells its format, whatever its name."""
    with path.open("rb") as file:
        size_limits.require_bytes(path, path.stat().st_size)
        data = file.read(size_limits.MAX_BYTES + 1)  # a pipe has no size
    size_limits.require_bytes(path, len(data))
    if data.startswith(_WORKBOOK):
        from swfjax.tables.reading.workbooks import read_sheets  # openpyxl is slow to load

        return read_sheets(path, data)
    if _STATA.match(data):
        return [_Stored(path, "Stata", _stata_pieces(data))]
    if _PARQUET.match(data):
        return [_Stored(path, "Parquet", _parquet_pieces(path, data))]
    for start, what in _UNREADABLE.items():
        if re.match(start, data):
            raise ValueError(f"{path} is {what}")
    return _read_text(path, data, code_page)


# CSV and its kin, with a grid for each possible separator.


_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # starts like UTF-16's mark, so it comes first
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CONTROLS = re.compile("[\0-\x08\x0e-\x19]")
_CHUNK = 1 << 20  # bytes


def _read_text(path: Path, data: bytes, code_page: str | None) -> list[Grid]:
    encoding, lines = _encoding(path, data, code_page), _count_line_ends(data, len(data))
    return [
        Grid(_records(data, encoding, mark), separator=mark, cells=lines + data.count(ord(mark)))
        for mark in ",;\t|"
    ]


def _count_line_ends(data: bytes, stop: int) -> int:
    return max(data.count(b"\n", 0, stop), data.count(b"\r", 0, stop))


def _encoding(path: Path, data: bytes, code_page: str | None) -> str:
    """What the file marks, else UTF-8 if it is valid, else a code page."""
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    start = data[:200]
    if not marked and start.count(0) > len(start) / 4:  # UTF-16 of mostly Latin letters
        marked = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    sample = data[:2000].decode(marked or code_page or "utf-8", "replace").rstrip("\0")
    if len(_CONTROLS.findall(sample)) > 2 + len(sample) / 50:
        raise ValueError(f"{path} is not text, a workbook, or a Stata or Parquet file: {_EXPORT}")
    for encoding in [marked] if marked else ["utf-8", code_page or "utf-8"]:
        if (position := _first_bad_byte(data, encoding)) is None:
            return encoding
        line = _count_line_ends(data, position) + 1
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


def _first_bad_byte(data: bytes, encoding: str) -> int | None:
    """It decodes a piece at a time, as the whole text may take four times the file's memory."""
    decoder = codecs.getincrementaldecoder(encoding)()
    for start in range(0, len(data), _CHUNK):
        stop = min(start + _CHUNK, len(data))
        try:
            decoder.decode(data[start:stop], final=stop == len(data))
        except UnicodeDecodeError as error:
            return stop - len(error.object) + error.start
    return None


def _western_word(data: bytes) -> str | None:
    """The first accented word, if the bytes look like Western European text.

    Other scripts give runs of high bytes, and a file that is partly UTF-8 gives its pairs.
    """
    if re.search(rb"[\x80-\xff]{3}|[\xc2-\xc5][\x80-\x9f\xa1-\xbf]|[\x81\x8d\x8f\x90\x9d]", data):
        return None
    word = re.search(rb"[A-Za-z]{0,20}[\x80-\xff][A-Za-z\x80-\xff]*", data)
    return word[0].decode("cp1252") if word else None


def _records(data: bytes, encoding: str, separator: str) -> Iterator[Row]:
    text = io.TextIOWrapper(io.BytesIO(data), encoding, newline="")
    most = size_limits.MAX_COLUMNS
    room = 0  # how many more characters of the row may be read

    def lines() -> Iterator[str]:
        nonlocal room
        while line := text.readline(room):
            is_plain = len(line) > most and room == size_limits.MAX_ROW and '"' not in line
            room -= len(line)
            # Too many empty cells are refused just the same, and take less memory.
            yield separator * most if is_plain and line.count(separator) >= most else line

    # Strict, because a quote left open would swallow the rows below it.
    reader = csv.reader(lines(), delimiter=separator, skipinitialspace=True, strict=True)
    for number in itertools.count(1):
        room = size_limits.MAX_ROW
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
        if len(cells) > most:
            cells = _too_large(f"{most:,} columns")
        elif not room:
            cells = _too_large(f"{size_limits.MAX_ROW:,} characters")
        yield number, cells
        if not room:  # the rest of this row must not pass for the next
            return


def _too_large(limit: str) -> list[Broken]:
    return [Broken(f"the row is over the size limit of {limit}", is_too_large=True)]


def _problem(error: csv.Error) -> str:
    if "field limit" in str(error):
        return (
            f"a cell is over the size limit of {size_limits.MAX_CELL:,} characters. If none "
            'should be so long, look for a " that is never closed'
        )
    return 'a quotation mark (") is left open or has text after it'


# Stata and Parquet, a piece at a time: a small file may hold far more cells than memory does.

_PIECE = 2_000_000  # cells


class _Stored(Grid):
    """The rows of several frames, numbered from 1."""

    def __init__(self, path: Path, kind: str, pieces: Iterator[pd.DataFrame]) -> None:
        self._types: list[Any] = []
        super().__init__(enumerate(self._rows(path, kind, pieces)))

    def amended(self, column: Column, position: int, *, spread: bool) -> Column:
        if self._types[position] != np.float32:
            return column
        return dataclasses.replace(column, cells=[*map(as_typed, column.cells)])

    def _rows(self, path: Path, kind: str, pieces: Iterator[pd.DataFrame]) -> Iterator[list[Any]]:
        with _explaining_damage(path, kind):
            for piece in pieces:
                if not self._types:
                    self._types = [*piece.dtypes]
                    yield [*piece.columns]
                cells = piece.astype(object).to_numpy(copy=True)
                cells[piece.isna().to_numpy()] = ""
                yield from cells.tolist()


def _stata_pieces(data: bytes) -> Iterator[pd.DataFrame]:
    """As Stata shows it, with labels in place of their values."""
    with pd.read_stata(io.BytesIO(data), iterator=True) as reader:
        names = [*reader.variable_labels()]
        with contextlib.suppress(StopIteration):
            while len(piece := reader.read(_PIECE // len(names))):
                yield piece
    yield pd.DataFrame(columns=names)  # the header, if there is no row


def _parquet_pieces(path: Path, data: bytes) -> Iterator[pd.DataFrame]:
    try:
        parquet = importlib.import_module("pyarrow.parquet")
    except ImportError:
        raise ValueError(
            f"{path} is a Parquet file: install pyarrow to read it, or {_EXPORT}"
        ) from None
    with _explaining_damage(path, "Parquet"):
        about = parquet.read_metadata(io.BytesIO(data))
        # As a dictionary, a text that many rows share is held once.
        texts = [each.path for each in about.schema if each.physical_type == "BYTE_ARRAY"]
        file = parquet.ParquetFile(io.BytesIO(data), metadata=about, read_dictionary=texts)
    size_limits.require_shape(path, about.num_rows, about.num_columns)
    unpacked = sum(about.row_group(at).total_byte_size for at in range(about.num_row_groups))
    size_limits.require_bytes(path, unpacked, unpacked=True)
    names = [field.name for field in file.schema_arrow if not field.type.num_fields]  # no lists
    batches = file.iter_batches(_PIECE // max(len(names), 1), columns=names)
    # Without pandas's own notes, a column that it saved as the index stays a column.
    pieces = (each.to_pandas(integer_object_nulls=True, ignore_metadata=True) for each in batches)
    return itertools.chain(pieces, [pd.DataFrame(columns=names)])


@contextlib.contextmanager
def _explaining_damage(path: Path, kind: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # these readers raise whatever the damage happens to cause
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise ValueError(
            f"{path} is not a readable {kind} file ({cause}): save it again, or {_EXPORT}"
        ) from None


# Data frames.


def is_frame(given: object) -> bool:
    """Whether this is a table of pandas, Arrow or Polars. The last two are known by a method."""
    return isinstance(given, pd.DataFrame) or _is_arrow(given) or _is_polars(given)


def as_pandas(frame: Any) -> pd.DataFrame:
    """The same table, in which no whole number has become a float beside a missing one."""
    if not is_frame(frame):
        raise ValueError(
            "a table must be a file's name or a data frame of pandas, Polars or Arrow, not a "
            f"{type(frame).__name__}"
        )
    size_limits.require("the DataFrame", len(frame.columns), size_limits.MAX_COLUMNS, "columns")
    if isinstance(frame, pd.DataFrame):
        return frame
    if _is_arrow(frame):
        return frame.to_pandas(integer_object_nulls=True)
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


def as_typed(cell: Any) -> Any:
    """2026.1 for the float32 that is 2026.0999755859375."""
    return cell if cell == "" else float(str(np.float32(cell)))
