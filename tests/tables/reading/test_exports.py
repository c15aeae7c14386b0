"""Logs as other systems export them: serving flags, clock times, costs, and odd spellings."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from table_files import in_rounds, means, pairs

from swfjax.tables import DataWarning, Layout, read_outcomes, read_weights
from swfjax.tables.reading.logs import read_log
from swfjax.tables.reading.messages import ChoiceNeeded
from swfjax.tables.reading.round_labels import label

pytestmark = pytest.mark.filterwarnings("error::swfjax.tables.DataWarning")

LOGS = Path(__file__).parent / "logs"
TRIAL = {"individual_column": "user_id", "utility_column": "score", "round_column": "day"}


def test_a_serving_flag_is_read_under_its_own_name(log_from):
    text = (LOGS / "served_named_sent.csv").read_text()
    sent = pd.read_csv(LOGS / "served_named_sent.csv").query("sent == 1")
    found = means(log_from(text, served_column="Sent", **TRIAL).outcomes)
    assert found == pytest.approx(sent.groupby("user_id")["score"].mean().to_dict())
    with pytest.raises(ChoiceNeeded, match=r"served_column='sent'.*`all_served=True`"):
        log_from(text, **TRIAL)


def flagged(header, *cells):
    rows = (f"p{index},0.5,{cell}\n" for index, cell in enumerate(cells))
    return f"individual,utility,{header}\n" + "".join(rows)


@pytest.mark.parametrize(
    "text",
    [
        flagged("Treated?", "yes", "no"),
        flagged("action", 2, 1, 0),
        flagged("is_sent", "x", ""),
        flagged("arm", "control", "message", "call"),
        flagged("wasDelivered", *[1] * 150, 0),
    ],
    ids=lambda text: text.split()[0],
)
def test_a_column_that_may_say_who_was_served_stops_the_reading(log_from, text):
    with pytest.raises(ChoiceNeeded, match="may say who was served"):
        log_from(text)
    assert log_from(text, all_served=True).served.all()


def test_any_header_may_say_so_where_everyone_has_a_row_in_every_round(log_from):
    rows = [
        f"p{who},0.{who}{at},{at},{int(who == at % 4)}\n" for at in range(8) for who in range(4)
    ]
    with pytest.raises(ChoiceNeeded, match="'kit' may say who was served"):
        log_from("individual,utility,round,kit\n" + "".join(rows))
    assert log_from("individual,utility,round,kit\n" + "".join(rows[::3])).served.all()


def test_a_served_column_of_one_and_two_needs_its_value(log_from):
    text = "individual,utility,served\na,1,2\nb,0,1\nc,1,1\n"
    with pytest.raises(ChoiceNeeded, match=r"'2(.0)?' is not 1 or 0.*`served_value`"):
        log_from(text)
    assert pairs(log_from(text, served_value="2").outcomes) == [("a", 1)]
    assert pairs(log_from(text, served_value=1).outcomes) == [("b", 0), ("c", 1)]
    with pytest.raises(ValueError, match="`served_value` is '3'"):
        log_from(text, served_value=3)
    with pytest.raises(ValueError, match="`served_value` needs `served_column`"):
        log_from(text.replace("served", "sent"), served_value=2)


@pytest.mark.parametrize(
    "text",
    [
        flagged("consent", 1, 0),
        flagged("sent", 1, 1),
        flagged("visited_by", "nurse", "doctor"),
        flagged("delivered_kg", *range(9)),
        flagged("served,sent", "1,0", "0,1"),
    ],
    ids=lambda text: text.split()[0],
)
def test_other_columns_are_not(log_from, text):
    log_from(text)


def test_a_named_serving_flag_must_be_there_and_say_yes_or_no(log_from):
    with pytest.raises(ValueError, match="no column 'sent'"):
        log_from(flagged("served", 1, 0), served_column="sent")
    with pytest.raises(ValueError, match=r"'2.*is not 1 or 0"):
        log_from(flagged("sent", 1, 2, 3), served_column="sent")


def test_clock_times_make_thirty_days():
    log = read_log(LOGS / "timestamps.csv", layout=Layout(round_length="day"))
    assert np.unique(log.rounds, return_counts=True)[1].tolist() == [20] * 30
    assert len(log.since("2026-03-03 18:00").rows) == 29 * 20


@pytest.mark.parametrize(
    ("length", "expected"),
    [
        ("day", ["2025-12-28", "2025-12-29", "2026-01-04", "2026-01-31"]),
        ("week", ["2025-12-22", "2025-12-29", "2025-12-29", "2026-01-26"]),
        ("month", ["2025-12-01", "2025-12-01", "2026-01-01", "2026-01-01"]),
    ],
)
@pytest.mark.parametrize("zone", ["", "-08:00"])
def test_a_time_belongs_to_its_local_day_week_and_month(read, length, expected, zone):
    times = ("2025-12-28T23:59", "2025-12-29T00:00", "2026-01-04T20:00", "2026-01-31T23:00")
    outcomes = read(in_rounds(*(time + zone for time in times)), round_length=length)
    assert [*map(label, outcomes.rounds)] == expected


def test_times_still_tell_order_and_copies_within_a_round(read):
    rows = "a,1,2026-03-02 18:00\na,1,2026-03-02 12:00\nb,0,2026-03-02 08:00\nc,,\n"
    with pytest.warns(DataWarning, match="1 pending"):
        found = read("individual,utility,round\n" + rows, round_length="week", repeats="drop")
    assert found.rows.tolist() == [4, 3, 2]


@pytest.mark.parametrize("text", [in_rounds(1, 2), "individual,utility\na,1\n"])
def test_only_dates_can_be_grouped(read, text):
    with pytest.raises(ValueError, match="`round_length` groups dates"):
        read(text, round_length="day")


@pytest.mark.parametrize("space", "\u00a0\u2007\u202f")
def test_a_no_break_space_is_a_space(log_from, space):
    log = log_from(f"individual,utility\nAnn Lee,1\nAnn{space}Lee,0\n")
    assert means(log.outcomes) == {"Ann Lee": 0.5}
    assert read_weights({"Ann Lee": 2}, [f"Ann{space}Lee"]).tolist() == [2]


@pytest.mark.parametrize("missing", ["NaN", "nan"])
def test_nan_is_pending_as_a_utility_and_still_a_name(read, missing):
    with pytest.warns(DataWarning, match="1 pending"):
        outcomes = read(f"individual,utility\n{missing},0.5\nBo,{missing}\n")
    assert (pairs(outcomes), outcomes.pending.tolist()) == ([(missing, 0.5)], [0, 1])


def test_where_lower_is_better_a_utility_is_the_distance_from_the_worst(log_from):
    text = "individual,utility,served\na,-5,1\nb,12,1\nb,30,0\n"
    log = log_from(text, (-5, 30), lower_is_better=True)
    assert log.utilities.tolist() == [35, 18, 0]
    with pytest.raises(ValueError, match=r"'30(.0)?' is outside the declared range -5 to 20"):
        log_from(text, (-5, 20), lower_is_better=True)
    for support in (None, (0, np.inf)):
        with pytest.raises(ValueError, match="`lower_is_better` needs `support`"):
            log_from(text, support, lower_is_better=True)


@pytest.mark.parametrize(("library", "maker"), [("polars", "DataFrame"), ("pyarrow", "table")])
def test_polars_and_arrow_frames_are_read_as_pandas_ones(library, maker):
    make = getattr(pytest.importorskip(library), maker)
    columns = {
        "individual": [2**53 + 1, 7, 7, None],
        "utility": [0.5, None, 0.25, None],
        "served": [True, True, False, None],
        "round": [*pd.date_range("2026-03-01", periods=3, tz="Asia/Tokyo").to_pydatetime(), None],
        "tags": [[1], [2, 3], [], None],
    }
    with pytest.warns(DataWarning, match="1 pending.*row 1"):
        log = read_log(make(columns))
    assert log.names == ("9007199254740993", "7")
    assert (pairs(log.outcomes), pairs(log.baseline)) == ([(log.names[0], 0.5)], [("7", 0.25)])
    assert label(log.rounds[0]) == "2026-02-28T15:00:00"
    weights = make({"individual": ["b", "a"], "weight": [1, 3]})
    assert read_weights(weights, ["a", "b"]).tolist() == [3, 1]


def test_what_is_no_table_is_refused():
    with pytest.raises(ValueError, match=r"a table must be .* not a list"):
        read_outcomes([("a", 1)])
