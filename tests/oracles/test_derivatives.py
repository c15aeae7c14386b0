from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import references as ref

import swfjax as sj

pytestmark = pytest.mark.slow

INF = np.inf
WEIGHTS, MEANS = [0.3, 0.25, 0.2, 0.15, 0.1], [0.9, 0.35, 0.6, 0.2, 0.75]
TOLERANCE = {np.float32: 1e-3, np.float64: 1e-6}
QS = {
    "wpm": [-INF, -200, -8, -2, -1, -0.3, -1e-3, -1e-12, 0, 1e-12, 1e-4, 0.5, 0.9, 1 - 1e-12, 1],
    "kolm": [-INF, -200, -8, -2, -1, -0.3, -1e-3, -1e-12, 0],
    "gini": [0],
}
END = {"wpm": 1, "kolm": 0, "gini": None}
PROBE = [0.3, -1.0, 0.5, 2.0, -0.7]
families = pytest.mark.parametrize("family", QS)


def ours(method, family, x):
    """Welfare, optimal welfare and a projection of the policy, at x = (q, k, weights, means)."""
    q, k, weights, means = x[0], x[1], x[2:7], x[7:]
    swf = (
        sj.Gini(weights)
        if family == "gini"
        else {"wpm": sj.WPM, "kolm": sj.Kolm}[family](weights, q)
    )
    shares = sj.allocate(swf, means, k, method=method) @ jnp.array(PROBE)
    return jnp.stack([swf(means), sj.optimal_welfare(swf, means, k, method=method), shares])


def theirs(family, x, output):
    q, k, weights, means = x[0], x[1], x[2:7], x[7:]
    if output == 0:
        return ref.welfare(family, weights, q, means)
    if family == "gini":
        return ref.gini_optimum(weights, means, k)
    if output == 1:
        return ref.optimum(family, weights, q, means, k)
    return ref.mp.fdot(ref.policy(family, weights, q, means, k), PROBE)


@partial(jax.jit, static_argnums=(0, 1))
def jacobians(method, family, x):
    return tuple(mode(ours, argnums=2)(method, family, x) for mode in (jax.jacfwd, jax.jacrev))


def slope(family, x, output, entry, side=0, order=1):
    if entry == 0 and x[0] == -INF:
        return 0.0
    if entry == 0 and x[0] == END[family]:
        side = -1

    def along(value):
        return theirs(family, [*x[:entry], value, *x[entry + 1 :]], output)

    return ref.derivative(along, x[entry], side, order)


def close(expected, dtype):
    """Relative, but for entries that are 0 or a ten-thousandth of the largest."""
    floor = 1e-4 * max(np.abs(expected).max(), 1) * TOLERANCE[dtype]
    return pytest.approx(
        expected, rel=TOLERANCE[dtype], abs=floor * (30 if dtype is np.float32 else 1)
    )


@families
@pytest.mark.parametrize("k", [0.6, 2.3, 4.1])
def test_first_derivatives_match_high_precision(method, family, k, dtype):
    for q in QS[family]:
        x = np.array([q, k, *WEIGHTS, *MEANS], dtype)
        for output in range(2 if family == "gini" else 3):
            expected = [slope(family, x, output, entry) for entry in range(12)]
            for found in jacobians(method, family, x):
                assert np.asarray(found[output]) == close(expected, dtype), (q, output)


@pytest.mark.parametrize("family", ["wpm", "kolm"])
def test_second_derivatives_in_q(method, family, dtype):
    @jax.jit
    @jax.vmap
    def curvature(x):
        return jax.jacfwd(jax.jacrev(lambda q: ours(method, family, x.at[0].set(q))))(x[0])

    xs = np.array([[q, 2.3, *WEIGHTS, *MEANS] for q in QS[family]], dtype)
    for x, found in zip(xs, np.asarray(curvature(xs)), strict=True):
        expected = [slope(family, x, output, 0, order=2) for output in range(3)]
        assert found == close(expected, dtype), x[0]


