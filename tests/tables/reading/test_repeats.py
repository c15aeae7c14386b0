"""Copied rows are found in any order, and honest logs are left in peace."""

import warnings

import numpy as np
import pandas as pd
import pytest

from benchmarks.reading import FAULTS, OUTCOMES, SHAPES, honest, spoilt, suspected
from swfjax.tables import DataWarning, Layout
from swfjax.tables.reading.logs import read_log
from swfjax.tables.reading.messages import ChoiceNeeded

pytestmark = pytest.mark.filterwarnings("error::swfjax.tables.DataWarning")


def frame(rows, *, with_rounds=True):
    return pd.DataFrame(rows, columns=["individual", "utility", "round"]).iloc[:, : 2 + with_rounds]


def dropped(table):
    with pytest.warns(DataWarning, match=r"dropped [\d,]+ repeated"):
        return read_log(table, layout=Layout(repeats="drop"))


def contents(log):
    return sorted(zip(np.array(log.names)[log.individuals], log.utilities, strict=True))


@pytest.mark.parametrize(
    ("outcomes", "each", "fault", "with_rounds"),
    [
        *((name, 1, fault, True) for name in ("Two decimals", "Binary") for fault in FAULTS),
        *(("Binary", 3, fault, True) for fault in FAULTS[:2]),
        *(("Continuous", 3, fault, known) for fault in FAULTS for known in (True, False)),
        ("Five levels", 1, "twice, shuffled", False),
        ("Binary", 1, "pasted twice", False),
        ("Constant", 1, "pasted twice", True),
    ],
)
def test_copies_are_found_and_dropped_exactly(outcomes, each, fault, with_rounds):
    rng = np.random.default_rng(0)
    rows = honest(rng, OUTCOMES[outcomes], (20, 10, 40), each)
    table = frame(spoilt(rng, rows, fault), with_rounds=with_rounds)
    with pytest.raises(ChoiceNeeded, match="more than chance explains"):
        read_log(table)
    assert contents(dropped(table)) == contents(read_log(frame(rows)))


@pytest.mark.parametrize("copies", [3, 4, 5, 7])
def test_any_number_of_copies_in_any_order(copies):
    rng = np.random.default_rng(1)
    rows = honest(rng, OUTCOMES["Two decimals"], SHAPES[0], 1)
    for many in (np.tile(rows, (copies, 1)), rng.permutation(np.tile(rows, (copies, 1)))):
        assert suspected(many, with_rounds=True)
        assert len(dropped(frame(many)).rows) == len(rows)


def test_copies_of_one_individual_of_one_round_and_with_edits():
    rng = np.random.default_rng(2)
    rows = honest(rng, OUTCOMES["Two decimals"], SHAPES[2], 2)
    assert suspected(rng.permutation(np.vstack([rows, rows[rows[:, 0] == 3]])), with_rounds=True)
    first_round = honest(rng, OUTCOMES["Two decimals"], (20, 20, 1), 1)
    assert suspected(rng.permutation(np.tile(first_round, (2, 1))), with_rounds=False)
    rows = honest(rng, OUTCOMES["Two decimals"], SHAPES[1], 1)
    edited = rows + np.outer(np.arange(len(rows)) % 10 == 0, [0, 1, 0])
    assert suspected(rng.permutation(np.vstack([rows, edited])), with_rounds=True)


@pytest.mark.parametrize("outcomes", OUTCOMES)
def test_honest_logs_are_not_suspected(outcomes):
    rng = np.random.default_rng(3)
    for shape in SHAPES:
        for each in (1, 2):
            rows = honest(rng, OUTCOMES[outcomes], shape, each)
            for ordered in (rows, rows[np.lexsort([rows[:, 1], rows[:, 0]])]):
                assert not suspected(ordered, with_rounds=True)
                assert not suspected(ordered, with_rounds=False)


def test_equal_outcomes_in_a_round_and_short_patterns_stay_legal():
    rows = [("a", 0.65, 1), ("a", 0.65, 1), ("b", 0.7, 1), ("a", 0.3, 2), ("a", 0.4, 2)]
    assert len(read_log(frame(rows)).rows) == 5
    pattern = pd.DataFrame({"individual": [*"ab"] * 300, "utility": [8, 4, 7, 5, 9, 3] * 100})
    assert len(read_log(pattern).rows) == 600
    with pytest.warns(DataWarning, match="dropped no row"):
        assert len(read_log(frame(rows), layout=Layout(repeats="drop")).rows) == 5


def test_pending_and_unserved_rows_are_dropped_with_their_copies():
    rows = [(who, (at + ord(who)) / 200, at) for at in range(8) for who in "abc"]
    table = frame(rows).assign(served=[1, 1, 0] * 8)
    table.loc[(table["individual"] == "c") | (table.index == 0), "utility"] = np.nan
    with warnings.catch_warnings(action="ignore"):
        log = read_log(pd.concat([table, table]), layout=Layout(repeats="drop"))
    assert (len(log.rows), log.outcomes.pending.sum()) == (24, 1)


def test_copies_that_cannot_be_told_from_true_ties_are_not_dropped():
    rng = np.random.default_rng(4)
    rows = honest(rng, OUTCOMES["Continuous"], (5, 5, 200), 1)
    rows[rng.random(len(rows)) < 0.3, 1] = 0
    table = frame(spoilt(rng, rows, "a quarter, shuffled"), with_rounds=False)
    with pytest.raises(ValueError, match="cannot tell which"):
        read_log(table, layout=Layout(repeats="drop"))
