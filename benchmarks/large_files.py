"""The time and memory that it takes to refuse a table over the size limits, in each format.

Run `python -m benchmarks large_files`. As a module, it takes the starts of rows' names.
Each file is written, and read, in a process of its own.
"""

import io
import sys
import tempfile
import time
import warnings
import zipfile
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
from openpyxl.utils import get_column_letter

from benchmarks.common import print_header, print_row, with_peak_memory
from swfjax.tables import read_outcomes


def weeks(count: int) -> list[str]:
    return [f"Week {week}" for week in range(count)]


def write_text(path: Path, rows: int, columns: int, cells: Callable[[int], Iterable[str]]) -> None:
    with path.open("w") as file:
        print("individual", *weeks(columns), sep=",", file=file)
        file.writelines(f"site {row},{','.join(cells(row))}\n" for row in range(rows))


def write_sheet(path: Path, pieces: Iterable[str]) -> None:
    """A workbook with this XML as its rows."""
    empty, deflated = io.BytesIO(), zipfile.ZIP_DEFLATED
    openpyxl.Workbook().save(empty)
    with zipfile.ZipFile(empty) as source, zipfile.ZipFile(path, "w", deflated) as book:
        for name in source.namelist():
            start, marker, end = source.read(name).partition(b"</sheetData>")
            with book.open(name, "w") as part:
                part.write(start)
                part.writelines(piece.encode() for piece in (pieces if marker else ()))
                part.write(marker + end)


def sheet_row(row: int, cells: Iterable[tuple[int, object]]) -> str:
    def xml(place: int, cell: object) -> str:
        kind = "str" if isinstance(cell, str) else "n"
        return f'<c r="{get_column_letter(place)}{row}" t="{kind}"><v>{cell}</v></c>'

    return f"<row>{''.join(xml(*cell) for cell in cells)}</row>"


def dense_sheet(path: Path) -> None:
    header = sheet_row(1, enumerate(["individual", *weeks(10_000)], 1))
    row = sheet_row(999_999, enumerate([999_999, *[1] * 10_000], 1))
    write_sheet(path, [header, *(row.replace("999999", str(at)) for at in range(2, 1400))])


def far_sheet(path: Path) -> None:
    rows = (sheet_row(at, [(1, "a"), (2, 1), (16_384, 1)]) for at in range(2, 100_000))
    write_sheet(path, [sheet_row(1, [(1, "individual"), (2, "utility")]), *rows])


def frame(rows: int, columns: int, kind: str) -> pd.DataFrame:
    table = pd.DataFrame(
        np.ones((rows, columns), kind), columns=[f"w{at}" for at in range(columns)]
    )
    return table.rename(columns={"w0": "individual"})


def commas(path: Path, cell: str, count: int) -> None:
    path.write_text("individual,utility\n" + cell * count)


def sparse(row: int) -> Iterable[str]:
    return [str(row + at / 1000) for at in range(205)] + [""] * 4700


FILES: dict[str, Callable[[Path], object]] = {
    "CSV, 60 million cells": lambda path: write_text(path, 10_000, 6000, lambda _: "1" * 6000),
    "CSV, 49 million, all filled": lambda path: write_text(
        path, 10_000, 4900, lambda _: "1" * 4900
    ),
    "CSV, 49 million, too many filled at the end": lambda p: write_text(p, 10_000, 4905, sparse),
    "CSV, a row of 150 million commas": lambda path: commas(path, ",", 150_000_000),
    "CSV, only such a row": lambda path: path.write_text("," * 150_000_000),
    "CSV, a row of 66 million cells": lambda path: commas(path, "ab,", 66_000_000),
    "CSV, 100 rows of 100,000 cells, no header": lambda path: path.write_text(
        f"{'0.12345678901234567,' * 99_000}\n" * 100
    ),
    "Workbook, 14 million cells": dense_sheet,
    "Workbook, a cell in each row's last column": far_sheet,
    "Workbook, a row of 25 million cells": lambda path: write_sheet(
        path, ["<row>", *['<c r="A1" s="0"/>' * 10**6] * 25, "</row>"]
    ),
    "Parquet, 60 million cells": lambda path: frame(60_000, 1000, "f8").to_parquet(path),
    "Parquet, 49 million, all filled": lambda path: frame(49_000, 1000, "f8").to_parquet(path),
    "Stata, 60 million cells": lambda p: frame(60_000, 1000, "i1").to_stata(p, write_index=False),
    "Stata, 49 million, all filled": lambda p: frame(49_000, 1000, "f4").to_stata(
        p, write_index=False
    ),
}


def write(name: str, path: Path) -> None:
    FILES[name](path)


def refuse(path: Path) -> tuple[str, float]:
    warnings.simplefilter("ignore")
    start = time.process_time()
    try:
        read_outcomes(path)
    except ValueError as error:
        return str(error).removeprefix(str(path))[:70], time.process_time() - start
    raise AssertionError("the file was read")


def main() -> None:
    print_header("File", "MB", "CPU seconds", "Peak MB", "Message")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table")
        for name in (name for name in FILES if name.startswith(tuple(sys.argv[1:]) or "")):
            with_peak_memory(write, name, path)
            (message, seconds), megabytes = with_peak_memory(refuse, path)
            size = path.stat().st_size / 1e6
            print_row(name, f"{size:.0f}", f"{seconds:.1f}", f"{megabytes:.0f}", message)


if __name__ == "__main__":
    main()
