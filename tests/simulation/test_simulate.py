import re
from functools import partial
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import references as ref

import swfjax as sj
from benchmarks import scalar_loop
from swfjax.learners import UCB

KEY = jax.random.key(0)
A, B, WEIGHTS = scalar_loop.standard_problem()
FAMILIES = {"wpm": sj.WPM, "kolm": sj.Kolm, "gini": lambda weights, q: sj.Gini(weights)}
SEEDS, HORIZON = 64, 2000
SMALL = sj.populations.Beta([1, 2, 3, 4, 5], 2)


@partial(jax.jit, static_argnums=0)
def standard_runs(family, q, k):
    def run(key):
        swf = FAMILIES[family](WEIGHTS.tolist(), q)
        return sj.simulate(key, swf, sj.populations.standard(), k, HORIZON, rounds=[10])

    return jax.vmap(run)(jax.random.split(KEY, SEEDS))


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("k", [3, 25])
def test_mean_regret_agrees_with_an_independent_loop(family, k):
    rng, code = np.random.default_rng(k), list(FAMILIES).index(family)
    theirs = [
        scalar_loop.regret(rng, code, A, B, WEIGHTS, -2.0, k, HORIZON, 0.1) for _ in range(SEEDS)
    ]
    run = standard_runs(family, -2.0, k)
    ours = np.asarray(run.regret[:, -1])
    assert abs(ours.mean() - np.mean(theirs)) < 3.5 * np.sqrt((ours.var() + np.var(theirs)) / SEEDS)
    assert (run.counts.sum(1) == k * HORIZON).all()


@pytest.mark.slow
def test_regret_vanishes_where_it_must():
    for family in FAMILIES:
        for k in (0, 50):
            assert standard_runs(family, -2.0, k).regret.max() < 1e-3
    after_warm_up, at_horizon = standard_runs("wpm", 0.0, 5).regret.T
    np.testing.assert_allclose(at_horizon, after_warm_up, atol=1e-3)


@pytest.mark.slow
def test_the_minimum_is_the_same_in_both_families():
    wpm, kolm = (standard_runs(family, -np.inf, 5).regret.mean(0) for family in ("wpm", "kolm"))
    np.testing.assert_allclose(wpm, kolm, rtol=0.01)


def test_the_default_learner_scales_itself_to_wide_outcomes():
    def policies(unit):
        population = sj.populations.Gaussian(unit * np.array([1.0, 2, 3]), unit)
        return sj.simulate(KEY, sj.WPM([1, 1, 1], -2), population, 1, 50, trajectory=True).policies

    np.testing.assert_allclose(policies(64), policies(2), rtol=1e-4)


@pytest.mark.parametrize(
    ("population", "scale"),
    [
        (sj.populations.Empirical([[0, 100], [40, 60]]), 50),
        (sj.populations.Gaussian([1, 2], [0.5, 3]), 3),
        (sj.populations.Tiring(sj.populations.Changing([[1, 2]], 4), 0.5, 0.5), 4),
    ],
)
def test_an_unscaled_sequence_is_refused_on_wide_outcomes(population, scale):
    narrow = sj.populations.Bernoulli([0.5, 0.5])
    for parts in ({"population": population}, {"population": narrow, "baseline": population}):
        with pytest.raises(ValueError, match=f"Stitched assumes .* a scale of {scale}"):
            sj.simulate(KEY, sj.WPM([1, 1], -2), k=1, horizon=5, learner=UCB(), **parts)


def test_an_unscaled_monitor_gives_nan_where_the_noise_is_traced():
    def run(noise):
        monitor = sj.inference.Monitor(sj.confidence.Stitched())
        population, rota = sj.populations.Gaussian([1, 2], noise), sj.learners.Fixed([0.5, 0.5])
        return sj.simulate(KEY, sj.WPM([1, 1], 1), population, 1, 5, learner=rota, monitor=monitor)

    assert np.isnan(jax.vmap(run)(np.array([1.0, 3.0])).regret[:, -1]).tolist() == [False, True]


