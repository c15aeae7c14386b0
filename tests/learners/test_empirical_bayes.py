import jax
import jax.numpy as jnp
import numpy as np
import pytest

import swfjax as sj
from swfjax._base.jax_names import enable_x64
from swfjax._numerics.running_sums import Moments, Sum, Tally
from swfjax.learners import UCB, EmpiricalBayes, Greedy
from swfjax.learners.empirical_bayes import shrunk_means

KEY, LEARNER, N = jax.random.key(0), EmpiricalBayes(), 8
MEANS = np.linspace(0.2, 0.9, N)


def state_of(counts, means, variances):
    counts, means, variances = np.broadcast_arrays(counts, means, variances)
    total = Sum(jnp.asarray(counts * means, float), jnp.zeros(len(counts)))
    squares = jnp.asarray(np.maximum(counts - 1, 0) * variances, float)
    return Moments(
        Tally(jnp.asarray(counts, jnp.int32), total), Sum(squares, jnp.zeros(len(counts)))
    )


class Oracle:
    """The exact oracle for WPM, which keeps the means that it is asked about."""

    def __init__(self, q=-2.0, k=2.0, has_baseline=False):
        self.swf, self.k, self.has_baseline, self.asked = sj.WPM(np.ones(N), q), k, has_baseline, []

    def __call__(self, means):
        self.asked.append(np.asarray(means))
        return sj.allocate(self.swf, means[:N], self.k, means[N:] if self.has_baseline else None)


