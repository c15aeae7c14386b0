"""Splits the XML of a sheet into cells: by a pattern while it is plain, and else by a parser.

Spreadsheet programs all write cells in one way, and matching that is much faster than
building an element for each.
"""

import re
from collections.abc import Callable, Generator, Iterator
from typing import IO, TypeAlias
from xml.etree.ElementTree import Element, fromstring, iterparse
from xml.parsers import expat

from openpyxl.utils import column_index_from_string, get_column_letter

# Its column's letters, row, style, type, formula after one leading sign, and text; "" if absent.
Cell: TypeAlias = tuple[str, str, str, str, str, str]

CHUNK = 1 << 18  # bytes

_CELL = re.compile(
    r'<c r="([A-Z]+)(\d+)"(?: s="(\d+)"| t="(\w+)")*(?: ?/>|>(?:<f[^>]*(>[^<]*)(?:</f>)?)?'
    r"(?:(?:<v>|<is><t(?: [^>]*)?>)([^<]*)(?:</v>|</t></is>)|<v ?/>)?</c>)"
)
_MERGED = re.compile(r'<mergeCell ref="([^"]*)"')
_ANY = re.compile(r"<(?:c|mergeCell)[\s/>]")
_PLAIN_START = re.compile(rb"(?i)(\xef\xbb\xbf)?(<\?xml[^>]*utf-8[^>]*>)?\s*<worksheet\s")


def read_cells(open_sheet: Callable[[], IO[bytes]], merged: set[str]) -> Iterator[list[Cell]]:
    """The cells, some whole rows at a time. Ranges such as "C2:C5" are added to `merged`."""
    with open_sheet() as sheet:
        done = yield from _matched(sheet, merged)
    if done is not None:
        with open_sheet() as sheet:
            yield from _parsed(sheet, merged, done)


def string(element: Element) -> str:
    """A string's characters, whatever their fonts, without any phonetic guide."""
    namespace = element.tag[: element.tag.find("}") + 1]
    pieces = (element, *element.findall(namespace + "r"))
    return "".join(piece.findtext(namespace + "t") or "" for piece in pieces)


def _matched(sheet: IO[bytes], merged: set[str]) -> Generator[list[Cell], None, int | None]:
    """Returns None at the end, or else the last row before the XML stopped being plain."""
    if not _PLAIN_START.match(data := sheet.read(CHUNK)):
        return 0
    syntax, done = expat.ParserCreate(), 0
    while data:
        more = sheet.read(CHUNK)
        end = data.rfind(b"</row>") if more else len(data)
        if end <= 0:
            data += more + sheet.read(len(data))  # doubling, or a long tail would take square time
            continue
        syntax.Parse(data[:end], not more)  # a pattern would pass over damage
        text, data = data[:end].decode(), data[end:] + more
        cells, ranges = _CELL.findall(text), _MERGED.findall(text)
        is_disguised = any(sign in text for sign in ("<!", ":c ", ":c>", ":mergeCell"))
        if is_disguised or len(cells) + len(ranges) != len(_ANY.findall(text)):
            return done
        if "&" in text or "\r" in text:
            cells = [
                _decoded(cell) if re.search("[&\r]", cell[4] + cell[5]) else cell for cell in cells
            ]
        merged.update(ranges)
        done = int(cells[-1][1]) if cells else done
        yield cells
    return None


def _decoded(cell: Cell) -> Cell:
    formula, text = (fromstring(f"<t>{part}</t>").text or "" for part in cell[4:])
    return *cell[:4], formula, text


def _parsed(sheet: IO[bytes], merged: set[str], done: int) -> Iterator[list[Cell]]:
    number = 0
    for _, element in iterparse(sheet):
        if element.tag.endswith("}mergeCell"):
            merged.add(element.attrib["ref"])
        elif element.tag.endswith("}row"):
            number = int(float(element.get("r") or number + 1))
            if number > done:
                yield [*_row(element, str(number))]
            element.clear()


def _row(row: Element, number: str) -> Iterator[Cell]:
    namespace, letters = row.tag.removesuffix("row"), ""
    for cell in row.findall(namespace + "c"):
        if place := cell.get("r"):
            letters = place.rstrip("0123456789")
        else:
            letters = get_column_letter(column_index_from_string(letters) + 1) if letters else "A"
        formula, inline = cell.findtext(namespace + "f"), cell.find(namespace + "is")
        formula = "" if formula is None else f"={formula}"
        text = cell.findtext(namespace + "v", "") if inline is None else string(inline)
        yield letters, number, cell.get("s", ""), cell.get("t", ""), formula, text
