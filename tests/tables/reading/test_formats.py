"""Files that are not text, and tables over the size limits in every format."""

import gzip
import io
import itertools
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from table_files import means, pairs, saved, workbook

from swfjax.tables import DataWarning, read_outcomes, read_weights
from swfjax.tables.reading import size_limits
from swfjax.tables.reading.columns import Sheet

pytestmark = pytest.mark.filterwarnings("error::swfjax.tables.DataWarning")

LOGS = Path(__file__).parent / "logs"
TEXT = b"individual,utility\nAda,0.5\n" * 20
FRAME = pd.DataFrame(
    {
        "individual": ["Zoé", "007", "Zoé"],
        "utility": [0.75, 0.5, 1.0],
        "round": pd.to_datetime(["2026-01-02", "2025-12-31", "2026-02-01"]),
    }
)


def stata(frame, **options):
    file = io.BytesIO()
    frame.to_stata(file, write_index=False, **options)
    return file.getvalue()


def arrow(write):
    file = pa.BufferOutputStream()
    table = pa.Table.from_pandas(FRAME)
    with write(file, table.schema) as writer:
        writer.write(table)
    return file.getvalue().to_pybytes()


def zipped(*names):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        for name in names:
            archive.writestr(name, TEXT)
    return file.getvalue()


WRITERS = {
    "csv": lambda frame: frame.to_csv(index=False),
    "xlsx": lambda frame: saved(
        workbook(Log=[[*frame], *frame.replace(np.nan, None).values.tolist()])
    ),
    "stata": stata,
    "parquet": pd.DataFrame.to_parquet,
}


@pytest.mark.parametrize("name", ["visits.dta", "visits.parquet"])
def test_stata_and_parquet_files_are_read(name):
    found = [*means(read_outcomes(LOGS / name)).values()]
    np.testing.assert_allclose(found, [0.505, 0.5175, 0.5925], rtol=1e-7)


@pytest.mark.parametrize(
    "content",
    [
        *(stata(FRAME, version=version, convert_dates={"round": "td"}) for version in (114, 118)),
        stata(FRAME, version=117, byteorder=">"),
        stata(FRAME.astype({"individual": "category"})),  # numbers with labels
        FRAME.to_parquet(),
        FRAME.set_index("individual").to_parquet(),
        FRAME.assign(tags=[["a"], [], ["b"]]).astype({"individual": "category"}).to_parquet(),
    ],
    ids=range(7),
)
def test_they_keep_names_and_dates_and_count_rows_from_one(read, content):
    outcomes = read(content)
    assert pairs(outcomes) == [("007", 0.5), ("Zoé", 0.75), ("Zoé", 1.0)]
    assert (outcomes.rounds == np.sort(FRAME["round"])).all()
    with pytest.raises(ValueError, match=r"log.csv, row 3, column 'utility'"):
        read(content, support=(0, 0.9))


@pytest.mark.parametrize("form", ["stata", "parquet"])
def test_they_may_have_pending_outcomes_or_hold_weights(read, tmp_path, form):
    with pytest.warns(DataWarning, match="1 pending outcome .* row 2"):
        assert len(read(WRITERS[form](FRAME.replace(0.5, np.nan))).utilities) == 2
    path = tmp_path / "weights"
    path.write_bytes(WRITERS[form](pd.DataFrame({"individual": [8, 7], "weight": [1, 3]})))
    assert read_weights(path, ["7", "8"]).tolist() == [3, 1]


@pytest.mark.parametrize("form", ["stata", "parquet"])
def test_their_short_floats_are_read_as_typed(read, form):
    frame = FRAME.assign(utility=np.float32(0.3), round=np.float32([2026.09, 2026.1, 2026.11]))
    outcomes = read(WRITERS[form](frame.astype({"individual": "category"})))
    assert pairs(outcomes) == [("Zoé", 0.3), ("007", 0.3), ("Zoé", 0.3)]
    assert (outcomes.rounds == pd.date_range("2026-09-01", periods=3, freq="MS")).all()
    assert read(WRITERS[form](frame.assign(individual=1)[:0])).names == ()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["visits.dta", "visits.parquet"])
def test_a_cut_file_is_refused_by_its_format(read, name):
    data = (LOGS / name).read_bytes()
    for length in range(20, len(data) - 100, 61):
        with pytest.raises(ValueError, match=r"not a readable (Stata|Parquet) file"):
            read(data[:length])


def test_parquet_says_what_to_install(read, monkeypatch):
    content = FRAME.to_parquet()
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(ValueError, match="is a Parquet file: install pyarrow"):
        read(content)


