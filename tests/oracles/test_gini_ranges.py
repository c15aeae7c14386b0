"""Gini with a baseline or limits: the table and the staircase, against each other and an LP."""

from functools import partial

import jax
import numpy as np
import pytest
import references as ref

import swfjax as sj

pytestmark = pytest.mark.slow


def hard_problems(runs, n):
    """Means over twelve orders of magnitude, ties, gains that round away, and zero weights."""
    rng = np.random.default_rng(n)

    def either(chance, one, other):
        return np.where(rng.random((runs, 1)) < chance, one, other)

    def choice(*values):
        return rng.choice(values, (runs, n))

    scales = 10 ** (rng.uniform(0, 6, (runs, 1)) * rng.uniform(-1, 1, (runs, n)))
    means = either(0.2, choice(0, 0.5, 1), scales)
    base = means * either(0.5, choice(0, 0.5, 0.999, 1 - 1e-7, 1.1), rng.random((runs, n)) ** 3)
    weights = -np.sort(-either(0.2, choice(0, 1.0), rng.exponential(size=(runs, n)) ** 3))
    floor = either(0.5, 0, choice(0, 0.125, 0.3))
    cap = either(0.3, 1, np.minimum(floor + choice(0, 0.1, 0.5, 1), 1))
    k = rng.uniform(floor.sum(1), cap.sum(1))
    return [x.astype(np.float32) for x in (weights, means, k, base, floor, cap)]


def policy(method, weights, means, k, base, floor, cap):
    return sj.allocate(sj.Gini(weights), means, k, base, limits=(floor, cap), method=method)


@pytest.mark.parametrize(("runs", "n"), [(1000, 37), (60, 130)], ids=["looked up", "counted"])
def test_the_table_and_the_staircase_agree_on_hard_problems(runs, n):
    problems = weights, means, k, base, floor, cap = hard_problems(runs, n)
    eps, welfares = np.finfo(np.float32).eps, []
    for method in ("sort", "search"):
        found = np.asarray(jax.jit(jax.vmap(partial(policy, method)))(*problems), float)
        most = np.where(means > base, cap, floor)
        assert (floor <= found).all() and (found <= most).all()
        np.testing.assert_allclose(found.sum(1), np.minimum(k, most.sum(1, float)), rtol=12 * eps)
        welfares.append((np.sort(found * means + (1 - found) * base) * weights).sum(1))
    np.testing.assert_allclose(*welfares, rtol=80 * eps)


def test_three_hundred_individuals_match_a_linear_programme():
    rng, n = np.random.default_rng(0), 300
    means, base = rng.uniform(0.1, 1, n), rng.uniform(0, 0.4, n)
    weights, limits = np.repeat([3.0, 2.0, 1.5, 1.0], n // 4), (np.full(n, 0.05), np.full(n, 0.8))
    found = sj.optimal_welfare(sj.Gini(weights), means, 70, base, limits=limits)
    expected = ref.convex_optimum("gini", weights, 0, means, 70, base, *limits)
    assert found == pytest.approx(expected, rel=1e-5)
