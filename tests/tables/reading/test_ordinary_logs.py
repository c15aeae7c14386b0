"""Invented logs, each of a kind that is easy to misread, with the values that they hold."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from table_files import means

from benchmarks.reading import programme, stopped_by
from swfjax.tables import DataWarning, Layout, read_outcomes
from swfjax.tables.reading.logs import read_log
from swfjax.tables.reading.messages import ChoiceNeeded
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


def test_a_log_pasted_twice_stops_until_the_user_says(log_from):
    twice = text("duplicate_rows")
    with pytest.raises(ChoiceNeeded, match=r"repeats 24 outcomes of 48.*drop.*keep"):
        log_from(twice)
    assert len(log_from(twice, repeats="keep").rows) == 48
    with pytest.warns(DataWarning, match="dropped 24 repeated rows"):
        dropped = log_from(twice, repeats="drop")
    once = log_from("\n".join(twice.splitlines()[:25]))
    assert dropped.utilities.tolist() == once.utilities.tolist()


def test_a_total_in_the_first_column_is_skipped(log_from):
    with pytest.warns(DataWarning, match="as a row of totals"):
        log = log_from(text("total_in_first_column"))
    assert (log.utilities.tolist(), log.rounds.tolist()) == ([0.2, 0.5, 0.8, 0.3], [1, 1, 2, 2])


def test_honest_logs_are_seldom_stopped():
    rng = np.random.default_rng(0)
    assert sum(stopped_by(programme(rng)) is not None for _ in range(40)) <= 1


def test_uncalculated_formulas_are_refused():
    with pytest.raises(ValueError, match=r"row 2, column 'utility'.*never calculated.*open.*save"):
        read_log(LOGS / "uncalculated_formulas.xlsx")


def test_four_pairs_of_names_look_alike():
    with pytest.raises(ChoiceNeeded, match=r"differ only.*`exact_names=True`") as caught:
        read_outcomes(LOGS / "lookalike_names.csv")
    names = read_outcomes(LOGS / "lookalike_names.csv", layout=Layout(exact_names=True)).names
    assert len(names) == 8
    assert all(repr(name) in str(caught.value) for name in names)


def test_an_index_column_hides_no_header(log_from):
    with pytest.raises(ValueError, match=r"found .*'arm', 'reward'\."):
        log_from(text("index_column"))
    layout = Layout(individual_column="arm", utility_column="reward")
    assert means(read_outcomes(LOGS / "index_column.csv", layout=layout))["south"] == 0.25
