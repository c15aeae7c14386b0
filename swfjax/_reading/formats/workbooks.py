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
from typing import IO, Any, NamedTuple
from urllib.parse import unquote
from xml.etree.ElementTree import Element, iterparse, parse
from xml.parsers.expat import ExpatError

import numpy as np
from openpyxl.styles.numbers import BUILTIN_FORMATS, is_date_format
from openpyxl.utils import column_index_from_string, range_boundaries
from openpyxl.utils.datetime import MAC_EPOCH, WINDOWS_EPOCH, from_excel

from swfjax._reading import size_limits
from swfjax._reading.cells.columns import Column, ErrorValue, is_blank
from swfjax._reading.formats import sheet_xml
from swfjax._reading.formats.grids import Grid, Row
from swfjax._reading.formats.sheet_formulas import Calculation, ColumnFormulas, check_array

_DAMAGED_ARCHIVE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError)
_DAMAGED_XML = (ExpatError, SyntaxError, LookupError, TypeError, ValueError, AttributeError)
_ESCAPE = re.compile("_x(?![dD][89a-fA-F])([0-9a-fA-F]{4})_")  # such as _x000D_ for a line end
_TRUE, _FALSE = ("1", "true"), ("0", "false")
_LOCAL_DATES = (*range(27, 37), *range(50, 59), *range(71, 75), 77, 81)  # East Asian and Thai


def read_sheets(path: Path, data: bytes) -> list[Grid]:
    with _explaining_damage(path):
        archive = zipfile.ZipFile(io.BytesIO(data))
    if sum(part.file_size for part in archive.infolist()) > size_limits.MAX_UNPACKED_BYTES:
        raise size_limits.exceeded(path, f"{size_limits.MAX_UNPACKED_BYTES // 10**6} MB unpacked")
    with _explaining_damage(path):
        book = _Book(path, archive)
        if not book.tabs:
            raise ValueError("it has no sheet of cells")
    return [_Sheet(book, tab) for tab in book.tabs]


@contextlib.contextmanager
def _explaining_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except (*_DAMAGED_ARCHIVE, *_DAMAGED_XML) as error:
        raise ValueError(
            f"{path} is not a readable .xlsx workbook ({error}): save it again as .xlsx or CSV"
        ) from None


class _Link(NamedTuple):
    kind: str  # such as "worksheet" or "styles"
    part: str


class _Tab(NamedTuple):
    title: str
    part: str
    is_hidden: bool


class _Block(NamedTuple):
    """A range of cells, with its rows and columns counted from 1."""

    left: int
    top: int
    right: int
    bottom: int


