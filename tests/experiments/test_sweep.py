import contextlib

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import swfjax as sj
from swfjax.experiments import summarise, workers

ONE_CELL = {"weights": "uniform", "delta": 0.1, "q": -2, "k": 3}
WIDE = sj.populations.Gaussian(np.linspace(30, 80, 6), 30)


@contextlib.contextmanager
def counting_compilations():
    names, counting = [], True

    def listen(event, seconds, fun_name="", **_):
        if counting and event.endswith("backend_compile_duration") and "block_of_runs" in fun_name:
            names.append(fun_name)

    # The oldest JAX has no public way to remove a listener.
    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    counting = False


def test_labelled_cells_hold_the_run_of_plain_simulate(small, results):
    assert results.regret.dims == ("learner", "weights", "delta", "q", "k", "seed", "round")
    assert results["round"].values.tolist() == [10, 30, 60]
    vectors = {"uniform": np.ones(6), "geometric": 0.9 ** np.arange(6)}

    @jax.jit
    def simulate(key, weights, q, k, delta):
        swf = sj.WPM(weights, q)
        learner = sj.learners.UCB(sj.confidence.Stitched(delta))
        return sj.simulate(key, swf, small["population"], k, 60, learner=learner, rounds=[10, 30])

    for weights, delta, q, k, seed in [
        ("uniform", 0.1, -np.inf, 1, 0),
        ("geometric", 0.1, -2, 3, 1),
        ("geometric", 0.01, 0.5, 1, 2),
        ("uniform", 0.01, -2, 3, 2),
    ]:
        vector = vectors[weights] / vectors[weights].sum()
        run = simulate(jax.random.key(seed), vector, float(q), k, delta)
        cell = results.sel(learner="ucb", weights=weights, delta=delta, q=q, k=k, seed=seed)
        np.testing.assert_allclose(cell.regret, run.regret, rtol=1e-3)
        np.testing.assert_allclose(cell.welfare, run.welfare, rtol=1e-4)
        np.testing.assert_array_equal(cell.counts, run.counts)
        optimum = sj.optimal_welfare(sj.WPM(vector, q), small["population"].means, k)
        np.testing.assert_allclose(cell.optimal_welfare, optimum, rtol=1e-5)


def test_results_do_not_depend_on_workers(small, results):
    xr.testing.assert_identical(sj.sweep(**small, workers=3), results)


def test_a_run_does_not_depend_on_the_grid_around_it(small, results):
    part = sj.sweep(**small | {"q": [0.5, -2], "k": 3, "seeds": [2, 0]})
    same = results.sel(q=[0.5, -2], k=[3], seed=[2, 0])
    xr.testing.assert_equal(part.regret, same.regret)
    assert not part.counts.sel(seed=2).equals(part.counts.sel(seed=0))


def test_one_compilation_serves_other_grids_and_data(small, results):
    other = sj.populations.Bernoulli(np.linspace(0.9, 0.2, 6))
    with counting_compilations() as compilations:
        sj.sweep(**small | {"population": other, "q": np.linspace(-3, 1, 9), "seeds": 5})
    assert compilations == []


@pytest.mark.slow
def test_a_learner_object_runs_beside_a_name_and_compiles_once_for_all_threads(small, results):
    mine = sj.learners.UCB(sj.confidence.Stitched(0.01))
    with counting_compilations() as compilations:
        both = sj.sweep(**small | {"delta": 0.1}, learner={"paper": "ucb", "mine": mine}, workers=6)
    assert len(compilations) == 1
    assert both.learner.values.tolist() == ["paper", "mine"]
    both, by_name = both.regret.sel(delta=0.1), results.regret[0]
    np.testing.assert_array_equal(both.sel(learner="paper"), by_name.sel(delta=0.1))
    np.testing.assert_allclose(both.sel(learner="mine"), by_name.sel(delta=0.01), rtol=1e-3)


