"""People who leave, join or pause."""

import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from benchmarks.assumptions import simulated_log
from swfjax.tables import DataWarning, next_round, report
from swfjax.tables.attendance import stopped_rows
from swfjax.tables.reading.logs import read_log

pytestmark = pytest.mark.filterwarnings("ignore::swfjax.tables.DataWarning")

LEAVER = Path(__file__).parent / "logs" / "leaver.csv"


def rota(n, k, rounds):
    rows = np.arange(k * rounds)
    utilities = np.random.default_rng(0).beta(12, 8, len(rows))
    return pd.DataFrame({"individual": rows % n, "utility": utilities, "round": rows // k})


@pytest.mark.slow
def test_someone_whose_rows_stop_is_named_with_the_remedy():
    warning = "no row for 'Site F' in 32 rounds.*`roster` that does not list them"
    with pytest.warns(DataWarning, match=warning):
        next_round(LEAVER, 3, serving="even")
    with pytest.warns(DataWarning, match=warning):
        assert "Take care: the log has had no row for" in report(LEAVER, 3).to_html()
    everyone = pd.DataFrame({"individual": [f"Site {letter}" for letter in "ABCDEF"]})
    for roster in (everyone[:5], everyone.assign(available=[1, 1, 1, 1, 1, 0])):
        with warnings.catch_warnings(record=True, action="always") as caught:
            table, _ = next_round(LEAVER, 3, serving="even", roster=roster)
        assert table["served"][:5].sum() == 3
        assert not any("no row" in str(each.message) for each in caught)


def test_a_log_of_servings_shows_a_leaver_from_a_rota_and_seldom_one_from_a_lottery():
    log = rota(12, 3, 30).query("individual != 5 or round < 20")
    assert stopped_rows(read_log(log), 3) == {"5": 12}
    rng, alarms = np.random.default_rng(0), 0
    for rounds in [4, 8, 16, 52] * 10:
        who, utilities, when, _ = simulated_log(rng, rounds=rounds)
        log = pd.DataFrame({"individual": who, "utility": utilities, "round": when})
        alarms += bool(stopped_rows(read_log(log), 15))
    assert alarms <= 2


@pytest.mark.slow
def test_those_who_make_the_bounds_wide_are_named_beside_the_estimate():
    found = report(rota(24, 6, 52).query("individual > 1 or round < 8"), 6)
    opening = re.search('id="opening">(.*?)</div>', found.to_html(), re.DOTALL)[1]
    assert found.lower < found.upper / 2
    assert found.widened_by == ("0", "1")
    assert re.search(r"the estimate is 0\.1\d+.*because of .{1,5}0.{1,12}1", opening, re.DOTALL)
    assert report(rota(24, 6, 52), 6).widened_by == report(rota(24, 6, 8), 6).widened_by == ()


@pytest.mark.slow
@pytest.mark.parametrize("joins", [12, 14, 17])
def test_under_even_service_a_joiner_waits_as_long_as_the_others(joins):
    log = rota(12, 2, joins)
    for round_ in range(joins, joins + 15):
        roster = pd.DataFrame({"individual": range(13)})
        table, _ = next_round(log, 2, roster=roster, serving="even", learner="fixed", seed=0)
        served = pd.DataFrame({"individual": np.flatnonzero(table["served"]), "round": round_})
        log = pd.concat([log, served.assign(utility=0.5)])
    gaps = log.groupby("individual")["round"].diff().groupby(log["individual"].to_numpy()).max()
    assert gaps[12] <= gaps.max() == 7


@pytest.mark.slow
def test_a_round_in_which_nobody_was_served_is_no_wait():
    log = rota(4, 1, 20).assign(served=1, round=lambda log: log["round"] + 5 * (log["round"] > 9))
    holiday = pd.DataFrame({"individual": [*range(4)] * 5, "round": np.repeat(range(10, 15), 4)})
    found = report(pd.concat([log, holiday.assign(served=0)]), 1)
    assert found.answers.service["longest_wait"].tolist() == [3, 3, 3, 3]


@pytest.mark.slow
def test_what_was_done_is_not_scored_before_everyone_has_had_a_turn():
    roster = pd.DataFrame({"individual": range(12)})
    early = report(rota(12, 3, 2), 3, roster=roster)
    assert early.answers.done is None
    assert "what was done" not in str(early)
    assert report(rota(12, 3, 4), 3, roster=roster).answers.done.share > 0.9
    newcomer = pd.DataFrame({"individual": [12], "served": 0, "round": 11})
    late = report(pd.concat([rota(12, 3, 12).assign(served=1), newcomer]), 3)
    assert late.answers.done.share > 0.9
