"""Servings, baselines, the pasted output of `next`, and yes or no."""

import numpy as np
import pandas as pd
import pytest
from table_files import in_rounds, means, pairs

from swfjax.tables import DataWarning, Layout, read_outcomes
from swfjax.tables.reading.logs import read_log
from swfjax.tables.reading.messages import ChoiceNeeded

pytestmark = pytest.mark.filterwarnings("error::swfjax.tables.DataWarning")

HEADER = "individual,probability,served,utility,round\n"
LOG = HEADER + "Ada,0.5,1,0.8,2\nBo,0.5,0,0.1,2\nCy,0,0,,\nAda,,1,0.6,1\nBo,1,1,,3\n"
equal = np.testing.assert_array_equal


@pytest.fixture
def log(log_from):
    with pytest.warns(DataWarning, match="skipped 1 pending"):
        return log_from(LOG)


def test_every_row_is_kept_in_order_of_round(log):
    assert log.names == log.outcomes.names == log.baseline.names == ("Ada", "Bo", "Cy")
    equal(log.rounds, [1, 2, 2, 3, np.nan])
    equal(log.served, [True, True, False, True, False])
    equal(log.probabilities, [np.nan, 0.5, 0.5, 1, 0])
    assert pairs(log.outcomes) == [("Ada", 0.6), ("Ada", 0.8)]
    assert pairs(log.baseline) == [("Bo", 0.1)]
    equal([log.outcomes.pending, log.baseline.pending], [[0, 1, 0], [0, 0, 0]])


def test_a_log_narrows_to_some_names_or_later_rounds(log):
    others = log.among(["Di", "Bo"])
    equal([others.individuals, others.rounds], [[1, 1], [2, 3]])
    equal(others.outcomes.pending, [0, 1])
    assert pairs(log.since("2").outcomes) == [("Ada", 0.8)]
    assert log.since(9).names == log.names


@pytest.mark.parametrize(
    ("rounds", "since"),
    [
        (("Week 9", "Week 10"), "week 10"),
        (("Week 9", "Week 10"), 10),
        (("9", "10"), "Week 10"),
        (("31/03/2026", "01/04/2026"), "01/04/2026"),
        (("31/03/2026", "01/04/2026"), np.datetime64("2026-04-01")),
        (("2026.09", "2026.10"), "2026.10"),
        (("12.2025", "01.2026"), "2026-01"),
        (("Dec-25", "Jan-26"), "Jan-26"),
    ],
)
def test_since_is_read_as_the_rounds_are(log_from, rounds, since):
    log = log_from(in_rounds(*rounds).replace('"', ""))
    assert log.since(since).individuals.tolist() == [1]


@pytest.mark.parametrize(
    ("rounds", "since"), [(["1"], "2026-01-01"), (["2026-01-01"], "7"), (["1"], ""), ([""], "1")]
)
def test_a_bad_since_is_named(log_from, rounds, since):
    with pytest.raises(ValueError, match="`since`"):
        log_from(in_rounds(*rounds).replace('"', "")).since(since)


@pytest.mark.parametrize("pasted", [HEADER, "individual,probability,served\n", "\ufeff" + HEADER])
def test_the_header_may_be_pasted_again(log_from, pasted):
    log = log_from(f"{HEADER}Ada,0.5,1,0.8,1\nBo,0.5,0\n{pasted}Ada,0.5,0\nBo,0.5,1,0.4,2\n")
    assert log.names == ("Ada", "Bo")
    assert pairs(log.outcomes) == [("Ada", 0.8), ("Bo", 0.4)]


@pytest.mark.parametrize("names", ["individual", "school"])
def test_a_paste_below_other_headers_is_read_by_its_own(log_from, names):
    text = f"{names},utility,round\nAda,0.8,1\nindividual,probability,served\nAda,0.3,0\nBo,0.7,1\n"
    with pytest.warns(DataWarning, match="skipped 1 pending"):
        log = log_from(text, individual_column=names)
    assert pairs(log.outcomes) == [("Ada", 0.8)]
    equal(log.outcomes.pending, [0, 1])
    equal(log.probabilities, [np.nan, 0.3, 0.7])


def served_log(*served):
    return "individual,served,utility\n" + "".join(f"{cell}\n" for cell in served)


