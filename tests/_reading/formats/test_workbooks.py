"""Workbooks: what their XML may look like, merged cells, and formulas."""

import datetime
import io
import re
import zipfile

import numpy as np
import openpyxl
import pytest
from openpyxl.cell.rich_text import CellRichText, InlineFont, TextBlock
from table_files import pairs, saved, workbook

from swfjax._reading.formats import sheet_xml
from swfjax._reading.formats.workbooks import read_sheets
from swfjax.tables import DataWarning

pytestmark = pytest.mark.filterwarnings("error::swfjax.tables.DataWarning")

HEADER = ["individual", "utility", "round"]
CELLS = [
    *("a & <b>", " é\nñ ", "007", "#DIV/0!", 7, -3, 0.1, 1e-30, 2**53, True, False, None, None),
    *(datetime.datetime(2026, 3, 4, 10, 30), datetime.time(9, 15)),
]


def rewritten(data, *changes):
    """A workbook with each pair of pattern and replacement applied to its XML."""
    source, result = zipfile.ZipFile(io.BytesIO(data)), io.BytesIO()
    parts = {name: source.read(name).decode() for name in source.namelist()}
    for pattern, replacement in changes:
        assert any(re.search(pattern, text) for text in parts.values()), pattern
        parts = {name: re.sub(pattern, replacement, text) for name, text in parts.items()}
    with zipfile.ZipFile(result, "w") as target:
        for name, text in parts.items():
            target.writestr(name, text)
    return result.getvalue()


MAIN = "http://schemas.openxmlformats.org/spreadsheetml/2006/main"
FORMS = {
    "plain": [],
    "strict": [
        (MAIN, "http://purl.oclc.org/ooxml/spreadsheetml/main"),
        ("schemas.openxmlformats.org/officeDocument/2006", "purl.oclc.org/ooxml/officeDocument"),
    ],
    "prefixed": [("<worksheet ", f'<worksheet xmlns:x="{MAIN}" '), (r"<(/?)(c|v)\b", r"<\1x:\2")],
    "indented": [("<v>", "\n  <v>")],
    "unnumbered rows": [(r'<row r="\d+"', "<row"), (r'<c r="A\d+"', "<c")],
    "odd from row 30": [(r'<c r="(\w30)"', r"<c  r='\1'")],
    "with a comment": [('<row r="30"', '<!-- <c r="A1"><v>1</v></c> --><row r="30"')],
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("epoch", [datetime.datetime(1899, 12, 30), datetime.datetime(1904, 1, 1)])
def test_cells_are_those_that_openpyxl_reads(form, epoch, monkeypatch):
    monkeypatch.setattr(sheet_xml, "CHUNK", 300)
    picks = np.random.default_rng(0).integers(len(CELLS), size=(40, 5))
    book = workbook(Log=[[*(CELLS[pick] for pick in row), "end"] for row in picks])
    book.epoch = epoch
    expected = openpyxl.load_workbook(io.BytesIO(saved(book)))["Log"].values
    (sheet,) = read_sheets("book", rewritten(saved(book), *FORMS[form]))
    assert [*sheet.rows] == [
        (number, ["" if cell is None else cell for cell in row])
        for number, row in enumerate(expected, start=1)
    ]


def test_text_in_several_fonts_and_escaped_characters(read):
    bold = CellRichText("A", TextBlock(InlineFont(b=True), "da"))
    rows = [HEADER[:2], [bold, 1], ["B_x000D_o", 0], ["_x005F_x0041_", 0]]
    assert read(saved(workbook(Log=rows))).names == ("Ada", "B\ro", "_x0041_")


def test_merged_rounds_and_names_hold_for_each_row_but_a_utility_counts_once(read):
    rows = [["a", 0.1, 2], [None, 0.2], ["b", 0.3, 1], ["c", None], ["d", 0.4, 1]]
    book = workbook(Log=[HEADER, *rows])
    for cells in ("A2:A3", "C2:C3", "C4:C5", "B4:B5"):
        book["Log"].merge_cells(cells)
    with pytest.warns(DataWarning, match="1 pending"):
        outcomes = read(saved(book))
    assert pairs(outcomes) == [("b", 0.3), ("d", 0.4), ("a", 0.1), ("a", 0.2)]


def with_results(rows, *results, resaved=False):
    """A workbook whose formulas have these results, from a library or a spreadsheet program."""
    remaining = iter(results)
    changes = [(r"</f><v ?/>|</f><v></v>", lambda _: f"</f><v>{next(remaining)}</v>")]
    return rewritten(saved(workbook(Log=rows)), *changes, *[(' fullCalcOnLoad="1"', "")] * resaved)


FORMULAS = [HEADER, ["a", "=1/2", 1], ["b", "=0/2", 2]]


@pytest.mark.parametrize("result", ["", 0])
@pytest.mark.parametrize("column", range(3))
def test_a_placeholder_is_refused_in_any_column_that_is_read(read, column, result):
    row = ["a", 0.5, 1]
    row[column] = "=D2"
    with pytest.raises(ValueError, match=f"row 2, column '{HEADER[column]}'.*never calculated"):
        read(with_results([HEADER, row], result))


def test_placeholders_outside_the_data_do_no_harm(read):
    rows = [[None, "=TODAY()"], HEADER, ["a", 0.5, 1, "=B3*2"], ["Total", "=SUM(B3)"]]
    with pytest.warns(DataWarning, match="row of totals"):
        assert pairs(read(with_results(rows, 0, 0, 0))) == [("a", 0.5)]


def test_a_true_zero_is_read_and_a_doubtful_one_is_named(read):
    assert read(with_results(FORMULAS, 0.5, 0, resaved=True)).utilities.tolist() == [0.5, 0]
    with pytest.warns(DataWarning, match=r"row 3.*may be a placeholder"):
        read(with_results(FORMULAS, 0.5, 0))
    with pytest.warns(DataWarning, match=r"row 2.*may be a placeholder"):
        read(with_results(FORMULAS, 0, 0, resaved=True))
