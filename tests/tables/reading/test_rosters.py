"""Rosters, weights and policies."""

import pandas as pd
import pytest
from table_files import saved, workbook

from swfjax.tables import DataWarning, Layout, read_outcomes, read_weights
from swfjax.tables.reading.rosters import Roster, read_features, read_policy


def table(**columns):
    return pd.DataFrame(columns)


def test_weights_are_matched_by_name(tmp_path):
    path = tmp_path / "weights.txt"
    path.write_text("Priorities\nSchool;Weights\nNA;0,5\n007;25%\ngone;1\n", encoding="utf-16")
    with pytest.warns(DataWarning, match="'gone'"):
        weights = read_weights(path, ["007", "NA"], layout=Layout(individual_column="school"))
    assert weights.tolist() == [0.25, 0.5]


def test_gini_weights_go_by_rank():
    assert read_weights(table(weight=[3, 2, 2]), "abc", by_rank=True).tolist() == [3, 2, 2]
    ranked = table(rank=[2, 3, 1], weight=[2, 1, 4])
    assert read_weights(ranked, "abc", by_rank=True).tolist() == [4, 2, 1]


@pytest.mark.parametrize(
    ("weights", "by_rank", "message"),
    [
        (table(individual=["a"], weight=[1]), False, "no weight for 'b'"),
        (table(individual=[*"aba"], weight=[1, 1, 1]), False, "row 2.*'a' is listed twice"),
        (table(individual=[*"ab"], weight=[1, -1]), False, "row 1.*0 or more"),
        (table(individual=[*"ab"], weight=[1, None]), False, "row 1.*0 or more"),
        (table(individual=[*"ab"], weight=[0, 0]), False, "no weight above 0"),
        (table(individual=[*"ab"], weight=[2, 1]), True, "go by rank"),
        (table(weight=[1, 2]), True, "row 1.*must not rise"),
        (table(weight=[3, 2, 1]), True, "3 weights for 2 individuals"),
        (table(rank=[1, 1], weight=[2, 1]), True, "row 1.*from 1 to 2, each once"),
    ],
)
def test_bad_weights_are_refused(weights, by_rank, message):
    with pytest.raises(ValueError, match=message):
        read_weights(weights, ["a", "b"], by_rank=by_rank)


def test_a_policy_may_leave_people_out_but_not_add_them():
    policy = table(individual=["c", "a"], probability=["75%", "25%"])
    with pytest.warns(DataWarning, match="leaves out 'b'"):
        assert read_policy(policy, [*"abc"], Layout()).tolist() == [0.25, 0, 0.75]
    with pytest.raises(ValueError, match=r"row 0.*'c' is not among"):
        read_policy(policy, [*"ab"], Layout())
    with pytest.raises(ValueError, match=r"row 0.*between 0 and 1"):
        read_policy(table(individual=["a"], probability=[75]), ["a"], Layout())


@pytest.mark.parametrize("sheet", [None, "Log"])
def test_one_workbook_can_hold_the_log_and_the_roster(tmp_path, sheet):
    path = tmp_path / "programme.xlsx"
    with pd.ExcelWriter(path) as book:
        table(individual=["a"], utility=[0.5]).to_excel(book, sheet_name="Log", index=False)
        table(individual=["a", "b"]).to_excel(book, sheet_name="People", index=False)
    assert read_outcomes(path, layout=Layout(sheet=sheet)).names == ("a",)
    assert Roster.read(path, Layout(sheet=sheet))[:2] == (("a", "b"), None)


@pytest.mark.parametrize(
    "cells", [[1, 0, 1], ["Yes", "no", "Y"], [True, False, None], [None, "no", None]]
)
def test_a_roster_says_who_is_away(cells):
    roster = Roster.read(table(individual=[*"abc"], Available=cells), Layout())
    assert roster.available.tolist() == [True, False, True]


def test_availability_is_never_guessed_in_silence():
    def available(*cells, **layout):
        return Roster.read(table(individual=[*"ab"], available=cells), Layout(**layout)).available

    assert available(None, None).all()
    assert Roster.read(table(individual=["a"]), Layout()).available.all()
    assert available("away", "here", words=("here", "away")).tolist() == [False, True]
    assert available("x", None).tolist() == [True, False]
    with pytest.raises(ValueError, match=r"row 1.*empty where others say yes"):
        available("yes", None)
    with pytest.raises(ValueError, match=r"row 1.*'from May' is not 1 or 0"):
        available("yes", "from May")


def test_a_row_with_words_that_are_also_headers_is_no_header(tmp_path):
    path = tmp_path / "roster.csv"
    path.write_text("individual,kind,status\nAda,individual,available\nBo,group,available\n")
    assert Roster.read(path, Layout()).names == ("Ada", "Bo")


def test_features_are_numbers_or_indicators_and_an_empty_cell_is_typical(tmp_path):
    path = tmp_path / "roster.csv"
    path.write_text("individual;Size;kind;unknown\na;1,5;Town;\nb;;town ;\nc;4,5;Farm;\nd;6;NA;\n")
    found = read_features(path, [*"dcba"], ["size", "kind", "unknown"], Layout())
    assert found.tolist() == [[6, 1 / 3, 2 / 3], [4.5, 1, 0], [4, 0, 1], [1.5, 0, 1]]


@pytest.mark.parametrize(
    ("names", "column", "message"),
    [
        ("abc", "size", "no features, for 'c'"),
        ("ab", "age", "one column 'age' for `features`; found 'size'"),
        ("ab", "size", "row 1.*'n/a' is not a number.*leave empty"),
    ],
)
def test_bad_features_are_refused(names, column, message):
    with pytest.raises(ValueError, match=message):
        read_features(table(individual=[*"ab"], size=[30, "n/a"]), [*names], [column], Layout())


def test_a_formula_with_no_result_is_no_feature(tmp_path):
    path = tmp_path / "roster.xlsx"
    path.write_bytes(saved(workbook(People=[["individual", "size"], ["a", "=2*3"]])))
    with pytest.raises(ValueError, match="never calculated"):
        read_features(path, ["a"], ["size"], Layout())
