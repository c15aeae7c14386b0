"""Quotas in the oracles, against a convex solver, and in every round of a run."""

from functools import partial

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import references as ref

import swfjax as sj
from swfjax.oracles.problem import Problem
from swfjax.simulation.regret import Optimum

pytestmark = pytest.mark.core

GROUPS = np.array([2, 0, 1, 0, 2, 0, 1, 0, 3, 2, 0])
N, MEMBERS, KEY = len(GROUPS), np.eye(4)[GROUPS].T, jax.random.key(0)
QS = {"wpm": [-np.inf, -8, -2, 0, 0.5, 1], "kolm": [-np.inf, -8, -0.5, 0], "gini": [0, 0]}
FAMILIES = {"wpm": sj.WPM, "kolm": sj.Kolm, "gini": lambda weights, _: sj.Gini(weights)}


def random_problem(rng, family, q, has_options):
    """Half have ties. Some quotas are whole or tight, and some force service on those who lose."""
    tied = rng.random() < 0.5
    means = rng.choice([0.25, 0.5, 1.0], N) if tied else rng.uniform(0.1, 1, N)
    weights = rng.choice([1.0, 2.0], N) if tied else rng.uniform(0.05, 1, N) ** 2
    weights = -np.sort(-weights) if family == "gini" else weights
    base = rng.choice([0.125, 0.25, 0.5], N) if tied else rng.uniform(0.05, 0.9, N)
    floor = rng.integers(-16, 12, N).clip(0) / 64
    cap = (floor + rng.integers(-8, 128, N) / 64).clip(floor.clip(1 / 16), 1)
    present = (rng.random(N) < 0.8) | (np.arange(N) == 0)
    owed, room = MEMBERS @ floor, MEMBERS @ cap
    least = np.floor(16 * room * rng.random(4) ** 2) / 16 * (rng.random(4) < 0.8)
    most = np.maximum(least, owed).clip(1 / 8) + rng.choice([0, 0.25, 1, np.inf], 4)
    k = rng.uniform(np.maximum(least, owed).sum(), np.minimum(most, room).sum())
    base, present = (base, present) if has_options else (None, None)
    return weights, q, means, k, base, present, least, most, floor, cap


def arguments(family, weights, q, means, k, base, present, least, most, floor, cap):
    limits = sj.Quotas(GROUPS, least, most, floor=floor, cap=cap)
    return (FAMILIES[family](weights, q), means, k, base), {"limits": limits, "present": present}


@partial(jax.jit, static_argnums=(0, 1))
def solve(method, family, *problem):
    given, options = arguments(family, *problem)
    if method == "gradient":
        found = sj.projected_gradient(*given, **options)
        # In float32 a quota that parts the groups' prices can keep the gap a little over its aim.
        widest = 1e-7 if found.gap.dtype == np.float64 else 5e-5
        return jnp.where(found.gap <= widest * found.welfare, found.policy, jnp.nan)
    return sj.allocate(*given, **options, method=method)


def shortfall(policy, family, weights, q, means, k, base, present, least, most, floor, cap):
    """Of a policy that is first held to the constraints, relative to the convex solver's."""
    present = np.ones(N, bool) if present is None else present
    floor, cap, slack = floor * present, cap * present, 16 * np.finfo(policy.dtype).eps
    least, policy = np.minimum(least, MEMBERS @ cap), policy.astype(float)
    assert (floor * (1 - slack) <= policy).all() and (policy <= cap * (1 + slack)).all()
    assert (least * (1 - slack) <= MEMBERS @ policy).all()
    assert (MEMBERS @ policy <= most * (1 + slack)).all() and policy.sum() <= k * (1 + slack)
    assert base is not None or policy.sum() >= k * (1 - slack)

    p, base = cp.Variable(N, bounds=[floor, cap]), 0 * means if base is None else base
    utilities = (base + cp.multiply(means - base, p))[present]
    weights = weights[: present.sum()] if family == "gini" else weights[present]
    if family == "gini":
        goal = -cp.dotsort(-utilities, weights)
    else:
        goal = ref._goal(family, weights / weights.sum(), q, utilities)
    rules = [cp.sum(p) <= k, MEMBERS @ p >= least, MEMBERS @ p <= most.clip(max=N)]
    if q == -8 and family == "wpm":  # the sum of powers is too large for the solver
        goal = -cp.log_sum_exp(q * cp.log(utilities) + np.log(weights))
    tight = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}
    cp.Problem(cp.Maximize(goal), rules).solve(cp.CLARABEL, **tight)
    ours, theirs = (
        ref.welfare(family, weights, q, (base + (means - base) * each)[present])
        for each in (policy, p.value.clip(floor, cap))
    )
    return float(1 - ours / theirs)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(inaccurate|approximat)")
