"""Streams the sheets of an .xlsx workbook, in the usual or the Strict form of Open XML.

The XML is read here because no library tells all that matters: openpyxl gives a formula or its
result but not both, and is slow; calamine reads errors and uncalculated formulas as empty cells.
"""

import contextlib
import functools
import io
import posixpath
import re
import zipfile
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, fromstring, iterparse

import numpy as np

from swfjax._reading import limits
from swfjax._reading.columns import Column, is_blank
from swfjax._reading.grids import Grid, Row
from swfjax._reading.messages import quoted, warn

_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError),  # of the archive
    *(SyntaxError, LookupError, TypeError, ValueError, AttributeError),  # of the XML in it
)
_ESCAPE = re.compile("_x(?![dD][89a-fA-F])([0-9a-fA-F]{4})_")  # such as _x000D_ for a line end
_TRUE = ("1", "true")
_RECALCULATE = "open the workbook in a spreadsheet program, recalculate it and save it"


def read_sheets(path: Path, data: bytes) -> list[Grid]:
    with _explaining_damage(path):
        archive = zipfile.ZipFile(io.BytesIO(data))
    if sum(part.file_size for part in archive.infolist()) > limits.MAX_UNPACKED_BYTES:
        raise limits.exceeded(path, f"{limits.MAX_UNPACKED_BYTES // 10**6} MB unpacked")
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
        self.namespace = root.tag.removesuffix("workbook")
        self.sheets = {}
        for sheet in root.iterfind("{*}sheets/{*}sheet"):
            link = next((value for key, value in sheet.items() if key.endswith("}id")), "")
            if link in links and links[link][0] == "worksheet":
                self.sheets[sheet.attrib["name"]] = links[link][1]
        settings = {key: value for child in root for key, value in child.items()}
        # Programs that write formulas without working them out ask for this, or say nothing.
        self.uncalculated = settings.get("fullCalcOnLoad") in _TRUE or "calcId" not in settings
        parts = {kind: part for kind, part in links.values() if part in archive.NameToInfo}
        self.strings = self._strings(parts.get("sharedStrings"))
        self.formats = self._formats(parts.get("styles"), settings.get("date1904") in _TRUE)

    def text(self, element: Element) -> str:
        """A string's characters, whatever their fonts, without any phonetic guide."""
        t, run = self.namespace + "t", self.namespace + "r"
        pieces = [piece.findtext(t) or "" for piece in (element, *element.findall(run))]
        return _unescaped("".join(pieces))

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
        strings, item = [], self.namespace + "si"
        for _, element in iterparse(self.archive.open(part)) if part else ():
            if element.tag == item:
                strings.append(self.text(element))
                element.clear()
        return strings

    def _formats(self, part: str | None, from_1904: bool) -> dict[str, Callable[[Any], Any]]:
        """For each style that changes what a number means, the function that does so."""
        from openpyxl.styles.numbers import BUILTIN_FORMATS, is_date_format  # slow to import
        from openpyxl.utils.datetime import MAC_EPOCH, WINDOWS_EPOCH, from_excel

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
        return formats


class _Sheet(Grid):
    """A sheet's rows, and what reading them has shown of its merged cells and formulas."""

    def __init__(self, book: _Book, title: str, part: str) -> None:
        self.book = book
        # Each by the position of a column.
        self.merged: dict[int, list[tuple[int, int]]] = defaultdict(list)  # first and last row
        self.no_result: dict[int, dict[int, str]] = defaultdict(dict)  # a row's formula
        self.zeros: dict[int, list[int]] = defaultdict(list)  # rows whose formula gave 0
        self.calculated: set[int] = set()  # some formula gave something else
        super().__init__(self._rows(part), sheet=title)

    def amended(self, column: Column, position: int, *, spread: bool) -> Column:
        self._check_formulas(column, position)
        if not (spread and self.merged[position]):
            return column
        codes, blank = column.codes.copy(), column.where(is_blank)
        ranges = np.add(self.merged[position], (0, 1))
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
        if self.book.uncalculated and only_zeros:
            problem = (
                f"the formula was never calculated, and its 0 is a placeholder: {_RECALCULATE}"
            )
            column.require(~zeros, problem)
        # Some programs save the placeholders again without recalculating, and drop the request.
        if (self.book.uncalculated and zeros.any()) or (only_zeros and zeros.sum() > 1):
            doubt = "the formula's result of 0, here and below, may be a placeholder. If it is,"
            warn(f"{column.error(int(zeros.argmax()), doubt)} {_RECALCULATE}.")

    def _rows(self, part: str) -> Iterator[Row]:
        row, merge, number = self.book.namespace + "row", self.book.namespace + "mergeCell", 0
        with _explaining_damage(self.book.path):
            for _, element in iterparse(self.book.archive.open(part)):
                if element.tag == row:
                    number = int(float(element.get("r") or number + 1))
                    if cells := self._cells(element, number):
                        yield number, cells
                    element.clear()
                elif element.tag == merge:
                    corners = re.findall(r"([A-Z]+)\$?(\d+)", element.attrib["ref"])
                    (letters, first), (_, last) = corners[0], corners[-1]
                    self.merged[_position(letters)].append((int(first), int(last)))

    def _cells(self, row: Element, number: int) -> list[Any]:
        book, position = self.book, -1
        v, f, inline = (book.namespace + tag for tag in ("v", "f", "is"))
        cells: list[Any] = []
        for cell in row:
            place, kind, text = cell.get("r"), cell.get("t", "n"), cell.findtext(v)
            position = _position(place.rstrip("0123456789")) if place else position + 1
            value: Any = ""
            if not text:
                if (string := cell.find(inline)) is not None:
                    value = book.text(string)
            elif kind == "n":
                value = int(text) if text.lstrip("-").isdigit() else float(text)
                if shown := book.formats.get(cell.get("s", "0")):
                    value = shown(value)
            elif kind == "s":
                value = book.strings[int(text)]
            else:  # a truth value, an ISO date, an error, or text from a formula
                value = text in _TRUE if kind == "b" else _unescaped(text)
            if (formula := cell.findtext(f)) is not None:
                if value == "" and kind != "str":
                    value = self.no_result[position][number] = f"={formula}"
                elif text in ("0", "0.0"):
                    self.zeros[position].append(number)
                else:
                    self.calculated.add(position)
            if value != "":
                if position != len(cells):
                    cells += [""] * (position - len(cells))
                cells[position : position + 1] = [value]
        return cells


@functools.cache
def _position(letters: str) -> int:
    """A column's index from its letters.

    >>> _position("A"), _position("AB")
    (0, 27)
    """
    from openpyxl.utils import column_index_from_string

    return column_index_from_string(letters) - 1


def _unescaped(text: str) -> str:
    return _ESCAPE.sub(lambda match: chr(int(match[1], 16)), text) if "_x" in text else text


def _padded(width: int, number: float) -> Any:
    return str(number).zfill(width) if type(number) is int else number  # 7 that is shown as 007
