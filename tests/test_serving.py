import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import swfjax as sj
from swfjax.serving import Even

N, HORIZON = 24, 600


@jax.jit
def serve(policies, seed=0):
    keys = jax.random.split(jax.random.key(seed), len(policies))

    def one_round(state, given):
        return Even().serve(given[0], state, given[1])

    return jax.lax.scan(one_round, Even().init(N), (keys, policies))[1]


def spending(k, scores):
    """The policy in proportion to `scores`, capped at 1, that sums to k."""
    low, high = -60.0, 60.0
    for _ in range(60):
        middle = (low + high) / 2
        low, high = (middle, high) if np.minimum(scores * 2**middle, 1).sum() < k else (low, middle)
    return np.minimum(scores * 2**high, 1)


@settings(max_examples=40)
@given(st.integers(0, 2**30), st.sampled_from([5, 20, 100, HORIZON]), st.floats(0, 3))
def test_exactly_k_are_served_and_counts_follow_the_probabilities(dtype, seed, spell, skew):
    rng = np.random.default_rng(seed)
    budgets = rng.integers(0, N + 1, HORIZON // spell)
    policies = [spending(k, np.exp(skew * rng.normal(size=N))) for k in budgets]
    policies = np.repeat(policies, spell, axis=0).astype(dtype)
    served = np.asarray(serve(policies, seed))
    assert (served.sum(1) == np.repeat(budgets, spell)).all()
    assert np.abs(np.cumsum(served - policies.astype(float), axis=0)).max() < 1.75


@settings(max_examples=20)
@given(st.integers(0, 2**30))
def test_a_policy_that_leaves_resources_unspent_is_followed_too(seed):
    policies = np.random.default_rng(seed).uniform(0, 1, (HORIZON, N)) ** 6
    served = np.asarray(serve(policies))
    assert (np.abs(served.sum(1) - policies.sum(1)) < 1).all()
    assert np.abs(np.cumsum(served - policies, axis=0)).max() < 1.75


def test_an_even_policy_becomes_a_rota_in_a_random_order():
    firsts = []
    for seed in range(200):
        served = np.asarray(serve(np.full((HORIZON, N), 0.25), seed))
        assert (served[4:] == served[:-4]).all()
        firsts.append(served[0])
    assert np.abs(np.mean(firsts, axis=0) - 0.25).max() < 0.12


def test_the_worst_policy_leaves_one_behind_by_the_harmonic_number():
    state, waiting, step = Even().init(N), np.ones(N, bool), jax.jit(Even().serve)
    for _ in range(N - 1):
        state, served = step(jax.random.key(0), state, waiting / waiting.sum())
        waiting &= ~np.asarray(served)
    assert state.credit.max() == pytest.approx(sum(1 / j for j in range(2, N + 1)), rel=1e-5)


@pytest.mark.slow
def test_a_simulation_stays_even_over_a_long_float32_run():
    population, schedule = sj.populations.standard(), np.tile([10, 3, 0, 25, 7], 40_000)
    swf = sj.WPM(0.9 ** jnp.arange(50.0), -2)
    options = {"serving": "even", "trajectory": True, "learner": sj.learners.Thompson()}
    run = sj.simulate(jax.random.key(0), swf, population, schedule, len(schedule), **options)
    served = np.asarray(run.served)
    assert (served.sum(1) == schedule).all()
    assert np.abs(np.cumsum(served - np.asarray(run.policies, float), axis=0)).max() < 1.75