@families
@pytest.mark.parametrize("k", [0, 1, 2, 5])
def test_the_derivative_in_whole_k_prices_one_more_resource(method, family, k, dtype):
    for q in QS[family]:
        x = np.array([q, k, *WEIGHTS, *MEANS], dtype)
        # Just below q = 1 welfare is smooth in k, but bends within exp(−1e12) above a whole k:
        # only a difference from below can see its derivative.
        from_below = k == 5 or (k > 0 and 0.999 < x[0] < 1)
        expected = [slope(family, x, 1, 1, side=-1 if from_below else 1), slope(family, x, 1, 0)]
        for found in jacobians(method, family, x):
            assert np.asarray(found[1])[[1, 0]] == close(expected, dtype), q
            assert np.isfinite(found).all()


@families
@pytest.mark.parametrize(
    ("weights", "means"),
    [
        ([1, 1, 1, 1, 1], [0.5] * 5),
        ([3, 2, 1, 0, 0], MEANS),
        (WEIGHTS, [0, 0.5, 0, 0.5, 1]),
        ([1, 0, 0, 0, 0], [0] * 5),
        (WEIGHTS, [1e-6, 1e6, 1, 1e-3, 1e3]),
    ],
)
def test_derivatives_are_finite_at_ties_and_zeros(method, family, weights, means, dtype):
    for q in QS[family]:
        for k in (0, 1, 2.5, 4, 5):
            assert np.isfinite(
                jacobians(method, family, np.array([q, k, *weights, *means], dtype))
            ).all(), (q, k)


@pytest.mark.parametrize("family", ["wpm", "kolm"])
def test_a_zero_weight_has_its_one_sided_derivative(method, family, dtype):
    for q in (-2, 0):
        x = np.array([q, 2, 0.5, 0.3, 0.2, 0, 0, *MEANS], dtype)
        expected = [slope(family, x, 0, entry, side=1) for entry in range(2, 7)]
        assert np.asarray(jacobians(method, family, x)[1][0, 2:7]) == close(expected, dtype)


@pytest.mark.parametrize("q", [-INF, -2, 1 - 1e-12, 1])
def test_a_zero_utility_has_its_one_sided_derivative(method, q, float64):
    x = np.array([q, 2, *WEIGHTS, 0, *MEANS[1:]])
    assert jacobians(method, "wpm", x)[1][0, 7] == pytest.approx(
        slope("wpm", x, 0, 7, side=1), rel=1e-6
    )


def test_tied_individuals_do_not_disturb_welfare_near_the_linear_end(method, float64):
    x = np.array([-1e-12, 1.5, 2, 1, 1, 1, 4, 0.25, 0.5, 0.5, 0.3, 0.1])
    expected = [slope("kolm", x, 1, entry) for entry in (1, 10, 11)]
    assert np.asarray(jacobians(method, "kolm", x)[1][1])[[1, 10, 11]] == close(
        expected, np.float64
    )


@pytest.mark.parametrize("swf", ["wpm", "kolm", "gini"])
def test_derivatives_with_a_baseline_match_differences(method, swf, float64):
    @jax.jit
    def outputs(x):
        q, k, means, base = x[0], x[1], x[2:7], x[7:]
        made = {"wpm": sj.WPM(WEIGHTS, q), "kolm": sj.Kolm(WEIGHTS, q), "gini": sj.Gini(WEIGHTS)}[
            swf
        ]
        return jnp.append(
            sj.allocate(made, means, k, base, method=method),
            sj.optimal_welfare(made, means, k, base, method=method),
        )

    x = np.array([-2, 1.7, *MEANS, 0.11, 0.05, 0.72, 0.13, 0.31])
    differences = [(outputs(x + h) - outputs(x - h)) / 2e-6 for h in 1e-6 * np.eye(12)]
    np.testing.assert_allclose(jax.jit(jax.jacrev(outputs))(x).T, differences, atol=1e-7)


def test_a_bad_traced_value_has_a_nan_gradient(method):
    found = jacobians(method, "wpm", np.array([2, 1, *WEIGHTS, *MEANS], np.float32))
    assert np.isnan(found[1][:2, 0]).all()


def test_one_with_no_utility_either_way_leaves_the_derivatives_finite():
    def best(base):
        return sj.optimal_welfare(sj.WPM([1, 1, 1], -2), [0, 0.5, 0.9], 1, base, method="sort")

    # Welfare is 3^(1/2) times the first utility while that is near 0.
    slopes = jax.jit(jax.grad(best))(jnp.array([0, 0.1, 0.2]))
    assert slopes.tolist() == pytest.approx([3**0.5, 0, 0], 1e-5)
