"""Streams the sheets of an .xlsx workbook, in the usual or the Strict form of Open XML.

They are read here because no library tells all that matters: openpyxl gives a formula or its
result but not both, and is slow; calamine reads errors and uncalculated formulas as empty cells.
"""

import contextlib
import dataclasses
import functools
import io
import itertools
import posixpath
import re
import zipfile
import zlib
from collections import defaultdict
from collections.abc import Callable, Generator, Iterable, Iterator
from pathlib import Path
from string import ascii_letters, digits
from typing import IO, Any, Literal, NamedTuple, TypeAlias
from urllib.parse import unquote
from xml.etree.ElementTree import Element, fromstring, iterparse, parse
from xml.parsers import expat
from xml.parsers.expat import ExpatError

import numpy as np
from openpyxl.styles.numbers import BUILTIN_FORMATS, is_date_format
from openpyxl.utils import column_index_from_string, get_column_letter, range_boundaries
from openpyxl.utils.datetime import MAC_EPOCH, WINDOWS_EPOCH, from_excel

from swfjax.tables.reading import size_limits
from swfjax.tables.reading.columns import Column, ErrorValue, Grid, Row, is_blank
from swfjax.tables.reading.messages import quoted, some, warn

_DAMAGED_ARCHIVE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError)
_DAMAGED_XML = (ExpatError, SyntaxError, LookupError, TypeError, ValueError, AttributeError)
_ESCAPE = re.compile("_x(?![dD][89a-fA-F])([0-9a-fA-F]{4})_")  # such as _x000D_ for a line end
_TRUE, _FALSE = ("1", "true"), ("0", "false")
_LOCAL_DATES = (*range(27, 37), *range(50, 59), *range(71, 75), 77, 81)  # East Asian and Thai
_OTHER_ARCHIVES = {  # by a part that only they have
    "xl/workbook.bin": "a binary (.xlsb) workbook",
    "word/document.xml": "a Word document",
    "meta-inf/manifest.xml": "an OpenDocument file",
    "index/document.iwa": "a file of Apple's Numbers",
}


def read_sheets(path: Path, data: bytes) -> list[Grid]:
    with _explaining_damage(path):
        archive = zipfile.ZipFile(io.BytesIO(data))
    _refuse_other_archives(path, archive.namelist())
    unpacked = sum(part.file_size for part in archive.infolist())
    size_limits.require_bytes(path, unpacked, unpacked=True)
    with _explaining_damage(path):
        book = _Book(path, archive)
        if not book.tabs:
            raise ValueError("it has no sheet of cells")
    return [_Sheet(book, tab) for tab in book.tabs]


def _refuse_other_archives(path: Path, names: list[str]) -> None:
    parts = {*map(_part_key, names)}
    for part, what in _OTHER_ARCHIVES.items():
        if part in parts:
            raise ValueError(f"{path} is {what}: save its table as .xlsx or CSV")
    if "_rels/.rels" not in parts and not any(part.startswith("xl/") for part in parts):
        raise ValueError(f"{path} is a zip archive of {some(names)}: unpack the table first")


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
        self.calculation: _Calculation = "unknown" if root.find("{*}calcPr") is None else "done"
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
                strings.append(_unescaped(_string(element)))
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
        self._book, self._ranges = book, _Ranges()
        self._formulas: dict[int, _ColumnFormulas] = defaultdict(_ColumnFormulas)  # by position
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
            _check_array(column, filled, self._book.calculation)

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
            batches = _read_cells(lambda: self._book.open(part), self._ranges)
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


# Tells the results of a sheet's formulas from the placeholders of those never calculated.
# Libraries write formulas without working them out. They leave no result, or a 0.

# What a workbook says of its results. A library asks for a calculation, or says nothing.
_Calculation: TypeAlias = Literal["done", "asked for", "unknown"]

