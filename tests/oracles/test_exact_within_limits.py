import itertools
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import references as ref

import swfjax as sj
from swfjax._base.jax_names import enable_x64
from swfjax.oracles.optimum import resolve_oracle
from swfjax.oracles.problem import Problem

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
@pytest.mark.filterwarnings("ignore:.*(inaccurate|approximat)")
def test_matches_a_convex_solver(method, family, dtype):
    with_baseline = (method == "sort") == (dtype is np.float32)  # each method has both in turn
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


WEIGHTS, MEANS = [0.3, 0.25, 0.2, 0.15, 0.1], [0.9, 0.37, 0.63, 0.22, 0.75]
BASE = [0.11, 0.05, 0.72, 0.13, 0.31]
FLOOR, CAP = [0.31, 0.02, 0.13, 0.07, 0.23], [0.83, 0.52, 0.91, 0.43, 0.61]


@partial(jax.jit, static_argnums=(0, 1, 2))
def outputs(method, family, with_baseline, x):
    """The policy and then its welfare, at x = (q, k, means, base, floor, cap)."""
    means, base, floor, cap = x[2:].reshape(4, -1)
    problem = build(family, WEIGHTS, x[0]), means, x[1], base if with_baseline else None
    options = {"method": method, "limits": (floor, cap)}
    return jnp.append(sj.allocate(*problem, **options), sj.optimal_welfare(*problem, **options))


jacobian = jax.jit(jax.jacrev(outputs, 3), static_argnums=(0, 1, 2))
with_derivatives = pytest.mark.parametrize(
    ("method", "family", "with_baseline"),
    [("search", "wpm", True), ("sort", "kolm", False), ("sort", "gini", False)],
)


@pytest.mark.slow
@with_derivatives
def test_derivatives_match_differences(method, family, with_baseline, float64):
    at = partial(outputs, method, family, with_baseline)
    # With a baseline, the last k is more than those who gain can take.
    for q, k in itertools.product(set(QS[family]), [0.9, 1.7, 2.4, 3.1]):
        x = np.array([q, k, *MEANS, *BASE, *FLOOR, *CAP])
        differences = [(at(x + h) - at(x - h)) / 2e-6 for h in 1e-6 * np.eye(len(x))[1:]]
        found = jacobian(method, family, with_baseline, x)
        np.testing.assert_allclose(found.T[1:], differences, atol=1e-7, err_msg=f"{q} {k}")


@pytest.mark.slow
@with_derivatives
def test_limits_at_their_ends_have_one_sided_prices(method, family, with_baseline, float64):
    everyone, nobody, third = np.ones(5), np.zeros(5), np.eye(5)[2]
    # k, floors, caps, and a direction in which each can move.
    cases = [
        (1.7, nobody, everyone, everyone, nobody),
        (3.1, nobody, everyone, nobody, -everyone),
        (1.25, everyone / 4, everyone, -third, nobody),
        (2.5, nobody, everyone / 2, nobody, third),
        (1.7, 0.4 * third, 1 - 0.6 * third, third, third),
        (1.7, 0.4 * third, 1 - 0.6 * third, -third, nobody),
    ]
    at = partial(outputs, method, family, with_baseline)
    for q, (k, floor, cap, d_floor, d_cap) in itertools.product(set(QS[family]), cases):
        x = np.array([q, k, *MEANS, *BASE, *floor, *cap])
        move = np.concatenate([np.zeros(12), d_floor, d_cap])
        found = np.asarray(jacobian(method, family, with_baseline, x))
        assert np.isfinite(found).all()
        slope = float(at(x + 1e-8 * move)[-1] - at(x)[-1]) / 1e-8
        assert found[-1] @ move == pytest.approx(slope, abs=1e-5), (q, k)


@pytest.mark.slow
@with_derivatives
def test_a_pinned_share_follows_whichever_limit_binds(method, family, with_baseline, float64):
    """Its floor can only fall, and its cap only rise. Both the policy and welfare are checked."""
    rng, at = np.random.default_rng(2), partial(outputs, method, family, with_baseline)
    for q in QS[family] * 12:
        means, floor = rng.uniform(0.1, 1, 5), rng.uniform(-0.2, 0.4, 5).clip(0)
        cap = np.minimum(floor + rng.uniform(0.1, 1, 5), 1)
        floor[:2] = cap[:2] = rng.uniform(0.05, 0.95, 2)
        k = rng.uniform(floor.sum(), cap.sum())
        x = np.array([q, k, *means, *(means * rng.uniform(0, 1.2, 5)), *floor, *cap])
        found = np.asarray(jacobian(method, family, with_baseline, x))
        for entry, step in [(12, -1e-8), (13, -1e-8), (17, 1e-8), (18, 1e-8)]:
            slopes = (np.asarray(at(x + step * np.eye(len(x))[entry])) - np.asarray(at(x))) / step
            np.testing.assert_allclose(found[:, entry], slopes, atol=1e-5, err_msg=f"{x} {entry}")


