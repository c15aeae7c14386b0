import pandas as pd
import pytest

from swfjax.tables.weights import by_name, resolve


@pytest.mark.parametrize(
    ("given", "family", "expected"),
    [
        (None, "wpm", [1 / 2, 1 / 2]),
        (None, "gini", [3 / 4, 1 / 4]),
        ("Linear", "kolm", [1 / 3, 2 / 3]),
        ("LINEAR", "gini", [2 / 3, 1 / 3]),
        ("geometric", "wpm", [10 / 19, 9 / 19]),
        ([3, 1], "wpm", [3, 1]),
        (pd.DataFrame({"individual": ["b", "a"], "weight": [1, 3]}), "wpm", [3, 1]),
        (pd.DataFrame({"rank": [2, 1], "weight": [1, 3]}), "gini", [3, 1]),
    ],
)
def test_every_form_of_weights_is_resolved(given, family, expected):
    assert resolve(given, ["a", "b"], family).tolist() == pytest.approx(expected)


def test_a_file_wins_only_over_another_spelling_of_a_scheme(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("Uniform", "uniform"):
        (tmp_path / name).write_text("individual,weight\n0,1\n1,3\n")
    assert resolve("Uniform", 2, "wpm").tolist() == [1, 3]
    assert resolve("uniform", 2, "wpm").tolist() == [0.5, 0.5]


@pytest.mark.parametrize("given", ["unifrom", "", [1, 2, 3], {1, 2}])
def test_bad_weights_name_their_argument(given):
    with pytest.raises(ValueError, match="`weights` must"):
        resolve(given, 2, "wpm")


@pytest.mark.parametrize(
    ("given", "individuals", "family"),
    [
        ({"b": 1, "a": 3}, ["a", "b"], "wpm"),
        (pd.Series({"b": 1, "a": 3}), ["a", "b"], "kolm"),
        (pd.Series({102: 1, 101: 3}), ["101", "102"], "wpm"),
        (pd.Series([1, 3]), ["1", "0"], "wpm"),
        ({1: 1, 0: 3}, 2, "wpm"),
        # Labels that nobody meant as names leave a vector.
        (pd.Series([3, 1]), ["a", "b"], "wpm"),
        (pd.Series([3, 1]), ["2", "1"], "wpm"),
        (pd.Series([3, 1], index=[8, 5]), ["a", "b"], "wpm"),
        (pd.Series({"b": 3, "a": 1}), 2, "wpm"),
        (pd.Series([3, 1]), ["1", "0"], "gini"),
    ],
)
def test_labelled_weights_go_to_the_individual_of_that_name(given, individuals, family):
    assert by_name(given)
    assert resolve(given, individuals, family).tolist() == [3, 1]


@pytest.mark.parametrize(
    ("given", "family", "problem"),
    [
        ({"a": 1}, "wpm", "the dict has no weight for 'b'"),
        (pd.Series({"x": 1, "y": 2}), "wpm", "the Series has no weight for 'a', 'b'"),
        (pd.Series([1, 2, 3], index=[*"aba"]), "wpm", "'a' is listed twice"),
        ({"a": 1, "b": float("nan")}, "wpm", "a weight must be a number"),
        (pd.Series({"a": 2, "b": 1}), "gini", "Gini weights go by rank"),
    ],
)
def test_labels_that_do_not_fit_are_refused(given, family, problem):
    with pytest.raises(ValueError, match=problem):
        resolve(given, ["a", "b"], family)