_RECALCULATE = "open the workbook in a spreadsheet program, recalculate it and save it"
_PLACEHOLDER = f"the formula was never calculated, and its 0 is a placeholder: {_RECALCULATE}"


@dataclasses.dataclass
class _ColumnFormulas:
    """The formulas that stand in one column of a sheet."""

    without_result: dict[int, str] = dataclasses.field(default_factory=dict)  # by row
    zero_rows: list[int] = dataclasses.field(default_factory=list)
    has_other_results: bool = False

    def check(self, column: Column, calculation: _Calculation) -> None:
        """Refuse formulas that have no result or all have 0, and warn of a 0 that is doubtful."""
        if (missing := np.isin(column.rows, [*self.without_result])).any():
            index = int(missing.argmax())
            raise column.error(
                index,
                f"{quoted(self.without_result[column.rows[index]])} is not a number or a name, "
                f"but a formula that was never calculated: {_RECALCULATE}",
            )
        zeros = np.isin(column.rows, self.zero_rows)
        _check_zeros(column, zeros, not self.has_other_results, calculation)


def _check_array(column: Column, filled: np.ndarray, calculation: _Calculation) -> None:
    """The same for the rows that an array formula fills, after its own cell.

    That cell may have been given a result by hand, so it says nothing of the others.
    """
    if calculation != "done":
        problem = f"the array formula that fills this cell was never calculated: {_RECALCULATE}"
        is_blank = column.where(lambda cell: cell == "")
        if is_blank[filled].all():
            column.require(~filled, problem)
    zeros = filled & column.where(lambda cell: cell == 0)
    _check_zeros(column, zeros, bool(zeros[filled].all()), calculation)


def _check_zeros(
    column: Column, zeros: np.ndarray, are_all: bool, calculation: _Calculation
) -> None:
    if are_all and calculation != "done":
        column.require(~zeros, _PLACEHOLDER)
    # Some programs save the placeholders again without recalculating, and drop the request.
    if (calculation == "asked for" and zeros.any()) or (are_all and zeros.sum() > 1):
        doubt = "the formula's result of 0, here and below, may be a placeholder. If it is,"
        warn(f"{column.error(int(zeros.argmax()), doubt)} {_RECALCULATE}.")


# Splits the XML of a sheet into cells: by a pattern while it is plain, and else by a parser.
# Spreadsheet programs all write cells in one way, and matching that is much faster than building an
# element for each.

# Its column's letters, row, style, type, formula after a ">", and text; each "" if absent. It is
# the plain tuple that the pattern gives, as a sheet has millions.
_Cell: TypeAlias = tuple[str, str, str, str, str, str]

_CHUNK = 1 << 18  # bytes
_LONGEST_CHUNK = 1 << 22

_CELL = re.compile(
    r'<c r="([A-Z]+)([1-9]\d*)"(?: s="(\d+)"| t="(\w+)")*'
    r'(?: ?/>|>(?:<f(?: t="(?:shared|normal)"| (?:ref|si|ca|aca)="[\w:]*")* ?/?(>[^<]*)(?:</f>)?)?'
    r'(?:(?:<v>|<is><t(?: xml:space="preserve")?>)([^<]*)(?:</v>|</t></is>)|<v ?/>)?</c>)'
)
_MERGED = re.compile(r'<mergeCell ref="([\w:]*)"')
_ANY = re.compile(r"<(?:c|mergeCell)[\s/>]")
_DISGUISE = re.compile(r"<(?:!|\?(?!xml\s)|\w+:(?:c|mergeCell)[\s/>])")  # comments and prefixes
_PLAIN_START = re.compile(rb"(?i)(\xef\xbb\xbf)?(<\?xml[^>]*utf-8[^>]*>)?\s*<worksheet\s")


@dataclasses.dataclass
class _Ranges:
    """Blocks of cells such as "C2:C5", which are all known once the sheet has been read."""

    merged: set[str] = dataclasses.field(default_factory=set)
    arrays: set[str] = dataclasses.field(default_factory=set)  # each is filled by one formula


