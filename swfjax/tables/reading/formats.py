"""A file or a data frame, as sheets of cells."""

import contextlib
import csv
import importlib.util
import io
import itertools
import re
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypeAlias

import chardet
import numpy as np
import pandas as pd

from swfjax.tables.reading import size_limits
from swfjax.tables.reading.columns import Sheet, Unreadable, folded
from swfjax.tables.reading.layout import Layout
from swfjax.tables.reading.messages import quoted, warn

Frame: TypeAlias = pd.DataFrame  # or one of Polars or Arrow, which need not be installed

_AS_TEXT = (str, list, dict, set, np.ndarray)  # the others cannot be hashed


def read_file(path: Path, layout: Layout, headers: set[str]) -> list[Sheet]:
    """A file's first bytes tell its format, whatever its name.

    `headers` are those that the table may have, folded. They show a text file's separator.
    """
    with path.open("rb") as file:
        data = file.read(size_limits.LIMITS["MB"] * 10**6 + 1)
    size_limits.require(path, len(data) / 1e6, "MB")
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        from swfjax.tables.reading import workbooks  # openpyxl is slow to load

        with _opening(path, ".xlsx"):
            return workbooks.read_sheets(str(path), data)
    if re.match(rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01", data):
        with _opening(path, "Stata"):
            frame = _read_stata(data, layout.round_column or "round")
    elif re.match(rb"PAR1[\0-\x08\x0e-\x1f]", data):
        frame = _read_parquet(path, data)
    else:
        return [_split_text(str(path), _decode(path, data, layout.encoding), headers)]
    return [frame_sheet(str(path), frame, np.arange(1, len(frame) + 1))]


@contextlib.contextmanager
def _opening(path: Path, kind: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):  # of styles and the like, which are not read
            yield
    except (MemoryError, size_limits.TooLarge):
        raise
    except Exception as error:  # the libraries raise whatever the damage happens to cause
        raise ValueError(
            f"{path} is not a readable {kind} file ({str(error)[:100]}). Open it, and save its "
            "table as CSV or as a plain .xlsx workbook with no password"
        ) from None


def _decode(path: Path, data: bytes, code_page: str | None) -> str:
    era = chardet.EncodingEra.MODERN_WEB
    encoding = chardet.detect(data, encoding_era=era, max_bytes=len(data) + 1)["encoding"]
    if encoding is None:
        raise ValueError(
            f"{path} is not text, a workbook, or a Stata or Parquet file: unpack it, or export its "
            "table as CSV"
        )
    is_guess = not encoding.lower().startswith(("utf", "ascii"))
    if is_guess and code_page:  # a log in a code page may come with a roster in UTF-8
        encoding = code_page
    remedy = "save the file as CSV UTF-8, or name its code page with `encoding`"
    try:
        text = data.decode(encoding)
    except UnicodeError:
        raise ValueError(f"{path} is not in the encoding {encoding}: {remedy}") from None
    # One individual would have two names, such as José and JosÃ©.
    is_one_byte = is_guess and len(text) == len(data)
    if is_one_byte and re.search(rb"[A-Za-z][\xc3-\xc5][\x80-\xbf]", data):
        raise ValueError(f"{path} is only partly UTF-8: mend its accents, and save it as CSV UTF-8")
    if is_guess and not code_page and (word := re.search(r"\w{0,20}[^\0-\x7f]\w*", text)):
        warn(f"{path} was read as {encoding}, which gives {quoted(word[0])}. If wrong, {remedy}.")
    return text


def _split_text(source: str, text: str, headers: set[str]) -> Sheet:
    def fit(separator: str) -> tuple[int, int, bool]:
        """By the row with the most known headers or, with none, by how many rows it splits."""
        rows = _rows(text[:1_000_000], separator)
        top = [cells for _, cells in itertools.islice(rows, size_limits.HEADER_ROWS)]
        best = max(((len(headers & {*map(folded, row)}), len(row)) for row in top), default=(0, 0))
        if best[0]:
            return *best, separator == ","
        return 0, sum(len(row) > 1 for row in top), separator != ","  # commas may be decimal

    usual = csv.field_size_limit(max(len(text), csv.field_size_limit()))  # the whole process's
    try:
        separator = max(",;\t|", key=fit)
        size_limits.require(source, text.count(separator), "cells")
        return Sheet.of_rows(source, _rows(text, separator), separator=separator)
    finally:
        csv.field_size_limit(usual)


def _rows(text: str, separator: str) -> Iterator[tuple[int, list[Any]]]:
    """The rows that are not empty. Strictly, as a quote left open would swallow those below it."""
    lines = io.StringIO(text, newline="")
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
    for number in itertools.count(1):
        try:
            cells = [*map(sys.intern, map(str.strip, next(reader)))]  # equal cells share memory
        except StopIteration:
            return
        except csv.Error:
            yield number, [Unreadable('a quotation mark (") is left open or has text after it')]
        else:
            if any(cells) and cells != ["```"]:  # the end of a pasted code block
                yield number, cells


def _read_stata(data: bytes, round_header: str) -> pd.DataFrame:
    """With labels in place of their codes, unless the codes give the order of the rounds."""
    with pd.read_stata(io.BytesIO(data), convert_categoricals=False, iterator=True) as reader:
        frame, all_labels = reader.read(), reader.value_labels()
        # pandas would apply the labels itself, but refuses a file in which any two are equal.
        for header, name in zip([*frame], reader._lbllist, strict=True):
            labels = pd.Series(all_labels.get(name, {}), dtype=object).sort_index()
            # Stata's `encode` numbers labels by the alphabet, which puts Week 10 before Week 2.
            gives_order = folded(header) == folded(round_header) and [*labels] != sorted(labels)
            if len(labels) and not gives_order:
                twins = labels.duplicated(keep=False)
                labels[twins] = [f"{label} ({code})" for code, label in labels[twins].items()]
                frame[header] = frame[header].map(labels).where(pd.notna, frame[header])
    return frame


def _read_parquet(path: Path, data: bytes) -> pd.DataFrame:
    if not importlib.util.find_spec("pyarrow"):
        raise ValueError(f"{path} is a Parquet file: install pyarrow, or export it as CSV")
    with _opening(path, "Parquet"):
        file = importlib.import_module("pyarrow.parquet").ParquetFile(io.BytesIO(data))
        about = file.metadata
        size_limits.require(path, about.num_rows * about.num_columns, "cells")
        unpacked = sum(about.row_group(at).total_byte_size for at in range(about.num_row_groups))
        size_limits.require(path, unpacked / 1e6, "MB unpacked")
        return as_pandas(file.read())


def is_frame(given: object) -> bool:
    """Whether this is a table of pandas, Arrow or Polars. The last two are known by a method."""
    kind = type(given)
    return issubclass(kind, pd.DataFrame) or bool({"to_pydict", "get_columns"} & {*dir(kind)})


def as_pandas(frame: Any) -> pd.DataFrame:
    """The same table, in which no whole number has become a float beside a missing one."""
    if not is_frame(frame):
        raise ValueError(
            "a table must be a file's name or a data frame of pandas, Polars or Arrow, not a "
            f"{type(frame).__name__}"
        )
    if isinstance(frame, pd.DataFrame):
        return frame
    if hasattr(frame, "to_pydict"):
        return frame.to_pandas(integer_object_nulls=True)
    # Polars's own conversion needs Arrow.
    floats = {each.name: each.to_numpy() for each in frame.get_columns() if each.dtype.is_float()}
    return pd.DataFrame(frame.to_dict(as_series=False), dtype=object).assign(**floats)


def frame_sheet(source: str, frame: pd.DataFrame, rows: np.ndarray) -> Sheet:
    """With the headers as its first row. An index that has a name is a column too."""
    size_limits.require(source, frame.size, "cells")
    if levels := [name for name in frame.index.names if name is not None and name not in frame]:
        frame = frame.reset_index(levels)
    cells = np.vstack([frame.columns.to_numpy(object), frame.astype(object).to_numpy()])
    for at, dtype in enumerate(frame.dtypes):
        if str(dtype).lower() == "float32":  # 2026.1, and not 2026.0999755859375
            short = frame.iloc[:, at].to_numpy(np.float32, na_value=np.nan)
            cells[1:, at] = short.astype(str).astype(float)
    cells = np.frompyfunc(_plain, 1, 1)(np.where(pd.isna(cells), "", cells))
    return Sheet(source, np.concatenate([rows[:1] if len(rows) else [0], rows]), cells)


def _plain(cell: Any) -> Any:
    if isinstance(cell, bytes):
        cell = cell.decode(errors="backslashreplace")
    return str(cell).strip() if isinstance(cell, _AS_TEXT) else cell
