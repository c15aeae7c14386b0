"""`next_round`, against the learners run round by round, and in a whole programme."""

import jax
import numpy as np
import pandas as pd
import pytest

import swfjax as sj
from swfjax._common import catalogue
from swfjax._compat import enable_x64
from swfjax.tables import DataWarning, next_round

pytestmark = pytest.mark.filterwarnings("ignore::swfjax.tables.DataWarning")

NAMES = [*"abcd"]
MEANS = np.array([0.2, 0.4, 0.6, 0.8])
UTILITIES = np.random.default_rng(0).beta(8 * MEANS, 8 - 8 * MEANS, (60, 4))
LOG = pd.DataFrame({"individual": NAMES * 60, "utility": UTILITIES.ravel()})


def roster(names, **columns):
    return pd.DataFrame({"individual": [*names], **columns})


def chances(*arguments, **options):
    table = next_round(*arguments, **options).table
    return table.set_index("individual")["probability"]


@pytest.mark.parametrize("name", catalogue.LEARNERS)
def test_the_policy_is_the_learners_own(name):
    with enable_x64(True):
        learner = catalogue.learner(name, n=4, k=2, delta=0.05, support=(0, 2))
        state, update = learner.init(4), jax.jit(type(learner).update)
        for utilities in UTILITIES:
            state = update(learner, state, np.ones(4, bool), utilities)
        key = jax.random.split(jax.random.fold_in(jax.random.key(3), len(LOG)))[0]
        swf = sj.WPM([1, 2, 3, 4], -1)
        expected = learner.policy(key, state, lambda means: sj.allocate(swf, means, 2))
    options = {"q": -1, "learner": name, "delta": 0.05, "support": (0, 2), "seed": 3}
    found = chances(LOG, 2, roster=roster(NAMES, weight=[1, 2, 3, 4]), **options)
    np.testing.assert_allclose(found, expected, rtol=1e-10)
    assert not jax.config.jax_enable_x64


@pytest.mark.parametrize("welfare", catalogue.FAMILIES)
def test_a_newcomer_is_served_and_the_others_share_the_rest(welfare):
    found = chances(LOG, 3, roster=roster("abcde"), welfare=welfare)
    assert found["e"] == 1
    ranks = pd.DataFrame({"weight": [9, 7, 5, 3]}) if welfare == "gini" else None
    rest = chances(LOG, 2, welfare=welfare, weights=ranks, delta=0.1 * 4 / 5)
    np.testing.assert_allclose(found[NAMES], rest, atol=1e-12)


def test_a_leaver_is_not_served():
    with pytest.warns(DataWarning, match="not on the roster.*'e'.*1 outcome"):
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


@pytest.mark.parametrize("log", [pd.DataFrame(), LOG[:0], LOG[:1], LOG], ids=len)
def test_exactly_k_are_served_with_the_printed_probabilities(log):
    people, draws = roster(NAMES, weight=[1, 8, 1, 3]), 100
    tables = [next_round(log, 2, roster=people, seed=seed).table for seed in range(draws)]
    served, policy = np.array([table["served"] for table in tables]), tables[0]["probability"]
    assert (served.sum(axis=1) == 2).all()
    assert (abs(served.mean(axis=0) - policy) <= 3.5 * np.sqrt(policy * (1 - policy) / draws)).all()


def test_the_reported_seed_repeats_the_draw():
    first = next_round(LOG, 2, learner="thompson")
    again = next_round(LOG, 2, learner="thompson", seed=first.seed)
    pd.testing.assert_frame_equal(first.table, again.table)
    assert len({next_round(LOG, 2).seed for _ in range(3)}) > 1


def test_a_programme_approaches_the_optimal_policy():
    # With q = -2, the optimum is proportional to (weight / mean²)^(1/3).
    weights = np.array([1.0, 2.0, 1.0, 4.0])
    best = (weights / MEANS**2) ** (1 / 3)
    best *= 2 / best.sum()
    rng, rows, errors, served = np.random.default_rng(1), [], [], []
    for round_ in range(400):
        log = pd.DataFrame(rows, columns=["individual", "utility", "round"])
        # One seed throughout, as a careless user might: each round must still get its own draw.
        table, _ = next_round(log, 2, roster=roster(NAMES, weight=weights), seed=7)
        for index in np.flatnonzero(table["served"]):
            rows.append((NAMES[index], rng.beta(8 * MEANS[index], 8 - 8 * MEANS[index]), round_))
        errors.append(abs(table["probability"] - best).max())
        served.append(table["served"])
    assert errors[-1] < min(0.04, errors[5] / 4)
    np.testing.assert_allclose(np.mean(served[200:], axis=0), best, atol=0.12)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"k": 0}, "--k"),
        ({"k": 5}, "--k.*4, not 5"),
        ({"k": 1.5}, "--k"),
        ({"seed": -1}, "--seed"),
        ({"delta": 2}, "--delta"),
        ({"learner": "best"}, "--learner"),
        ({"welfare": "nash"}, "--welfare"),
        ({"weights": "equal"}, "--weights"),
        ({"support": (1, 0)}, "--range"),
        ({"support": (0, np.inf)}, "--range"),
        ({"support": (-1, 1)}, "Add 1 to every utility and give --range 0 2"),
        ({"welfare": "gini", "q": 0}, "no q"),
        ({"log": LOG[:0], "roster": roster(NAMES), "q": 2}, "at most 1"),
        ({"log": LOG[:0]}, "--roster"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        next_round(**{"log": LOG, "k": 2, **options})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"log": LOG.sort_values("utility")}, "looks sorted"),
        ({"roster": roster("Abcd")}, "'A', 'a' differ only"),
        ({"roster": roster(NAMES, weight=1), "welfare": "gini"}, "go by rank"),
        ({"roster": roster(NAMES, weight=1), "weights": "linear"}, "--weights was given"),
        ({"support": (0, 100)}, "75% is read as 0.75"),
        ({"support": (0, 10), "learner": "ucb"}, "ignores --range"),
    ],
)
def test_doubts_are_voiced(options, message):
    with pytest.warns(DataWarning, match=message):
        next_round(**{"log": LOG, "k": 2, **options})
