"""`report`, against closed forms and against sequences run round by round."""

import json

import jax
import numpy as np
import pandas as pd
import pytest

import swfjax as sj
from swfjax import catalogue
from swfjax._base.jax_names import enable_x64
from swfjax.tables import DataWarning, Layout, report
from swfjax.tables.report import evidence

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("error::swfjax.tables.DataWarning"),
    pytest.mark.filterwarnings("ignore:under .* far more often"),  # as at q = 1
]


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


def test_a_verdict_is_dated_by_whatever_the_log_has():
    by_round = report(LOG, 1, target=0.07).verdict
    dates = pd.Timestamp("2026-01-01") + pd.to_timedelta(LOG["round"], unit="D")
    by_date = report(LOG.assign(round=dates), 1, target=0.07).verdict
    assert by_date.round == str(dates[by_round.outcomes - 1].date())

    rows = LOG.drop(columns="round")
    options = {"target": 0.07, "confidence": "betting"}
    by_row = report(rows, 1, **options).verdict
    assert by_row.round is None
    assert report(rows[: by_row.outcomes], 1, **options).verdict.status == "met"
    assert report(rows[: by_row.outcomes - 1], 1, **options).verdict[1:3] == ("undecided", None)
    assert report(LOG, 1, target=0.3).verdict[1:] == ("out of reach", 0, None)


