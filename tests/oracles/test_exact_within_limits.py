from functools import partial

import jax
import numpy as np
import pytest
import references as ref

import swfjax as sj

N = 12
INF = np.inf
QS = {"wpm": [-INF, -2, 0, 0.5, 1], "kolm": [-INF, -8, -0.5, 0], "gini": [0] * 5}
TOLERANCE = {np.float32: 1e-5, np.float64: 1e-9}
families = pytest.mark.parametrize("family", QS)


def build(family, weights, q):
    return (
        sj.Gini(weights)
        if family == "gini"
        else {"wpm": sj.WPM, "kolm": sj.Kolm}[family](weights, q)
    )


@partial(jax.jit, static_argnums=(0, 1))
def solve(method, family, weights, q, means, k, base, floor, cap):
    return sj.allocate(
        build(family, weights, q), means, k, base, method=method, limits=(floor, cap)
    )


def random_problem(rng, family, q, with_baseline, dtype):
    """Half have ties. Some individuals have no floor, some no cap, and some no room."""
    tied = rng.random() < 0.5
    means = rng.choice([0.25, 0.5, 1.0], N) if tied else rng.uniform(0.1, 1, N)
    weights = rng.choice([1.0, 2.0], N) if tied else rng.exponential(size=N) ** 2 + 1e-3
    base = rng.choice([0, 0.25, 0.3, 0.7], N) if tied else rng.uniform(0, 0.8, N)
    if family == "gini":
        weights = np.sort(weights)[::-1]
        weights[rng.integers(1, 2 * N) :] = 0
    floor = rng.choice([0, 0.125, 0.25], N) if tied else rng.uniform(-0.2, 0.4, N).clip(0)
    cap = (floor + rng.uniform(-0.1, 1, N)).clip(floor.clip(0.05), 1)
    k = rng.uniform(floor.sum(), cap.sum() + with_baseline)
    problem = weights, q, means, min(k, N), base if with_baseline else None, floor, cap
    return jax.tree.map(dtype, problem)


def assert_within(policy, means, k, base, floor, cap):
    assert (floor <= policy).all() and (policy <= cap).all()
    most = cap if base is None else np.where(means > base, cap, floor)
    assert (policy <= most).all()
    spent = pytest.approx(min(k, most.sum(dtype=float)), rel=12 * float(np.finfo(policy.dtype).eps))
    assert policy.sum(dtype=float) == spent


@pytest.mark.slow
@families
@pytest.mark.parametrize("with_baseline", [False, True])
@pytest.mark.filterwarnings("ignore:.*(inaccurate|approximat)")
def test_matches_a_convex_solver(method, family, with_baseline, dtype):
    rng = np.random.default_rng(0)
    for q in QS[family] * 4:
        problem = random_problem(rng, family, q, with_baseline, dtype)
        policy = np.asarray(solve(method, family, *problem))
        assert_within(policy, *problem[2:])
        weights, q, means, k, base, floor, cap = jax.tree.map(np.float64, problem)
        theirs = ref.convex_optimum(family, weights, q, means, k, base, floor, cap)
        utilities = policy * means + (0 if base is None else (1 - np.float64(policy)) * base)
        ours = float(ref.welfare(family, weights, q, utilities))
        assert theirs * (1 - TOLERANCE[dtype]) <= ours <= theirs * (1 + 1e-5), q
