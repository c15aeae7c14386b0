"""With a baseline, the gain over having no programme."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from benchmarks import advice
from swfjax.tables import report
from swfjax.tables.programme import float64_on_cpu
from swfjax.tables.report.advice import shares_of_gain
from swfjax.tables.report.estimates import Estimates

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::swfjax.tables.DataWarning")]

LOGS = Path(__file__).parents[1] / "logs"
NAMES = [f"S{number:02}" for number in range(1, 31)]


def said(found):
    return [" ".join(shown.split()) for shown in (str(found), found.to_html())]


def test_with_no_effect_no_gain_is_shown_and_none_is_disproved():
    # Every policy truly has a welfare of 0.4833.
    found = report(LOGS / "no_effect.csv", 6, baseline=True)
    summary = json.loads(json.dumps(found.to_dict(), allow_nan=False))
    gain = summary["gain"]
    assert (summary["answers"]["advice"], gain["rota_share"]) == ("no gain shown", None)
    assert gain["lower"] == gain["likely"]["lower"] == 0 <= gain["estimate"] < 0.005
    assert gain["upper"] < 0.8 * (found.upper - gain["without"]["lower"])
    assert found.likely.lower < 0.4833 < found.likely.upper
    for shown in said(found):
        assert "That does not prove that there is none" in shown
        assert "of the best welfare" not in shown
    assert found.lower < 0.4833 < found.upper


def test_policies_are_given_as_shares_of_the_gain():
    # Truly, no programme has 0.4727, a rota 0.4889 and the best policy 0.5143.
    nobody, half = dict.fromkeys(NAMES, 0), dict.fromkeys(NAMES, 0.1)
    found = report(LOGS / "some_gain.csv", 6, baseline=True, policies=[nobody, half])
    gain = found.gain
    assert gain.without.lower < 0.4727 < gain.without.upper
    assert gain.lower <= gain.likely.lower < 0.5143 - 0.4727 < gain.likely.upper < gain.upper
    # The true share is 39%. By luck this log's average effect is 0.0945, for a true 0.081.
    assert gain.rota_share == gain.done_share == pytest.approx(0.39 * 0.0945 / 0.081, abs=0.05)
    assert gain.policy_shares == pytest.approx((0, gain.rota_share / 2), abs=0.02)
    assert gain.without.estimate + gain.estimate == pytest.approx(found.estimate)
    assert found.answers.advice == "use the advised policy"
    assert found.answers.rota.share > 0.9  # of the best welfare, most of which is there anyway
    assert all("% for what was done, 0% for policy 1," in shown for shown in said(found))


def test_small_effects_count_towards_the_rota_beside_a_few_large_ones():
    effects, rng = np.where(np.arange(30) < 3, 0.3, 0.02), np.random.default_rng(0)
    truth = effects.mean() * 10 / np.sort(effects)[-10:].sum()
    served = (np.arange(30) - 10 * np.arange(60)[:, None]) % 30 < 10
    means, shares = 0.4 + served * effects, []
    with float64_on_cpu():
        for _ in range(5):
            outcomes = rng.beta(16 * means, 16 - 16 * means)
            problem = advice.problem_from(outcomes, served, 10, q=1, baseline=True)
            shares += shares_of_gain(problem, Estimates(problem.programme), [np.full(30, 1 / 3)])
    assert np.mean(shares) == pytest.approx(truth, abs=0.04)


def test_a_service_that_harms_is_not_to_be_kept():
    log = pd.read_csv(LOGS / "no_effect.csv").eval("utility = utility / (1 + served)")
    found = report(log, 6, baseline=True)
    assert found.answers.advice == "service seems to harm"
    assert all("worse with service than without" in shown for shown in said(found))


def test_the_lower_bound_is_the_most_that_any_policy_guarantees():
    found = report(LOGS / "some_gain.csv", 6, baseline=True)
    others = found.answers.rota, found.answers.done, found.gain.without
    assert found.lower == found.guaranteed == max(each.lower for each in others)
    assert found.history["lower"].iloc[-1] == found.lower
    safe = found.individuals.set_index("individual")["safe_probability"]
    options = {"baseline": True, "policies": safe, "target": found.lower - 1e-6}
    again = report(LOGS / "some_gain.csv", 6, **options)
    assert again.policies[0].lower == pytest.approx(found.lower)
    assert again.verdict.status == again.policies[0].verdict.status == "met"


def test_with_nobody_seen_both_ways_only_the_bounds_can_show_a_gain():
    log = pd.read_csv(LOGS / "some_gain.csv")
    found = report(log[log["served"] == 1], 6, baseline=True)
    assert (found.gain.likely, found.answers.advice) == (None, "no gain shown")


@pytest.mark.parametrize("effect", ["none", "even", "some"])
def test_the_likely_range_of_the_gain_mostly_holds_it(effect):
    rng = np.random.default_rng(7)
    with float64_on_cpu():
        logs = (advice.draw_with_baseline(rng, effect, most=32) for _ in range(12))
        found = pd.DataFrame(advice.score_gain(*log) for log in logs)
    assert (found["too high"] | found["too low"]).sum() <= 3
    assert found["shown"].sum() <= 1 if effect == "none" else found["shown"].sum() >= 2
