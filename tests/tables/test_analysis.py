"""`report`, against closed forms and against sequences run round by round."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from swfjax._common import catalogue
from swfjax._compat import enable_x64
from swfjax._programme import replay
from swfjax.tables import DataWarning, read_outcomes, report

pytestmark = pytest.mark.filterwarnings("error::swfjax.tables.DataWarning")

NAMES = [*"abcd"]
MEANS = np.array([0.3, 0.4, 0.6, 0.8])
ROUNDS = 700  # with about 3 of 4 served, the log spans several chunks of the replay
rng = np.random.default_rng(0)
UTILITIES = rng.beta(8 * MEANS, 8 - 8 * MEANS, (ROUNDS, 4))
SERVED = (rng.random((ROUNDS, 4)) < 0.75) | (np.arange(ROUNDS) == 0)[:, None]
WHEN, WHO = np.nonzero(SERVED)
LOG = pd.DataFrame(
    {"individual": np.take(NAMES, WHO), "utility": UTILITIES[SERVED], "round": 10 * (WHEN + 1)}
)


def egalitarian(means):
    """The optimum for k = 1 and q = -inf: everyone gets the same expected utility."""
    with np.errstate(divide="ignore"):
        return 1 / (1 / np.asarray(means)).sum(axis=-1)


def round_by_round(name):
    """The running intersection of a sequence's bounds, each of shape (ROUNDS, 4)."""
    with enable_x64(True):
        cs = catalogue.confidence(name, 0.1, (0, 1))

        def step(state, row):
            state = cs.update(state, *row)
            return state, cs.bounds(state)

        lower, upper = jax.lax.scan(step, cs.init(4), (SERVED, UTILITIES))[1]
        return np.maximum.accumulate(np.array(lower)), np.minimum.accumulate(np.array(upper))


def policy(*probabilities):
    return pd.DataFrame({"individual": NAMES, "probability": probabilities})


@pytest.mark.parametrize("confidence", ["range", "bernstein", "betting"])
def test_bounds_and_verdicts_are_those_of_a_run_round_by_round(confidence):
    lower, upper = round_by_round(confidence)
    least, most = egalitarian(lower), egalitarian(upper)
    shuffled = LOG.sample(frac=1, random_state=0)
    for target, status, reached in [
        (0.07, "met", least > 0.07),
        (0.16, "out of reach", most < 0.16),
    ]:
        found = report(shuffled, 1, q=-np.inf, confidence=confidence, target=target)
        first = int(np.argmax(reached))
        assert found.verdict == (target, status, SERVED[: first + 1].sum(), 10 * (first + 1))
        assert f"{status}. That was first shown in round {10 * (first + 1)}," in str(found)

    table = found.individuals.set_index("individual").loc[NAMES]
    np.testing.assert_array_equal(table["count"], SERVED.sum(axis=0))
    np.testing.assert_allclose(table["mean"], UTILITIES.mean(axis=0, where=SERVED))
    np.testing.assert_allclose(table[["lower", "upper"]].T, [lower[-1], upper[-1]], rtol=1e-10)
    np.testing.assert_allclose(table["safe_probability"], least[-1] / lower[-1])
    np.testing.assert_allclose([found.guaranteed, found.upper], [least[-1], most[-1]])
    at = found.history["round"].to_numpy(int) // 10 - 1
    np.testing.assert_allclose(found.history[["lower", "upper"]].T, [least[at], most[at]])
    assert found.guaranteed <= (table["safe_probability"] * MEANS).min()
    assert egalitarian(MEANS) < found.upper


@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.lists(st.tuples(st.sampled_from(NAMES), st.floats(0, 1)), max_size=30), st.data())
def test_a_replay_recalls_every_prefix_of_any_log(rows, data):
    rows = [(name, None) for name in NAMES] + rows
    count = data.draw(st.integers(0, len(rows) - 4))
    with pytest.warns(DataWarning):
        outcomes = read_outcomes(pd.DataFrame(rows, columns=["individual", "utility"]))
    with enable_x64(True):
        greedy = catalogue.learner("greedy", n=4, k=1, delta=0.1, support=None)
        means = replay.Replay(greedy, outcomes, replay.read_state).after(count).mean()
    seen = [[u for who, u in rows[4 : 4 + count] if who == name] for name in NAMES]
    np.testing.assert_allclose(means, [np.mean(own or 0) for own in seen], atol=1e-12)


