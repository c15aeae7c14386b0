"""Times are read rightly or, where they are ambiguous, refused with the reason."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from table_files import in_rounds

from swfjax.tables import DataWarning, Layout, read_outcomes
from swfjax.tables.reading.messages import ChoiceNeeded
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
        ("Q4_2025 2026-Q1 2026Q2", firsts("2025-10", "2026-01", "2026-04")),
        ("2025_week_52 W1/2026 2026-W02", ["2025-12-22", "2025-12-29", "2026-01-05"]),
        ("week2 Week_10 3", [2, 10, 3]),
        ("1st_visit 2nd_visit 11th_visit", [1, 2, 11]),
        ("Day_-1 Day-2", [-1, 2]),
        ("第9周 第10周", [9, 10]),
        ("2025.2 2026.1", [2025.2, 2026.1]),
        ("1.0 2.00", [1, 2]),
        ("1 1.5 2.25", [1, 1.5, 2.25]),
        ("46000.25 46001.5", [46000.25, 46001.5]),
        ("20251231 20260101", ["2025-12-31", "2026-01-01"]),
        ("20251231093005 202601011700", ["2025-12-31T09:30:05", "2026-01-01T17:00:00"]),
        (
            "20251231.0 2026-01-01 20260102_09:30",
            ["2025-12-31", "2026-01-01", "2026-01-02T09:30:00"],
        ),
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
        (("Mar-02", "Mar-09"), "a day with no year"),
        (("Mar-31", "Apr-01"), "a day with no year"),
        (("Q4-25", "Q1-26"), "row 2.*cannot read"),
        (("Week 1", "Day 2"), r"row 3.*not like the other rounds"),
        (("Year 1 Week 2", "Year 2 Week 1"), "row 2.*cannot read"),
        (("Q5 2026",), "row 2.*cannot read"),
    ],
)
def test_ambiguous_rounds_are_refused(read, rounds, message):
    with pytest.raises(ValueError, match=message):
        read(in_rounds(*rounds))


@pytest.mark.parametrize(
    "rounds",
    [
        ("2026.9", "2026.11"),
        ("2026.9", "2026.10", "2026.37"),
        ("2026.1", "2026.9"),
        ("15.09", "01.10"),
        ("12.25", "01.26"),
        ("1.9", "1.10"),
        ("31122025", "1012026"),
    ],
)
def test_dates_that_pass_for_numbers_are_numbers_only_on_request(read, rounds):
    with pytest.raises(ValueError, match=r"ambiguous.*`rounds_as_numbered=True`"):
        read(in_rounds(*rounds))
    assert labels(read(in_rounds(*rounds), rounds_as_numbered=True)) == [*map(float, rounds)]


def of_two(rounds):
    """A log in which two individuals have a row in each round."""
    rows = [
        (who, at % 7 + ord(who) / 200, round_) for at, round_ in enumerate(rounds) for who in "ab"
    ]
    return pd.DataFrame(rows, columns=["individual", "utility", "round"])


WEEKS = [*range(30, 53), *range(1, 25)]
RESTARTS = {
    "weeks": of_two(WEEKS),
    "newest first": of_two(WEEKS[::-1]),
    "by individual": of_two(WEEKS).sort_values("individual", kind="stable"),
    "over a year": of_two([*range(1, 53), 1]),
    "labels": of_two(["Week 51", "Week 52", "Week 1", "Week 2"]),
    "months": of_two([*range(4, 13), 1, 2]),
    "quarters": of_two(["Q2", "Q3", "Q4", "Q1", "Q2"]),
    "sorted by round": of_two([1, 2, 3, *range(41, 53)]),
    "sorted, with years": of_two([1, 2, 3, 4]).assign(Year=np.repeat([2026, 2025], 4)),
    "wide": pd.DataFrame([["a", 1, 2, 3]], columns=["individual", "Week 51", "Week 52", "Week 1"]),
    "file": Path(__file__).parent / "logs" / "week_numbers_restart.csv",
}


@pytest.mark.parametrize("name", RESTARTS)
def test_rounds_that_start_again_stop_the_reading(name):
    with pytest.raises(ChoiceNeeded, match=r"add the year.*`rounds_as_numbered=True`"):
        read_outcomes(RESTARTS[name])
    assert read_outcomes(RESTARTS[name], layout=Layout(rounds_as_numbered=True)).rounds[0] == 1


def test_rounds_in_another_order_or_counted_on_past_new_year_do_not():
    log = of_two(range(1, 61)).assign(year=np.repeat([2025, 2026], 60))
    joined = pd.concat([log, log.assign(individual=log["individual"] + "2")])
    late = joined.sort_values("round").iloc[[*range(1, 240), 0]]
    shuffled, by_utility = log.sample(frac=1, random_state=0), log.sort_values("utility")
    for table in (log, log[::-1], shuffled, by_utility, joined, late):
        assert len(read_outcomes(table).rounds) == len(table)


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


def test_one_number_that_is_no_date_is_refused(read):
    with pytest.raises(ValueError, match=r"row 4.*cannot read '20251301' as a date"):
        read(in_rounds(20251101, 20251201, 20251301))
