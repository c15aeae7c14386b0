"""CSV and its kin: finds the encoding, and gives a grid for each possible separator."""

import codecs
import csv
import io
import itertools
import re
from collections.abc import Iterator
from pathlib import Path

from swfjax._reading import size_limits
from swfjax._reading.formats.grids import Broken, Grid, Row
from swfjax._reading.messages import quoted, warn

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # starts like UTF-16's mark, so it comes first
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def read_text(path: Path, data: bytes, code_page: str | None) -> list[Grid]:
    encoding = _encoding(path, data, code_page)
    return [Grid(_records(data, encoding, mark), separator=mark) for mark in ",;\t|"]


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