@pytest.mark.slow
@pytest.mark.optimised(False)
def test_a_scheduled_trajectory_explains_its_regret_and_counts():
    weights, schedule = [5, 4, 3, 2, 1], np.array([2, 0, 2, 3] + [1, 0, 5, 2] * 9)
    run = sj.simulate(
        KEY, sj.Kolm(weights, -3), SMALL, schedule, 40, rounds=[3, 9], trajectory=True
    )
    assert run.policies[:4].tolist() == [[1, 1, 0, 0, 0], [0] * 5, [0, 0, 1, 1, 0], [1, 1, 0, 0, 1]]
    assert (run.served.sum(1) == schedule).all() and (run.served.sum(0) == run.counts).all()
    means = np.asarray(SMALL.means)
    shortfalls = [
        float(
            ref.optimum("kolm", weights, -3, means, k) - ref.welfare("kolm", weights, -3, means * p)
        )
        for k, p in zip(schedule, np.asarray(run.policies), strict=True)
    ]
    assert run.rounds.tolist() == [3, 9, 40]
    np.testing.assert_allclose(run.regret, np.cumsum(shortfalls)[[2, 8, 39]], rtol=1e-4)
    attained = [float(ref.welfare("kolm", weights, -3, means * p)) for p in np.array(run.policies)]
    np.testing.assert_allclose(run.welfare, np.cumsum(attained)[[2, 8, 39]], rtol=1e-5)


@pytest.mark.parametrize("options", [{}, {"relaxed": True}, {"leap": 0.1}], ids=str)
def test_the_welfare_of_a_fixed_policy_adds_up_in_every_kind_of_run(options):
    rota, population = sj.learners.Fixed([0.25, 0.75]), sj.populations.Bernoulli([0.8, 0.4])
    run = sj.simulate(KEY, sj.WPM([1, 1], -1), population, 1, 500, learner=rota, **options)
    np.testing.assert_allclose(run.welfare, 0.24 * np.array(run.rounds), rtol=1e-5)


def test_welfare_is_what_was_attained_even_above_an_inexact_optimum():
    def evenly(swf, means, k, baseline):
        return jnp.full(2, 0.5)

    options = {"learner": sj.learners.Fixed([0.25, 0.75]), "oracle": evenly}
    run = sj.simulate(KEY, Roots(1.0), Constant(jnp.array([1.0, 3])), 1, 10, **options)
    assert run.regret[-1] == 0 and run.welfare[-1] == pytest.approx(10 * (0.5 + 1.5))


def test_no_result_grows_with_the_horizon_and_no_value_retraces():
    @jax.jit
    @chex.assert_max_traces(n=1)
    def run(q, k, delta):
        learner = UCB(sj.confidence.Stitched(delta))
        return sj.simulate(KEY, sj.WPM(np.ones(5), q), SMALL, k, 10**7, learner=learner)

    for arguments in [(-np.inf, 1, 0.1), (0.0, 2, 0.01), (1.0, 5, 0.5)]:
        assert max(leaf.size for leaf in jax.tree.leaves(run.eval_shape(*arguments))) <= 64


@pytest.mark.slow
def test_the_gradient_oracle_gives_the_regret_of_the_exact_one():
    exact, gradient = (
        sj.simulate(KEY, sj.WPM([5, 4, 3, 2, 1], -2), SMALL, 2, 300, oracle=oracle).regret
        for oracle in ("exact", "gradient")
    )
    np.testing.assert_allclose(gradient, exact, rtol=0.02)


class Roots(NamedTuple):
    scale: float

    def __call__(self, utilities):
        return self.scale * jnp.sqrt(utilities).sum()


class Constant(NamedTuple):
    means: jax.Array

    def sample(self, key):
        return self.means


class LastSeen(NamedTuple):
    def init(self, n):
        return jnp.ones(n)

    def update(self, state, served, utilities):
        return jnp.where(served, utilities, state)

    def bounds(self, state):
        return state, state


