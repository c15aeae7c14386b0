"""Files that are not text, and tables over the size limits in every format."""

import bz2
import csv
import gzip
import io
import lzma
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from table_files import means, pairs, saved, workbook

from swfjax.tables import DataWarning, read_outcomes, read_weights
from swfjax.tables.reading import formats, size_limits, workbooks
from swfjax.tables.reading.logs import read_log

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
def test_they_are_read_in_pieces_and_their_short_floats_as_typed(read, monkeypatch, form):
    monkeypatch.setattr(formats, "_PIECE", 6)
    frame = FRAME.assign(utility=np.float32(0.3), round=np.float32([2026.09, 2026.1, 2026.11]))
    outcomes = read(WRITERS[form](frame.astype({"individual": "category"})))
    assert pairs(outcomes) == [("Zoé", 0.3), ("007", 0.3), ("Zoé", 0.3)]
    assert (outcomes.rounds == pd.to_datetime(["2026-09", "2026-10", "2026-11"])).all()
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
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(ValueError, match="is a Parquet file: install pyarrow"):
        read(content)


OTHERS = {
    "an SPSS file: save": b"$FL2@(#) IBM SPSS STATISTICS" + bytes(99),
    "a SAS file: export": bytes(12) + bytes.fromhex("c2ea8160b31411cf"),
    r"Arrow \(Feather\) file: save": arrow(pa.ipc.new_file),
    "an Arrow": arrow(pa.ipc.new_stream),
    "a PDF document: get": b"%PDF-1.7\n%\xe2\xe3\xcf\xd3\n",
    "a zip archive of 'log.csv': unpack": zipped("log.csv"),
    "an empty zip": zipped(),
    "an OpenDocument file: save": zipped("mimetype", "META-INF/manifest.xml"),
    "a Word document": zipped("_rels/.rels", "word/document.xml"),
    r"\(.xlsb\) workbook": zipped("_rels/.rels", "xl/workbook.bin"),
    "gzip: unpack": gzip.compress(TEXT),
    "bzip2.*unpack": bz2.compress(TEXT),
    "xz.*unpack": lzma.compress(TEXT),
    "is not text": np.random.default_rng(0).bytes(5000),
    "not text.*export": np.arange(500).tobytes(),
}


@pytest.mark.parametrize("encoding", [None, "cp1252"])
@pytest.mark.parametrize("message", OTHERS)
def test_another_format_is_named_and_the_encoding_is_not_blamed(read, message, encoding):
    with pytest.raises(ValueError, match=message) as caught:
        read(OTHERS[message], encoding=encoding)
    assert "encoding" not in str(caught.value).partition("log.csv")[2]


@pytest.mark.parametrize("first", ["PAR1", "ARROW1", "BZh", "$FL2", "%PDF", "CDF", "FEA1"])
def test_text_that_starts_like_a_format_is_text(read, first):
    assert pairs(read(f"{first},individual,utility\n1,Ada,0.5\n")) == [("Ada", 0.5)]


def test_a_character_may_span_two_pieces_and_a_bad_byte_has_its_line(read, monkeypatch):
    monkeypatch.setattr(formats, "_CHUNK", 5)
    text = "individual,utility\r\n李雷,1\r\nЖанна,0\r\n".encode()
    assert read(text).names == ("李雷", "Жанна")
    with pytest.raises(ValueError, match="line 4: the text is not in the encoding UTF-8"):
        read(text + b"\xe6\x9d")


WIDE = pd.DataFrame({"individual": [*"abc"], "w1": [1, 2, np.nan], "w2": 3.0, "w3": np.nan})


@pytest.mark.parametrize("form", [*WRITERS, "frame"])
@pytest.mark.parametrize(
    ("limit", "size", "words"),
    [("MAX_CELLS", 16, "7 cells"), ("MAX_ROWS", 5, "4 rows, of which a wide log has one for each")],
)
def test_a_wide_log_is_held_to_each_limit(read, monkeypatch, form, limit, size, words):
    def outcomes():
        return read_outcomes(WIDE) if form == "frame" else read(WRITERS[form](WIDE))

    monkeypatch.setattr(size_limits, limit, size)
    assert means(outcomes()) == {"a": 2, "b": 2.5, "c": 3}
    monkeypatch.setattr(size_limits, limit, int(words[0]))
    with pytest.raises(ValueError, match=f"size limit of {words}"):
        outcomes()


@pytest.mark.parametrize("form", ["csv", "parquet", "frame"])
def test_too_many_columns_are_refused(read, monkeypatch, form):
    monkeypatch.setattr(size_limits, "MAX_COLUMNS", 3)
    with pytest.raises(ValueError, match="size limit of 3 columns"):
        read_outcomes(WIDE) if form == "frame" else read(WRITERS[form](WIDE))


def test_a_sheets_endless_row_is_refused_and_a_long_one_is_read(read, monkeypatch):
    monkeypatch.setattr(workbooks, "_CHUNK", 200)
    monkeypatch.setattr(workbooks, "_LONGEST_CHUNK", 600)
    content = saved(workbook(Log=[["individual", "utility"], ["a", 1, *range(50)], ["b", 0]]))
    assert pairs(read(content)) == [("a", 1), ("b", 0)]
    monkeypatch.setattr(size_limits, "MAX_COLUMNS", 40)
    with pytest.raises(ValueError, match="size limit of 40 columns"):
        read(content)


@pytest.mark.parametrize("above", ["", "individual;utility\n"])
@pytest.mark.parametrize(
    ("cell", "limit"), [(";", "50 columns"), ('"\n";', "50 columns"), ("x" * 40, "300 characters")]
)
def test_a_huge_row_is_refused_before_it_is_split(read, monkeypatch, above, cell, limit):
    monkeypatch.setattr(size_limits, "MAX_COLUMNS", 50)
    monkeypatch.setattr(size_limits, "MAX_ROW", 300)
    split, reader = [], csv.reader
    monkeypatch.setattr(
        csv, "reader", lambda lines, **how: reader((split.append(x) or x for x in lines), **how)
    )
    with pytest.raises(ValueError, match=f"row {1 + bool(above)}: .* size limit of {limit}"):
        read(above + cell * 10_000)
    assert len("".join(split)) < 2000


def test_reading_stops_at_the_row_that_passes_a_limit(read, monkeypatch):
    monkeypatch.setattr(size_limits, "MAX_ROWS", 3)
    for text in ("individual,w1,w2\na,1,1\nb,1,1\n", "individual,utility,x\n" + ",,note\n" * 4):
        with pytest.raises(ValueError, match="limit of 3 rows"):
            read(text + 'c,"broken\n')


def test_columns_of_a_frame_that_are_not_read_cost_no_cells(monkeypatch):
    monkeypatch.setattr(size_limits, "MAX_CELLS", 9)
    assert len(read_log(FRAME.assign(a=1, b=2)).rows) == 3
