"""`next_round`, against the learners run round by round, and in a whole programme."""

import warnings
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import swfjax as sj
from swfjax import catalogue
from swfjax._base.jax_names import enable_x64
from swfjax.tables import ChoiceNeeded, DataWarning, Layout, next_round

pytestmark = pytest.mark.filterwarnings("ignore::swfjax.tables.DataWarning")

NAMES = [*"abcd"]
MEANS = np.array([0.2, 0.4, 0.6, 0.8])
UTILITIES = np.random.default_rng(0).beta(8 * MEANS, 8 - 8 * MEANS, (60, 4))
LOG = pd.DataFrame({"individual": NAMES * 60, "utility": UTILITIES.ravel()})
IN_ROUNDS = LOG.assign(round=np.arange(240) // 4)


def roster(names, **columns):
    return pd.DataFrame({"individual": [*names], **columns})


def chances(*arguments, **options):
    table = next_round(*arguments, **{"serving": "lottery", **options}).table
    return table.set_index("individual")["probability"]


class Totals(NamedTuple):
    """Knows nothing before its warm-up, and keeps one number that belongs to nobody."""

    forgets: bool = False

    def init(self, n):
        return jnp.zeros(n), jnp.zeros(n), jnp.zeros(())

    def update(self, state, served, utilities):
        totals, counts, updates = state
        return totals + jnp.where(served, utilities, 0), counts + served, updates + 1

    def policy(self, key, state, oracle):
        STATES.append(jax.tree.map(np.asarray, state))
        return oracle(state[0] / state[1])


class Growing(Totals):
    def update(self, state, served, utilities):
        return *state[:2], jnp.append(state[2], 1)


class Batching(Totals):
    def policy(self, key, state, oracle):
        return jax.vmap(oracle)(state[1][None])[0]


STATES = []


@pytest.mark.parametrize(
    ("forgets", "totals", "counts", "updates"),
    [(False, [1.0, 0.5], [3, 1], 4), (True, [0.7, 0.5], [2, 1], 3)],
)
def test_a_learner_of_ones_own_sees_the_log_round_by_round(forgets, totals, counts, updates):
    log = roster("aabba", utility=[0.2, 0.4, 0.5, None, 0.4], round=[1, 1, 1, 2, 3])
    found = chances(log, 1, q=-np.inf, learner=Totals(forgets))
    np.testing.assert_allclose(np.hstack(STATES[-1]), [*totals, *counts, updates])
    means = np.divide(totals, counts)
    np.testing.assert_allclose(found, means[::-1] / means.sum())


@pytest.mark.slow
@pytest.mark.parametrize("serving", ["lottery", "even"])
def test_a_learner_of_ones_own_copes_with_the_new_and_the_absent(serving):
    options = {"roster": roster("abcde", available=[0, 1, 1, 1, 1]), "serving": serving}
    for learner in (Totals(), sj.learners.Fixed([0.4] * 5)):
        table, _ = next_round(LOG[:12], 2, learner=learner, **options)
        assert table["probability"].sum() == pytest.approx(2)
        assert (table["probability"][0], table["served"][4], table["served"].sum()) == (0, True, 2)


@pytest.mark.slow
def test_after_a_change_no_learner_goes_by_the_old_outcomes():
    log = IN_ROUNDS.copy()
    log.loc[(log["round"] >= 40) & (log["individual"] != "a"), "utility"] *= 0.2
    now = MEANS * [1, 0.2, 0.2, 0.2]
    best = (1 / now) / (1 / now).sum()
    with pytest.warns(DataWarning, match='drift.*`learner="tracking"` allows'):
        stale = chances(log, 1, q=-np.inf, learner=sj.learners.Greedy())  # an object is left alone
    with pytest.warns(DataWarning, match='drift.*uses `learner="tracking"`'):
        tracked = chances(log, 1, q=-np.inf, serving="even")
    assert abs(tracked - best).max() < abs(stale - best).max() / 2
    with pytest.warns(DataWarning, match="round 40.*only the outcomes since then"):
        named = chances(log, 1, q=-np.inf, learner="greedy", serving="even")
    recent = log[160:].groupby("individual")["utility"].mean()
    np.testing.assert_allclose(named, (1 / recent) / (1 / recent).sum())


@pytest.mark.slow
@pytest.mark.parametrize("serving", ["lottery", "even"])
def test_with_features_a_newcomers_share_follows_from_theirs(serving):
    kinds = np.array(["town", "farm"] * 7 + [None])  # the last three are new
    people = roster(map(str, range(15)), kind=kinds)
    means = np.where(kinds[:12] == "town", 0.8, 0.2)
    outcomes = np.random.default_rng(0).beta(20 * means, 20 - 20 * means, (5, 12)).ravel()
    log = roster([*people["individual"][:12]] * 5, utility=outcomes, round=np.arange(60) // 3)
    options = {"roster": people, "features": ["Kind"], "serving": serving}
    # At q = -inf a share goes as 1 / mean, so a farm's is four times a town's.
    town, farm, unknown = chances(log, 3, q=-np.inf, **options)[12:]
    assert farm / town == pytest.approx(4, rel=0.3)
    assert town < unknown < farm < 1
    table, _ = next_round(log, 7, q=1, learner="bayes", **options)
    assert table["served"][12:14].tolist() == [True, False]


def test_a_log_that_is_out_of_order_misleads_neither_the_learner_nor_the_queue():
    with pytest.warns(DataWarning, match='looks sorted.*uses `learner="bayes"`'):
        found = next_round(LOG.sort_values("utility"), 2).table.set_index("individual")
    np.testing.assert_allclose(found["probability"][NAMES], chances(LOG, 2, learner="bayes"))
    by_name = LOG.sort_values("individual", kind="stable")
    with pytest.warns(DataWarning, match="this is a lottery"):
        table, _ = next_round(by_name, 2, seed=1)
    pd.testing.assert_frame_equal(table, next_round(LOG, 2, seed=1, serving="lottery").table)


@pytest.mark.parametrize(("welfare", "q"), [("wpm", 0.5), ("kolm", -3), ("gini", None)])
def test_the_oracle_tells_a_learner_of_ones_own_the_welfare_and_k(welfare, q):
    class Knowing(Totals):
        def policy(self, key, state, oracle):
            assert oracle.present is None and not oracle.has_baseline
            return sj.allocate(oracle.swf, MEANS, oracle.k)

    found = chances(IN_ROUNDS, 2, welfare=welfare, q=q, weights="linear", learner=Knowing())
    weights = [6, 5, 4, 3] if welfare == "gini" else [3, 4, 5, 6]
    with enable_x64(True):
        expected = sj.allocate(catalogue.welfare(welfare, weights, q), MEANS, 2)
    np.testing.assert_allclose(found, expected, atol=1e-9)


def test_weights_by_name_favour_the_one_who_is_named():
    weights = pd.Series({"d": 5, "c": 1, "b": 1, "a": 1})
    for given in (weights, weights.to_dict()):
        np.testing.assert_allclose(chances(LOG, 1, q=0, weights=given), np.array([1, 1, 1, 5]) / 8)


def test_where_lower_is_better_the_least_wait_is_the_most_utility():
    waits, layout = LOG.assign(utility=20 - 30 * LOG["utility"]), Layout(lower_is_better=True)
    found = chances(waits, 2, support=(-10, 20), layout=layout)
    np.testing.assert_allclose(found, chances(LOG, 2), rtol=1e-6)


def test_clock_times_are_joined_into_rounds():
    path = Path(__file__).parents[1] / "reading" / "logs" / "timestamps.csv"
    with pytest.warns(DataWarning, match="took each day as a round"):
        table, _ = next_round(path, 20, seed=0)
    with warnings.catch_warnings(action="error"):
        by_day, _ = next_round(path, 20, seed=0, layout=Layout(round_length="day"))
    pd.testing.assert_frame_equal(table, by_day)


@pytest.mark.slow
@pytest.mark.parametrize("serving", ["lottery", "even"])
def test_one_more_name_compiles_nothing(serving, caplog):
    next_round(LOG, 2, roster=roster("abcde"), serving=serving)
    with jax.log_compiles():
        next_round(LOG, 3, roster=roster("abcdef"), serving=serving)
    assert "Compiling" not in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize("name", catalogue.LEARNERS)
def test_the_policy_is_the_learners_own(name):
    with enable_x64(True):
        learner = catalogue.learner(name, n=4, k=2, delta=0.05, support=(0, 2))
        state, update = learner.init(4), jax.jit(type(learner).update)
        for utilities in UTILITIES:
            state = update(learner, state, np.ones(4, bool), utilities)
        key = jax.random.fold_in(jax.random.key(0), len(UTILITIES))
        swf = sj.WPM([1, 2, 3, 4], -1)

        def oracle(means):
            return sj.allocate(swf, means, 2)

        oracle.welfare = lambda means, policy: swf(means * policy)
        expected = learner.policy(key, state, oracle)
    options = {"q": -1, "learner": name, "delta": 0.05, "support": (0, 2), "seed": 3}
    options["roster"] = roster(NAMES, weight=[1, 2, 3, 4])
    np.testing.assert_allclose(chances(IN_ROUNDS, 2, **options), expected, rtol=1e-10)
    options["learner"] = learner
    np.testing.assert_allclose(chances(IN_ROUNDS, 2, **options), expected, rtol=1e-10)
    assert not jax.config.jax_enable_x64


@pytest.mark.parametrize("welfare", catalogue.FAMILIES)
def test_a_newcomer_is_served_and_the_others_share_the_rest(welfare):
    found = chances(LOG, 3, roster=roster("abcde"), welfare=welfare)
    assert found["e"] == 1
    ranks = pd.DataFrame({"weight": [9, 7, 5, 3]}) if welfare == "gini" else None
    rest = chances(LOG, 2, welfare=welfare, weights=ranks, delta=0.1 * 4 / 5)
    np.testing.assert_allclose(found[NAMES], rest, atol=1e-12)


def test_a_leaver_is_not_served():
    with pytest.warns(DataWarning, match="not on the roster.*'e'"):
        found = chances(pd.concat([roster("e", utility=0.5), LOG]), 2, roster=roster("dcba"))
    assert [*found.index] == [*"dcba"]
    np.testing.assert_allclose(found[NAMES], chances(LOG, 2, delta=0.1 * 4 / 5))


def test_those_never_served_come_before_those_pending():
    log = pd.DataFrame({"individual": [*"abc"], "utility": [0.5, None, None]})
    assert chances(log, 2, roster=roster(NAMES)).tolist() == [0, 0.5, 0.5, 1]


def test_those_with_no_weight_get_what_is_left():
    found = chances(LOG, 2, roster=roster("abcde", weight=[0, 0, 0, 0, 1]))
    assert found["e"] == 1
    assert found.sum() == pytest.approx(2)


@pytest.mark.slow
@pytest.mark.parametrize("log", [LOG[:0], LOG[:1], LOG], ids=len)
def test_exactly_k_are_served_with_the_printed_probabilities(log):
    people, draws = roster(NAMES, weight=[1, 8, 1, 3]), 100
    tables = [
        next_round(log, 2, roster=people, serving="lottery", seed=seed).table
        for seed in range(draws)
    ]
    served, policy = np.array([table["served"] for table in tables]), tables[0]["probability"]
    assert (served.sum(axis=1) == 2).all()
    assert (abs(served.mean(axis=0) - policy) <= 3.5 * np.sqrt(policy * (1 - policy) / draws)).all()


def test_the_reported_seed_repeats_the_draw():
    first = next_round(LOG, 2, learner="thompson")
    again = next_round(LOG, 2, learner="thompson", seed=first.seed)
    pd.testing.assert_frame_equal(first.table, again.table)
    assert len({next_round(LOG, 2).seed for _ in range(3)}) > 1


@pytest.mark.slow
@pytest.mark.parametrize("serving", ["lottery", "even"])
@pytest.mark.parametrize("welfare", catalogue.FAMILIES)
def test_those_away_get_no_place_and_the_others_share_them_all(welfare, serving):
    options = {"welfare": welfare, "learner": "greedy", "serving": serving}
    table = next_round(LOG, 2, roster=roster(NAMES, available=[1, 0, 1, 1]), **options).table
    # Gini's weights go by rank, and whoever is away takes the last.
    weights = np.array([7, 5, 3] if welfare == "gini" else [1, 1, 1])
    with enable_x64():
        swf = catalogue.welfare(welfare, weights)
        expected = np.insert(sj.allocate(swf, UTILITIES.mean(axis=0)[[0, 2, 3]], 2), 1, 0)
    np.testing.assert_allclose(table["probability"], expected, atol=1e-9)
    assert (table["served"].sum(), table["served"][1]) == (2, False)


@pytest.mark.slow
@pytest.mark.parametrize("serving", ["lottery", "even"])
@pytest.mark.parametrize("available", [[0, 0, 0, 0], [0, 0, 1, 0]])
def test_places_go_unused_when_too_few_are_available(available, serving):
    with pytest.warns(DataWarning, match=f"only {sum(available)} of the 2 places"):
        table, _ = next_round(LOG, 2, roster=roster(NAMES, available=available), serving=serving)
    assert table["served"].tolist() == table["probability"].tolist() == available


@pytest.mark.slow
@pytest.mark.parametrize("serving", ["lottery", "even"])
@pytest.mark.parametrize("q", [-2, 1])
def test_someone_who_never_answers_gets_an_ordinary_share(q, serving):
    log = pd.concat([LOG, roster("e" * 10, utility=np.nan)])
    with pytest.warns(DataWarning, match="not coming back for 'e'"):
        found = chances(log, 2, q=q, roster=roster("abcde"), serving=serving)
    assert found["e"] == pytest.approx(2 / 5)
    assert found.sum() == pytest.approx(2)


def test_priority_ends_after_two_tries_or_when_answers_stop():
    def chance(utilities):
        log = pd.concat([LOG, roster("e" * len(utilities), utility=utilities)])
        return chances(log, 2, q=1, roster=roster("abcde"))["e"]

    assert [chance([None] * tries) for tries in (1, 2)] == pytest.approx([1, 0.4])
    assert [chance([0.9] + [None] * tries) for tries in (3, 4)] == pytest.approx([1, 0.4])
    assert chance([None] * 9 + [0.9]) == pytest.approx(1)


def test_a_reused_seed_draws_afresh_while_no_outcome_arrives():
    logs = [pd.concat([LOG, roster("e" * tries, utility=np.nan)]) for tries in range(2, 14)]
    options = {"roster": roster("abcde"), "serving": "lottery", "seed": 0}
    assert {next_round(log, 2, **options).table["served"][4] for log in logs} == {False, True}


@pytest.mark.parametrize("q", [-np.inf, -2, 0])
def test_a_mean_of_zero_does_not_take_every_place(q):
    log = roster(NAMES * 2, utility=[1, 1, 0, 1] * 2)
    np.testing.assert_allclose(chances(log, 1, q=q, learner="greedy"), 0.25)
    assert chances(log, 1, q=0.5, learner="greedy")["c"] == 0


@pytest.mark.slow
@pytest.mark.parametrize("serving", ["lottery", "even"])
def test_with_a_baseline_only_those_who_gain_are_served(serving):
    without = np.array([0.1, 0.6, 0.3, 0.95])
    log = pd.concat([LOG.assign(served=1), roster(NAMES, utility=without, served=0)])
    options = {"learner": "greedy", "baseline": True, "serving": serving}
    with enable_x64():
        expected = sj.allocate(sj.WPM(np.ones(4), -2), UTILITIES.mean(axis=0), 1, without)
    np.testing.assert_allclose(chances(log, 1, **options), expected, atol=1e-9)
    assert next_round(log, 3, **options).table["served"].tolist() == [True, False, True, False]
    with pytest.raises(ChoiceNeeded, match="4 outcomes of individuals who were not"):
        chances(log, 1)
    np.testing.assert_allclose(chances(log, 1, baseline=False), chances(LOG, 1))


def test_with_a_baseline_a_short_log_leaves_no_place_unused():
    log = roster(NAMES * 2, utility=[0.8] * 4 + [0.3] * 4, served=[1] * 4 + [0] * 4)
    np.testing.assert_allclose(chances(log, 2, baseline=True), 0.5)


def test_the_default_serves_whoever_has_waited():
    log = roster(NAMES * 3, utility=0.5 + np.sin(np.arange(12)) / 9, round=np.arange(12))
    assert all(next_round(log, 1, seed=seed).table["served"][0] for seed in range(8))


@pytest.mark.slow
def test_a_programme_approaches_the_optimal_policy():
    # With q = -2, the optimum is proportional to (weight / mean²)^(1/3).
    weights = np.array([1.0, 2.0, 1.0, 4.0])
    best = (weights / MEANS**2) ** (1 / 3)
    best *= 2 / best.sum()
    rng, rows, errors, served = np.random.default_rng(1), [], [], []
    for round_ in range(400):
        log = pd.DataFrame(rows, columns=["individual", "utility", "round"])
        # One seed throughout, as a careless user might: each round must still get its own draw.
        table, _ = next_round(
            log, 2, roster=roster(NAMES, weight=weights), serving="lottery", seed=7
        )
        for index in np.flatnonzero(table["served"]):
            rows.append((NAMES[index], rng.beta(8 * MEANS[index], 8 - 8 * MEANS[index]), round_))
        errors.append(abs(table["probability"] - best).max())
        served.append(table["served"])
    assert errors[-1] < min(0.04, errors[5] / 4)
    np.testing.assert_allclose(np.mean(served[200:], axis=0), best, atol=0.12)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"k": 0}, "`k`"),
        ({"k": 5}, "`k`.*4, not 5"),
        ({"k": 1.5}, "`k`"),
        ({"seed": -1}, "`seed`"),
        ({"serving": "fair"}, "`serving`"),
        ({"baseline": "yes"}, "`baseline`"),
        ({"since": 3}, "`since`"),
        ({"delta": 2}, "`delta`"),
        ({"learner": "best"}, "`learner`"),
        ({"learner": sj.learners.Greedy}, "`learner` must be an object with init"),
        ({"learner": Batching()}, "learner Batching.*under jit, vmap"),
        ({"learner": Growing()}, "learner Growing.*shapes of its state"),
        ({"learner": sj.learners.Fixed([1, 1])}, r"learner Fixed.*shape \(4,\)"),
        ({"learner": sj.learners.Fixed([0.25] * 4)}, "learner Fixed.*sum to k = 2, got 1"),
        ({"features": ["size"]}, "`features` are columns of a `roster`"),
        (
            {"features": ["x"], "roster": roster(NAMES, x=1), "learner": "ucb"},
            "one of guarded, bayes",
        ),
        ({"floor": sj.Quotas([0, 0, 1, 1], 1)}, "take no quotas"),
        ({"welfare": "nash"}, "`welfare`"),
        ({"weights": "equal"}, "`weights`"),
        ({"support": (1, 0)}, "`support`"),
        ({"support": (0, np.inf)}, "`support`"),
        ({"support": (-1, 1)}, "Add 1 to every utility and give `support=\\(0, 2\\)`"),
        ({"welfare": "gini", "q": 0}, "no q"),
        ({"log": LOG[:0], "roster": roster(NAMES), "q": 2}, "at most 1"),
        ({"log": LOG[:0]}, "`roster`"),
        ({"roster": roster("Abcd")}, "'A', 'a' differ only"),
        ({"support": (0, 100)}, "75% is read as 0.75"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        next_round(**{"log": LOG, "k": 2, **options})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"log": LOG.assign(utility=LOG["utility"].where(LOG["individual"] != "a", 0))},
            "is 0 for 'a'",
        ),
        ({"roster": roster(NAMES, weight=1), "welfare": "gini"}, "go by rank"),
        ({"roster": roster(NAMES, weight=1), "weights": "linear"}, "`weights` was given"),
    ],
)
def test_what_deserves_a_look_is_said(options, message):
    with pytest.warns(DataWarning, match=message):
        next_round(**{"log": LOG, "k": 2, **options})
