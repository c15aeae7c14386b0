"""A report's advice, estimates and cautions, against simulated truth."""

import json
import re
import warnings

import numpy as np
import pandas as pd
import pytest

from benchmarks import advice
from benchmarks.advice import K, N, draw, problem_of
from swfjax.tables import DataWarning, Layout, report
from swfjax.tables.programme import float64_on_cpu

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("error::swfjax.tables.DataWarning"),
    pytest.mark.filterwarnings("ignore:.* pending outcomes"),
]

MEANS = np.array([0.2, 0.4, 0.6, 0.8])


def rota(means=MEANS, turns=100, k=1, seed=0):
    """A log of scores, with individuals named 0, 1 and so on."""
    outcomes = np.random.default_rng(seed).beta(8 * means, 8 - 8 * means, (turns, len(means)))
    rows = np.arange(outcomes.size)
    columns = {"individual": rows % len(means), "utility": outcomes.ravel(), "round": rows // k}
    return pd.DataFrame(columns)


def said(found):
    """The text and the page, each on one line."""
    return [" ".join(shown.split()) for shown in (str(found), found.to_html())]


def last_of_the_opening(page):
    return re.findall("<p>(.*?)</p>", re.search('id="opening">(.*?)</div>', page)[1])[-1]


def test_a_year_of_yes_or_no_gives_advice_worth_taking():
    logs = (draw(np.random.default_rng(seed), "yes/no", 52) for seed in range(20))
    with float64_on_cpu():
        found = pd.DataFrame(advice.judge_estimates(problem_of(log), truth) for truth, log in logs)
    assert found["beats"].mean() >= 0.9
    assert found["share error"].median() <= 0.03
    assert found["error"].median() <= 0.05
    assert found["covers"].mean() >= 0.85
    assert found["width"].median() < 0.25


def test_a_forecast_from_a_short_log_counts_on_the_region():
    factors = []
    with float64_on_cpu():
        for seed in range(3):
            truth, outcomes = draw(np.random.default_rng(seed), "scores", advice.LONGEST)
            target = 0.9 * problem_of(outcomes[:N]).optimum(truth)
            weeks = advice.forecast_and_wait(outcomes, 16, target, "auto")
            factors.append(max(weeks) / min(weeks))
    assert np.median(factors) < 2.5


def test_the_advice_is_to_keep_a_rota_only_where_it_is_as_good():
    alike = report(rota(np.full(4, 0.5)), 1)
    assert last_of_the_opening(said(alike)[1]).startswith("What to do next: keep the rota")
    assert alike.to_dict()["next_step"] in said(alike)[0]
    assert report(rota(), 1).answers.advice == "use the advised policy"
    lopsided = rota(np.full(4, 0.5)).query("individual > 0 or round % 16 == 0")
    assert report(lopsided, 1).answers.advice == "use a rota"
    suited = rota().query("round // 4 % 10 < 10 - 2 * individual")
    assert report(suited, 1).answers.advice == "carry on"


def test_a_lead_that_may_be_luck_is_no_reason_to_change():
    _, outcomes = draw(np.random.default_rng(0), "yes/no", 12)
    log = pd.DataFrame({"individual": np.arange(len(outcomes)) % N, "utility": outcomes})
    found = report(log, K, q=-np.inf, layout=Layout(repeats="keep"))
    assert (found.answers.rota.share < 0.97, found.answers.advice) == (True, "cannot tell yet")
    assert found.answers.service["advised"].isna().all()
    for shown in said(found):
        assert "the log cannot tell yet" in shown
        assert "advised" not in shown.lower()
        assert "is safe to deploy:" not in shown


def test_egalitarian_advice_seldom_leaves_a_better_rota_and_comes_with_better_data():
    def judged(kind):
        logs = (draw(np.random.default_rng(seed), kind, 52) for seed in range(20))
        return pd.DataFrame(advice.judge_change(problem_of(log, -np.inf), m) for m, log in logs)

    with float64_on_cpu():
        assert judged("yes/no")["misled"].sum() <= 2
        assert judged("scores")["told"].mean() > 0.5


def test_a_leaver_or_a_short_log_also_gets_the_narrower_bounds():
    log = rota(np.linspace(0.4, 0.7, 20), turns=10, k=4)
    leaver = pd.DataFrame({"individual": [20], "utility": 0.1, "round": 0})
    with pytest.warns(DataWarning, match="not on the roster"):
        left = report(pd.concat([leaver, log]), 4, roster=pd.DataFrame({"individual": range(20)}))
    short = log.assign(round=log.index // 20)
    for found, condition in [(left, "nobody left"), (report(short, 4), "no shock")]:
        assert found.settings.confidence == "box"
        assert found.lower < found.narrower.lower < found.narrower.upper < found.upper
        assert all(f"If {condition}" in shown for shown in said(found))
    region = report(short, 4, confidence="joint")
    assert found.narrower[:2] == pytest.approx((region.lower, region.upper))
    assert region.narrower is None


@pytest.mark.parametrize("confidence", ["auto", "betting"])
def test_outcomes_that_go_missing_when_bad_give_no_false_guarantee(confidence):
    whole, even = rota(np.full(4, 0.5), turns=400), dict.fromkeys(range(4), 0.25)
    log, truth = whole.assign(utility=whole["utility"].where(whole["utility"] > 0.35)), 0.5 / 4
    found = report(log, 1, target=0.126, policies=even, confidence=confidence)
    assert found.missing == log["utility"].isna().sum()
    assert found.verdict.status == found.policies[0].verdict.status == "undecided"
    assert max(found.history["lower"].max(), found.tradeoff["lower"].max()) < truth * 1.01
    assert found.guaranteed < truth < found.narrower.lower
    assert (found.individuals["lower"] < 0.5).all()
    assert all("If the missing outcomes are like the rest" in shown for shown in said(found))
    assert report(log, 1, target=0.08, confidence=confidence).verdict.status == "met"


def test_a_round_that_is_still_waiting_lacks_nothing():
    log = rota()
    assert report(log.assign(utility=log["utility"].where(log["round"] < 398)), 1).missing == 0


def test_untried_policies_are_cautioned_against_everywhere():
    for options, caution in [
        ({"q": 1}, "under the safe policy, .{1,5}3.{1,5} would be served far"),
        ({"policies": {0: 0.7, 1: 0.1, 2: 0.1, 3: 0.1}}, "under policy 1, .{1,5}0.{1,5} would be"),
    ]:
        with pytest.warns(DataWarning, match=caution):
            found = report(rota(), 1, **options)
        assert all(re.search(f"Take care: .*{caution}", shown) for shown in said(found))


def test_the_advice_goes_no_further_than_a_step_from_what_was_tried():
    with pytest.warns(DataWarning, match="under the safe policy"):
        found = report(rota(), 1, q=1)
    np.testing.assert_allclose(found.answers.service["advised"], [0, 0, 0.375, 0.625], atol=1e-9)
    assert found.estimate == pytest.approx(0.8 / 4, rel=0.03)
    assert found.answers.rota.share == pytest.approx(0.5 / 0.8, rel=0.05)


def spoilt(fault):
    log = rota(turns=600 if fault == "empty" else 100)
    scores = log["utility"].to_numpy().reshape(-1, 4).copy()
    if fault == "sorted":
        return log.drop(columns="round").sort_values("utility")
    if fault == "drift":
        scores[50:] *= 0.7
    elif fault == "correlated":
        scores = scores[::4].repeat(4, axis=0)
    else:
        scores[:, 0] = np.arange(600) < 120
    return log.assign(utility=scores.ravel())


@pytest.mark.parametrize(
    ("fault", "confidence"),
    [("sorted", "auto"), ("drift", "range"), ("correlated", "joint"), ("empty", "betting")],
)
def test_a_log_that_breaks_an_assumption_gets_no_guarantee_and_no_advice(fault, confidence):
    policies = [dict.fromkeys(range(4), 0.25), {0: 1, 1: 0, 2: 0, 3: 0}]
    options = {"target": 0.01, "confidence": confidence, "layout": Layout(repeats="keep")}
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = report(spoilt(fault), 1, policies=policies, **options)
    assert [str(warning.message) for warning in caught] == [*found.withheld]
    assert fault in " ".join(found.withheld)
    assert (found.guaranteed, found.answers.advice) == (None, "withheld")
    assert {found.verdict.status, found.policies[0].verdict.status, found.comparison} == {
        "undecided"
    }
    assert [*found.figures()] == ["individuals"]

    def numbered(value, key=None):
        if isinstance(value, dict):
            return set().union(*(numbered(item, name) for name, item in value.items()))
        if isinstance(value, list):
            return set().union(*(numbered(item, key) for item in value))
        return {key} if isinstance(value, float) else set()

    summary = json.loads(json.dumps(found.to_dict(), allow_nan=False))
    assert numbered(summary) <= {"mean", "target", "q", "support", "delta", "size"}
    for shown in said(found):
        assert "NO GUARANTEE" in shown
        assert not re.search(r"\b(between|safe|advised|nan)\b", re.sub('base64,.*?"', "", shown))


def test_where_lower_is_better_the_report_says_what_it_measures():
    log = rota()
    days = log.assign(utility=35 - 30 * log["utility"])
    found = report(days, 1, support=(5, 35), layout=Layout(lower_is_better=True))
    assert found.lower == pytest.approx(30 * report(log, 1).lower)
    assert (found.settings.support, found.to_dict()["worst_value"]) == ((0, 30), 35)
    assert all("distance below 35, the worst value" in shown for shown in said(found))


@pytest.mark.parametrize("confidence", ["joint", "betting"])
def test_bounds_advice_and_verdicts_keep_to_the_limits(confidence):
    roster = pd.DataFrame({"individual": range(4), "most_share": [1, 1, 1, 0.22]})
    options = {"q": 1, "target": 0.16, "confidence": confidence, "floor": 0.1, "roster": roster}
    with pytest.warns(DataWarning, match="policy 1 breaks the floor or cap of '3'"):
        found = report(rota(turns=400), 1, policies=dict.fromkeys(range(4), 0.25), **options)
    best = np.array([0.1, 0.1, 0.58, 0.22])
    np.testing.assert_allclose(found.answers.service["advised"], best)
    np.testing.assert_allclose(found.individuals["safe_probability"], best)
    assert found.lower < best @ MEANS / 4 < found.upper
    assert found.verdict.status == "out of reach"  # though 0.2 could be had without the limits
    assert found.answers.limits_cost == pytest.approx(1 - best @ MEANS / 0.8, abs=0.02)
    assert found.answers.rota.estimate == pytest.approx([0.26, 0.26, 0.26, 0.22] @ MEANS / 4, 0.02)
    assert found.allocations.min(axis=None) > 0.1 - 1e-9
    assert all("floors and caps themselves cost about" in shown for shown in said(found))


def test_what_was_done_uses_all_the_places_even_if_the_log_had_fewer():
    log = pd.DataFrame({"individual": list("abcaaaaaaa"), "utility": 0.5, "round": range(10)})
    roster = pd.DataFrame({"individual": [*"abc"]})
    done = report(log, 2, q=1, roster=roster, layout=Layout(repeats="keep")).answers.done
    assert done.estimate == pytest.approx(0.5 * 2 / 3)
