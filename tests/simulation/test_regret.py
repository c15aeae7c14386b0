"""A round's regret against arithmetic of many digits, and that of long runs in float32."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import references as ref

import swfjax as sj
from swfjax._base.jax_names import enable_x64
from swfjax.oracles.problem import Problem
from swfjax.simulation.regret import Optimum

KEY = jax.random.key(0)
FAMILIES = {"wpm": sj.WPM, "kolm": sj.Kolm, "gini": lambda weights, q: sj.Gini(weights)}
POWERS = {
    "wpm": [-np.inf, -300, -2, 0, 0.5, 0.875, 1],
    "kolm": [-np.inf, -300, -2, -0.125, 0],
    "gini": [0] * 4,
}
MEANS, WEIGHTS = np.array([0.25, 0.5, 0.625, 0.875]), np.array([4.0, 3, 2, 1])


@pytest.mark.parametrize("family", FAMILIES)
def test_a_shortfall_keeps_its_digits_however_small(family, dtype):
    @jax.jit
    def shortfall(weights, q, means, baseline, best, policy):
        problem = Problem.checked(FAMILIES[family](weights, q), means, 2, baseline, (1 / 64, 1))
        return Optimum.at(problem, best).shortfall(problem, policy)

    allocate = jax.jit(
        lambda w, q, m, b: sj.allocate(FAMILIES[family](w, q), m, 2, b, limits=(1 / 64, 1))
    )
    rng = np.random.default_rng(0)
    for q in POWERS[family]:
        weights, means = np.sort(rng.uniform(0.1, 1, (2, 6)).astype(dtype))[:, ::-1]
        means = rng.permutation(means)
        baseline = (means * rng.uniform(0, 0.3, 6)).astype(dtype)
        best = np.asarray(allocate(weights, dtype(q), means, baseline))
        is_free = (best > 1 / 64) & (best < 1)

        def welfare(policy, given=(weights, q, means, baseline), best=best, is_free=is_free):
            """Once what rounding has added to its sum is taken off the free shares."""
            (weights, q, *ends), policy = given, np.array(ref.precise(policy))
            if is_free.any():
                policy -= (policy.sum() - sum(ref.precise(best))) * is_free / is_free.sum()
            means, baseline = (np.array(ref.precise(end)) for end in ends)
            return ref.welfare(family, weights, q, means * policy + baseline * (1 - policy))

        for noise in (0.3, 1e-2, 3e-4):
            estimates = (means * np.exp(noise * rng.standard_normal(6))).astype(dtype)
            policy = np.asarray(allocate(weights, dtype(q), estimates, baseline))
            found = shortfall(weights, dtype(q), means, baseline, best, policy)
            assert found == pytest.approx(float(welfare(best) - welfare(policy)), 0.01, 1e-12), q


@pytest.mark.parametrize("family", FAMILIES)
def test_a_policy_far_from_the_best_or_short_of_k_pays_in_full(family):
    policies = np.array([[1, 1, 0, 0], [0, 0, 1, 1], [0.5, 0.25, 0.25, 0.5], [0, 0, 0, 0]], "f")

    @jax.jit
    def shortfalls(q):
        swf = FAMILIES[family](WEIGHTS, q)
        problem, best = Problem.checked(swf, MEANS, 2), sj.allocate(swf, MEANS, 2)
        tried = jnp.concatenate([policies, 0.9999 * best[None], best.at[0].set(np.nan)[None]])
        return jax.vmap(lambda p: Optimum.at(problem, best).shortfall(problem, p))(tried), tried

    for q in dict.fromkeys([*POWERS[family], -1e-3]):
        found, tried = shortfalls(np.float32(q))
        assert np.isnan(found[-1]), "a bad policy must not get a plausible regret"
        found, tried = found[:-1], tried[:-1]
        best = float(sj.optimal_welfare(FAMILIES[family](WEIGHTS, q), MEANS, 2))
        true = [best - float(ref.welfare(family, WEIGHTS, q, MEANS * np.array(p))) for p in tried]
        np.testing.assert_allclose(found, true, 1e-5, 1e-6 * best, err_msg=f"q = {q}")


@pytest.mark.slow
def test_float32_agrees_with_float64_after_ten_million_rounds():
    def regret():
        swf, population = sj.WPM(WEIGHTS, -2), sj.populations.Gaussian(MEANS, 0.1)
        options = {"learner": sj.learners.EmpiricalBayes(), "leap": 0.02}
        return np.asarray(sj.simulate(KEY, swf, population, 2, 10**7, **options).regret[-1])

    narrow = regret()
    with enable_x64(True):
        wide = regret()
    assert (narrow.dtype, wide.dtype) == (np.float32, np.float64)
    assert narrow == pytest.approx(wide, rel=0.01)


@pytest.mark.parametrize(
    ("swf", "longest"), [(sj.Gini(WEIGHTS), 2**24), (lambda v: jnp.sqrt(v).sum(), 20_000)]
)
def test_a_horizon_that_float32_could_get_wrong_is_refused(swf, longest):
    with pytest.raises(ValueError, match=f"after {longest:,} rounds.*jax_enable_x64"):
        sj.simulate(KEY, swf, sj.populations.Bernoulli(MEANS), 2, longest + 1)
