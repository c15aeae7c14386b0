"""Turns a file into grids of cells: one for each sheet, or for each possible separator."""

import codecs
import contextlib
import csv
import io
import itertools
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from swfjax._reading.messages import quoted, warn

MAX_ROWS = 2_000_000
MAX_BYTES = 200_000_000
MAX_UNPACKED_BYTES = 500_000_000
HEADER_ROWS = 100  # how far down a header may stand

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # starts like UTF-16's mark, so it comes first
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError),  # of the archive
    *(SyntaxError, LookupError, TypeError, ValueError, AttributeError),  # of the XML in it
)


class Grid(NamedTuple):
    """One way to see a file as rows of cells. An empty cell is ""."""

    rows: Iterator[list[Any]]
    sheet: str | None = None
    separator: str | None = None


def read_grids(path: Path, encoding: str | None) -> list[Grid]:
    """Every grid that a file could hold. Its content tells its format, whatever its name."""
    with path.open("rb") as file:
        # A pipe has no size, so the read is bounded too.
        oversized = path.stat().st_size > MAX_BYTES
        data = b"" if oversized else file.read(MAX_BYTES + 1)
    require_size(path, not oversized and len(data) <= MAX_BYTES, f"{MAX_BYTES // 10**6} MB")
    if data.startswith(b"PK\x03\x04"):
        return _sheets(path, data)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(
            f"{path} is an old (.xls) or password-protected workbook: save it as .xlsx or CSV"
        )
    encoding = _encoding(path, data, encoding)
    line_ends = max(data.count(b"\n"), data.count(b"\r"))
    require_size(path, line_ends <= MAX_ROWS + HEADER_ROWS, f"{MAX_ROWS:,} rows")
    return [Grid(_records(path, data, encoding, mark), separator=mark) for mark in ",;\t|"]


def require_size(source: object, small_enough: bool, limit: str) -> None:
    if not small_enough:
        raise ValueError(f"{source} is over the size limit of {limit}")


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
    line = len((data[:position] + b".").splitlines())
    remedy = "name its code page with --encoding (cp1250, cp1251, cp1252, gbk, ...)"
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


def _records(path: Path, data: bytes, encoding: str, separator: str) -> Iterator[list[Any]]:
    lines = io.TextIOWrapper(io.BytesIO(data), encoding, newline="")
    # Strict, because a quote left open would swallow the rows below it.
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
    while True:
        try:
            yield next(reader)
        except StopIteration:
            return
        except csv.Error:
            yield [BROKEN]


BROKEN = object()  # stands for a row whose quotes do not pair up; a title may be one


@contextlib.contextmanager
def _reading_workbook(path: Path) -> Iterator[None]:
    try:
        yield
    except _DAMAGE as error:
        raise ValueError(
            f"{path} is not a readable .xlsx workbook ({error}): save it again as .xlsx or CSV"
        ) from None


def _sheets(path: Path, data: bytes) -> list[Grid]:
    import openpyxl  # slow to import, and most tables are text

    with _reading_workbook(path):
        unpacked = sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist())
    limit = f"{MAX_UNPACKED_BYTES // 10**6} MB unpacked"
    require_size(path, unpacked <= MAX_UNPACKED_BYTES, limit)

    def rows(title: str, *, results: bool) -> Iterator[Any]:
        sheet = (load(results=True) if results else book)[title]
        sheet.reset_dimensions()  # some exporters state them wrongly, which would drop rows
        yield from sheet.iter_rows()

    def load(*, results: bool) -> Any:
        with warnings.catch_warnings(action="ignore"):  # about styles, which are not read
            return openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=results)

    def cells(title: str) -> Iterator[list[Any]]:
        # openpyxl gives formulas or their saved results. With results alone, a formula that was
        # never calculated would pass for an empty cell.
        results = enumerate(rows(title, results=True))
        with _reading_workbook(path):
            for number, row in enumerate(itertools.islice(rows(title, results=False), MAX_ROWS)):
                if any(cell.data_type == "f" for cell in row):
                    saved = next(found for at, found in results if at == number)
                    row = map(_result_or_formula, saved, row)
                yield [_value(cell) for cell in row]

    with _reading_workbook(path):
        book = load(results=False)
    return [Grid(cells(sheet.title), sheet=sheet.title) for sheet in book.worksheets]


def _result_or_formula(result: Any, formula: Any) -> Any:
    return formula if result.value is None and result.data_type != "str" else result


def _value(cell: Any) -> Any:
    if cell.value is None:
        return ""
    if type(cell.value) is int and re.fullmatch("00+", cell.number_format or ""):
        return str(cell.value).zfill(len(cell.number_format))  # 7 that is shown as 007
    return cell.value
