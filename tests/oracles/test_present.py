"""`present`: the answer is that of the smaller problem, and of a convex solver."""

from typing import NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import swfjax as sj

N, M = 7, 4
FAMILIES = ["wpm", "kolm", "gini"]


def welfare_function(family, weights, q):
    return (
        sj.Gini(weights)
        if family == "gini"
        else {"wpm": sj.WPM, "kolm": sj.Kolm}[family](weights, q)
    )


def random_problems(family, with_ranges, count):
    """Problems with M of N present, and the same with the absent taken out."""
    rng = np.random.default_rng(3)
    for _ in range(count):
        present = rng.permutation(N) < M
        weights = np.sort(rng.uniform(0.1, 1, N))[::-1]
        q = rng.choice([-np.inf, -3, -0.5, 0] + [0.5, 1] * (family == "wpm"))
        means, baseline, floor, cap = rng.uniform([0.1, 0, 0, 0.7], [1, 0.5, 0.2, 1], (N, 4)).T
        k, ranges = rng.uniform(1, 2.8), (baseline, (floor, cap)) if with_ranges else (None, None)
        theirs = (
            weights[:M] * weights.sum() / weights[:M].sum()
            if family == "gini"
            else weights[present]
        )
        smaller = jax.tree.map(lambda x, present=present: x[present], (means, *ranges))
        yield (
            (weights, q, k, np.where(present, means, np.nan), *ranges, present),
            (theirs, q, k, *smaller, None),
        )


def solved(family, method, problems):
    def solve(weights, q, k, means, baseline, limits, present):
        problem = welfare_function(family, weights, q), means, k, baseline
        options = {"limits": limits, "present": present, "method": method}
        return sj.allocate(*problem, **options), sj.optimal_welfare(*problem, **options)

    return jax.jit(jax.vmap(solve))(*jax.tree.map(lambda *each: np.stack(each), *problems))


def by_cvxpy(family, weights, q, k, means, baseline, limits, _):
    policy = cp.Variable(M)
    utilities = cp.multiply(means, policy)
    if baseline is not None:
        utilities += cp.multiply(baseline, 1 - policy)
    floor, cap = limits or (0, 1)
    shares = weights / weights.sum()
    if family == "gini":
        steps = -np.diff(weights, append=0)
        value = sum(step * cp.sum_smallest(utilities, j + 1) for j, step in enumerate(steps))
    elif q == -np.inf:
        value = cp.min(utilities)
    elif q == (1 if family == "wpm" else 0):
        value = shares @ utilities
    elif family == "kolm":
        value = cp.log_sum_exp(q * utilities + np.log(shares)) / q
    elif q == 0:
        value = shares @ cp.log(utilities)
    else:
        value = cp.pnorm(cp.multiply(shares ** (1 / q), utilities), q)
    found = cp.Problem(
        cp.Maximize(value), [policy >= floor, policy <= cap, policy.sum() <= k]
    ).solve()
    return np.exp(found) if family == "wpm" and q == 0 else found