@pytest.mark.slow
def test_schedules_and_a_baseline(small):
    baseline = sj.populations.Bernoulli(np.full(6, 0.1))
    schedules = {"alternate": np.tile([2, 0], 30), "never": 0}
    results = sj.sweep(**small | ONE_CELL | {"k": schedules}, baseline=baseline).squeeze()
    assert (results.counts.sel(k="never") == 0).all()
    assert (results.counts.sel(k="alternate").sum("individual") <= 60).all()
    assert (results.counts.sel(k="alternate").sum("individual") > 50).all()
    np.testing.assert_allclose(results.optimal_welfare.sel(k="never"), 0.1, rtol=1e-5)


@pytest.mark.slow
def test_a_users_welfare_function_runs_through_the_gradient_oracle(small):
    def family(weights, q):
        return lambda utilities: jnp.sum(weights * utilities**q) ** (1 / q)

    grid = small | ONE_CELL | {"q": 0.5, "seeds": 1, "horizon": 12, "rounds": None}
    results = sj.sweep(**grid, welfare=family)
    optimum = sj.optimal_welfare(sj.WPM(np.ones(6), 0.5), small["population"].means, 3)
    np.testing.assert_allclose(results.optimal_welfare.item(), optimum, rtol=1e-4)
    assert 0 < results.regret.isel(round=-1).item() < 12 * optimum


@pytest.mark.slow
def test_a_monitored_sweep_gives_coverage_errors_and_power(small):
    grid = small | ONE_CELL | {"seeds": 32, "horizon": 1500, "monitor": "bernstein"}
    for share, conclusion, other in [(0.5, "above_at", "below_at"), (1.5, "below_at", "above_at")]:
        results = sj.sweep(**grid, threshold_share=share)
        np.testing.assert_allclose(results.threshold, share * results.truth, rtol=1e-5)
        assert (results[conclusion] > 0).all()
        assert (results[other] == -1).all()
        row = summarise(results).iloc[0]
        assert row.coverage >= 0.9
        assert (row.error_rate, row.power) == (0, 1)
        assert row.lower < row.truth < row.upper