def test_a_verdict_is_dated_by_whatever_the_log_has():
    by_round = report(LOG, 1, target=0.07).verdict
    dates = pd.Timestamp("2026-01-01") + pd.to_timedelta(LOG["round"], unit="D")
    by_date = report(LOG.assign(round=dates), 1, target=0.07).verdict
    assert by_date.round == str(dates[by_round.outcomes - 1].date())

    rows = LOG.drop(columns="round")
    by_row = report(rows, 1, target=0.07).verdict
    assert by_row.round is None
    assert report(rows[: by_row.outcomes], 1, target=0.07).verdict.status == "met"
    assert report(rows[: by_row.outcomes - 1], 1, target=0.07).verdict[1:3] == ("undecided", None)
    assert report(LOG, 1, target=0.3).verdict[1:] == ("out of reach", 0, None)


def test_policies_are_evaluated_and_compared():
    even, last = policy(0.25, 0.25, 0.25, 0.25), policy(0, 0, 0, 1)
    found = report(LOG, 1, q=1, policies=[even, last], target=0.16)
    bounds = found.individuals[["lower", "upper"]]
    np.testing.assert_allclose(found.policies[0][1:3], bounds.mean() / 4)
    np.testing.assert_allclose(found.policies[1][1:3], bounds.iloc[3] / 4)
    assert [policy.verdict.status for policy in found.policies] == ["out of reach", "met"]
    assert found.comparison == "second"
    assert "policy 2 is better than policy 1" in str(found)
    assert report(LOG, 1, policies=[even, last]).comparison == "first"
    assert report(LOG, 1, policies=[even, even]).comparison == "undecided"
    assert report(LOG, 1, policies=even).comparison is None


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"policies": [policy(1, 1, 0, 0)]}, "sum to 2, and --k is 1"),
        ({"policies": [policy(1, 0, 0, 0)] * 3}, "not 3"),
        ({"target": np.nan}, "--target"),
        ({"confidence": "stitched"}, "--confidence"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        report(LOG, 1, **options)


@pytest.mark.parametrize("welfare", catalogue.FAMILIES)
def test_raising_q_trades_the_worst_off_for_the_total(welfare):
    found = report(LOG, 1, welfare=welfare)
    means, tradeoff = found.individuals["mean"].to_numpy(), found.tradeoff
    assert (np.diff(tradeoff["average"]) > -1e-12).all()
    assert (np.diff(tradeoff["worst_off"]) < 1e-12).all()
    assert tradeoff["worst_off"].iloc[0] == pytest.approx(egalitarian(means))
    assert tradeoff["average"].iloc[-1] == pytest.approx(means.max() / 4)
    np.testing.assert_allclose(found.allocations.sum(), 1)
    assert found.lower < found.estimate < found.upper


def test_the_declared_range_is_the_unit():
    unit, scaled = report(LOG, 1), report(LOG.eval("utility = 50 * utility"), 1, support=(0, 50))
    np.testing.assert_allclose([scaled.lower, scaled.upper], [50 * unit.lower, 50 * unit.upper])
    assert report(LOG, 1, support=(0, 2)).lower < unit.lower


@pytest.mark.parametrize("confidence", ["range", "bernstein", "betting"])
def test_an_empty_interval_withdraws_every_claim(confidence):
    drift = LOG.assign(utility=LOG["utility"].where(WHO > 0, (WHEN < 150) | (WHEN > 690)))
    with pytest.warns(DataWarning, match="interval became empty for 'a'"):
        found = report(drift, 1, target=0.01, confidence=confidence)
    assert found.contradicted
    assert found.guaranteed is None
    assert found.verdict.status == "undecided"
    assert "NO GUARANTEE" in str(found)
    assert "is between" not in str(found)
    legend = found.figures()["bounds"].legends[0]
    assert "empty interval: no guarantee" in [text.get_text() for text in legend.get_texts()]


def test_day_one_has_a_report_that_promises_nothing():
    found = report(LOG[:0], 1, roster=policy(0, 0, 0, 0), q=-np.inf, target=0.1)
    summary = json.loads(json.dumps(found.to_dict(), allow_nan=False))
    assert summary["optimal_welfare"] == {"lower": 0, "upper": 0.25, "estimate": 0.125}
    assert summary["settings"]["q"] == "-inf"
    assert summary["individuals"][0]["mean"] is None
    assert "No policy is safe to deploy yet" in str(found)
    assert [*found.figures()] == ["bounds", "tradeoff", "individuals"]


def test_printed_bounds_are_rounded_outwards():
    found = report(LOG, 1)
    lower, upper = str(found).split("is between ")[1].split(";")[0].split(" and ")
    assert 0 <= found.lower - float(lower) < 1e-4
    assert 0 <= float(upper) - found.upper < 1e-4
