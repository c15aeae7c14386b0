"""The cost of reading a long log from a workbook, beside openpyxl alone and the same log as CSV.

Run `python -m benchmarks.workbooks [ROWS]`. Each reader has a process of its own.
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd

from benchmarks.common import print_header, print_row, with_peak_memory
from swfjax.tables import read_outcomes

INDIVIDUALS, K = 10_000, 500


def write_logs(folder: Path, rows: int) -> tuple[Path, Path]:
    """One log as a workbook and as CSV, with a different utility in each row."""
    index, utilities = np.arange(rows), np.random.default_rng(0).random(rows)
    names = [f"site {who}" for who in index % INDIVIDUALS]
    log = pd.DataFrame({"individual": names, "utility": utilities, "round": index // K})
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet()
    for row in [log.columns, *log.itertuples(index=False)]:
        sheet.append(list(row))
    book.save(folder / "log.xlsx")
    log.to_csv(folder / "log.csv", index=False)
    return folder / "log.xlsx", folder / "log.csv"


def ours(path: Path) -> tuple[int, float]:
    start = time.process_time()
    return len(read_outcomes(path).utilities), time.process_time() - start


def openpyxl_alone(path: Path) -> tuple[int, float]:
    """Its fastest way through the cells, with nothing checked or kept."""
    start = time.process_time()
    sheet = openpyxl.load_workbook(path, read_only=True).worksheets[0]
    return sum(1 for _ in sheet.iter_rows(values_only=True)) - 1, time.process_time() - start


def main() -> None:
    rows = int(sys.argv[1]) if sys.argv[1:] else 250_000
    with tempfile.TemporaryDirectory() as folder:
        workbook, text = write_logs(Path(folder), rows)
        print_header(f"{rows:,} rows", "CPU seconds", "Against the workbook", "Peak MB")
        times = []
        for name, read, path in [
            ("`read_outcomes`, workbook", ours, workbook),
            ("openpyxl's cells alone", openpyxl_alone, workbook),
            ("`read_outcomes`, CSV", ours, text),
        ]:
            (count, seconds), megabytes = with_peak_memory(read, path)
            assert count == rows
            times.append(seconds)
            print_row(name, f"{seconds:.1f}", f"{seconds / times[0]:.2f}", f"{megabytes:.0f}")


if __name__ == "__main__":
    main()
