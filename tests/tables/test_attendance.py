"""People who leave, join or pause."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from swfjax.tables import ChoiceNeeded, next_round, report
from swfjax.tables.attendance import stopped_rows
from swfjax.tables.reading.logs import read_log

pytestmark = pytest.mark.filterwarnings("ignore::swfjax.tables.DataWarning")

LEAVERS = Path(__file__).parent / "logs" / "two_leavers.csv"


def rota(n, k, rounds):
    rows = np.arange(k * rounds)
    utilities = np.random.default_rng(0).beta(12, 8, len(rows))
    return pd.DataFrame({"individual": rows % n, "utility": utilities, "round": rows // k})


@pytest.mark.parametrize("command", [next_round, pytest.param(report, marks=pytest.mark.slow)])
def test_leavers_stop_a_command_until_there_is_a_roster(command):
    with pytest.raises(ChoiceNeeded, match=r"'Site A', 'Site B' in the last 43 rounds.*`roster`"):
        command(LEAVERS, 3)


def test_whoever_a_roster_lists_is_served():
    everyone = pd.DataFrame({"individual": [f"Site {letter}" for letter in "ABCDEFGHIJKL"]})
    assert next_round(LEAVERS, 3, roster=everyone).table["served"][:2].all()
    assert next_round(LEAVERS, 3, roster=everyone[2:]).table["served"].sum() == 3


def test_rows_have_stopped_only_where_turns_were_missed():
    log, even = rota(12, 3, 36).query("individual != 5 or round < 20"), np.full(12, 0.25)
    assert stopped_rows(read_log(log), 3, even).tolist() == [0] * 5 + [18] + [0] * 6
    passed_over = np.where(np.arange(12) == 5, 0, 3 / 11)
    assert not stopped_rows(read_log(log), 3, passed_over).any()
    panel = rota(12, 12, 8).assign(served=np.arange(96) % 5 == 0)
    panel = read_log(panel.query("individual != 5 or round < 4"))
    assert stopped_rows(panel, 3, passed_over).tolist() == [0] * 5 + [4] + [0] * 6


def test_bad_luck_in_a_lottery_seldom_passes_for_leaving():
    rng, alarms = np.random.default_rng(0), 0
    for rounds in [4, 8, 16, 52] * 10:
        who = np.argsort(rng.random((rounds, 20)))[:, :4].ravel()
        log = read_log(rota(20, 4, rounds).assign(individual=who))
        alarms += stopped_rows(log, 4, np.full(len(log.names), 0.2)).any()
    assert alarms == 0


@pytest.mark.slow
def test_those_who_make_the_bounds_wide_are_named_beside_the_estimate():
    found = report(
        rota(24, 6, 52).query("individual > 1 or round < 8"),
        6,
        roster=pd.DataFrame({"individual": range(24)}),
    )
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