@pytest.mark.parametrize(
    ("method", "family", "has_options", "dtype"),
    [
        ("search", "wpm", True, np.float32),
        ("sort", "wpm", False, np.float64),
        ("search", "kolm", True, np.float64),
        ("sort", "kolm", False, np.float32),
        ("gradient", "gini", True, np.float64),
        ("gradient", "wpm", False, np.float32),
    ],
    indirect=["dtype"],
)
def test_the_oracles_match_a_convex_solver(method, family, has_options, dtype):
    rng = np.random.default_rng(0)
    for q in np.resize(QS[family], 24):
        problem = random_problem(rng, family, q, has_options)
        policy = np.asarray(solve(method, family, *problem))
        tolerance = 1e-5 if dtype is np.float32 else 1e-7 if method == "gradient" else 1e-8
        assert -1e-5 < shortfall(policy, family, *problem) < tolerance


@pytest.mark.slow
@pytest.mark.parametrize(("family", "q"), [("wpm", -2.0), ("gini", 0.0)])
def test_the_price_of_a_quota_is_its_finite_difference(family, q, float64):
    @jax.jit
    @jax.value_and_grad
    def best(x, weights, means, base, present):
        k, (least, most), (floor, cap) = x[0], x[1:9].reshape(2, 4), x[9:].reshape(2, N)
        problem = weights, q, means, k, base, present, least, most, floor, cap
        given, options = arguments(family, *problem)
        return sj.optimal_welfare(*given, **options)

    rng, priced = np.random.default_rng(1), 0
    for _ in range(8):
        weights, _, _, _, _, present, least, most, floor, cap = random_problem(rng, family, q, True)
        given = weights, rng.uniform(0.1, 1, N), rng.uniform(0.05, 0.6, N), present
        # Away from every end, where the price is one-sided.
        floor, cap = floor + 0.001, cap.clip(floor + 0.01) * 0.999
        least, most = 0.97 * least + 0.0043, most.clip(max=N) + 0.013
        k = np.maximum(least, MEMBERS @ floor).sum() + rng.uniform(0.1, 1)
        x = np.hstack([k, least, most, floor, cap])
        slopes = np.asarray(best(x, *given)[1])
        for way in *np.eye(len(x))[:9], rng.uniform(-1, 1, len(x)):
            rise = best(x + 2e-4 * way, *given)[0] - best(x - 2e-4 * way, *given)[0]
            assert slopes @ way == pytest.approx(float(rise) / 4e-4, rel=2e-3, abs=2e-4)
        priced += np.array([(slopes[1:5] < -1e-3).sum(), (slopes[5:9] > 1e-3).sum()])
    assert (priced >= 3).all()


@pytest.mark.slow
def test_the_lottery_keeps_each_groups_sum_and_everyones_chance(dtype):
    policy = np.array([0.3, 0.9, 0.25, 0.05, 0.7, 0.55, 0.5, 0.5, 0.25, 1, 0])
    draw = jax.jit(jax.vmap(partial(sj.dependent_round, groups=GROUPS), (0, None)))
    keys = jax.random.split(KEY, 200_000)
    served = np.asarray(draw(keys, policy), float)
    assert (abs(served.mean(0) - policy) <= 4 * np.sqrt(policy * (1 - policy) / len(keys))).all()
    assert [set(each) for each in MEMBERS @ served.T] == [{2}, {0, 1}, {2}, {0, 1}]
    assert (served.sum(1) == 5).all()
    excess = served.T @ served / len(keys) - np.outer(policy, policy)
    assert (excess[np.triu_indices(N, 1)] < 0.004).all()


@pytest.mark.slow
def test_rounding_error_never_breaks_a_whole_quota():
    """Without care, each of these 1,024 groups would miss once in 300,000 draws."""
    groups, policy = np.arange(2048) // 2, np.resize([0.5, 0.5 - 3e-6, 0.5, 0.5 + 3e-6], 2048)
    draw = jax.jit(jax.vmap(lambda key: sj.dependent_round(key, policy, groups=groups)))
    served = np.asarray(draw(jax.random.split(KEY, 2000)))
    assert (served.reshape(2000, -1, 2).sum(2) == 1).all()


MEANS = np.linspace(0.9, 0.2, N)
QUOTAS = sj.Quotas(GROUPS, least={1: 1, 2: 2}, most={0: 1, 3: 0})


