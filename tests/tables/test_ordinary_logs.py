"""The right verdict, or the right places, from small logs as people keep them."""

from pathlib import Path

import numpy as np
import pytest

from swfjax.tables import ChoiceNeeded, Layout, next_round, report

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::swfjax.tables.DataWarning")]

LOGS = Path(__file__).parent / "reading" / "logs"


def test_rows_that_are_no_servings_lower_no_mean():
    found = report(LOGS / "unserved_rows.csv", 1, target=0.25, confidence="betting")
    np.testing.assert_allclose(found.individuals["mean"], 0.8)
    assert (found.estimate, found.verdict.status) == (pytest.approx(0.8 / 3), "undecided")


def test_a_log_pasted_twice_meets_no_target():
    def reported(repeats):
        options = {"target": 0.2, "confidence": "betting", "layout": Layout(repeats=repeats)}
        return report(LOGS / "duplicate_rows.csv", 1, **options)

    with pytest.raises(ChoiceNeeded, match="`repeats"):
        reported(None)
    once, twice = reported("drop"), reported("keep")
    assert (once.verdict.status, round(once.lower, 3)) == ("undecided", 0.177)
    assert twice.verdict.status == "undecided"
    assert "strongly correlated" in str(twice.withheld)


def test_a_verdict_is_dated_in_the_right_month():
    found = report(LOGS / "dotted_rounds.csv", 1, target=0.12, confidence="betting")
    assert found.verdict.round.startswith("2026-01")


def test_those_pasted_as_unserved_are_not_pending():
    table, _ = next_round(LOGS / "pasted_next_output.csv", 1, serving="lottery")
    assert table["probability"].tolist() == [0, 0.5, 0.5]
    assert not report(LOGS / "pasted_next_output.csv", 1, confidence="betting").to_dict()["pending"]


@pytest.mark.parametrize("name", ["never_answers", "zero_mean"])
def test_nobody_takes_every_place(name):
    table, _ = next_round(LOGS / f"{name}.csv", 1, learner="greedy")
    np.testing.assert_allclose(table["probability"], 1 / 3, atol=0.03)


def test_only_those_who_were_sent_something_count_as_served():
    columns = {"individual_column": "user_id", "utility_column": "score", "round_column": "day"}
    layout = Layout(served_column="sent", **columns)
    options = {"q": 1, "confidence": "betting", "baseline": False, "layout": layout}
    found = report(LOGS / "served_named_sent.csv", 1, **options)
    assert found.individuals.set_index("individual")["safe_probability"].idxmax() == "Bo"


def test_clock_times_by_the_day_show_no_wait_and_no_drift():
    options = {"q": 1, "confidence": "betting", "layout": Layout(round_length="day")}
    found = report(LOGS / "timestamps.csv", 20, **options)
    assert (found.answers.rounds, found.answers.longest_wait.rounds, found.drift) == (30, 0, None)