@pytest.mark.slow
def test_raising_a_pinned_floor_never_helps_gini():
    def best(limits):
        swf = sj.Gini([3, 2, 1])
        return sj.optimal_welfare(swf, [0.2, 0.5, 0.8], 1.2, limits=limits, method="sort")

    floor, cap = jax.jit(jax.grad(best))((jnp.array([0, 0, 0.25]), jnp.array([0.8, 0.8, 0.25])))
    assert [floor[2], cap[2]] == pytest.approx([0, 0.84], abs=1e-6)


@pytest.mark.slow
def test_a_cap_of_zero_that_makes_nash_welfare_zero_leaves_k_worthless(float64):
    x = np.array([0, 1.7, *MEANS, *np.zeros(10), *CAP[:4], 0])
    assert jacobian("search", "wpm", True, x)[-1, 1] == 0


@pytest.mark.slow
def test_float32_by_either_method_matches_float64_on_hard_problems():
    family, qs = "wpm", [-INF, -1e30, -1e4, -8, -1, -1e-9, 0, 1e-9, 0.5, 0.99, 1 - 1e-6, 1]
    rng, runs, n = np.random.default_rng(1), 2000, 37
    means = 10 ** (rng.uniform(0, 6, (runs, 1)) * rng.uniform(-1, 1, (runs, n)))
    means = np.where(rng.random((runs, 1)) < 0.2, rng.choice([0, 0.5, 1], (runs, n)), means)
    base = means * rng.choice([0, 0.5, 0.999, 1.1], (runs, n)) * (rng.random((runs, 1)) < 0.5)
    weights = rng.exponential(size=(runs, n)) ** 3 * (rng.random((runs, n)) < 0.9)
    floor = rng.choice([0, 1e-3, 0.125], (runs, n)) * (rng.random((runs, 1)) < 0.7)
    cap = np.minimum(floor + rng.choice([0, 1e-3, 0.5, 1], (runs, n)), 1).clip(1e-3)
    k = rng.uniform(floor.sum(1), cap.sum(1))
    problems = [np.float32(x) for x in (weights, rng.choice(qs, runs), means, k, base, floor, cap)]
    policies = [jax.vmap(partial(solve, how, family))(*problems) for how in ("sort", "search")]
    for policy in np.array(policies):
        for run in zip(policy, *problems[2:], strict=True):
            assert_within(*run)

    with enable_x64(True):
        weights, q, means, k, base, floor, cap = wide = [np.float64(x) for x in problems]
        welfare = jax.jit(jax.vmap(lambda weights, q, v: build(family, weights, q)(v)))
        policies = [jax.vmap(partial(solve, "search", family))(*wide), *policies]
        best, *found = [
            welfare(weights, q, p * means + (1 - p) * base) for p in np.float64(policies)
        ]
    for each in found:
        np.testing.assert_allclose(each, best, rtol=1e-5, atol=1e-20)


def test_a_weighted_mean_fills_caps_in_order_and_prices_each_floor():
    def best(floor):
        return sj.optimal_welfare(
            sj.WPM([1] * 4, 1), [0.8, 0.6, 0.4, 0.2], 1.5, limits=(floor, 0.75)
        )

    welfare, prices = jax.jit(jax.value_and_grad(best))(jnp.full(4, 0.125))
    assert welfare == pytest.approx((0.75 * 0.8 + 0.5 * 0.6 + 0.125 * 0.6) / 4)
    assert prices.tolist() == pytest.approx([0, 0, -0.05, -0.1], abs=1e-7)


def test_gini_lifts_the_worst_off_to_their_cap_and_levels_the_next():
    policy = jax.jit(
        lambda limits: sj.allocate(sj.Gini([4, 1, 0.5]), [0.2, 0.4, 1], 1, limits=limits)
    )
    assert policy((0.2, 0.5)).tolist() == pytest.approx([0.5, 0.25, 0.25])
    assert np.isnan(policy((0.4, 0.5))).all()


def test_what_the_useful_cannot_absorb_is_shared_out_by_room():
    swf = sj.Kolm([1, 0, 0], -1)
    policy = jax.jit(lambda k: sj.allocate(swf, [1, 0, 0], k, limits=(0.1, [0.5, 0.3, 0.7])))
    assert policy(1.1).tolist() == pytest.approx([0.5, 0.2, 0.4])
    assert policy(0.6).tolist() == pytest.approx([0.4, 0.1, 0.1])
    assert np.isnan(policy(1.6)).all()


def test_limits_that_cannot_be_met_are_an_error_even_under_jit():
    with pytest.raises(ValueError, match=r"floors sum to 1\.5"):
        jax.jit(lambda means: sj.allocate(sj.WPM([1] * 3, 0), means, 1, limits=(0.5, 1)))(
            np.ones(3)
        )


def test_a_users_oracle_takes_four_arguments_and_must_keep_to_the_limits():
    def rota(swf, means, k, baseline):
        return jnp.full(len(means), k / len(means))

    oracle, problem = resolve_oracle(rota, jnp.sum), (jnp.sum, [0.2, 0.6], 1, None)
    assert oracle.optimum(Problem.checked(*problem, limits=(0.25, 0.75))) == pytest.approx(0.4)
    with pytest.raises(ValueError, match="the oracle rota must be at least the floor"):
        oracle.policy(Problem.checked(*problem, limits=([0.6, 0], 1)))
