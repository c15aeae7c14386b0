"""Streams the sheets of an .xlsx workbook, in the usual or the Strict form of Open XML.

They are read here because no library tells all that matters: openpyxl gives a formula or its
result but not both, and is slow; calamine reads errors and uncalculated formulas as empty cells.
"""

import contextlib
import functools
import io
import itertools
import posixpath
import re
import zipfile
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, fromstring, iterparse
from xml.parsers.expat import ExpatError

import numpy as np
from openpyxl.styles.numbers import BUILTIN_FORMATS, is_date_format
from openpyxl.utils import column_index_from_string, range_boundaries
from openpyxl.utils.datetime import MAC_EPOCH, WINDOWS_EPOCH, from_excel

from swfjax._reading import size_limits
from swfjax._reading.cells.columns import Column, is_blank
from swfjax._reading.formats import sheet_xml
from swfjax._reading.formats.grids import Grid, Row
from swfjax._reading.messages import quoted, warn

_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError),  # of the archive
    *(
        ExpatError,
        SyntaxError,
        LookupError,
        TypeError,
        ValueError,
        AttributeError,
    ),  # of the XML in it
)
_ESCAPE = re.compile("_x(?![dD][89a-fA-F])([0-9a-fA-F]{4})_")  # such as _x000D_ for a line end
_TRUE = ("1", "true")
_RECALCULATE = "open the workbook in a spreadsheet program, recalculate it and save it"


def read_sheets(path: Path, data: bytes) -> list[Grid]:
    with _explaining_damage(path):
        archive = zipfile.ZipFile(io.BytesIO(data))
    if sum(part.file_size for part in archive.infolist()) > size_limits.MAX_UNPACKED_BYTES:
        raise size_limits.exceeded(path, f"{size_limits.MAX_UNPACKED_BYTES // 10**6} MB unpacked")
    with _explaining_damage(path):
        book = _Book(path, archive)
        if not book.sheets:
            raise ValueError("it has no sheet of cells")
    return [_Sheet(book, title, part) for title, part in book.sheets.items()]


@contextlib.contextmanager
def _explaining_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except _DAMAGE as error:
        raise ValueError(
            f"{path} is not a readable .xlsx workbook ({error}): save it again as .xlsx or CSV"
        ) from None


class _Book:
    """What the sheets of a workbook share."""

    def __init__(self, path: Path, archive: zipfile.ZipFile) -> None:
        self.path, self.archive = path, archive
        main = dict(self._links("").values())["officeDocument"]
        root, links = fromstring(archive.read(main)), self._links(main)
        self.sheets = {}
        for sheet in root.iterfind("{*}sheets/{*}sheet"):
            link = next((value for key, value in sheet.items() if key.endswith("}id")), "")
            if link in links and links[link][0] == "worksheet":
                self.sheets[sheet.attrib["name"]] = links[link][1]
        settings = {key: value for child in root for key, value in child.items()}
        # Libraries that write formulas without working them out ask for that, or say nothing.
        self.asks_to_calculate = settings.get("fullCalcOnLoad") in _TRUE
        self.was_calculated = root.find("{*}calcPr") is not None and not self.asks_to_calculate
        parts = {kind: part for kind, part in links.values() if part in archive.NameToInfo}
        self.strings = self._strings(parts.get("sharedStrings"))
        self.formats = self._formats(parts.get("styles"), settings.get("date1904") in _TRUE)

    def _links(self, part: str) -> dict[str, tuple[str, str]]:
        """The kind and name of each part that a part refers to, by its id."""
        folder, name = posixpath.split(part)
        links = fromstring(self.archive.read(posixpath.join(folder, "_rels", f"{name}.rels")))
        return {
            link.attrib["Id"]: (
                posixpath.basename(link.attrib["Type"]),
                posixpath.normpath(posixpath.join(folder, link.attrib["Target"])).lstrip("/"),
            )
            for link in links
        }

    def _strings(self, part: str | None) -> list[str]:
        strings = []
        for _, element in iterparse(self.archive.open(part)) if part else ():
            if element.tag.endswith("}si"):
                strings.append(_unescaped(sheet_xml.string(element)))
                element.clear()
        return strings

    def _formats(self, part: str | None, from_1904: bool) -> dict[str, Callable[[Any], Any]]:
        """For each style that changes what a number means, the function that does so."""

        @functools.lru_cache(4096)
        def date(serial: float) -> Any:
            try:
                return from_excel(serial, MAC_EPOCH if from_1904 else WINDOWS_EPOCH)
            except (OverflowError, ValueError):
                return "#VALUE!"

        root = fromstring(self.archive.read(part)) if part else Element("styleSheet")
        codes = {str(number): code for number, code in BUILTIN_FORMATS.items()}
        codes |= {str(number): "yyyy" for number in (*range(27, 37), *range(50, 59))}  # East Asian
        for own in root.iterfind("{*}numFmts/{*}numFmt"):
            codes[own.attrib["numFmtId"]] = own.get("formatCode", "")
        formats: dict[str, Callable[[Any], Any]] = {}
        for index, style in enumerate(root.iterfind("{*}cellXfs/{*}xf")):
            code = codes.get(style.get("numFmtId", "0"), "")
            if is_date_format(code):
                formats[str(index)] = date
            elif re.fullmatch("00+", code):
                formats[str(index)] = functools.partial(_padded, len(code))
        return formats | ({"": formats["0"]} if "0" in formats else {})


