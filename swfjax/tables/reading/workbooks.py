"""The sheets of an .xlsx workbook, as a spreadsheet program shows them."""

import io
import re
import zipfile
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import openpyxl
from openpyxl.worksheet.cell_range import CellRange

from swfjax.tables.reading import size_limits
from swfjax.tables.reading.columns import Sheet, Unreadable

_UNCALCULATED = Unreadable(
    "the formula was never calculated: open the workbook in a spreadsheet program, recalculate it "
    "and save it. If its result truly is 0, save the sheet as CSV"
)


def read_sheets(source: str, data: bytes) -> list[Sheet]:
    unpacked = sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist())
    size_limits.require(source, unpacked / 1e6, "MB unpacked")
    sheets = openpyxl.load_workbook(io.BytesIO(data), keep_links=False).worksheets
    if not sheets:
        raise ValueError("it has no sheet in the usual form")
    return [
        Sheet.of_rows(
            f"{source}, sheet {sheet.title!r}" if len(sheets) > 1 else source,
            _rows(sheet, data),
            title=sheet.title,
            is_hidden=sheet.sheet_state != "visible",
            merged=[(each.min_row, each.max_row, each.min_col - 1) for each in sheet.merged_cells],
        )
        for sheet in sheets
    ]


def _rows(sheet: Any, data: bytes) -> Iterator[tuple[int, list[Any]]]:
    rows: dict[int, dict[int, Any]] = defaultdict(dict)
    # The public `iter_rows` would make a cell for every empty place, which can be billions.
    values = {place: _shown(cell) for place, cell in sheet._cells.items()}
    for (row, column), value in (values | _results(sheet, data)).items():
        if value != "":
            rows[row][column] = value
    for row, cells in sorted(rows.items()):
        yield row, [cells.get(column, "") for column in range(1, max(cells) + 1)]


def _shown(cell: Any) -> Any:
    value = cell.value
    if isinstance(value, bool | str):  # TRUE as text, or it would pass for the number 1
        return str(value).strip()
    if isinstance(value, int | float) and value % 1 == 0:
        is_padded = re.fullmatch("00+", cell.number_format)  # 7, shown as 007
        return f"{int(value):0{len(cell.number_format)}}" if is_padded else value
    return "" if value is None else value


def _results(sheet: Any, data: bytes) -> dict[tuple[int, int], Any]:
    """Of the sheet's formulas. A library that writes a formula leaves no result, or a 0."""
    results = {p: _UNCALCULATED for p, cell in sheet._cells.items() if cell.data_type == "f"}
    if not results:
        return {}
    for block in sheet.array_formulae.values():
        results |= dict.fromkeys(CellRange(block).cells, _UNCALCULATED)
    saved = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)[sheet.title]
    saved.reset_dimensions()  # which some programs state wrongly
    for row, cells in enumerate(saved.iter_rows(), start=1):
        for column, cell in enumerate(cells, start=1):
            if (row, column) in results and (cell.value is not None or cell.data_type == "str"):
                results[row, column] = _shown(cell)

    # openpyxl reports this request in every workbook, whether it is there or not.
    archive = zipfile.ZipFile(io.BytesIO(data))
    awaits_calculation = re.search(rb'fullCalcOnLoad="(1|true)"', archive.read("xl/workbook.xml"))
    calculated = {column for (_, column), value in results.items() if value != 0}
    for (row, column), value in results.items():
        if value == 0 and (awaits_calculation or column not in calculated):
            results[row, column] = _UNCALCULATED
    return results