def beliefs(state, has_baseline=False):
    """The likely and the hopeful means."""
    asked = []

    def oracle(means):
        asked.append(np.asarray(means))
        return jnp.zeros(len(means) // (1 + has_baseline))

    oracle.has_baseline = has_baseline
    LEARNER.policy(KEY, state, oracle)
    return asked


def test_estimates_are_nearly_those_of_one_who_knows_the_prior():
    random = np.random.default_rng(0)
    truth, counts = random.normal(5, 0.3, 20_000), random.integers(0, 30, 20_000)
    means = random.normal(truth, 1 / np.sqrt(np.maximum(counts, 1)))
    variances = random.chisquare(np.maximum(counts - 1, 1)) / np.maximum(counts - 1, 1)
    likely, _ = beliefs(state_of(counts, means, variances))
    exact = (counts * means + 5 / 0.3**2) / (counts + 1 / 0.3**2)
    assert np.std(likely - exact) < 0.015
    assert np.mean((likely - truth) ** 2) < 1.01 * np.mean((exact - truth) ** 2)


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_it_is_blind_to_the_unit_of_utility(dtype, unit):
    counts = np.arange(N) ** 2
    with jax.numpy_dtype_promotion("strict"):
        plain, scaled = (beliefs(state_of(counts, u * MEANS, 0.1 * u**2)) for u in (1, unit))
    np.testing.assert_allclose(scaled, unit * np.array(plain), rtol=1e-5)


def test_it_does_not_explore_where_the_policy_starves_nobody():
    oracle = Oracle(q=-2.0)
    policy = LEARNER.policy(KEY, state_of(3 + np.arange(N), MEANS, 0.1), oracle)
    likely, hopeful = oracle.asked
    assert (hopeful > 1.1 * likely).all()
    np.testing.assert_array_equal(policy, oracle(likely))


def test_someone_starved_is_tried_again_once_neglected_enough():
    def chance_for_the_worst(others):
        state = state_of([5] + [others] * (N - 1), MEANS, 0.1)
        return LEARNER.policy(KEY, state, Oracle(q=1.0))[0]

    assert (chance_for_the_worst(50), chance_for_the_worst(10**6)) == (0, 1)


@pytest.mark.parametrize("q", [-np.inf, 0.5, 1])
def test_any_history_gives_a_policy_that_spends_the_budget(q):
    random = np.random.default_rng(0)
    for _ in range(30):
        counts = random.choice([0, 1, 2, 10**7], N) * random.integers(2, size=N)
        means = random.choice([0, 1, 1e-6, 1e6]) * random.choice([-0.1, 0, 1, 1], N)
        state = state_of(counts, means, random.choice([0, 1]) * means**2)
        oracle = Oracle(q)
        policy = np.asarray(LEARNER.policy(KEY, state, oracle))
        assert np.min(oracle.asked) > 0
        assert 0 <= policy.min() <= policy.max() <= 1
        assert policy.sum() == pytest.approx(2, rel=2e-6)


def test_a_run_of_zeros_sends_it_to_those_not_yet_seen():
    state = state_of([3] * (N - 2) + [0, 0], 0, 0)
    assert LEARNER.policy(KEY, state, Oracle(q=1.0)).tolist() == [0] * (N - 2) + [1, 1]


@pytest.mark.parametrize(("zeros", "chance"), [(1, 1), (25, 1), (200, 0)])
def test_a_run_of_zeros_is_not_taken_for_a_low_mean_with_no_noise(zeros, chance):
    # Someone who succeeds one time in five, and so is the best, has 25 zeros one time in 260.
    means = np.append(0, np.linspace(0.06, 0.1, N - 1))
    state = state_of([zeros] + [10**4] * (N - 1), means, (means > 0) * 1e-4)
    assert LEARNER.policy(KEY, state, Oracle(q=1.0))[0] == chance


def test_means_with_and_without_the_resource_are_pooled_apart():
    means = np.concatenate([np.full(N, 0.8), np.full(N, 0.1)])
    likely, _ = beliefs(state_of(np.tile([0] + [30] * (N - 1), 2), means, 0.04), has_baseline=True)
    np.testing.assert_allclose(likely, means, rtol=2e-3)


def test_with_a_baseline_it_starts_by_serving_and_later_rests_those_always_served():
    first = LEARNER.policy(KEY, LEARNER.init(2 * N), Oracle(has_baseline=True))
    np.testing.assert_allclose(first, 2 / N, rtol=1e-5)
    counts = np.concatenate([np.full(N, 10**5), [1] + [10**5] * (N - 1)])
    state = state_of(counts, np.repeat([0.6, 0.4], N), 0.1)
    rested = LEARNER.policy(KEY, state, Oracle(k=N, has_baseline=True))
    assert rested.tolist() == [0] + [1] * (N - 1)


def test_float32_keeps_a_small_spread_about_a_large_mean_over_a_long_run():
    outcomes = np.random.default_rng(0).normal([1000, 1001], 0.1, (300_000, 2)).astype(np.float32)
    state, _ = jax.lax.scan(
        lambda state, row: (LEARNER.update(state, np.ones(2, bool), row), None),
        LEARNER.init(2),
        outcomes,
    )
    with enable_x64(True):
        exact = beliefs(state_of(len(outcomes), outcomes.mean(0, float), outcomes.var(0, float)))
    np.testing.assert_allclose(beliefs(state), exact, rtol=3e-7)
    np.testing.assert_allclose(state.squared_deviations / len(outcomes), 0.01, rtol=0.01)


def test_a_bad_utility_is_refused_or_if_traced_gives_nan():
    served, utilities = np.ones(N, bool), np.where(np.arange(N) == 3, np.inf, MEANS)
    with pytest.raises(ValueError, match="utilities must be finite where served, got inf"):
        LEARNER.update(LEARNER.init(N), served, utilities)
    assert np.isnan(beliefs(jax.jit(LEARNER.update)(LEARNER.init(N), served, utilities))).all()


def test_whole_relaxed_observations_leave_what_sampled_ones_do_on_average():
    state = jax.tree.map(lambda leaf: leaf.astype(float), LEARNER.init(N))
    for _ in range(5):
        state = LEARNER.update_relaxed(state, jnp.ones(N), jnp.asarray(MEANS), jnp.full(N, 0.1))
    for found, expected in zip(beliefs(state), beliefs(state_of(5, MEANS, 0.1)), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-5)


def regrets(learner, q, horizon, seeds=32, **options):
    """Shape (seeds, 2): after half of the horizon and after all of it."""

    def run(key):
        swf, population = sj.WPM(np.ones(N), q), sj.populations.Bernoulli(MEANS)
        rounds = [horizon // 2]
        return sj.simulate(
            key, swf, population, 2, horizon, learner=learner, rounds=rounds, **options
        ).regret

    return jax.vmap(run)(jax.random.split(KEY, seeds))


@pytest.mark.slow
@pytest.mark.parametrize("baseline", [None, sj.populations.Bernoulli(MEANS[::-1] / 2)])
def test_it_beats_the_paper_from_the_minimum_to_the_mean(baseline):
    for q in (-np.inf, -2.0, 0.5, 1.0):
        ours, paper = (regrets(each, q, 3000, baseline=baseline) for each in (LEARNER, UCB()))
        assert ours[:, -1].mean() < paper[:, -1].mean()


@pytest.mark.slow
def test_it_recovers_from_an_unlucky_start_where_greedy_stays_stuck():
    def share_stuck(kind):
        class Unlucky(kind):
            warm_up = False

            def init(self, n):
                state = super().init(n)
                for utility in (0, 0, 1):  # the best two fail even then
                    state = self.update(state, np.ones(n, bool), utility * (np.arange(n) < n - 2))
                return state

        half, whole = regrets(Unlucky(), 1.0, 10_000, seeds=256).T
        # Leaving out one of the best two costs at least 0.1 / N a round.
        return np.mean(whole - half > 0.1 / N * 5000 / 2)

    assert share_stuck(EmpiricalBayes) < 0.05
    assert share_stuck(Greedy) > 0.9


@pytest.mark.slow
@pytest.mark.optimised(False)
def test_relaxed_regret_has_the_derivative_that_differences_give(float64):
    def regret(q):
        return regrets(LEARNER, q, 100, seeds=4, relaxed=True)[:, -1].mean()

    both = jax.jit(jax.value_and_grad(regret))
    slope = (both(-2 + 1e-6)[0] - both(-2 - 1e-6)[0]) / 2e-6
    np.testing.assert_allclose(both(-2.0)[1], slope, rtol=1e-4)
    assert np.isfinite([both(q)[1] for q in (-30.0, 0.0, 0.9)]).all()


@pytest.mark.parametrize("has_baseline", [False, True])
def test_numpy_gives_what_jax_does_and_stays_numpy(dtype, has_baseline):
    count = np.array([0, 1, 2.5, 40, 0, 3, 3, 900], dtype)
    moments = count, count * np.linspace(0, 1, 8, dtype=dtype), np.maximum(count - 1, 0) / 10
    plain = shrunk_means(*moments, has_baseline)
    compiled = jax.jit(shrunk_means, static_argnums=3)(*moments, has_baseline)
    assert type(plain.likely) is np.ndarray
    np.testing.assert_allclose(plain[:2], compiled[:2], rtol=200 * np.finfo(dtype).eps)
