"""Outcomes in words, each with the value that the user gives it."""

from pathlib import Path

import numpy as np
import pytest
import typer
from table_files import means
from typer.testing import CliRunner

from swfjax.cli import layout_flags
from swfjax.cli.flag_names import as_flags
from swfjax.tables import DataWarning, Layout, read_outcomes

LOG = Path(__file__).parent / "logs" / "several_words.csv"
SCORE = {"good": 1, "fair": 0.5, "poor": 0, "not seen": None}


def column(*cells):
    return "individual,utility\n" + "".join(f"p{at},{cell}\n" for at, cell in enumerate(cells))


def test_the_error_lists_the_words_that_have_no_value_and_names_the_remedy():
    with pytest.raises(ValueError, match=r"row 2.*'not seen', 'good', 'poor', 'fair'\.") as caught:
        read_outcomes(LOG)
    assert "--score WORD=VALUE" in as_flags(str(caught.value))
    with pytest.raises(ValueError, match=r"2 words with no value: 'not seen', 'fair'\.") as caught:
        read_outcomes(LOG, layout=Layout(score={"good": 1, "poor": 0}))
    assert "`words`" not in str(caught.value)


def test_each_word_is_read_as_its_value():
    with pytest.warns(DataWarning, match="3 pending outcomes"):
        outcomes = read_outcomes(LOG, layout=Layout(score=SCORE))
    assert means(outcomes) == pytest.approx({"Site A": 3 / 6, "Site B": 3.5 / 7, "Site C": 5 / 8})
    assert outcomes.pending.tolist() == [2, 1, 0]


@pytest.mark.filterwarnings("ignore:.*pending")
@pytest.mark.parametrize(
    ("cells", "score", "expected"),
    [
        (("GOOD ", "Not  Seen", "0.25"), SCORE, [1, np.nan, 0.25]),
        (("99", "99.0", "0.5", "-1"), {"99": "", -1: "0"}, [np.nan, np.nan, 0.5, 0]),
        (("ｆａｉｒ", "raté", "TRUE"), {"fair": 2, "rate\u0301": 0, "true": 3}, [2, 0, 3]),
        (("1", "2", "3"), {"1": 3, "3": 1}, [3, 2, 1]),
        (("yes", "no", "refused"), {"refused": np.nan}, [1, 0, np.nan]),
        (("yes", "no", "partly"), {"yes": 2, "partly": 1, "no": 0.5}, [2, 0.5, 1]),
        ((*range(200), "absent"), {"absent": None}, [*range(200), np.nan]),
    ],
)
def test_words_and_codes_may_stand_among_numbers(log_from, cells, score, expected):
    np.testing.assert_array_equal(log_from(column(*cells), score=score).utilities, expected)


def test_among_other_values_no_is_not_taken_for_zero(log_from):
    with pytest.raises(ValueError, match="2 words with no value: 'yes', 'no'"):
        log_from(column("yes", "no", "partly"), score={"partly": 0.5})


def test_scores_obey_the_range_the_direction_and_the_shape(log_from):
    with pytest.raises(ValueError, match=r"row .*outside the declared range"):
        log_from(column("good"), (0, 1), score={"good": 5})
    wide = "individual,w1,w2\na,good,\nb,poor,fair\n"
    log = log_from(wide, (0, 2), score=SCORE, lower_is_better=True)
    assert means(log.outcomes) == {"a": 1, "b": 1.75}


@pytest.mark.parametrize(
    "score", ["good=1", {"a": "0,5"}, {"a": np.inf}, {"a": [1]}, {" ": 1}, {"a": 1, "A ": 0}]
)
def test_a_bad_score_is_refused(score):
    with pytest.raises(ValueError, match="`score` must"):
        Layout(score=score)


def test_the_flag_gives_the_same_layout():
    app, found = typer.Typer(), []

    @app.command()
    @layout_flags.added()
    def command(layout):
        found.append(layout)

    def run(*pairs):
        return CliRunner().invoke(app, [f"--score={pair}" for pair in pairs]).exception

    assert run() is None and run("not seen=", ">=5=0.5", "-1=0") is None
    assert found == [Layout(), Layout(score={"not seen": None, ">=5": 0.5, "-1": 0})]
    assert "takes WORD=VALUE" in str(run("good"))
    assert "two values" in str(run("good=1", "good=0"))
