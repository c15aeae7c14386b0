from functools import partial, wraps

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import references as ref
from hypothesis import given, settings
from hypothesis import strategies as st

import swfjax as sj
from swfjax._cpu.primitives import TRICKS_ARE_ON
from swfjax.oracles.exact import has_exact_oracle
from swfjax.oracles.water_filling import _suffix_sums, water_fill

N = 12
INF = np.inf
QS = {
    "wpm": [-INF, -1e30, -1e4, -8, -2, -1, -1e-9, 0, 1e-9, 0.5, 0.99, 1 - 1e-6, 1],
    "kolm": [-INF, -1e30, -1e4, -8, -1, -0.3, -1e-4, -1e-6, -1e-9, 0],
    "gini": [0] * 6,
}
TOLERANCE = {np.float32: 1e-5, np.float64: 1e-9}
families = pytest.mark.parametrize("family", QS)


def build(family, weights, q):
    if family == "gini":
        return sj.Gini(weights)
    return {"wpm": sj.WPM, "kolm": sj.Kolm}[family](weights, q)


@partial(jax.jit, static_argnums=(0, 1))
def solve(method, family, weights, q, means, k, baseline=None):
    swf = build(family, weights, q)
    problem = swf, means, k, baseline
    return sj.allocate(*problem, method=method), sj.optimal_welfare(*problem, method=method)


def random_problem(rng, family, kind, dtype):
    means = {
        "plain": rng.uniform(0.1, 1, N),
        "wide": 10 ** rng.uniform(-6, 6, N),
        "tiny": rng.uniform(1e-6, 1e-5, N),
        "huge": rng.uniform(1e5, 1e6, N),
        "tied": rng.choice([0.25, 0.5, 1.0], N),
    }[kind]
    weights = rng.choice([1.0, 2.0], N) if kind == "tied" else rng.exponential(size=N) ** 3
    if family == "gini":
        weights = np.sort(weights)[::-1]
    k = rng.choice([rng.integers(1, N), rng.uniform(0, N)])
    return weights.astype(dtype), means.astype(dtype), dtype(k)


def assert_feasible(policy, k):
    policy = np.asarray(policy)
    assert policy.min() >= 0 and policy.max() <= 1
    assert policy.sum(dtype=float) == pytest.approx(
        float(k), rel=12 * float(np.finfo(policy.dtype).eps), abs=0
    )


def best(family, weights, q, means, k):
    if family == "gini":
        return float(ref.gini_optimum(weights, means, k))
    return float(ref.optimum(family, weights, q, means, k))


@families
@pytest.mark.parametrize("kind", ["plain", "wide", "tiny", "huge", "tied"])
def test_matches_high_precision(method, family, kind, dtype):
    rng = np.random.default_rng(1)
    for q in np.array(QS[family] * 8, dtype):
        weights, means, k = random_problem(rng, family, kind, dtype)
        policy, welfare = solve(method, family, weights, q, means, k)
        assert_feasible(policy, k)
        reached = float(ref.welfare(family, weights, q, np.asarray(policy, float) * means))
        expected = pytest.approx(best(family, weights, q, means, k), rel=TOLERANCE[dtype], abs=0)
        assert (float(welfare), reached) == (expected, expected), (q, k)


@pytest.mark.slow
@pytest.mark.parametrize("with_baseline", [False, True])
@pytest.mark.parametrize(
    ("family", "qs"), [("wpm", [-INF, -2, 0, 0.5, 1]), ("kolm", [-INF, -8, -0.5, 0])]
)
@pytest.mark.filterwarnings("ignore:.*(inaccurate|approximat)")
def test_matches_a_convex_solver(method, family, qs, with_baseline, dtype):
    rng = np.random.default_rng(2)
    for q in np.array(qs * 5, dtype):
        weights, means, k = random_problem(rng, family, "plain", dtype)
        base = rng.uniform(0, 0.8, N).astype(dtype) if with_baseline else None
        policy, welfare = solve(method, family, weights, q, means, k, base)
        shares = ref.convex_policy(family, weights / weights.sum(), float(q), means, k, base)
        utilities = shares * means + (0 if base is None else (1 - shares) * base)
        theirs = float(ref.welfare(family, weights, q, utilities))
        assert theirs * (1 - TOLERANCE[dtype]) <= welfare <= theirs * (1 + 1e-5)
        assert_feasible(policy, k if base is None else min(k, np.sum(means > base)))
        assert base is None or not policy[means <= base].any()


@pytest.mark.slow
@pytest.mark.parametrize("with_baseline", [False, True])
def test_gini_matches_a_linear_programme(method, with_baseline, dtype):
    rng = np.random.default_rng(3)
    for trial in range(60):
        weights, means, k = random_problem(rng, "gini", ["plain", "tied"][trial % 2], dtype)
        weights[rng.integers(1, 2 * N) :] = 0
        means[rng.random(N) < 0.1] = 0
        base = rng.choice([0, 0.25, 0.3, 0.7], N).astype(dtype) if with_baseline else None
        policy, welfare = solve(method, "gini", weights, dtype(0), means, k, base)
        wide = [None if x is None else np.float64(x) for x in (weights, means, k, base)]
        assert welfare == pytest.approx(ref.gini_lp(*wide), rel=TOLERANCE[dtype], abs=1e-13)
        assert_feasible(policy, k if base is None else min(k, np.sum(means > base)))
        assert base is None or not policy[means <= base].any()


