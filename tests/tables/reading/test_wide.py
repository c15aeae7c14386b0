"""Logs with one column a round, or one column an individual."""

import pandas as pd
import pytest
from table_files import pairs

from swfjax.tables import DataWarning, read_outcomes

pytestmark = pytest.mark.filterwarnings("error::swfjax.tables.DataWarning")

BY_ROUND = "\nAda,0.6,0.8\nBo,,0.3\nCy,NA,\n"
EXPECTED = [("Ada", 0.8), ("Bo", 0.3), ("Ada", 0.6)]


def check(log):
    assert log.names == ("Ada", "Bo", "Cy")
    assert pairs(log.outcomes) == EXPECTED
    assert not log.outcomes.pending.any()


@pytest.mark.parametrize(
    "header",
    [
        "individual,Week 10,Week 9",
        "School,Q1 2026,Q4 2025",
        "individual,10,9",
        "individual,2026-01-05,2025-12-29",
        "individual,01.2026,12.2025",
        "individual,2026.10,2026.09",
        "individual,Jan-26,Dec-25",
        ",wk2,wk1",
    ],
)
def test_one_column_a_round(log_from, header):
    check(log_from(header + BY_ROUND))


@pytest.mark.parametrize("first", ["round", "Week"])
def test_one_column_an_individual(log_from, first):
    with pytest.warns(DataWarning, match="'Ada', 'Bo', 'Cy' as individuals"):
        check(log_from(f"{first},Ada,Bo,Cy\n1,0.8,0.3,\n2,0.6,,\n"))


def test_the_user_can_say_that_a_log_is_wide(log_from):
    by_round, by_individual = (
        "individual,Visit 2,Visit 1" + BY_ROUND,
        "Ada,Bo,Cy\n0.8,0.3,\n0.6,,\n",
    )
    for text in (by_round, by_individual):
        with pytest.raises(ValueError, match=r'`wide="rounds"`.*`wide="individuals"`'):
            log_from(text)
    check(log_from(by_round, wide="rounds"))
    with pytest.warns(DataWarning, match="as individuals"):
        check(log_from(by_individual, wide="individuals"))


@pytest.mark.parametrize(
    "text", ["round,arm,reward\n1,0,1\n2,1,0\n", "round,a,b\n1,0,1\n1,1,0\n", "Ada,1,2\nBo,0,1\n"]
)
def test_a_long_log_with_other_headers_is_not_taken_for_wide(log_from, text):
    with pytest.raises(ValueError, match="no column 'individual'"):
        log_from(text)


def test_totals_and_rounds_still_to_come_are_left_out(log_from):
    text = (
        "individual,Week 1,Week 2,Week 3,Total\nAda,0.8,0.6,,1.4\nBo,0.3,,,0.3\nCy,,,,\nTotal,1,1\n"
    )
    with pytest.warns(DataWarning, match="'Total'|row of totals") as caught:
        log = log_from(text)
    check(log)
    assert len(caught) == 2 and log.rounds.max() == 2


def test_details_may_stand_above_a_wide_header(read):
    assert pairs(read("Exported,today\n\nSchool,Week 2,Week 1" + BY_ROUND)) == EXPECTED


def test_an_error_names_the_cell_where_it_stands(read):
    with pytest.raises(ValueError, match="row 3, column 'Week 2': 'ill' is not a number"):
        read("individual,Week 1,Week 2\nAda,1,1\nBo,1,ill\n")


def test_a_pivot_table_reads_like_its_log():
    log = pd.DataFrame(EXPECTED, columns=["individual", "utility"]).assign(round=[1, 1, 2])
    table = log.pivot(index="individual", columns="round", values="utility")
    assert pairs(read_outcomes(table)) == EXPECTED
    with pytest.warns(DataWarning, match="as individuals"):
        assert pairs(read_outcomes(table.T)) == EXPECTED
