from functools import partial

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import swfjax as sj


@partial(jax.jit, static_argnums=1)
def draws(policy, count):
    keys = jax.random.split(jax.random.key(0), count)
    return jax.vmap(sj.dependent_round, (0, None))(keys, policy)


@pytest.mark.slow
def test_marginals_and_negative_correlation(dtype):
    policy, count = np.array([0.3, 1, 0.9, 0, 0.05, 0.5, 0.75, 0.001, 0.499, 0.6, 0.4]), 400_000
    served = np.asarray(draws(policy, count), float)
    assert (served.sum(1) == 5).all()
    assert (abs(served.mean(0) - policy) <= 4 * np.sqrt(policy * (1 - policy) / count)).all()
    for marks, chance in ((served, policy), (1 - served, 1 - policy)):
        independent = np.outer(chance, chance)
        excess = marks.T @ marks / count - independent - 4 * np.sqrt(independent / count)
        assert (excess[np.triu_indices(11, 1)] <= 0).all()


shares = st.sampled_from([0, 1, 1e-9, 1 - 6e-8, 0.1, 1 / 3, 0.5]) | st.floats(0, 1)


@pytest.mark.slow
@given(st.lists(shares, min_size=49, max_size=49))
@settings(max_examples=60)
def test_exactly_k_and_never_against_a_certainty(dtype, entries):
    policy = np.array([*entries, -sum(entries) % 1], dtype)
    served = np.asarray(draws(policy, 2000))
    assert (served.sum(1) == round(policy.sum(dtype=float))).all()
    assert served[:, policy == 1].all() and not served[:, policy == 0].any()


@pytest.mark.parametrize("policy", [[0.25], [0.9, 0.9, 0.45]])
def test_a_fractional_budget_is_met_on_average(policy):
    totals = np.asarray(draws(np.array(policy), 100_000)).sum(1)
    assert set(totals) == {int(sum(policy)), int(sum(policy)) + 1}
    assert totals.mean() == pytest.approx(sum(policy), abs=0.006)


def test_any_kind_of_key_works():
    policy = np.full(64, 0.5)
    typed = sj.dependent_round(jax.random.key(1), policy)
    assert (sj.dependent_round(jax.random.PRNGKey(1), policy) == typed).all()
    assert sj.dependent_round(jax.random.key(1, impl="rbg"), policy).sum() == 32