def test_gini_searches_suffixes_where_the_papers_pseudocode_does_not(method):
    weights, means = [0.4] * (N - 2) + [0.35, 0.25], [0] * (N - 3) + [0.2, 0.5, 1]
    _, welfare = solve(method, "gini", *map(np.float32, (weights, 0, means, 1)))
    assert welfare == pytest.approx(0.25)


entries = st.lists(st.sampled_from([0, 0, 1e-6, 0.3, 0.5, 0.5, 1, 1e6]), min_size=N, max_size=N)


@pytest.mark.slow
@families
@given(entries, entries, st.none() | entries, st.integers(0, 4 * N), st.randoms())
@settings(max_examples=80)
def test_no_feasible_policy_does_better(
    method, family, dtype, weights, means, base, quarters, random
):
    weights, means = np.array(weights, dtype), np.array(means, dtype)
    weights[0] += 1
    weights = np.sort(weights)[::-1] if family == "gini" else weights
    base = None if base is None else np.array(base, dtype)
    q, k = dtype(random.choice(QS[family])), dtype(quarters / 4)
    policy, welfare = solve(method, family, weights, q, means, k, base)
    assert_feasible(policy, k if base is None else min(k, np.sum(means > base)))
    for _ in range(4):
        giver, taker = random.sample(range(N), 2)
        rival = np.array(policy, float)
        moved = min(rival[giver], 1 - rival[taker]) * random.choice([1, 0.1, 1e-3])
        rival[giver], rival[taker] = rival[giver] - moved, rival[taker] + moved
        utilities = rival * means + (0 if base is None else (1 - rival) * base)
        assert (
            ref.welfare(family, weights, q, utilities)
            <= float(welfare) * (1 + TOLERANCE[dtype]) + 1e-30
        )


@families
def test_empty_and_full_budgets_are_exact(method, family, dtype):
    weights, means, _ = random_problem(np.random.default_rng(4), family, "wide", dtype)
    means[0], weights[-1] = 0, 0
    for q in np.array(QS[family], dtype):
        assert (solve(method, family, weights, q, means, dtype(0))[0] == 0).all()
        assert (solve(method, family, weights, q, means, dtype(N))[0] == 1).all()


@families
def test_one_individual(method, family):
    assert sj.allocate(build(family, [2], -1), [3], 0.25, method=method) == pytest.approx([0.25])


def in_four_copies(method, weights, q, means, k):
    """The WPM policy of three individuals, from the program that is compiled for twelve."""
    problem = np.tile(weights, 4), q, np.tile(means, 4), 4 * k
    return solve(method, "wpm", *map(np.float32, problem))[0][:3].tolist()


def test_zero_weights_are_served_last_except_by_the_minimum(method):
    assert in_four_copies(method, [1, 1, 0], -2, [0.5] * 3, 2.5) == [1, 1, 0.5]
    assert in_four_copies(method, [1, 1, 0], -INF, [0.5] * 3, 1.5) == pytest.approx([0.5] * 3)


