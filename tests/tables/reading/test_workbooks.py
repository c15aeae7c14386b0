"""Workbooks: merged cells, formulas and hidden sheets."""

import io
import re
import zipfile
from pathlib import Path

import pytest
from openpyxl.cell.rich_text import CellRichText, InlineFont, TextBlock
from table_files import pairs, saved, workbook

from swfjax.tables import DataWarning, Layout, read_outcomes
from swfjax.tables.reading.messages import ChoiceNeeded

pytestmark = pytest.mark.filterwarnings("error::swfjax.tables.DataWarning")

LOGS = Path(__file__).parent / "logs"
HEADER = ["individual", "utility", "round"]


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


def test_text_in_several_fonts_and_escaped_characters(read):
    bold = CellRichText("A", TextBlock(InlineFont(b=True), "da"))
    rows = [HEADER[:2], [bold, 1], ["B_x000D_o", 0]]
    assert read(saved(workbook(Log=rows))).names == ("Ada", "B\ro")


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


def test_a_true_zero_is_read_and_a_doubtful_one_is_refused(read):
    assert read(with_results(FORMULAS, 0.5, 0, resaved=True)).utilities.tolist() == [0.5, 0]
    with pytest.raises(ValueError, match=r"row 3.*never calculated"):
        read(with_results(FORMULAS, 0.5, 0))
    with pytest.raises(ValueError, match=r"row 2.*never calculated"):
        read(with_results(FORMULAS, 0, 0, resaved=True))


@pytest.mark.parametrize(
    ("name", "problem"),
    [
        ("array_formula", "row 3, column 'utility'.*never calculated"),
        ("error_as_name", "row 3, column 'individual': '#CALC!' is a spreadsheet's error"),
    ],
)
def test_a_placeholder_is_no_value(name, problem):
    with pytest.raises(ValueError, match=problem):
        read_outcomes(LOGS / f"{name}.xlsx")


def changed(name, *changes):
    return rewritten((LOGS / f"{name}.xlsx").read_bytes(), *changes)


def test_an_array_formula_is_read_only_where_it_was_calculated(read):
    calculated = [(' fullCalcOnLoad="1"', ""), ('B3"><v>0', 'B3"><v>0.5')]
    assert read(changed("array_formula", *calculated)).utilities.tolist() == [0.25, 0.5, 0]
    with pytest.raises(ValueError, match=r"row 3.*never calculated"):
        read(changed("array_formula", (r'<c r="B[34]"><v>0</v></c>', "")))
    from_the_left = [("<f .*?</f>", ""), ('A2" t="s">', 'A2" t="s"><f t="array" ref="A2:B4">X</f>')]
    with pytest.raises(ValueError, match=r"row 2, column 'utility'.*never calculated"):
        read(changed("array_formula", *from_the_left, ("<v>0.25", "<v>0")))


def test_an_error_in_any_language_is_no_name(read):
    with pytest.raises(ValueError, match="'#ЗНАЧ!' is a spreadsheet's error"):
        read(changed("error_as_name", ("#CALC!", "#ЗНАЧ!")))
    with pytest.raises(ValueError, match="'#CALC!' is a spreadsheet's error"):
        read("individual,utility\n#1,1\n#CALC!,1\n")


def test_names_are_those_that_a_spreadsheet_shows(read):
    assert read_outcomes(LOGS / "padded_ids.xlsx").names == ("007", "012", "013")
    rows = [["served", "individual", "utility"], [True, 1, 0.5]]
    assert read(saved(workbook(Log=rows))).names == ("1",)


def test_a_formula_may_give_an_empty_text(read):
    book = with_results(FORMULAS, 0.5, "", resaved=True)
    with pytest.warns(DataWarning, match="1 pending"):
        assert pairs(read(rewritten(book, ('r="B3"', 'r="B3" t="str"')))) == [("a", 0.5)]


def test_a_workbook_that_openpyxl_cannot_open_is_refused_with_the_remedy(read):
    strict = (
        "schemas.openxmlformats.org/officeDocument/2006",
        "purl.oclc.org/ooxml/officeDocument",
    )
    for content in (changed("part_names"), changed("padded_ids", strict)):
        with pytest.raises(ValueError, match=r"not a readable .xlsx file.*Open it, and save"):
            read(content)


def test_a_hidden_sheet_is_never_read_in_silence():
    path = LOGS / "hidden_sheet.xlsx"
    with pytest.raises(ChoiceNeeded, match=r"'old' has the columns, but is hidden.*`sheet`"):
        read_outcomes(path)
    assert read_outcomes(path, layout=Layout(sheet="old")).source.endswith("'old'")
    with pytest.raises(ValueError, match="sheet '2026' has no column 'utility'"):
        read_outcomes(path, layout=Layout(sheet="2026"))


@pytest.mark.parametrize("header", [HEADER[:2], ["individual", "Week 1"]])
def test_a_visible_sheet_comes_before_a_hidden_one(read, header):
    book = workbook(Old=[HEADER, ["old", 0, 1]], New=[header, ["new", 1]])
    book.active, book["Old"].sheet_state = 1, "hidden"
    assert read(saved(book)).names == ("new",)