@pytest.mark.parametrize(
    "rows",
    [
        ("a,TRUE,1", "b,FALSE,0", "c,true,1"),
        ("a,Yes,1", "b,No,-", "c,Y,1"),
        ("a,x,1", "b,,", "c,X,1"),
        ("a,,1", "b,0,n/a", "c,1.0,1"),  # the column was added later
    ],
)
def test_served_in_its_usual_spellings(log_from, rows):
    assert log_from(served_log(*rows)).served.tolist() == [True, False, True]


def test_served_is_never_guessed_in_silence(log_from):
    with pytest.raises(ValueError, match="empty, but the row has a utility"):
        log_from(served_log("a,x,1", "b,,0", "c,x,1"))
    with pytest.raises(ValueError, match="empty, but the row has a utility"):
        log_from(served_log("a,,0", "b,x,1", "a,x,1", "b,,0"))
    with pytest.raises(ChoiceNeeded, match="empty, but the row has a utility"):
        log_from(served_log("a,1,1", "b,0,", "c,,1"))
    with pytest.raises(ChoiceNeeded, match=r"'ja' is not 1 or 0.*`served_value`"):
        log_from(served_log("a,ja,1", "b,nein,0"))
    assert not log_from(served_log("a,ja,1", "b,nein,0"), words=("ja", "nein")).served[1]
    assert log_from(served_log("a,0,1", "b,,0")).served.tolist() == [False, True]
    assert log_from(served_log("a,35,1", "b,20,0"), all_served=True).served.all()


def test_outcomes_of_the_unserved_need_a_choice_unless_they_are_zero_or_empty(log_from):
    log = log_from(served_log("a,1,0.4", "b,0,0.8"))
    with pytest.raises(ChoiceNeeded, match=r"1 outcome .*`baseline=True`.*`baseline=False`"):
        log.uses_baseline(None)
    assert log.uses_baseline(True) and not log.uses_baseline(False)
    assert not log_from(served_log("a,1,0.4", "b,0,0", "c,0,")).uses_baseline(None)


def test_columns_named_for_another_use_are_not_also_extras(log_from):
    assert means(log_from("individual,served\na,0\n", utility_column="served").outcomes) == {"a": 0}
    assert log_from("individual,utility\na,0\n", probability_column="p").probabilities is None
    with pytest.warns(DataWarning, match="left out the probabilities.*'high'"):
        assert log_from("individual,utility,probability\na,0,high\n").probabilities is None


def test_the_zero_of_someone_unserved_need_not_be_in_range(log_from):
    assert not log_from(served_log("a,1,3", "b,0,0"), support=(1, 5)).baseline.counts.any()
    with pytest.raises(ValueError, match="outside"):
        log_from(served_log("a,1,3", "b,0,9"), support=(1, 5))


@pytest.mark.parametrize(
    ("one", "zero", "words"),
    [("TRUE", "FALSE", None), ("Y", " no", None), ("Pass", "fail", ("pass", "FAIL")), (1, 2, "12")],
)
def test_two_words_are_one_and_zero(log_from, one, zero, words):
    text = f"individual,utility\na,{one}\na,{zero}\nb,{zero}\n"
    assert means(log_from(text, words=words and tuple(words)).outcomes) == {"a": 0.5, "b": 0}


def test_other_words_are_refused_with_the_remedy(log_from):
    with pytest.raises(ValueError, match=r"'pass' is not a number.*`words`"):
        log_from("individual,utility\na,pass\nb,fail\n")
    with pytest.raises(ValueError, match="'no' is not a number"):
        log_from("individual,utility\na,0.7\nb,no\n")


@pytest.mark.parametrize(
    "layout", [{"words": "ab"}, {"words": ("a", "A")}, {"wide": True}, {"repeats": "yes"}]
)
def test_a_bad_answer_names_its_argument(layout):
    with pytest.raises(ValueError, match=f"`{next(iter(layout))}` must be"):
        Layout(**layout)


def test_a_float32_at_the_end_of_the_range_is_within_it():
    frame = pd.DataFrame({"individual": "a", "utility": np.float32([0.3, 0.7, 0.6])})
    equal(read_outcomes(frame[:1], support=(0, 0.3)).utilities, [0.3])
    equal(read_outcomes(frame[1:2], support=(0.7, 1)).utilities, [0.7])
    with pytest.raises(ValueError, match="outside"):
        read_log(frame[2:], support=(0, 0.599999))