@pytest.mark.slow
@pytest.mark.optimised(False)
def test_a_users_own_parts_plug_in():
    run = sj.simulate(
        KEY, Roots(3.0), Constant(jnp.array([1.0, 3])), 1, 50, learner=UCB(LastSeen())
    )
    # Only the two warm-up rounds fall short of 3·√(1 + 3).
    assert run.regret[-1] == pytest.approx(3 * (4 - 1 - 3**0.5), abs=5e-3)


@pytest.mark.slow
def test_with_a_baseline_regret_is_sublinear_and_only_the_harmed_are_spared():
    # The last is harmed. The one before it gains, but often looks harmed at first.
    served = sj.populations.Bernoulli([0.9, 0.7, 0.5, 0.6, 0.2])
    unserved = sj.populations.Bernoulli([0.2, 0.3, 0.2, 0.45, 0.7])

    @jax.jit
    @jax.vmap
    def runs(key):
        options = {
            "baseline": unserved,
            "rounds": [5000],
            "learner": UCB(sj.confidence.Stitched(0.1, (0, 1))),
        }
        return sj.simulate(key, sj.WPM(np.ones(5), -1), served, 5, 40_000, **options)

    run = runs(jax.random.split(KEY, 16))
    early, late = run.regret.mean(0)
    assert late < 8**0.5 * early
    assert (run.counts[:, :4] > 36_000).all() and (run.counts[:, 4] < 1000).all()


@pytest.mark.slow
@pytest.mark.parametrize("family", ["wpm", "gini"])  # each has a run of Kolm too
def test_everything_lowers_for_accelerators_with_no_host_callback(family):
    def everything(key, q):
        swf = FAMILIES[family]([5, 4, 3, 2, 1], q)
        monitor = sj.inference.Monitor(sj.confidence.Betting(), threshold=0.1)
        options = {"learner": sj.learners.Thompson(), "baseline": SMALL, "monitor": monitor}

        def smooth(q):
            swf = FAMILIES[family](jnp.arange(5.0, 0, -1) - q, q)
            regret = sj.simulate(key, sj.Kolm(swf.weights, q), SMALL, 2, 100, relaxed=True).regret[
                -1
            ]
            return regret + sj.optimal_welfare(swf, SMALL.means, 2)

        return (
            sj.simulate(key, swf, SMALL, 2, 100, **options).regret,
            sj.projected_gradient(swf, SMALL.means, 2).policy,
            jax.grad(smooth)(q),
        )

    export = jax.export.export(jax.jit(jax.vmap(everything)), platforms=["cuda", "tpu"])
    exported = export(jax.random.split(KEY, 2), jnp.array([-2.0, 0]))
    assert exported.platforms == ("cuda", "tpu")
    program = exported.mlir_module()
    assert not re.search(r"stablehlo\.(send|recv|outfeed)", program)
    # The gradient oracle's Cholesky factorisation is a library's, but runs on the device.
    assert set(re.findall(r"custom_call @?(\w*)", program)) <= {"cusolver_potrf_ffi"}


@pytest.mark.slow
@pytest.mark.optimised(False)
def test_gini_with_quotas_is_monitored_and_scored_by_the_gradient_oracle():
    """Gini is 3·min + max, and the first may have 0.2: the best utilities are 0.1 and 0.8."""
    options = {"limits": sj.Quotas([0, 1], most={0: 0.2}), "learner": sj.learners.Fixed([0.1, 0.9])}
    monitor = sj.inference.Monitor(LastSeen())
    population = Constant(jnp.array([0.5, 1]))
    run = sj.simulate(KEY, sj.Gini([3, 1]), population, 1, 60, monitor=monitor, **options)
    best, attained = 3 * 0.1 + 0.8, 3 * 0.05 + 0.9
    found = [run.regret[-1] / 60, run.welfare[-1] / 60, run.evidence.upper[-1]]
    np.testing.assert_allclose(found, [best - attained, attained, best], atol=2e-3)