@families
def test_ties_under_a_weighted_mean_share_equally(method, family):
    q, means = {"wpm": 1, "kolm": 0, "gini": 0}[family], np.tile(np.float32([0.3, 0.7]), N // 2)
    policy, _ = solve(
        method, family, np.ones(N, np.float32), np.float32(q), means, np.float32(N / 4)
    )
    np.testing.assert_allclose(policy, np.tile([0, 0.5], N // 2), atol=1e-6)


def test_nash_ignores_the_means_even_at_zero(method):
    found = in_four_copies(method, [1, 1, 2], 0, [0, 1, 9], 1)
    assert found == pytest.approx([0.25, 0.25, 0.5], 1e-4)


def test_water_fill_matches_high_precision(method, dtype):
    rng, fill = np.random.default_rng(5), jax.jit(partial(water_fill, method=method))
    for _ in range(100):
        start, width = np.array([rng.normal(size=N), 10 ** rng.uniform(-1, 3, N)], dtype)
        k = dtype(rng.uniform(0, N))
        expected = np.array(ref.water_fill(start, width, float(k)), float)
        np.testing.assert_allclose(fill(start, width, k), expected, atol=200 * np.finfo(dtype).eps)


def test_huge_terms_cancel_in_the_sums_of_slopes_across_blocks(dtype):
    small, huge = np.random.default_rng(0).integers(1, 8, 300) / 16, np.zeros(300)
    small[[3, 20, 40, 290]] = 0
    huge[[3, 20, 40, 290]] = np.array([-8, -1, 1, 8]) / np.finfo(dtype).eps
    found, _ = jax.jit(_suffix_sums)((dtype(small + huge), np.zeros(300, dtype)))
    expected = sum(np.cumsum(part[::-1])[::-1] for part in (small, huge))
    np.testing.assert_allclose(found, expected, rtol=np.finfo(dtype).eps)


@pytest.mark.slow
@pytest.mark.optimised(True)
@families
def test_a_million_individuals_in_float32_are_rounded_to_exactly_k(method, family):
    n, rng = 1_000_000, np.random.default_rng(6)
    means, weights = rng.uniform(0.1, 1, n).astype(np.float32), np.linspace(2, 0.01, n)
    swf = build(family, weights, -2)
    for k in (1, 1000, 500_000, 900_001, n - 1):
        policy = sj.allocate(swf, means, k, method=method)
        served = np.asarray(sj.dependent_round(jax.random.key(k), policy))
        assert served.sum() == k
        tenths = np.argsort(policy).reshape(10, -1)
        expected = np.asarray(policy, float)[tenths]
        deviation = np.sqrt((expected * (1 - expected)).sum(1))
        assert (abs(served[tenths].sum(1) - expected.sum(1)) <= 4 * deviation + 1).all()


@pytest.mark.slow
def test_gini_for_seventy_matches_exact_arithmetic(method, dtype):
    means = np.random.default_rng(7).uniform(0.1, 1, 70).round(2)
    weights = 0.95 ** np.arange(70)
    expected = float(ref.gini_optimum(weights, means, 30))
    assert sj.optimal_welfare(sj.Gini(weights), means, 30, method=method) == pytest.approx(
        expected, TOLERANCE[dtype]
    )


@pytest.mark.parametrize("n", [N, 72])
def test_gini_gives_equal_means_equal_shares(method, n):
    means = np.tile([0.3, 0.7], n // 2)
    for k, shares in [(n / 8, [0, 0.25]), (3 * n / 4, [0.5, 1])]:
        policy, _ = solve(method, "gini", *map(np.float32, (np.full(n, 0.1), 0, means, k)))
        np.testing.assert_allclose(policy, np.tile(shares, n // 2), atol=1e-6)


def test_one_compilation_serves_a_grid_of_q(method):
    means, weights = ref.standard_problem(N)
    qs = jnp.array([-INF, -2, 0, 1])
    found = jax.jit(
        jax.vmap(lambda q: sj.optimal_welfare(sj.WPM(weights, q), means, 3, method=method))
    )(qs)
    assert found == pytest.approx([best("wpm", weights, q, means, 3) for q in qs], rel=1e-5)


@pytest.mark.parametrize(
    ("family", "with_baseline"),
    [("wpm", False), ("gini", False)]
    + [
        pytest.param(*case, marks=pytest.mark.slow)
        for case in [("kolm", False), ("wpm", True), ("kolm", True)]
    ],
)
def test_sorting_and_searching_agree_on_a_batch_of_hard_problems(family, with_baseline):
    rng, runs, n = np.random.default_rng(8), 2000, 37
    scales = 10 ** (rng.uniform(0, 6, (runs, 1)) * rng.uniform(-1, 1, (runs, n)))
    means = np.where(rng.random((runs, 1)) < 0.2, rng.choice([0, 0.5, 1], (runs, n)), scales)
    weights = -np.sort(-(rng.exponential(size=(runs, n)) ** 3))
    base = means * rng.choice([0, 0.5, 0.999, 1.1], (runs, n)) if with_baseline else None
    k = np.where(rng.random(runs) < 0.5, rng.integers(0, n + 1, runs), rng.uniform(0, n, runs))
    problems = weights, rng.choice(QS[family], runs).astype(float), means, k, base
    problems = jax.tree.map(np.float32, problems)

    def outcome(method, weights, q, means, k, base):
        swf = build(family, weights, q)
        policy = sj.allocate(swf, means, k, base, method=method)
        return policy.sum(), swf(means * policy + (0 if base is None else base * (1 - policy)))

    by_sort, by_search = (
        jax.jit(jax.vmap(partial(outcome, method)))(*problems) for method in ("sort", "search")
    )
    np.testing.assert_allclose(by_sort[0], by_search[0], rtol=2e-6)
    np.testing.assert_allclose(by_sort[1], by_search[1], rtol=1e-5, atol=1e-20)


@families
def test_sorting_takes_no_loop_and_is_the_choice_off_the_cpu(family):
    def loops(method, platform):
        traced = solve.trace(method, family, np.ones(N), -2.0, np.ones(N), 3.0)
        return "while" in traced.lower(lowering_platforms=(platform,)).as_text()

    assert not loops("auto", "cuda") and not loops("sort", "cpu")
    assert loops("auto", "cpu") == TRICKS_ARE_ON and loops("search", "cuda")


def test_only_the_class_that_gives_the_formula_has_its_exact_oracle():
    class Named(sj.WPM):
        pass

    class Changed(sj.WPM):
        @wraps(sj.WPM.__call__)
        def __call__(self, utilities):
            return utilities.sum()

    class Total:
        def __call__(self, utilities):
            return utilities.sum()

    class Mixed(Total, sj.WPM):
        pass

    found = [has_exact_oracle(cls([1, 1], -2)) for cls in (sj.WPM, Named, Changed, Mixed)]
    assert found == [True, True, False, False]
    assert not has_exact_oracle(jnp.min)
