"""Splits the XML of a sheet into cells: by a pattern while it is plain, and else by a parser.

Spreadsheet programs all write cells in one way, and matching that is much faster than
building an element for each.
"""

import dataclasses
import itertools
import re
from collections.abc import Callable, Generator, Iterable, Iterator
from string import ascii_letters, digits
from typing import IO, TypeAlias
from xml.etree.ElementTree import Element, fromstring, iterparse
from xml.parsers import expat

from openpyxl.utils import column_index_from_string, get_column_letter

# Its column's letters, row, style, type, formula after a ">", and text; each "" if absent. It is
# the plain tuple that the pattern gives, as a sheet has millions.
Cell: TypeAlias = tuple[str, str, str, str, str, str]

CHUNK = 1 << 18  # bytes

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
class Ranges:
    """Blocks of cells such as "C2:C5", which are all known once the sheet has been read."""

    merged: set[str] = dataclasses.field(default_factory=set)
    arrays: set[str] = dataclasses.field(default_factory=set)  # each is filled by one formula


def read_cells(open_sheet: Callable[[], IO[bytes]], ranges: Ranges) -> Iterator[Iterable[Cell]]:
    """The cells, many at a time. The parser takes over at the first that was not matched."""
    with open_sheet() as sheet:
        matched = yield from _matched(sheet, ranges)
    if matched is not None:
        with open_sheet() as sheet:
            yield itertools.islice(_parsed(sheet, ranges), matched, None)


def string(element: Element) -> str:
    """A string's characters, whatever their fonts, without any phonetic guide."""
    namespace = element.tag[: element.tag.find("}") + 1]
    pieces = (element, *element.findall(namespace + "r"))
    return "".join(piece.findtext(namespace + "t") or "" for piece in pieces)


def _matched(sheet: IO[bytes], ranges: Ranges) -> Generator[list[Cell], None, int | None]:
    """Returns None at the end, or else how many cells came before the XML stopped being plain."""
    if not _PLAIN_START.match(data := sheet.read(CHUNK)):
        return 0
    syntax, count = expat.ParserCreate(), 0
    while data:
        more = sheet.read(CHUNK)
        end = data.rfind(b"</row>") if more else len(data)
        if end <= 0:
            data += more + sheet.read(len(data))  # doubling, or a long tail would take square time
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


def _decoded(cell: Cell) -> Cell:
    """The cell with its entities and line ends as a parser gives them."""
    letters, row, style, kind, formula, text = cell
    if re.search("[&\r]", formula + text):
        formula, text = (fromstring(f"<t>{part}</t>").text or "" for part in (formula, text))
    return letters, row, style, kind, formula, text


def _parsed(sheet: IO[bytes], ranges: Ranges) -> Iterator[Cell]:
    """A row or cell with no reference of its own follows the one before it."""
    row = 0
    for _, element in iterparse(sheet):
        if element.tag.endswith("}mergeCell"):
            ranges.merged.add(element.attrib["ref"])
        elif element.tag.endswith("}row"):
            namespace = element.tag.removesuffix("row")
            cells = element.findall(namespace + "c")
            named = (cell.attrib["r"].lstrip(ascii_letters) for cell in cells if cell.get("r"))
            row = int(float(next(named, None) or element.get("r") or row + 1))
            yield from _row(cells, str(row), namespace, ranges)
            element.clear()


def _row(cells: list[Element], row: str, namespace: str, ranges: Ranges) -> Iterator[Cell]:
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
        text = cell.findtext(namespace + "v", "") if inline is None else string(inline)
        yield letters, row, cell.get("s", ""), cell.get("t", ""), written, text
