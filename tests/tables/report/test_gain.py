"""With a baseline, the gain over having no programme."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from benchmarks import advice
from swfjax.tables import report
from swfjax.tables.programme import float64_on_cpu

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
    # As release 0.3.0 gave them.
    assert (found.lower, found.upper) == pytest.approx((0.4359, 0.5867), abs=1e-4)


def test_policies_are_given_as_shares_of_the_gain():
    # Truly, no programme has 0.4727, a rota 0.4889 and the best policy 0.5143.
    nobody, half = dict.fromkeys(NAMES, 0), dict.fromkeys(NAMES, 0.1)
    found = report(LOGS / "some_gain.csv", 6, baseline=True, policies=[nobody, half])
    gain = found.gain
    assert gain.without.lower < 0.4727 < gain.without.upper
    assert gain.lower <= gain.likely.lower < 0.5143 - 0.4727 < gain.likely.upper < gain.upper
    assert (gain.rota_share, gain.done_share) == pytest.approx((0.39, 0.39), abs=0.05)
    assert gain.policy_shares == pytest.approx((0, gain.rota_share / 2), abs=0.02)
    assert gain.without.estimate + gain.estimate == pytest.approx(found.estimate)
    assert found.answers.advice == "use the advised policy"
    assert found.answers.rota.share > 0.9  # of the best welfare, most of which is there anyway
    assert all("40% for what was done, 0% for policy 1 and" in shown for shown in said(found))


def test_the_safe_policy_guarantees_most():
    found = report(LOGS / "some_gain.csv", 6, baseline=True)
    others = found.answers.rota, found.answers.done, found.gain.without
    assert found.guaranteed >= max(each.lower for each in others) > found.lower
    safe = found.individuals.set_index("individual")["safe_probability"]
    too_many = dict.fromkeys(NAMES, 0.204)
    again = report(LOGS / "some_gain.csv", 6, baseline=True, policies=[safe, too_many])
    assert again.policies[0].lower == pytest.approx(found.guaranteed)
    assert again.policies[1].lower > again.guaranteed == pytest.approx(found.guaranteed)
    assert all("safe to deploy" not in shown for shown in said(again))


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
