"""A report's advice, estimates and cautions, against simulated truth."""

import json
import re
import warnings

import numpy as np
import pandas as pd
import pytest

from benchmarks import advice
from benchmarks.advice import K, N, draw, problem_of
from swfjax.cli.main import run
from swfjax.tables import DataWarning, Layout, report
from swfjax.tables.programme import float64_on_cpu

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("error::swfjax.tables.DataWarning"),
    pytest.mark.filterwarnings("ignore:.* pending outcomes", "ignore:outcomes drift"),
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
    assert (found.answers.rota.share < 0.97, found.answers.advice) == (True, "keep the rota")
    assert "lead may still be luck" in found.to_dict()["next_step"]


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
def test_a_verdict_that_rests_on_missing_outcomes_says_so(confidence):
    whole, even = rota(np.full(4, 0.5), turns=400), dict.fromkeys(range(4), 0.25)
    log = whole.assign(utility=whole["utility"].where(whole["utility"] > 0.35))
    with warnings.catch_warnings(action="ignore"):
        false = report(log, 1, target=0.126, policies=even, confidence=confidence)
        sturdy = report(log, 1, target=0.08, confidence=confidence)
    assert (false.verdict.status, false.missing.verdict_survives) == ("met", False)
    assert false.missing.policy_verdicts_survive == (False,)
    assert false.missing.lower < 0.5 / 4 < false.missing.upper
    text, page = said(false)
    for shown in (text, page):
        assert "assume that missing ones are like the rest" in shown
        assert "The verdict would not survive" in shown
    assert "collect the missing outcomes" in last_of_the_opening(page)
    assert (sturdy.verdict.status, sturdy.missing.verdict_survives) == ("met", True)


def test_a_round_that_is_still_waiting_lacks_nothing():
    log = rota()
    assert report(log.assign(utility=log["utility"].where(log["round"] < 398)), 1).missing is None


def test_late_outcomes_are_not_cured_by_leaving_out_the_past():
    log = rota(np.full(20, 0.5), turns=26, k=10)
    is_late = (log["round"] >= 44) & (log["utility"] < 0.5)
    with pytest.warns(DataWarning, match="come late would explain") as caught:
        found = report(log.assign(utility=log["utility"].mask(is_late)), 10)
    assert not any("`since" in str(warning.message) for warning in caught)
    assert "collect the outcomes that are late" in found.to_dict()["next_step"]


def test_correlation_and_untried_policies_are_cautioned_against_everywhere():
    log = rota()
    sticky = log.assign(utility=log["utility"].to_numpy().reshape(-1, 4)[::4].repeat(4, 0).ravel())
    for table, options, caution in [
        (sticky, {"layout": Layout(repeats="keep")}, "strongly correlated"),
        (
            log,
            {"q": 1},
            "the safe policy and the advised policy, .{1,5}3.{1,5} would be served far",
        ),
        (log, {"policies": {0: 0.7, 1: 0.1, 2: 0.1, 3: 0.1}}, "under policy 1, .* up to 2.8 times"),
    ]:
        with pytest.warns(DataWarning, match=caution):
            found = report(table, 1, **options)
        assert all(re.search(f"Take care: .*{caution}", shown) for shown in said(found))


def test_under_drift_nothing_anywhere_is_safe(tmp_path, capsys):
    log = rota(np.full(20, 0.5), turns=20, k=10)
    log.assign(utility=log["utility"] * np.where(log["round"] < 20, 1, 0.7)).to_csv(
        tmp_path / "log.csv", index=False
    )
    flags = ["--k", "10", "--confidence", "betting", "--target", "0.05", "--json"]
    assert run(["report", str(tmp_path / "log.csv"), *flags, "--out", str(tmp_path)]) == 0
    summary = json.loads(capsys.readouterr().out)
    assert summary["optimal_welfare"]["lower"] > 0.05
    assert (summary["guaranteed_welfare"], summary["verdict"]["status"]) == (None, "undecided")
    assert {row["safe_probability"] for row in summary["individuals"]} == {None}
    assert "No policy can be called safe" in (tmp_path / "report.html").read_text("utf8")
    assert not (tmp_path / "safe_policy.csv").exists()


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
    with pytest.warns(DataWarning, match="floor or cap of '3' is broken by policy 1"):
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
    with pytest.warns(DataWarning, match="no row for 'b', 'c' in at least 7 rounds"):
        done = report(log, 2, q=1, layout=Layout(repeats="keep")).answers.done
    assert done.estimate == pytest.approx(0.5 * 2 / 3)