class _Book:
    """What the sheets of a workbook share."""

    def __init__(self, path: Path, archive: zipfile.ZipFile) -> None:
        self.path, self._archive = path, archive
        self._names = {_part_key(name): name for name in archive.namelist()}
        main = dict(self._links("").values())["officeDocument"]
        root, links = self._root(main), self._links(main)
        self.tabs = []
        for sheet in root.iterfind("{*}sheets/{*}sheet"):
            link = next((links.get(id_) for key, id_ in sheet.items() if key.endswith("}id")), None)
            if link and link.kind == "worksheet":
                is_hidden = sheet.get("state", "visible") != "visible"
                self.tabs.append(_Tab(sheet.attrib["name"], link.part, is_hidden))
        settings = {key: value for child in root for key, value in child.items()}
        self.calculation: Calculation = "unknown" if root.find("{*}calcPr") is None else "done"
        if settings.get("fullCalcOnLoad") in _TRUE or settings.get("calcCompleted") in _FALSE:
            self.calculation = "asked for"
        parts = {kind: part for kind, part in links.values() if _part_key(part) in self._names}
        self.strings = self._strings(parts.get("sharedStrings"))
        self.formats = self._formats(parts.get("styles"), settings.get("date1904") in _TRUE)

    def open(self, part: str) -> IO[bytes]:
        return self._archive.open(self._names.get(_part_key(part), part))

    def _root(self, part: str) -> Element:
        return parse(self.open(part)).getroot()

    def _links(self, part: str) -> dict[str, _Link]:
        """The parts that a part refers to, by their ids."""
        folder, name = posixpath.split(part)
        return {
            link.attrib["Id"]: _Link(
                kind=posixpath.basename(link.attrib["Type"]),
                part=posixpath.join(folder, link.attrib["Target"]),
            )
            for link in self._root(posixpath.join(folder, "_rels", f"{name}.rels"))
        }

    def _strings(self, part: str | None) -> list[str]:
        strings = []
        for _, element in iterparse(self.open(part)) if part else ():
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

        root = self._root(part) if part else Element("styleSheet")
        codes = {str(number): code for number, code in BUILTIN_FORMATS.items()}
        codes |= {str(number): "yyyy" for number in _LOCAL_DATES}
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

    def __init__(self, book: _Book, tab: _Tab) -> None:
        self._book, self._ranges = book, sheet_xml.Ranges()
        self._formulas: dict[int, ColumnFormulas] = defaultdict(ColumnFormulas)  # by position
        super().__init__(self._rows(tab.part), sheet=tab.title, is_hidden=tab.is_hidden)

    def amended(self, column: Column, position: int, *, spread: bool) -> Column:
        self._formulas[position].check(column, self._book.calculation)
        number = position + 1
        filled = np.zeros(len(column.rows), dtype=bool)
        for block in self._blocks(self._ranges.arrays):
            if block.left <= number <= block.right:
                first = block.top + 1 if block.left == number else block.top
                filled[slice(*np.searchsorted(column.rows, [first, block.bottom + 1]))] = True
        if filled.any():
            check_array(column, filled, self._book.calculation)

        merged = [block for block in self._blocks(self._ranges.merged) if block.left == number]
        if not (spread and merged):
            return column
        codes, blank = column.codes.copy(), column.where(is_blank)
        spans = np.searchsorted(column.rows, [(block.top, block.bottom + 1) for block in merged])
        for start, stop in spans:
            codes[start:stop][blank[start:stop]] = codes[start : start + 1]
        return column.recoded(codes)

    def _blocks(self, ranges: set[str]) -> list[_Block]:
        with _explaining_damage(self._book.path):
            return [_Block(*corners) for corners in map(range_boundaries, ranges) if all(corners)]

    def _rows(self, part: str) -> Iterator[Row]:
        strings, formats = self._book.strings, self._book.formats
        cells: list[Any] = []
        value: Any
        current = ""
        with _explaining_damage(self._book.path):
            batches = sheet_xml.read_cells(lambda: self._book.open(part), self._ranges)
            for letters, row, style, kind, formula, text in itertools.chain.from_iterable(batches):
                if not text:
                    value = ""
                elif kind in ("", "n"):
                    value = int(text) if text.isdigit() else float(text)
                    if value != value:  # NaN, which some libraries write for a missing number
                        value = "NaN"
                    elif style in formats:
                        value = formats[style](value)
                elif kind == "s":
                    value = strings[int(text)]
                elif kind == "b":
                    value = text.strip() in _TRUE
                else:  # an error, an ISO date, or text
                    value = ErrorValue(text) if kind == "e" else _unescaped(text)
                position = _position(letters)
                if formula:
                    formulas = self._formulas[position]
                    if not text and kind != "str":
                        value = formulas.without_result[int(row)] = f"={formula[1:]}"
                    elif text in ("0", "0.0"):
                        formulas.zero_rows.append(int(row))
                    else:
                        formulas.has_other_results = True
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


def _part_key(name: str) -> str:
    """What all spellings of a part's name share. The standard ignores letter case and %-escapes.

    >>> _part_key("/xl/../XL/Sheet%201.xml")
    'xl/sheet 1.xml'
    """
    return posixpath.normpath(unquote(name).replace("\\", "/")).lstrip("/").lower()


def _unescaped(text: str) -> str:
    return _ESCAPE.sub(lambda match: chr(int(match[1], 16)), text) if "_x" in text else text


def _padded(width: int, number: float) -> Any:
    """The text 007 for a 7, or a 7.0, that is shown so."""
    return f"{int(number):0{width}}" if number % 1 == 0 else number