def test_policies_are_evaluated_and_compared():
    even, last = policy(0.25, 0.25, 0.25, 0.25), policy(0, 0, 0, 1)
    found = report(LOG, 1, q=1, policies=[even, last], target=0.16, confidence="betting")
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
        ({"policies": [policy(1, 1, 0, 0)]}, "sum to 2, and `k` is 1"),
        ({"policies": [policy(1, 0, 0, 0)] * 3}, "not 3"),
        ({"floor": sj.Quotas([0, 0, 1, 1], most=1)}, "take no quotas"),
        ({"target": np.nan}, "`target`"),
        ({"confidence": "stitched"}, "`confidence`"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        report(LOG, 1, **options)


@pytest.mark.parametrize(
    "welfare", ["wpm", *(pytest.param(name, marks=pytest.mark.slow) for name in ("kolm", "gini"))]
)
def test_raising_q_trades_the_worst_off_for_the_total(welfare):
    found = report(LOG, 1, welfare=welfare)
    means, tradeoff = found.individuals["mean"].to_numpy(), found.tradeoff
    assert (np.diff(tradeoff["average"]) > -1e-12).all()
    assert (np.diff(tradeoff["worst_off"]) < 1e-12).all()
    assert tradeoff["worst_off"].iloc[0] == pytest.approx(egalitarian(means), rel=1e-3)
    assert tradeoff["average"].iloc[-1] == pytest.approx(means.max() / 4, rel=2e-3)
    np.testing.assert_allclose(found.allocations.sum(), 1)
    assert found.lower < found.estimate < found.upper


def test_rounding_in_a_policy_cannot_raise_its_welfare():
    found = report(LOG, 1, policies=[policy(*[0.25] * 4), policy(*[0.254] * 4)])
    assert found.policies[1].lower == pytest.approx(found.policies[0].lower)


def test_the_declared_range_is_the_unit():
    unit, scaled = report(LOG, 1), report(LOG.eval("utility = 50 * utility"), 1, support=(0, 50))
    np.testing.assert_allclose([scaled.lower, scaled.upper], [50 * unit.lower, 50 * unit.upper])
    narrow, wide = (report(LOG, 1, support=(0, top), confidence="betting") for top in (1, 2))
    assert wide.lower < narrow.lower


def test_day_one_has_a_report_that_promises_nothing():
    found = report(LOG[:0], 1, roster=policy(0, 0, 0, 0), q=-np.inf, target=0.1)
    summary = json.loads(json.dumps(found.to_dict(), allow_nan=False))
    assert summary["optimal_welfare"] == {"lower": 0, "upper": 0.25, "estimate": 0.125}
    assert summary["settings"]["q"] == "-inf"
    assert summary["individuals"][0]["mean"] is None
    assert "No policy is safe to deploy yet" in str(found)
    assert [*found.figures()] == ["bounds", "individuals"]


def test_printed_bounds_are_rounded_outwards():
    found = report(LOG, 1)
    lower, upper = str(found).split("is between ")[1].split(";")[0].split(" and ")
    assert 0 <= found.lower - float(lower) < 1e-4
    assert 0 <= float(upper) - found.upper < 1e-4


def shocked(size):
    shocks = np.random.default_rng(1).uniform(1 - size, 1, ROUNDS)
    return LOG.assign(utility=LOG["utility"] * shocks[WHEN])


@pytest.mark.parametrize(
    ("log", "used", "reason"),
    [
        (LOG, "joint", "shows none"),
        (shocked(0.6), "box", "the log shows such shocks"),
        (LOG[WHEN < 15], "box", "too short"),
        (LOG.drop(columns="round"), "box", "has no rounds"),
        (shocked(1).assign(round=np.arange(len(LOG))), "box", "the log shows such shocks"),
    ],
    ids=["independent", "shocks", "short", "no rounds", "a time for each row"],
)
def test_the_region_is_used_only_where_the_log_supports_it(log, used, reason):
    found = report(log, 3)
    assert found.settings.confidence == used
    assert reason in found.reason
    assert reason in " ".join(str(found).split())

    with enable_x64():
        cs, swf = sj.confidence.Joint(0.1), sj.WPM(np.ones(4), -2)
        state = cs.extend(cs.init(4), WHO[: len(log)], log["utility"].to_numpy())
        region = sj.inference.optimal_bounds(swf, cs, state, 3)
    if "shows such shocks" in reason:
        with pytest.warns(DataWarning, match='rise and fall together.*`confidence="box"`'):
            assert report(log, 3, confidence="joint").guaranteed is None
    else:
        insisted = report(log, 3, confidence="joint")
        np.testing.assert_allclose([insisted.lower, insisted.upper], region[:2], rtol=1e-6)
    if used == "joint":
        assert (found.lower, found.upper) == (insisted.lower, insisted.upper)
    else:
        with enable_x64():
            lifted = [
                sj.optimal_welfare(swf, found.individuals[end].to_numpy(), 3)
                for end in ("lower", "upper")
            ]
        np.testing.assert_allclose([found.lower, found.upper], lifted)


def test_a_joint_verdict_is_dated_by_the_first_round_that_shows_it(monkeypatch):
    monkeypatch.setattr(evidence, "MOST_LOOKS", 100)
    found = report(LOG[WHEN < 90], 1, target=0.09)
    history = found.history
    assert (found.settings.confidence, len(history)) == ("joint", SERVED[:90].any(axis=1).sum())
    assert found.verdict.round == history["round"][history["lower"] > 0.09].iloc[0]


def test_a_mean_of_zero_is_shown_and_warned_of_but_not_believed():
    log = pd.DataFrame({"individual": NAMES * 6, "utility": [1, 1, 0, 1] * 6})
    with pytest.warns(DataWarning, match="every outcome so far is 0 for 'c'"):
        found = report(log, 1, layout=Layout(repeats="keep"))
    assert found.individuals["mean"][2] == 0
    assert (found.tradeoff["estimate"] > 0).all()
    assert 0 < found.answers.rota.share < 1
    assert "e-" not in str(found).replace("trade-", "")
    json.dumps(found.to_dict(), allow_nan=False)


def test_nothing_but_zeros_gives_no_share_of_nan():
    answers = report(pd.DataFrame({"individual": NAMES * 2, "utility": 0}), 1).answers
    assert (answers.rota.share, answers.done.share, answers.fairness_cost) == (1, 1, 0)


def test_the_unseen_are_estimated_like_the_others():
    log = pd.DataFrame({"individual": [*"abc"], "utility": [0.01, 0.02, 0.06]})
    found = report(log, 1, roster=policy(0, 0, 0, 0), q=-np.inf)
    means = found.estimate / found.allocations[-np.inf].to_numpy()  # as everyone gets the same
    assert 0.01 < means[0] < means[1] < 0.03 < means[2] < 0.06
    assert means[3] == pytest.approx(0.03, rel=0.01)
    assert "'d', estimates use the average of the others" in " ".join(str(found).split())


def test_those_away_stay_in_the_bounds():
    away = pd.DataFrame({"individual": NAMES, "available": ["no", "yes", "yes", "yes"]})
    assert report(LOG, 1, roster=away).lower == pytest.approx(report(LOG, 1).lower)


@pytest.mark.parametrize("confidence", ["auto", "betting"])
def test_a_baseline_counts_what_the_unserved_get(confidence):
    when, who = np.indices(SERVED.shape).reshape(2, -1)
    utilities = np.where(SERVED, UTILITIES, UTILITIES / 2).ravel()
    log = pd.DataFrame({"individual": np.take(NAMES, who), "utility": utilities, "round": when})
    log["served"] = SERVED.ravel()
    found = report(log, 1, q=1, baseline=True, confidence=confidence)
    truth = (MEANS.sum() / 2 + MEANS.max() / 2) / 4
    assert 0.85 * truth < found.lower < truth < found.upper < 1.2 * truth
    without = (UTILITIES / 2).mean(axis=0, where=~SERVED)
    np.testing.assert_allclose(found.individuals["baseline_mean"], without)
    assert found.estimate == pytest.approx(
        (without[:3].sum() + found.individuals["mean"][3]) / 4, 5e-3
    )
    assert "counts as 0" not in " ".join(str(found).split())


def test_drift_is_named_and_since_leaves_the_past_out():
    log = LOG[WHEN < 52].assign(
        utility=lambda log: log["utility"] * np.where(log["round"] > 260, 0.3, 1)
    )
    with pytest.warns(DataWarning, match="near round 270.*`since=270`"):
        found = report(log, 1)
    assert found.drift.size == pytest.approx(-0.7 * MEANS.mean(), abs=0.05)

    # The start after s rounds gets 1 / (s(s + 1)) of delta, and those add up to 1.
    later, skipped = report(log, 1, since=270), log["round"][log["round"] < 270].nunique()
    alone = report(log[log["round"] >= 270], 1, delta=0.1 / (skipped * (skipped + 1)))
    assert (later.lower, later.upper) == pytest.approx((alone.lower, alone.upper))
    assert "90% confidence" in str(later)


def test_sorting_within_a_round_matters_only_to_bounds_that_depend_on_order():
    log = LOG[:60].assign(round=1)
    with pytest.warns(DataWarning, match="looks sorted by utility within rounds"):
        assert report(log.sort_values("utility"), 1, confidence="betting").guaranteed is None
    assert report(log.sort_values("utility"), 1).lower == pytest.approx(report(log, 1).lower)


def test_a_rota_and_what_was_done_are_set_against_the_advice():
    names = [*"abcd", *"dd", *"ab", *"dd"]
    log = pd.DataFrame({"individual": names, "round": range(10)})
    log["utility"] = log["individual"].map(dict(zip(NAMES, MEANS, strict=True)))
    found = report(log, 1, q=-np.inf)
    answers, best = found.answers, found.estimate
    means = best / found.allocations[-np.inf].to_numpy()  # as everyone gets the same
    np.testing.assert_allclose(means, MEANS, atol=0.08)
    assert answers.rota.share == pytest.approx(means[0] / 4 / best)
    assert answers.done.share == pytest.approx(means[2] / 10 / best)
    assert answers.fairness_cost == pytest.approx(1 - best / (means[3] / 4))
    assert answers.longest_wait == ("c", 7, 0)
    assert answers.service["longest_wait"].tolist() == [5, 5, 7, 3]
    assert answers.ceiling == pytest.approx(0.25)
    assert answers.rota.comparison == "undecided"
    assert f"reaches an estimated {answers.rota.share:.0%} of the best" in " ".join(
        str(found).split()
    )

    rota = report(LOG, 1, q=-np.inf).answers.rota
    assert rota.comparison == "first"
    assert rota.lower < 0.3 / 4 < rota.upper


def test_nobody_waits_before_they_join():
    log = pd.DataFrame({"individual": [*"abc" * 10, "d", "a"], "utility": 0.5, "round": range(32)})
    assert report(log, 1).answers.service["longest_wait"].tolist() == [3, 3, 2, 1]


@pytest.mark.parametrize("confidence", ["joint", "box", "betting"])
def test_the_forecast_of_rounds_to_a_verdict_is_roughly_right(confidence):
    # Every hundred rounds has the same outcomes in another order, so they do go on as they have.
    rng = np.random.default_rng(0)
    utilities = np.concatenate([rng.permuted(UTILITIES[:100], axis=0) for _ in range(6)]).ravel()
    log = pd.DataFrame(
        {"individual": NAMES * 600, "utility": utilities, "round": np.arange(2400) // 4}
    )
    options = {"confidence": confidence, "layout": Layout(repeats="keep")}
    options["target"] = report(log[:1000], 4, **options).lower
    early, decided = report(log[:400], 4, **options), report(log, 4, **options)
    assert decided.answers.rounds_to_decide is None
    assert 0.5 < early.answers.rounds_to_decide / (decided.verdict.round - 99) < 2
    options["target"] = early.estimate
    assert "may never decide" in " ".join(str(report(log[:400], 4, **options)).split())


def test_a_large_region_is_asked_less_and_gives_the_same_headline(monkeypatch):
    full = report(LOG, 1, target=0.11)
    monkeypatch.setattr(evidence, "LOOKS_BUDGET", 16)
    thrifty = report(LOG, 1, target=0.11)
    np.testing.assert_allclose([thrifty.lower, thrifty.upper], [full.lower, full.upper])
    assert len(thrifty.history) == 4
    assert thrifty.verdict.status == "met"
    assert thrifty.verdict.round >= full.verdict.round
    assert (thrifty.tradeoff["lower"] <= full.tradeoff["lower"] + 1e-4).all()
    # Only bounds that part can now show the advice to be better, as they do under the minimum.
    assert (full.answers.rota.comparison, thrifty.answers.rota.comparison) == ("first", "undecided")
    assert report(LOG, 1, q=-np.inf).answers.rota.comparison == "first"


def test_the_region_is_not_used_once_someone_has_left():
    log = pd.concat([LOG, pd.DataFrame({"individual": ["e"], "utility": 0.1, "round": 10})])
    with pytest.warns(DataWarning, match="not on the roster"):
        found = report(log, 1, roster=policy(0, 0, 0, 0))
    assert found.settings.confidence == "box"
    assert "left because of their results" in found.reason


def test_the_region_is_not_used_where_an_unseen_shock_would_break_it():
    # Calm outcomes make the region so narrow that one lost round in 25 would fall outside it.
    utilities = np.random.default_rng(0).uniform(0.79, 0.81, 1000)
    log = pd.DataFrame({"individual": NAMES * 250, "utility": utilities})
    found = report(log.assign(round=log.index // 40), 1)
    assert (found.settings.confidence, "rule out rare" in found.reason) == ("box", True)
