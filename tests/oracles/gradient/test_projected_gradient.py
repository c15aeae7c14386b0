import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import references as ref

import swfjax as sj

MEANS, WEIGHTS = ref.standard_problem()
BUDGETS = np.array([1.0, 10, 25, 45])
BASELINE = np.random.default_rng(1).uniform(0, 0.7, 50)


@jax.jit
def both(swf, baseline=None):
    def one(k):
        exact = sj.optimal_welfare(swf, MEANS, k, baseline)
        return sj.projected_gradient(swf, MEANS, k, baseline), exact

    return jax.vmap(one)(jnp.array(BUDGETS.tolist()))


def assert_within(swf, tolerance, baseline=None):
    found, exact = jax.tree.map(np.asarray, both(swf, baseline))
    spent = BUDGETS if baseline is None else np.minimum(BUDGETS, np.sum(baseline < MEANS))
    assert found.policy.min() >= 0 and found.policy.max() <= 1
    np.testing.assert_allclose(found.policy.sum(1), spent, rtol=16 * np.finfo(exact.dtype).eps)
    np.testing.assert_allclose(found.welfare, exact, rtol=tolerance)
    assert (exact - found.welfare <= found.gap).all()
    return found


@pytest.mark.slow
@pytest.mark.parametrize("family", [sj.WPM, sj.Kolm])
def test_smooth_welfare_converges(family, dtype):
    zeros = np.zeros(50) if dtype is np.float64 else None  # the next test's program
    for q in [-8, -4, -2, -0.5, 0, 0.5] if family is sj.WPM else [-8, -2, -0.5, 0]:
        found = assert_within(family(WEIGHTS, q), 1e-6 if dtype is np.float64 else 2e-5, zeros)
        assert found.converged.all() and found.steps.max() < 1000


@pytest.mark.slow
def test_a_baseline_spares_the_harmed(float64):
    for swf in (sj.WPM(WEIGHTS, -2), sj.Kolm(WEIGHTS, -2)):
        assert not assert_within(swf, 1e-6, BASELINE).policy[:, BASELINE >= MEANS].any()


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", [optax.adam(0.02), optax.sgd(0.1, momentum=0.5)])
def test_an_optax_optimiser_settles_at_the_optimum(optimizer, float64):
    swf = sj.WPM(WEIGHTS, -2)
    with jax.numpy_dtype_promotion("standard"):  # Adam raises a float to an integer power
        found = sj.projected_gradient(swf, MEANS, 25, optimizer=optimizer)
    assert found.welfare == pytest.approx(float(sj.optimal_welfare(swf, MEANS, 25)), rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "optimizer",
    [optax.lbfgs(), optax.chain(optax.sgd(1.0), optax.scale_by_backtracking_linesearch(15))],
    ids=["lbfgs", "backtracking"],
)
def test_an_optimiser_with_a_line_search_converges(optimizer, float64):
    def solve(k):
        return sj.projected_gradient(lambda v: jnp.sqrt(v).sum(), MEANS, k, optimizer=optimizer)

    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        found = jax.jit(jax.vmap(solve))(BUDGETS)
    best = [50**2 * float(ref.optimum("wpm", [1 / 50] * 50, 0.5, MEANS, k)) for k in BUDGETS]
    np.testing.assert_allclose(found.welfare**2, best, rtol=2e-7)
    assert found.converged.all() and found.steps.max() < 2000


@pytest.mark.slow
def test_a_users_function_matches_its_closed_form(float64):
    solve = jax.jit(lambda k: sj.projected_gradient(lambda v: jnp.sqrt(v).sum(), [0, 1, 3], k))
    assert solve(1).policy == pytest.approx([0, 0.25, 0.75], abs=1e-5)
    for k, welfare in [(0, 0), (1, 2), (2, 1 + 3**0.5), (3, 1 + 3**0.5)]:
        assert solve(k).welfare == pytest.approx(welfare, rel=1e-6) and solve(k).converged


@pytest.mark.slow
def test_the_gap_bounds_the_shortfall_at_every_step_of_the_history(float64):
    swf = sj.Kolm(WEIGHTS, -8)
    found = sj.projected_gradient(swf, MEANS, 10, max_steps=12, history=True)
    welfare, gap = found.history
    assert (found.steps, found.converged, welfare[-1], gap[-1]) == (12, False, *found[1:3])
    assert (sj.optimal_welfare(swf, MEANS, 10) - welfare <= gap).all()
    assert (np.diff(welfare) >= 0).all() and gap[-1] < gap[0] / 10


def test_it_refuses_to_be_differentiated():
    with pytest.raises(TypeError, match="use allocate or optimal_welfare"):
        jax.grad(lambda q: sj.projected_gradient(sj.WPM([1, 2], q), [1, 2], 1).welfare)(-1.0)