@pytest.mark.parametrize("name", ["delta_names", "binary_names"])
def test_parquet_names_are_text_however_they_are_stored(name):
    expected = pairs(read_outcomes(LOGS / "parquet_expected.csv"))
    assert pairs(read_outcomes(LOGS / f"{name}.parquet")) == expected


@pytest.mark.parametrize(
    "name", ["round_as_index.parquet", "labelled_rounds.dta", "twin_labels.dta"]
)
def test_an_index_or_labels_do_not_upset_the_order(name):
    assert read_outcomes(LOGS / name).utilities.tolist() == [0.1, 0.2, 0.3, 0.4]


def test_stata_labels_that_are_equal_or_were_numbered_by_the_alphabet(read):
    frame = pd.DataFrame({"individual": [1, 2, 3], "utility": [0.1, 0.3, 0.2], "round": [1, 2, 3]})
    labels = {
        "individual": {1: "Lee", 2: "Lee"},
        "round": {1: "Week 1", 2: "Week 10", 3: "Week 2"},
    }
    found = pairs(read(stata(frame, value_labels=labels)))
    assert found == [("Lee (1)", 0.1), ("3", 0.2), ("Lee (2)", 0.3)]


OTHERS = [
    b"$FL2@(#) IBM SPSS STATISTICS" + bytes(99),
    arrow(pa.ipc.new_file),
    b"%PDF-1.7\n%\xe2\xe3\xcf\xd3\n",
    b"\xd0\xcf\x11\xe0" + bytes(100),
    zipped("log.csv"),
    zipped("mimetype", "META-INF/manifest.xml"),
    gzip.compress((LOGS / "timestamps.csv").read_bytes()),
    np.random.default_rng(0).bytes(5000),
]


@pytest.mark.parametrize("content", OTHERS, ids=range(len(OTHERS)))
def test_another_format_is_refused_with_how_to_save_it(read, content):
    with pytest.raises(ValueError, match=r"is not .* its table as CSV"):
        read(content, encoding="cp1252")


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1252", ("Müller", "Schäfer", "Köln")),
        ("cp1250", ("Łódź", "Gdańsk", "Wrocław")),
        ("cp1251", ("Жанна", "Иван", "Школа 1")),
        ("cp1253", ("Αθήνα", "Πάτρα", "Ελένη")),
        ("gbk", ("北京一中", "上海小学", "李雷")),
        ("cp932", ("東京", "さくら小学校", "山田")),
        ("cp949", ("서울", "부산", "김민수")),
    ],
)
def test_a_code_page_needs_no_flag(read, encoding, names):
    text = "individual,utility\n" + "".join(f"{names[at % 3]},0.{at}\n" for at in range(30))
    with pytest.warns(DataWarning, match=f"which gives '{names[0]}'.*`encoding`"):
        assert read(text.encode(encoding)).names == names
    assert read(text.encode(encoding), encoding=encoding).names == names
    assert read(text.encode(), encoding=encoding).names == names


def test_the_whole_file_shows_its_encoding(read):
    text = f"individual,utility,notes\nAda,1,{'x' * 300_000}\nZoë,0,\n"
    assert read(text).names == ("Ada", "Zoë")


WIDE = pd.DataFrame({"individual": [*"abc"], "w1": [1, 2, np.nan], "w2": 3.0, "w3": np.nan})


@pytest.mark.parametrize("form", [*WRITERS, "frame"])
@pytest.mark.parametrize(
    ("limit", "size", "words"),
    [("cells", 16, "7 cells"), ("rows", 5, "4 rows")],
)
def test_a_wide_log_is_held_to_each_limit(read, monkeypatch, form, limit, size, words):
    def outcomes():
        return read_outcomes(WIDE) if form == "frame" else read(WRITERS[form](WIDE))

    monkeypatch.setitem(size_limits.LIMITS, limit, size)
    assert means(outcomes()) == {"a": 2, "b": 2.5, "c": 3}
    monkeypatch.setitem(size_limits.LIMITS, limit, int(words[0]))
    with pytest.raises(ValueError, match=f"size limit of {words}"):
        outcomes()


def test_reading_stops_soon_after_the_row_that_passes_a_limit(monkeypatch):
    monkeypatch.setitem(size_limits.LIMITS, "rows", 3)
    endless = ((number, ["a", "1"]) for number in itertools.count())
    with pytest.raises(ValueError, match="limit of 3 rows"):
        Sheet.of_rows("log", endless)
