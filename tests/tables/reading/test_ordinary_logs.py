"""Invented logs, each of a kind that is easy to misread, with the values that they hold."""

from pathlib import Path

import pandas as pd
import pytest
from table_files import means

from swfjax.tables import DataWarning, Layout, read_outcomes
from swfjax.tables.reading.logs import read_log
from swfjax.tables.reading.round_labels import label

pytestmark = pytest.mark.filterwarnings("error::swfjax.tables.DataWarning")

LOGS = Path(__file__).parent / "logs"


def text(name):
    return (LOGS / f"{name}.csv").read_text("utf-8")


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("unserved_rows", {"Ada": 0.8, "Bo": 0.8, "Cy": 0.8}),
        ("pasted_next_output", {"Ada": 0.8}),
        ("zero_mean", {"Ada": 1, "Bo": 1, "Cy": 0}),
        ("yes_no", {"Ada": 0.5, "Bo": 0}),
        ("wide_weeks", {"Ada": 0.75, "Bo": 0.35, "Cy": 0.55}),
    ],
)
def test_means_with_nothing_pending(log_from, name, expected):
    outcomes = log_from(text(name)).outcomes
    assert means(outcomes) == pytest.approx(expected)
    assert not outcomes.pending.any()


@pytest.mark.parametrize(
    ("name", "pending"), [("r_missing", [0, 1]), ("never_answers", [0, 0, 10])]
)
def test_pending_outcomes(log_from, name, pending):
    with pytest.warns(DataWarning, match=f"{sum(pending)} pending"):
        assert log_from(text(name)).outcomes.pending.tolist() == pending


def test_rounds(log_from):
    assert log_from(text("week_labels")).rounds.tolist() == [1, 2, 10]
    months = pd.date_range("2025-09", periods=8, freq="MS").strftime("%Y-%m-%d")
    assert [*map(label, log_from(text("dotted_rounds")).rounds[::2])] == [*months]


def test_a_log_pasted_twice_is_a_doubt_until_the_user_says(log_from):
    twice = text("duplicate_rows")
    with pytest.warns(DataWarning, match="repeats 24 outcomes of 48.*drop.*keep"):
        assert "pasted twice" in log_from(twice).repeats
    kept = log_from(twice, repeats="keep")
    assert (len(kept.rows), kept.repeats) == (48, None)
    with pytest.warns(DataWarning, match="dropped 24 repeated rows"):
        dropped = log_from(twice, repeats="drop")
    once = log_from("\n".join(twice.splitlines()[:25]))
    assert dropped.repeats is once.repeats is None
    assert dropped.utilities.tolist() == once.utilities.tolist()


def test_uncalculated_formulas_are_refused():
    with pytest.raises(ValueError, match=r"row 2, column 'utility'.*never calculated.*open.*save"):
        read_log(LOGS / "uncalculated_formulas.xlsx")


def test_four_pairs_of_names_look_alike():
    with pytest.warns(DataWarning, match="differ only") as caught:
        names = read_outcomes(LOGS / "lookalike_names.csv").names
    assert len(names) == 8
    assert all(repr(name) in str(caught[0].message) for name in names)


def test_an_index_column_hides_no_header(log_from):
    with pytest.raises(ValueError, match=r"found .*'arm', 'reward'\."):
        log_from(text("index_column"))
    layout = Layout(individual_column="arm", utility_column="reward")
    assert means(read_outcomes(LOGS / "index_column.csv", layout=layout))["south"] == 0.25
