import pandas as pd
import pytest

from swfjax._common.weights import resolve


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


@pytest.mark.parametrize("given", ["unifrom", "", [1, 2, 3], {"a": 1}])
def test_bad_weights_name_their_argument(given):
    with pytest.raises(ValueError, match="`weights` must"):
        resolve(given, 2, "wpm")