class _Sheet(Grid):
    """A sheet's rows, and what reading them has shown of its merged cells and formulas."""

    def __init__(self, book: _Book, title: str, part: str) -> None:
        self.book = book
        self.merged: set[str] = set()
        # Each by the position of a column.
        self.no_result: dict[int, dict[int, str]] = defaultdict(dict)  # a row's formula
        self.zeros: dict[int, list[int]] = defaultdict(list)  # rows whose formula gave 0
        self.calculated: set[int] = set()  # some formula gave something else
        super().__init__(self._rows(part), sheet=title)

    def amended(self, column: Column, position: int, *, spread: bool) -> Column:
        self._check_formulas(column, position)
        ranges = [(top, end + 1) for left, top, _, end in self._corners if left == position + 1]
        if not (spread and ranges):
            return column
        codes, blank = column.codes.copy(), column.where(is_blank)
        for start, stop in np.searchsorted(column.rows, ranges):
            codes[start:stop][blank[start:stop]] = codes[start : start + 1]
        return column.recoded(codes)

    def _check_formulas(self, column: Column, position: int) -> None:
        """Refuse formulas that were never worked out. They have no result, or all have 0."""
        formulas = self.no_result[position]
        if (missing := np.isin(column.rows, [*formulas])).any():
            index = int(missing.argmax())
            raise column.error(
                index,
                f"{quoted(formulas[column.rows[index]])} is not a number or a name, but a formula "
                f"that was never calculated: {_RECALCULATE}",
            )
        zeros, only_zeros = (
            np.isin(column.rows, self.zeros[position]),
            position not in self.calculated,
        )
        if only_zeros and not self.book.was_calculated:
            problem = (
                f"the formula was never calculated, and its 0 is a placeholder: {_RECALCULATE}"
            )
            column.require(~zeros, problem)
        # Some programs save the placeholders again without recalculating, and drop the request.
        if (self.book.asks_to_calculate and zeros.any()) or (only_zeros and zeros.sum() > 1):
            doubt = "the formula's result of 0, here and below, may be a placeholder. If it is,"
            warn(f"{column.error(int(zeros.argmax()), doubt)} {_RECALCULATE}.")

    @functools.cached_property
    def _corners(self) -> list[tuple[int, int, int, int]]:
        with _explaining_damage(self.book.path):
            return [corners for corners in map(range_boundaries, self.merged) if all(corners)]

    def _rows(self, part: str) -> Iterator[Row]:
        strings, formats = self.book.strings, self.book.formats
        cells: list[Any] = []
        value: Any
        current = ""
        with _explaining_damage(self.book.path):
            batches = sheet_xml.read_cells(lambda: self.book.archive.open(part), self.merged)
            for letters, row, style, kind, formula, text in itertools.chain.from_iterable(batches):
                if not text:
                    value = ""
                elif kind in ("", "n"):
                    value = int(text) if text.isdigit() else float(text)
                    if style in formats:
                        value = formats[style](value)
                elif kind == "s":
                    value = strings[int(text)]
                else:  # a truth value, an ISO date, an error, or text
                    value = text in _TRUE if kind == "b" else _unescaped(text)
                position = _position(letters)
                if formula:
                    if not text and kind != "str":
                        value = self.no_result[position][int(row)] = f"={formula[1:]}"
                    elif text in ("0", "0.0"):
                        self.zeros[position].append(int(row))
                    else:
                        self.calculated.add(position)
                if row != current:
                    if cells:
                        yield int(current), cells
                    current, cells = row, []
                if position == len(cells):
                    cells.append(value)
                elif value != "":
                    cells += [""] * (position + 1 - len(cells))
                    cells[position] = value
            if cells:
                yield int(current), cells


@functools.cache
def _position(letters: str) -> int:
    """A column's index from its letters.

    >>> _position("A"), _position("AB")
    (0, 27)
    """
    return column_index_from_string(letters) - 1


def _unescaped(text: str) -> str:
    return _ESCAPE.sub(lambda match: chr(int(match[1], 16)), text) if "_x" in text else text


def _padded(width: int, number: float) -> Any:
    return str(number).zfill(width) if type(number) is int else number  # 7 that is shown as 007
