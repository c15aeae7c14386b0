"""Logs as people save them: the clean file's result, or an error that names cause and remedy."""

import csv
import datetime
import unicodedata

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from table_files import in_rounds, pairs, saved, workbook

from swfjax.tables import DataWarning, Layout, read_outcomes, write_csv
from swfjax.tables.reading import size_limits
from swfjax.tables.reading.messages import ChoiceNeeded

pytestmark = pytest.mark.filterwarnings("error::swfjax.tables.DataWarning")

CLEAN = "individual,utility,round\nJosé,0.75,2\n007,0.5,1\nNA,0.125,1\nJosé,1,3\n"
EXPECTED = [("007", 0.5), ("NA", 0.125), ("José", 0.75), ("José", 1.0)]
SEMICOLONS = CLEAN.replace(",", ";")
ROWS = [["José", 0.75, 2], ["007", 0.5, 1], ["NA", 0.125, 1], ["José", 1, 3]]
HEADER = ["individual", "utility", "round"]


SAME = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "decomposed accents": unicodedata.normalize("NFD", CLEAN),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "tabs": CLEAN.replace(",", "\t"),
    "semicolons": SEMICOLONS,
    "decimal commas": SEMICOLONS.replace(".", ","),
    "quoted decimal commas": CLEAN.replace("0.75", '"0,75"'),
    "separator line": "sep=;\n" + SEMICOLONS,
    "percentages": CLEAN.replace("0.75", "75%").replace("0.125", "12.5\u00a0%"),
    "exponents": CLEAN.replace("0.75", "7.5E-01"),
    "full-width digits": CLEAN.replace("0.75", "０．７５"),
    "blank rows": CLEAN.replace("\n", "\n\n  \n,,\n"),
    "title": '"Spring" results, by individual\nindividual\n\n' + CLEAN,
    "code block": f"```csv\n{CLEAN}```\n",
    "extra columns": CLEAN.replace("\n", ',"a, b\nc",\n'),
    "header case and spaces": CLEAN.replace("individual,utility", " Individual ,UTILITY\u00a0"),
    "spaces around a name": CLEAN.replace("José,1", "José ,1"),
    "spaces after commas": CLEAN.replace(",", ", "),
    "workbook": saved(workbook(Log=[HEADER, *ROWS])),
    "workbook with notes": saved(
        workbook(Notes=[["about"]], Log=[["Title"], [], *([None, *row] for row in [HEADER, *ROWS])])
    ),
    "workbook with wrong dimensions": saved(workbook(Log=[HEADER, *ROWS]), b"A1:C5", b"A1:B2"),
    "workbook with a formula": saved(
        workbook(Log=[HEADER, ["José", "=3/4", 2], *ROWS[1:]]), b"</f><v />", b"</f><v>0.75</v>"
    ),
}


@pytest.mark.parametrize("form", SAME)
def test_every_form_reads_like_the_clean_file(read, form):
    assert pairs(read(SAME[form])) == EXPECTED


REFUSED = [
    (CLEAN.replace("0.5", "n/a"), r"log.csv, row 3, column 'utility': 'n/a' is not a number"),
    (CLEAN.replace("0.5", "Inf"), "row 3.*not a number"),
    (CLEAN.replace("0.5", "1e999"), "row 3.*not a number"),
    (CLEAN.replace("0.5", "1_0"), "row 3.*not a number"),
    (CLEAN.replace("0.5", "0.5²"), "row 3.*not a number"),
    ("Title\n\n" + CLEAN.replace("0.5", "1.5"), "row 5.*'1.5' is outside.*`support`"),
    (CLEAN.replace("0.5", "-0.5"), "row 3.*`support`"),
    (CLEAN.replace("007", " "), "row 3, column 'individual': the name is empty"),
    (CLEAN.replace("0.5,1", "0.5,"), "row 3, column 'round': the round is empty"),
    (CLEAN.replace("0.5", "0,5"), "row 3 has 4 cells where the header has 3"),
    (CLEAN + "Ada;0.5;4\n", "row 6 has 1 cell"),
    (CLEAN.replace("007", '"007'), "row 3: a quotation mark"),
    (CLEAN.replace("utility", "score"), "no column 'utility'.*'score'.*`utility_column`"),
    (CLEAN.replace("round", "Utility"), "'utility' is named twice"),
    ("", "is empty"),
    (CLEAN.encode() + "José,1,4\n".encode("cp1252"), "only partly UTF-8"),
    (SAME["workbook"][:-300], "not a readable .xlsx"),
    (saved(workbook(Log=[HEADER, *ROWS]), b"</sheetData>", b"<"), "not a readable .xlsx"),
    (saved(workbook(Log=[HEADER, ["Ada", "=3/4", 1]])), "row 2.*never calculated"),
    (saved(workbook(A=[HEADER], B=[HEADER])), "'A', 'B'.*`sheet`"),
]


