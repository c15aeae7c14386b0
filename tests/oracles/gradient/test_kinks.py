"""The second stage, on plain functions with kinks, against a convex solver and the exact oracle."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import references as ref
from scipy.optimize import linprog

import swfjax as sj
from benchmarks.gradient_oracle import kinked_problems, solved
from swfjax.oracles.gradient.feasible import Feasible
from swfjax.oracles.gradient.kink_ascent import dilate_space
from swfjax.oracles.gradient.linear_programme import lowest_mixture


def ranked(weights):
    return lambda utilities: jnp.sum(weights * jnp.sort(utilities))


def limited_problem(seed, n=12):
    """Weights, means, k, a baseline that some do better with, floors and caps."""
    rng = np.random.default_rng(seed)
    weights, means = -np.sort(-rng.dirichlet(np.ones(n))), rng.uniform(0.1, 1, n)
    floor = rng.uniform(0, 0.2, n) * (rng.random(n) < 0.7)
    cap = floor + rng.uniform(0.2, 0.8, n)
    k = floor.sum() + rng.uniform(0.05, 0.95) * (cap - floor).sum()
    return weights, means, k, means * rng.uniform(0, 1.2, n), floor, cap


def test_space_dilation_runs_along_a_kink_and_keeps_the_sum():
    target, optimizer = jnp.array([0.1, 0.2, 0.7]), dilate_space(jnp.full(3, 0.1))

    def step(carry, _):
        point, state = carry
        gradient = jnp.array([100.0, 1.0, 0.01]) * jnp.sign(point - target)
        update, state = optimizer.update(gradient, state)
        return (point + update, state), None

    start = jnp.full(3, 1 / 3)
    (point, _), _ = jax.lax.scan(step, (start, optimizer.init(jnp.full(3, 0.1))), length=150)
    np.testing.assert_allclose(point, target, atol=1e-5)


@pytest.mark.slow
def test_the_lowest_mixture_is_that_of_a_linear_programme(float64):
    rng, origin = np.random.default_rng(0), np.full(5, 0.4)
    heights, slopes = rng.uniform(0, 0.1, 30), rng.random((30, 5))
    feasible = Feasible(jnp.zeros(5), jnp.ones(5), jnp.asarray(2.0))
    found = jax.jit(lowest_mixture)(heights, slopes, origin, origin, feasible)
    rows, bounds = np.c_[-slopes, np.ones(30)], [(-0.4, 0.6)] * 5 + [(None, None)]
    exact = linprog([0] * 5 + [-1], rows, heights, [[1] * 5 + [0]], [0], bounds)
    assert found.peak == pytest.approx(-exact.fun, abs=1e-9)
    np.testing.assert_allclose(found.summit, origin + exact.x[:5], atol=1e-7)


@pytest.mark.slow
def test_kinked_welfare_is_certified_within_80n_steps(dtype):
    n, problems = 20, list(kinked_problems(20, seed=1))
    batch = jax.tree.map(lambda *parts: np.stack(parts), *problems)
    found = jax.device_get(jax.jit(jax.vmap(solved))(batch))
    tolerance = 1e-7 if dtype is np.float64 else 1e-5
    assert found.converged.all() and found.steps.max() <= 80 * n
    assert (found.gap <= tolerance * found.welfare).all()
    assert found.policy.min() >= 0 and found.policy.max() <= 1
    assert (found.policy.sum(1) <= batch.k * (1 + 16 * np.finfo(dtype).eps)).all()
    for index, (weights, of_roots, means, k, baseline) in enumerate(problems):
        if not of_roots:
            shortfall = ref.gini_lp(weights, means, k, baseline) - float(found.welfare[index])
            assert -tolerance / 10 * found.welfare[index] <= shortfall <= found.gap[index] + 1e-11


@pytest.mark.slow
def test_limits_are_kept_and_the_optimum_is_a_convex_solvers(dtype):
    @jax.jit
    def solve(is_smooth, weights, means, k, baseline, *limits):
        def swf(v):
            return jnp.where(is_smooth, 1 / jnp.sum(weights / v), ranked(weights)(v))

        return sj.projected_gradient(swf, means, k, baseline, limits=limits, history=True)

    for seed in range(12):
        weights, means, k, baseline, floor, cap = limited_problem(seed)
        cap[0] = floor[0]
        k = floor.sum() if seed > 9 else k
        found = jax.device_get(solve(seed % 2 == 1, weights, means, k, baseline, floor, cap))
        family = "wpm" if seed % 2 else "gini"
        best = ref.convex_optimum(family, weights, -1, means, k, baseline, floor, cap)
        assert found.converged
        assert found.welfare == pytest.approx(best, rel=1e-7 if dtype is np.float64 else 1e-5)
        assert (found.policy >= floor - 1e-6).all() and (found.policy <= cap + 1e-6).all()
        assert (best - found.history.welfare.astype(float) <= found.history.gap + 1e-11).all()
        assert found.history.gap[found.steps - 1] == found.history.gap[-1] == found.gap


@pytest.mark.slow
def test_every_derivative_of_a_kinked_optimum_is_the_exact_oracles(float64):
    def slopes(family):
        def best(weights, means, k, baseline, *limits):
            return sj.optimal_welfare(family(weights), means, k, baseline, limits=limits)

        return jax.jit(jax.grad(best, range(6)))

    own, exact = slopes(ranked), slopes(sj.Gini)
    for seed in range(12):
        *_, floor, cap = problem = limited_problem(seed)
        floor[: seed % 3] = cap[: seed % 3] = floor[: seed % 3] + 0.01  # pinned shares
        np.testing.assert_allclose(np.hstack(own(*problem)), np.hstack(exact(*problem)), atol=1e-5)


@pytest.mark.slow
def test_every_product_is_in_full_precision_on_a_gpu():
    def own(utilities):
        return jnp.min(jnp.tri(6) @ utilities)

    def both(means):
        return sj.projected_gradient(own, means, 2), jax.grad(sj.optimal_welfare, 1)(own, means, 2)

    solve = jax.jit(jax.vmap(both))
    text = solve.trace(np.ones((4, 6), np.float32)).lower(lowering_platforms=("cuda",)).as_text()
    products = re.findall(r"stablehlo.dot_general.*", text)
    assert products and all("HIGHEST, HIGHEST" in product for product in products)


@pytest.mark.slow
def test_only_welfare_that_is_known_to_be_smooth_is_spared_the_second_stage():
    def has_second_stage(swf_of):
        solve = jax.jit(lambda q: sj.projected_gradient(swf_of(q), [0.2, 0.6], 1))
        return "cholesky" in str(solve.trace(-2.0).jaxpr)

    assert not has_second_stage(lambda _: sj.WPM([1, 2], -2))
    assert has_second_stage(lambda _: sj.Kolm([1, 2], -8))
    assert has_second_stage(lambda _: sj.WPM([1, 2], -np.inf))
    assert has_second_stage(lambda q: sj.WPM([1, 2], q))