def test_a_grid_too_large_is_refused_with_its_size_and_the_limit(small):
    with pytest.raises(ValueError, match=r"24,000,000,000,000 runs .* GiB, and the limit is 2 GiB"):
        sj.sweep(**small | {"seeds": 10**12})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"population": [0.1, 0.2]}, "population must be"),
        ({"q": [0, 2]}, "q must be at most 1"),
        ({"q": [0, 0]}, "q must not repeat"),
        ({"q": [np.nan]}, "q must be a number"),
        ({"q": []}, "q must have at least one"),
        ({"welfare": "kolm"}, "q must be at most 0"),
        ({"welfare": "gini"}, "Gini welfare has no q"),
        ({"welfare": "gini", "q": None, "weights": np.arange(6)}, "must not increase"),
        ({"welfare": "nash"}, "wpm, kolm, gini"),
        ({"welfare": sj.WPM(np.ones(6), 0)}, "`q` and `weights` cannot reach"),
        ({"welfare": sj.WPM(np.ones(5), 0), "q": None, "weights": None}, r"shape \(5,\)"),
        ({"welfare": jnp.sqrt, "q": None, "weights": None}, "from utilities to one number"),
        ({"welfare": lambda weights, q: q}, "from utilities to one number"),
        ({"welfare": 3}, "wpm, kolm, gini"),
        ({"k": 7}, "from 0 to 6.*got 7"),
        ({"k": 1.5}, "whole number"),
        ({"k": {"short": [1, 2]}}, r"shape \(60,\)"),
        ({"k": {"flat": 1}, "learner": "fixed"}, "constant k"),
        ({"delta": [0.1, 1.5]}, "delta"),
        ({"weights": [1, 2]}, r"`weights` must have shape \(6,\)"),
        ({"weights": "steep"}, "uniform, geometric"),
        ({"learner": "best"}, "ucb, ucb-range"),
        ({"learner": [sj.learners.Greedy(), "ucb"]}, "dict from labels"),
        ({"learner": {"a": "ucb", "b": sj.learners.UCB()}}, "`delta` cannot reach the learner 'b'"),
        ({"learner": sj.learners.UCB(), "delta": 0.01}, "`delta` cannot reach"),
        ({"population": WIDE, "learner": sj.learners.UCB(), "delta": 0.1}, "a scale of 30"),
        ({"population": WIDE, "monitor": sj.confidence.Stitched()}, "a scale of 30"),
        ({"features": np.eye(6)}, "only the learners named guarded and bayes"),
        ({"features": np.eye(5), "learner": "bayes"}, "must have 6 rows"),
        ({"seeds": 0}, "seeds"),
        ({"seeds": [-1]}, "each seed"),
        ({"horizon": 0}, "horizon"),
        ({"support": (0, 0.5)}, "must contain every utility"),
        ({"support": (1, 0)}, "low < high"),
        ({"threshold": 0.1}, "needs a monitor"),
        ({"monitor": "range", "threshold": 0.1, "threshold_share": 0.5}, "not both"),
        ({"oracle": "simplex"}, "oracle"),
        ({"serving": "rota"}, "serving"),
        ({"individuals": "ab"}, "6 names"),
        ({"baseline": sj.populations.Bernoulli([0.1])}, "baseline"),
        ({"workers": 0}, "workers"),
        (
            {"population": sj.populations.Gaussian([1] * 6, [1] * 6), "learner": "ucb-betting"},
            "needs `support`",
        ),
    ],
)
def test_bad_arguments_are_refused_before_anything_is_written(small, tmp_path, change, message):
    with pytest.raises(ValueError, match=message):
        sj.sweep(**small | change, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


@settings(derandomize=True, deadline=None, max_examples=20)
@given(shape=st.tuples(*[st.integers(1, 3)] * 3), size=st.integers(1, 12))
def test_blocks_have_one_shape_and_cover_each_run_once(shape, size):
    def echo(batched, arrays, cells):
        assert {each.shape for each in cells.values()} == {(size,)}
        sent.append(cells)
        return {"cell": np.column_stack([cells["a"], cells["b"], cells["seed"]])}

    sent, (a, b, seeds) = [], map(np.arange, shape)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(workers, "compute", echo)
        results = sj.experiments.grid(
            lambda key, a, b: {"cell": jnp.zeros(3)}, {"a": a, "b": b}, seeds=seeds, block_size=size
        )
    assert results.cell.values.reshape(-1, 3).tolist() == [*map(list, np.ndindex(shape))]
    assert len(sent) == -(-np.prod(shape) // size)


def test_parts_by_name_suit_the_population(recorded):
    setting, _ = recorded(WIDE, k=1, monitor="stitched")
    assert setting.sequence(0.1).scale == setting.learner("guarded", 1, 0.1).cs.scale == 30
    setting, _ = recorded(sj.populations.Beta([1, 2], 1, low=2, high=7), k=1, monitor="joint")
    ours = setting.sequence(0.1), setting.learner("guarded", 1, 0.1).cs
    by_hand = sj.confidence.Joint(0.1, (2, 7)), sj.confidence.EmpiricalBernstein(0.1, (2, 7))
    chex.assert_trees_all_equal(ours, by_hand)


@pytest.mark.slow
def test_features_reach_the_learner_by_name_and_keep_their_digits():
    means, names = np.linspace(0.05, 0.95, 30), [f"school {place}" for place in range(30)]

    def regret(features):
        given = {"q": 1, "k": 2, "horizon": 10, "learner": "bayes", "individuals": names}
        results = sj.sweep(sj.populations.Bernoulli(means), **given, features=features)
        return results.regret.sel(round=10).values

    telling = regret(means[:, None])
    assert telling.mean() < 0.7 * regret(np.ones((30, 1))).mean()
    shuffled = pd.DataFrame({"x": 1e9 + means}, names).sample(frac=1, random_state=0)
    assert np.isclose(regret(shuffled), telling, rtol=1e-3).mean() > 0.8