@pytest.mark.parametrize(("content", "message"), REFUSED, ids=[message for _, message in REFUSED])
def test_an_unreadable_file_is_refused_with_its_cause(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content, support=(0, 1))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + "Total,2.375,\n", "row 6 as a row of totals"),
        (CLEAN.replace("round", "round,notes") + ",,,ask Bo\n", "skipped 1 row.*first row 6"),
        (CLEAN + "Total,2.375,\nAverage,0.6,\n", "as a row of totals"),
        (CLEAN + "NA,,4\nAda, ,\n", "skipped 2 pending outcomes.*row 6"),
    ],
)
def test_what_is_assumed_or_skipped_is_reported(read, content, message):
    with pytest.warns(DataWarning, match=message):
        assert pairs(read(content)) == EXPECTED


def test_pending_outcomes_are_counted_by_individual(read):
    with pytest.warns(DataWarning):
        outcomes = read(CLEAN + "NA,,4\nAda,,4\nAda,,5\n")
    assert outcomes.names == ("José", "007", "NA", "Ada")
    assert outcomes.pending.tolist() == [0, 0, 1, 2]
    assert [*outcomes.by_individual()] == ["José", "007", "NA"]


def test_the_layout_settles_what_a_file_leaves_open(read):
    russian = "Школа;Балл;Неделя\nЖанна;1,250;1\n".encode("cp1251")
    columns = {"individual_column": "школа", "utility_column": "балл", "encoding": "cp1251"}
    with pytest.raises(ValueError, match=r"'1,250' could be 1250 or 1\.25.*`decimal="):
        read(russian, **columns)
    assert pairs(read(russian, decimal=",", **columns)) == [("Жанна", 1.25)]
    assert pairs(read(russian, decimal=".", **columns)) == [("Жанна", 1250)]
    with pytest.raises(ValueError, match="no column 'week'"):
        read(CLEAN, round_column="week")
    two = saved(workbook(Old=[HEADER], New=[HEADER, *ROWS]))
    assert pairs(read(two, sheet="new")) == EXPECTED
    with pytest.raises(ValueError, match="no sheet 'Newer', only 'Old', 'New'"):
        read(two, sheet="Newer")


@pytest.mark.parametrize("field", ["decimal", "date_order", "encoding"])
def test_a_bad_layout_names_its_argument(field):
    with pytest.raises(ValueError, match=f"`{field}`"):
        Layout(**{field: "hex"})


def test_the_column_shows_which_mark_is_decimal(read):
    header = "individual;utility\n"
    assert read(header + "a;1.250\nb;0,5\n").utilities.tolist() == [1250, 0.5]
    assert read(header + "a;1.250\nb;0.5\n").utilities.tolist() == [1.25, 0.5]
    assert read(header + "a;1.234,5\nb;1 000\n").utilities.tolist() == [1234.5, 1000]
    with pytest.raises(ValueError, match="`decimal="):
        read(header + "a;1.250\nb;2\n")
    with pytest.raises(ValueError, match="`decimal="):
        read(CLEAN + "Ada,1,1.200\n")


@pytest.mark.parametrize(
    "rounds",
    [
        ("10", "9", "100"),
        ("2026-03-04", "2025-12-31", "2026-04-03"),
        ("2026. 3. 4.", "2025. 12. 31.", "2026. 4. 3."),
        ("2026/3/4", "2025/12/31", "2026/4/3"),
        ("04/03/2026", "31/12/2025", "03/04/2026"),
        ("3/4/26 1:00 PM", "12/31/25", "3/4/26 2:00 PM"),
        ("04.03.2026", "01.12.2025", "03.04.2026"),
        ("4 Mar 2026", "December 31, 2025", "03-Apr-26"),
        ("2026-02", "2025-12", "2026-10"),
        ("2026-03-04T10:00Z", "2026-03-04T11:00+02:00", "2026-03-04T09:00-05:00"),
    ],
)
def test_rows_are_taken_in_the_order_of_their_rounds(read, rounds):
    assert read(in_rounds(*rounds)).individuals.tolist() == [1, 0, 2]