@pytest.mark.parametrize("with_ranges", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize("family", FAMILIES)
def test_the_optimum_is_that_of_a_convex_solver_for_those_present(family, with_ranges, method):
    whole, smaller = zip(*random_problems(family, with_ranges, 12), strict=True)
    policies, welfare = solved(family, method, whole)
    np.testing.assert_allclose(welfare, [by_cvxpy(family, *each) for each in smaller], 2e-5)
    assert not np.asarray(policies)[~np.stack([each[-1] for each in whole])].any()


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_the_policy_is_that_of_the_smaller_problem(family, float64):
    whole, smaller = zip(*random_problems(family, True, 60), strict=True)
    (policies, welfare), expected = (solved(family, "auto", each) for each in (whole, smaller))
    present = np.stack([each[-1] for each in whole])
    np.testing.assert_allclose(np.asarray(policies)[present], expected[0].ravel(), atol=1e-9)
    np.testing.assert_allclose(welfare, expected[1], 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_the_derivatives_and_the_gradient_oracle_are_those_of_the_smaller_problem(family, float64):
    means, present = np.array([0.3, 0.9, 0.5, 0.7]), np.array([True, False, True, True])
    weights = np.array([4.0, 3, 2, 1])
    whole = welfare_function(family, weights, -2)
    smaller = welfare_function(
        family, weights[:3] / 0.9 if family == "gini" else weights[present], -2
    )
    slopes = jax.grad(lambda x: sj.optimal_welfare(whole, x, 1.5, present=present))(means)
    best, expected = jax.value_and_grad(lambda x: sj.optimal_welfare(smaller, x, 1.5))(
        means[present]
    )
    np.testing.assert_allclose(slopes, np.insert(expected, 1, 0), atol=1e-9)
    found = sj.projected_gradient(whole, means, 1.5, present=present)
    assert found.policy[1] == 0 and found.welfare == pytest.approx(float(best), rel=1e-6)


@pytest.mark.parametrize("family", FAMILIES)
def test_with_too_few_all_are_served_and_with_nobody_there_is_no_welfare(family):
    (problem, _), *_ = random_problems(family, False, 1)
    masks = [np.arange(N) == 2, np.zeros(N, bool)] * 6
    policies, welfare = solved(
        family, "search", [(*problem[:3], np.ones(N), None, None, each) for each in masks]
    )
    np.testing.assert_array_equal(policies, masks)
    assert (
        welfare[0] == pytest.approx(problem[0].sum() if family == "gini" else 1) and welfare[1] == 0
    )


def test_the_limits_of_the_absent_do_not_apply():
    swf, limits = sj.WPM([1, 1, 1], 1), (0.4, 1)
    found = sj.allocate(swf, [0.2, 0.5, 0.8], 1, limits=limits, present=[1, 0, 1])
    np.testing.assert_allclose(found, [0.4, 0, 0.6], 1e-6)
    found = sj.allocate(swf, [0.2, 0.5, 0.8], 2, limits=(0, [0.5, 0.5, 0]), present=[1, 1, 0])
    assert found.tolist() == [0.5, 0.5, 0]
    with pytest.raises(ValueError, match=r"the floors sum to 1\.2"):
        sj.allocate(swf, [0.2, 0.5, 0.8], 1, limits=limits, present=[1, 1, 1])


class Roots(NamedTuple):
    counted: jax.Array

    def __call__(self, utilities):
        return jnp.sum(self.counted * jnp.sqrt(utilities + 1e-9))

    def among(self, present):
        return Roots(jnp.where(present, self.counted, 0))


@pytest.mark.slow
def test_a_welfare_function_of_ones_own_can_say_what_absence_means():
    found = sj.allocate(Roots(np.ones(3)), [0.2, 0.9, 0.6], 1, present=[True, False, True])
    np.testing.assert_allclose(found, [0.25, 0, 0.75], atol=5e-3)


class Penalised(sj.WPM):
    def __call__(self, utilities):
        return super().__call__(utilities) + utilities.mean()


@pytest.mark.parametrize(
    ("swf", "present", "reason"),
    [
        (jnp.sum, [1, 0], "the welfare function sum cannot go with `present`"),
        (Penalised([1, 1], 0), [1, 0], "Penalised has a formula of its own"),
        (sj.WPM([1, 1], 0), [1, 0, 1], r"present must have shape \(2,\)"),
        (sj.WPM([1, 1], 0), [1, 0.5], "present must be True or False, got 0.5 at index 1"),
        (sj.WPM([0, 1], 0), [1, 0], "weights must not all be 0"),
    ],
)
def test_what_cannot_say_what_absence_means_is_refused(swf, present, reason):
    with pytest.raises(ValueError, match=reason):
        sj.allocate(swf, [0.2, 0.6], 1, present=present)
