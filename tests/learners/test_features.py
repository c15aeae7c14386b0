import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import swfjax as sj
from swfjax.learners import EmpiricalBayes

N = 200
RANDOM = np.random.default_rng(0)
X, USELESS = RANDOM.normal(size=(2, N, 4))
SLOPES, RESIDUAL = np.array([0.3, -0.2, 0.2, 0]), 0.2
TRUTH = 5 + X @ SLOPES + RANDOM.normal(0, RESIDUAL, N)
OUTCOMES = np.where(RANDOM.random((8, N)) < 0.25, RANDOM.normal(TRUTH, 0.6, (8, N)), np.nan)
COUNTS = np.sum(~np.isnan(OUTCOMES), 0)


@jax.jit
def beliefs(learner, outcomes=OUTCOMES):
    """The likely and the hopeful means. Twice as many columns are means with a baseline."""
    asked, size = [], outcomes.shape[1]

    def oracle(means):
        asked.append(means)
        return jnp.zeros(N)

    def update(state, row):
        return learner.update(state, ~jnp.isnan(row), row), None

    oracle.has_baseline = size == 2 * N
    learner.policy(None, jax.lax.scan(update, learner.init(size), outcomes)[0], oracle)
    return jnp.stack(asked)


def believed(features, outcomes=OUTCOMES):
    return np.asarray(beliefs(EmpiricalBayes(features=features), outcomes))


def error(features):
    return np.mean((believed(features)[0] - TRUTH) ** 2)


def test_estimates_are_nearly_those_of_one_who_knows_the_model(dtype):
    worth = 0.6**2 / RESIDUAL**2
    exact = (np.nansum(OUTCOMES, 0) + worth * (5 + X @ SLOPES)) / (COUNTS + worth)
    assert error(X) < 1.2 * np.mean((exact - TRUTH) ** 2) < error(None) / 2


def test_those_never_seen_are_told_apart_by_their_features():
    likely, hopeful = believed(X)[:, COUNTS == 0]
    assert np.corrcoef(likely, X[COUNTS == 0] @ SLOPES)[0, 1] > 0.97
    assert np.mean(hopeful > TRUTH[COUNTS == 0]) > 0.9
    assert np.all(hopeful - likely < np.diff(believed(None), axis=0)[0, COUNTS == 0])


def test_units_and_constant_or_copied_columns_change_nothing(dtype):
    in_units = X * [1e-20, -3, 1e20, 1] + [0, 7, 0, 1.7e9]
    more = np.column_stack([X, np.full(N, 0.1), np.full(N, np.nan), 5 - 2 * X[:, 0], X[:, 0]])
    for features in (in_units, more, pd.DataFrame(X)):
        np.testing.assert_allclose(believed(features), believed(X), rtol=2e-5)
    np.testing.assert_allclose(believed(X, 1e9 * OUTCOMES), 1e9 * believed(X), rtol=2e-5)


def test_useless_columns_do_no_harm_even_if_there_are_more_than_individuals():
    many = np.random.default_rng(1).normal(size=(N, 2 * N))
    for features in (USELESS, np.ones((N, 4)), many):
        assert error(features) < 1.05 * error(None)
    noisy_copies = np.tile(X, N // 2) + many
    assert error(noisy_copies) < 0.7 * error(None)


def test_an_unknown_feature_counts_as_typical():
    is_known = np.arange(N)[:, None] % 9 != np.arange(4)
    unknown, typical = np.where(is_known, X, np.nan), np.mean(X, 0, where=is_known)
    np.testing.assert_allclose(believed(unknown), believed(np.where(is_known, X, typical)), 2e-3)


def test_with_a_baseline_each_kind_of_mean_has_slopes_of_its_own():
    likely = believed(X, np.hstack([OUTCOMES, 10 - OUTCOMES]))[0]
    np.testing.assert_allclose(likely, np.append(believed(X)[0], 10 - believed(X)[0]), rtol=2e-3)


@pytest.mark.parametrize("outcome", [np.nan, 0.0, 0.3])
def test_no_data_or_no_noise_gives_means_above_zero(outcome):
    found = believed(X, np.full_like(OUTCOMES, outcome))
    assert (found > 0).all() and np.isfinite(found).all() and np.ptp(found[0]) < 1e-5


def test_traced_features_give_the_same_or_if_infinite_nan():
    traced = jax.jit(lambda features: EmpiricalBayes(features=features))
    np.testing.assert_allclose(beliefs(traced(X), OUTCOMES), believed(X), rtol=2e-5)
    for infinite in (np.inf, -np.inf):
        assert np.isnan(beliefs(traced(np.where(X[3, 1] == X, infinite, X)), OUTCOMES)).all()


@pytest.mark.parametrize(
    ("features", "message"),
    [
        (X[:, 0], r"features must have shape \(n, d\)"),
        (X[1:], "a row for each of 200 individuals, got 199"),
        ([["north"]] * N, "features must be numbers"),
        (
            np.where(X[3, 1] == X, np.inf, X),
            "must be finite, or NaN if unknown, got inf at index 3, 1",
        ),
    ],
)
def test_bad_features_are_refused(features, message):
    with pytest.raises(ValueError, match=message):
        believed(features)


@pytest.mark.slow
@pytest.mark.optimised(False)
def test_they_cut_regret_if_they_are_useful_and_cost_little_if_not():
    @jax.jit
    def regret(learner, q):
        def run(key):
            swf, population = sj.WPM(np.ones(N), q), sj.populations.Gaussian(TRUTH - 3, 0.6)
            return sj.simulate(key, swf, population, 10, 50, learner=learner).regret[-1]

        return jax.vmap(run)(jax.random.split(jax.random.key(0), 32)).mean()

    for q in (-2.0, 1.0):
        plain, useful, useless = (regret(EmpiricalBayes(features=x), q) for x in (None, X, USELESS))
        assert useful < plain / 1.7 and useless < 1.05 * plain