@pytest.mark.parametrize(
    ("rounds", "message"),
    [
        (("03/04/2026", "04/03/2026"), "2026-03-04 or 2026-04-03.*=.dmy.` or `date_order=.mdy"),
        (("15/03/26", "16/03/26"), "=.dmy.` or `date_order=.ymd"),
        (("31/01/2026", "01/31/2026"), "row 3.*not a date in the order dmy"),
        (("2026-03-04", "7"), "row 3.*all numbers or all dates"),
        (("2026-03-04", "today"), "row 3.*all numbers or all dates"),
        (("4 March", "5 March"), "row 2"),
        (("2026-02-30", "2026-03-01"), "row 2"),
        (("2026-03-04T10:00Z", "2026-03-04T11:00"), "row 3.*time zone"),
    ],
)
def test_doubtful_rounds_are_refused(read, rounds, message):
    with pytest.raises(ValueError, match=message):
        read(in_rounds(*rounds))


def test_the_date_order_can_be_declared(read):
    log = in_rounds("03/04/2026", "04/03/2026")
    assert read(log, date_order="mdy").individuals.tolist() == [0, 1]
    assert read(log, date_order="dmy").individuals.tolist() == [1, 0]


def test_a_workbook_keeps_its_dates_and_displayed_zeros(read):
    days = [datetime.date(2026, 4, 3), datetime.date(2026, 3, 4)]
    book = workbook(Log=[HEADER, [7, 0.5, days[0]], [8, 0.25, days[1]]])
    book["Log"]["A2"].number_format = "000"
    assert pairs(read(saved(book))) == [("8", 0.25), ("007", 0.5)]


@pytest.mark.parametrize("convert", [pd.DataFrame.copy, pd.DataFrame.convert_dtypes])
def test_a_dataframe_reads_like_a_file_and_is_left_alone(convert):
    frame = convert(pd.DataFrame([*ROWS, ["NA", None, 4]], columns=HEADER, index=[*"abcde"]))
    frame["individual"] = frame["individual"].astype("category")
    frame["round"] = pd.to_datetime(frame["round"], unit="D")
    before = frame.copy()
    with pytest.warns(DataWarning, match="1 pending outcome .* row e"):
        assert pairs(read_outcomes(frame)) == EXPECTED
    with pytest.raises(ValueError, match=r"DataFrame, row d.*`support`"):
        read_outcomes(frame, support=(0, 0.9))
    pd.testing.assert_frame_equal(frame, before)