@pytest.mark.slow
def test_every_round_keeps_whole_quotas_and_regret_is_against_the_best_within_them():
    swf, population = sj.Kolm(np.ones(N), -2), sj.populations.Bernoulli(MEANS)
    options = {"trajectory": True, "rounds": [1000]}

    def run(least):
        limits = sj.Quotas(GROUPS, least={1: 1, 2: least}, most={0: 1, 3: 0})
        return sj.simulate(KEY, swf, population, 4, 2000, limits=limits, **options)

    runs = jax.device_get(jax.jit(jax.vmap(run))(np.array([2.0, 0.0, 4.0])))
    counts = runs.served[0] @ MEMBERS.T
    assert (counts.sum(1) == 4).all()
    assert (counts >= [0, 1, 2, 0]).all() and (counts <= [1, 4, 4, 0]).all()
    # The warm-up ends, although one group is never served.
    assert runs.served[0, :5].any(0)[GROUPS != 3].all()
    attained = -np.log(np.exp(-2 * MEANS * runs.policies[0].astype(float)).mean(1)) / 2
    best = float(sj.optimal_welfare(swf, MEANS, 4, limits=QUOTAS))
    assert runs.regret[0, 1] == pytest.approx((best - attained).sum(), rel=5e-3)
    assert runs.regret[0, 1] < 1.7 * runs.regret[0, 0]
    assert np.isfinite(runs.regret[1]).all() and np.isnan(runs.regret[2]).all()


def test_a_tiny_regret_keeps_its_digits_although_each_group_has_its_own_price():
    limits, rng = sj.Quotas(GROUPS, least={1: 1.5}, most={0: 1}), np.random.default_rng(0)
    problem = Problem.checked(sj.Kolm(np.ones(N), -8), MEANS, 4, limits=limits)
    best = sj.allocate(problem.swf, MEANS, 4, limits=limits)
    shortfall = jax.jit(lambda policy: Optimum.at(problem, best).shortfall(problem, policy))
    optimum = np.asarray(best, float)
    for _ in range(5):
        move = 1e-4 * rng.standard_normal(N)
        move -= (MEMBERS @ move / MEMBERS.sum(1))[GROUPS]
        true = [ref.welfare("kolm", np.ones(N), -8, MEANS * p) for p in (optimum, optimum + move)]
        rounded = (optimum + move) * (1 + np.array([1e-6, -1e-6, 0, 0]))[GROUPS]
        assert float(shortfall(rounded)) == pytest.approx(float(true[0] - true[1]), rel=0.02)


def test_a_vector_is_in_the_order_of_sorted_labels_and_a_series_is_read_by_label():
    groups = pd.Series(["b", "a", "b", "c"], dtype="category")
    for least in [0, 1, 2], {"c": 2, "b": 1}, pd.Series({"c": 2, "a": 0, "b": 1}):
        assert sj.Quotas(groups, least).least.tolist() == [0, 1, 2]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"least": {"b": 3}}, "group 'b' is owed 3, and its members can take 2"),
        ({"least": {"b": 1.5}, "cap": 0.7}, "group 'b' is owed 1.5, and its members can take 1.4"),
        ({"most": {"b": 0.5}, "floor": 0.5}, "'b' may have at most 0.5, and its floors sum to 1"),
        ({"least": [0, 1], "most": [2, 0.5]}, "group 'b' needs 0 ≤ least ≤ most, got 1 and 0.5"),
        ({"least": [np.nan, 0]}, "group 'a' needs"),
        ({"least": [1, 1.5]}, "k = 2 resources a round, and the groups are owed 2.5: 'a' 1, 'b' 1"),
        ({"most": 0.5}, "the groups can take only 1: 'a' 0.5, 'b' 0.5"),
    ],
)
def test_quotas_that_cannot_be_met_name_the_group_or_give_nan(options, message):
    def floors(quotas):
        return Problem.checked(jnp.sum, np.ones(4), 2, None, quotas).limits.floor

    quotas = sj.Quotas(list("abab"), **options)
    with pytest.raises(ValueError, match=message):
        jax.jit(lambda: floors(quotas))()
    assert np.isnan(jax.jit(floors)(quotas)).all()


def test_what_makes_no_sense_or_cannot_go_with_quotas_is_refused():
    swf = sj.WPM(np.ones(N), -2)
    equal = sj.Allocator(swf, sj.learners.Fixed(np.full(N, 4 / N)), limits=QUOTAS)
    gini = sj.Gini(np.ones(N)), MEANS, 4
    for message, attempt in {
        "most names 'c', but the groups are": lambda: sj.Quotas(["a", "b"], most={"c": 1}),
        "one number for each of the groups": lambda: sj.Quotas(["a", "b", "a"], [1, 1, 1]),
        "none missing": lambda: sj.Quotas(["a", None]),
        "with none missing": lambda: sj.Quotas([1, np.nan]),
        "cannot be traced": lambda: jax.jit(sj.Quotas)(GROUPS),
        "a label for each of n = 11": lambda: sj.allocate(swf, MEANS, 4, limits=sj.Quotas([0, 1])),
        '"even" cannot go with quotas': lambda: sj.Allocator(swf, serving="even", limits=QUOTAS),
        "no exact oracle with quotas": lambda: sj.allocate(*gini, limits=QUOTAS, method="sort"),
        "gives group 0 a total of 1.818": lambda: equal.choose(KEY, equal.init(N), 4),
    }.items():
        with pytest.raises(ValueError, match=message):
            attempt()
