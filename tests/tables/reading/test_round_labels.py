"""Times are read rightly or, where they are ambiguous, refused with the reason."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from table_files import in_rounds

from swfjax.tables import DataWarning, read_outcomes
from swfjax.tables.reading.round_labels import label

pytestmark = pytest.mark.filterwarnings("error::swfjax.tables.DataWarning")


def labels(outcomes):
    """Each row's round, in file order."""
    return [label(round_) for round_ in outcomes.rounds[np.argsort(outcomes.individuals)]]


def firsts(*months):
    return [f"{month}-01" for month in months]


@pytest.mark.parametrize(
    ("rounds", "expected"),
    [
        ("09.2020 12.2025 1.2026", firsts("2020-09", "2025-12", "2026-01")),
        ("2026.01 2026.09 2026.10", firsts("2026-01", "2026-09", "2026-10")),
        ("2025.10 2025.11 2025.12", firsts("2025-10", "2025-11", "2025-12")),
        ("9/2025 01-2026 2026/2", firsts("2025-09", "2026-01", "2026-02")),
        ("Dec-25 jan-26 March-26", firsts("2025-12", "2026-01", "2026-03")),
        ("Q4_2025 2026-Q1 Q2-26 3Q26", firsts("2025-10", "2026-01", "2026-04", "2026-07")),
        ("2025_week_52 W1/2026 2026-W02", ["2025-12-22", "2025-12-29", "2026-01-05"]),
        ("week2 Week_10 3", [2, 10, 3]),
        ("1st_visit 2nd_visit 11th_visit", [1, 2, 11]),
        ("Day_-1 Day-2", [-1, 2]),
        ("第9周 第10周", [9, 10]),
        ("2026.25 2026.5 2026.75", [2026.25, 2026.5, 2026.75]),
        ("2026.9", [2026.9]),
        ("2025.2 2026.1", [2025.2, 2026.1]),
        ("2026.09 2026.37", [2026.09, 2026.37]),
        ("1.5 2.25 10.75", [1.5, 2.25, 10.75]),
        ("20251231 20260101", ["2025-12-31", "2026-01-01"]),
        ("20251231093005 202601011700", ["2025-12-31T09:30:05", "2026-01-01T17:00:00"]),
        (
            "20251231.0 2026-01-01 20260102_09:30",
            ["2025-12-31", "2026-01-01", "2026-01-02T09:30:00"],
        ),
        ("20_251_231 2.0260101E+7", ["2025-12-31", "2026-01-01"]),
        ("20250001 20250002 20250101", [20250001, 20250002, 20250101]),
        ("202552 202601", [202552, 202601]),
    ],
)
def test_rounds_read_alike_as_text_and_as_numbers(log_from, rounds, expected):
    text = in_rounds(*rounds.split()).replace('"', "").replace("_", " ")
    assert labels(log_from(text).outcomes) == expected


def test_text_shows_a_months_last_zero_and_float32_hides_nothing(read):
    expected = firsts("2026-01", "2026-09", "2026-10")
    assert labels(read(in_rounds("2026.1", "2026.9", "2026.10"))) == expected
    rounds = np.float32([2026.01, 2026.09, 2026.1])
    frame = pd.DataFrame({"individual": [*"abc"], "utility": 1, "round": rounds})
    assert labels(read_outcomes(frame)) == expected


@pytest.mark.parametrize(
    ("time", "utc"),
    [
        ("Wed Mar 04 2026 10:00:00 GMT+0100 (Central European Standard Time)", "09:00"),
        ("4 Mar 2026 10:00 GMT-5", "15:00"),
        ("2026-03-04 10:00 UTC+05:30", "04:30"),
        ("04.03.2026 10:00 (GMT+01:00)", "09:00"),
        ("Wed, 04 Mar 2026 10:00:00 GMT", "10:00"),
    ],
)
def test_an_offset_from_greenwich_has_its_usual_sign(read, time, utc):
    assert labels(read(in_rounds(time))) == [f"2026-03-04T{utc}:00"]


@pytest.mark.parametrize(
    ("rounds", "message"),
    [
        (("2026.9", "2026.11"), "a decimal number, or a year and its month"),
        (("2026.9", "2026.10", "2026.37"), "month or week"),
        (("2026.1", "2026.9", "2026.1"), "January, or October"),
        (("Mar-02", "Mar-09"), "a day with no year"),
        (("Mar-31", "Apr-01"), "a day with no year"),
        (("15.09", "01.10"), "a date with a part left out"),
        (("12.25", "01.26"), "a date with a part left out"),
        (("1.9", "1.10"), "the tenth part"),
        (("31122025", "1012026"), "ends in its year"),
        (("Week 1", "Day 2"), r"row 3.*not like the other rounds"),
        (("Year 1 Week 2", "Year 2 Week 1"), "row 2.*cannot read"),
        (("Q5 2026",), "row 2.*cannot read"),
    ],
)
def test_ambiguous_rounds_are_refused(read, rounds, message):
    with pytest.raises(ValueError, match=message):
        read(in_rounds(*rounds))


def test_weeks_that_start_again_get_a_warning(read):
    with pytest.warns(DataWarning, match="'Week 1' stands below 'Week 52'"):
        read(in_rounds("Week 51", "Week 52", "Week 1", "Week 2"))


def test_rounds_that_were_merged_before_an_export_are_filled_in(log_from):
    with pytest.warns(DataWarning, match="gave 3 rows with an empty round"):
        log = log_from(in_rounds("Week 1", "", "Week 2", "", "").replace('"', ""))
    assert log.rounds.tolist() == [1, 1, 2, 2, 2]
    with pytest.raises(ValueError, match="the round is empty"):
        log_from(in_rounds(1, 1, "", 2, 2).replace('"', ""))


COMPACT = (Path(__file__).parent / "logs" / "compact_dates.csv").read_text()


@pytest.mark.parametrize("since", [2026, "2026", 20260101, "20260101", 20260101.0, "2026-01-01"])
def test_dates_in_one_number_are_kept_from_a_year_or_a_day_on(log_from, since):
    assert len(log_from(COMPACT).since(since).rows) == 15
    assert (
        len(log_from(in_rounds("2025-12-31", "2026-01-01").replace('"', "")).since(since).rows) == 1
    )


def test_dates_in_one_number_can_be_grouped_or_head_columns(log_from):
    months = np.unique(log_from(COMPACT, round_length="month").rounds)
    assert [*map(label, months)] == firsts("2025-12", "2026-01", "2026-02")
    wide = log_from("individual,20260105,20251229\na,1,0\n")
    assert [*map(label, wide.rounds)] == ["2025-12-29", "2026-01-05"]


def test_a_year_is_not_compared_with_longer_numbers_that_start_with_one(log_from):
    weeks = log_from(in_rounds(202552, 202601).replace('"', ""))
    assert len(weeks.since(202601).rows) == 1
    with pytest.raises(ValueError, match=r"write '2026' in full.*such as 202552"):
        weeks.since(2026)


def test_one_number_that_is_no_date_gets_a_warning(read):
    with pytest.warns(DataWarning, match="row 4.*'20251301' is not a date like the other rounds"):
        assert labels(read(in_rounds(20251101, 20251201, 20251301)))[0] == 20251101