def test_input_over_the_limits_is_refused(read, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(ValueError, match="limit of 1 MB"):
        patch.setitem(size_limits.LIMITS, "MB", 1)
        read(CLEAN + "\n" * 10**6)
    monkeypatch.setitem(size_limits.LIMITS, "MB unpacked", 0)
    with pytest.raises(ValueError, match="unpacked"):
        read(SAME["workbook"])
    monkeypatch.setitem(size_limits.LIMITS, "individuals", 2)
    with pytest.raises(ValueError, match="limit of 2 individuals"):
        read(CLEAN)


@pytest.mark.slow
def test_a_file_one_row_over_the_stated_limit_is_refused(read):
    with pytest.raises(ValueError, match="limit of 2,000,000 rows"):
        read("individual,utility\n" + "a,1\n" * 2_000_001)


awkward_names = st.text("=+-@'\",;\t\r\n$ 07aé", min_size=1, max_size=6).map(str.strip).filter(bool)


@settings(derandomize=True, deadline=None, max_examples=150)
@given(st.lists(st.tuples(awkward_names, st.floats(-1e9, 1e9)), min_size=1, max_size=5))
def test_what_is_written_is_no_formula_and_reads_back(tmp_path_factory, rows):
    path = tmp_path_factory.getbasetemp() / "written.csv"
    with path.open("w", encoding="utf-8", newline="") as file:
        write_csv(pd.DataFrame(rows, columns=HEADER[:2]), file)
    written = pd.read_csv(path, dtype=str, keep_default_na=False)["individual"]
    assert not written.str.startswith(tuple("=+-@")).any()
    assert pairs(read_outcomes(path, layout=Layout(exact_names=True))) == rows


@settings(derandomize=True, deadline=None, max_examples=100)
@given(st.integers(-(10**9), 10**9), st.sampled_from([",.", ".,", " ,", "'."]), st.booleans())
def test_numbers_read_alike_in_every_convention(hundredths, marks, percent):
    text = f"{hundredths / 100:,.2f}".translate(str.maketrans(",.", marks)) + "%" * percent
    outcomes = read_outcomes(pd.DataFrame({"individual": ["a"], "utility": [text]}))
    np.testing.assert_equal(outcomes.utilities, [hundredths / (10_000 if percent else 100)])


@pytest.mark.parametrize(
    ("content", "found"),
    [
        (",arm,reward\n0,north,0.5\n", "'arm', 'reward'"),
        ("Results\n,arm,reward\na,north,yes\n", "'arm', 'reward'"),
        (";arm;reward\n0;north;0,5\n", "'arm', 'reward'"),
        ("arm,reward\n0,north,0.5\n", "'arm', 'reward'"),
        (
            saved(workbook(Log=[[None, "arm", "reward"], [0, "north", 0.5, "ok"]])),
            "'arm', 'reward'",
        ),
    ],
    ids=range(5),
)
def test_the_header_is_quoted_and_not_a_row_of_data(read, content, found):
    with pytest.raises(ValueError, match=f"found {found}\\."):
        read(content)


def test_a_long_cell_is_read(read):
    usual = csv.field_size_limit()
    noted = CLEAN.replace("round", "round,notes").replace("0.5,1", f"0.5,1,{'x' * 200_000}")
    assert pairs(read(noted)) == EXPECTED
    assert csv.field_size_limit() == usual


def test_the_stated_row_limit_is_the_one_enforced(log_from, monkeypatch):
    monkeypatch.setitem(size_limits.LIMITS, "rows", 3)
    three = "individual,utility\n\na,1\n\nb,0\n,\nc,1\n"
    assert len(log_from(three).rows) == 3
    with pytest.raises(ValueError, match="limit of 3 rows"):
        log_from(three + "d,1\n")


@pytest.mark.parametrize(
    "names",
    [
        ("St. Ann's", "St Anns"),
        ("Smith-Jones", "Smith–Jones"),
        ("Łódź", "Lodz"),
        ("Straße", "STRASSE"),
        ("ＡＢ１", "AB1"),
        ("ｶﾞ", "ガ"),
        ("007", "7"),
        ("Ann Lee", "ann  lee"),
        ("Ann\u00adLee", "AnnLee"),
        ("Ann_x000D_\nLee", "Ann\nLee"),
    ],
)
def test_other_spellings_of_a_name_stop_the_reading(names):
    with pytest.raises(ChoiceNeeded, match="differ only"):
        read_outcomes(pd.DataFrame({"individual": names, "utility": 1}))


def test_a_name_in_the_wrong_code_page_does_not_pass_for_another_individual():
    with pytest.raises(ChoiceNeeded, match=r"'Michčle', 'Michèle'.*`encoding`"):
        read_outcomes(pd.DataFrame({"individual": ["Michèle", "Michčle"], "utility": 1}))


def test_names_that_really_differ_do_not():
    names = ("1.1", "11", "1.10", "1-11", "11-1", "A+", "A", "か", "が", "?", "!", "100", "10")
    assert read_outcomes(pd.DataFrame({"individual": names, "utility": 1})).names == names


def test_a_workbooks_line_end_is_no_part_of_a_name(log_from):
    assert log_from("individual,utility\nAda,1\nAda_x000D_,0\n".replace("Ada,", "Ada ,")).names == (
        "Ada",
    )


def test_a_spreadsheets_error_is_no_name(read):
    with pytest.raises(ValueError, match=r"row 3.*'#N/A' is a spreadsheet's error"):
        read(CLEAN.replace("007", "#N/A"))