def _read_cells(open_sheet: Callable[[], IO[bytes]], ranges: _Ranges) -> Iterator[Iterable[_Cell]]:
    """The cells, many at a time. The parser takes over at the first that was not matched."""
    with open_sheet() as sheet:
        matched = yield from _matched(sheet, ranges)
    if matched is not None:
        with open_sheet() as sheet:
            yield itertools.islice(_parsed(sheet, ranges), matched, None)


def _string(element: Element) -> str:
    """A string's characters, whatever their fonts, without any phonetic guide."""
    namespace = element.tag[: element.tag.find("}") + 1]
    pieces = (element, *element.findall(namespace + "r"))
    return "".join(piece.findtext(namespace + "t") or "" for piece in pieces)


def _matched(sheet: IO[bytes], ranges: _Ranges) -> Generator[list[_Cell], None, int | None]:
    """Returns None at the end, or else how many cells came before the XML stopped being plain."""
    if not _PLAIN_START.match(data := sheet.read(_CHUNK)):
        return 0
    syntax, count = expat.ParserCreate(), 0
    while data:
        more = sheet.read(_CHUNK)
        end = data.rfind(b"</row>") if more else len(data)
        if end <= 0:
            if len(data) > _LONGEST_CHUNK:  # the parser needs less memory for so long a row
                return count
            data += more
            continue
        syntax.Parse(data[:end], not more)  # a pattern would pass over damage
        text, data = data[:end].decode(), data[end:] + more
        cells, merged = _CELL.findall(text), _MERGED.findall(text)
        if _DISGUISE.search(text) or len(cells) + len(merged) != len(_ANY.findall(text)):
            return count
        if "&" in text or "\r" in text:
            cells = [*map(_decoded, cells)]
        ranges.merged.update(merged)
        count += len(cells)
        yield cells
    return None


def _decoded(cell: _Cell) -> _Cell:
    """The cell with its entities and line ends as a parser gives them."""
    letters, row, style, kind, formula, text = cell
    if re.search("[&\r]", formula + text):
        formula, text = (fromstring(f"<t>{part}</t>").text or "" for part in (formula, text))
    return letters, row, style, kind, formula, text


def _parsed(sheet: IO[bytes], ranges: _Ranges) -> Iterator[_Cell]:
    """A row or cell with no reference of its own follows the one before it."""
    row = width = 0
    for _, element in iterparse(sheet):
        if element.tag.endswith("}c"):
            width += 1
            size_limits.require("a row", width, size_limits.MAX_COLUMNS, "columns")
        elif element.tag.endswith("}mergeCell"):
            ranges.merged.add(element.attrib["ref"])
        elif element.tag.endswith("}row"):
            namespace = element.tag.removesuffix("row")
            cells = element.findall(namespace + "c")
            named = (cell.attrib["r"].lstrip(ascii_letters) for cell in cells if cell.get("r"))
            row = int(float(next(named, None) or element.get("r") or row + 1))
            yield from _row(cells, str(row), namespace, ranges)
            element.clear()
            width = 0


def _row(cells: list[Element], row: str, namespace: str, ranges: _Ranges) -> Iterator[_Cell]:
    letters = ""
    for cell in cells:
        if place := cell.get("r"):
            letters = place.rstrip(digits)
        else:
            letters = get_column_letter(column_index_from_string(letters) + 1) if letters else "A"
        formula, inline = cell.find(namespace + "f"), cell.find(namespace + "is")
        if formula is not None and formula.get("t") in ("array", "dataTable"):
            ranges.arrays.add(formula.get("ref", letters + row))
        written = "" if formula is None else f">{formula.text or ''}"
        text = cell.findtext(namespace + "v", "") if inline is None else _string(inline)
        yield letters, row, cell.get("s", ""), cell.get("t", ""), written, text
