import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import swfjax as sj
from swfjax.experiments import grid, plot_regret, summarise, workers


def test_each_cell_holds_what_the_function_gives_and_numbers_cost_no_tracing(dtype, tmp_path):
    def run(key, scale, n, shift):
        traced.append(n)
        draws = scale * jax.random.uniform(key, (n,)) + shift
        return {"draws": draws, "total": draws.sum(), "big": draws > 1, "place": jnp.arange(n)}

    traced, axes = [], {"scale": [0.5, 2.0, 3.0], "n": {"two": 2, "three": 3}, "shift": [0, 1]}
    results = grid(run, axes, seeds=[4, 1], block_size=4, out=tmp_path)
    assert traced == [2, 3]
    assert results.draws.dims == ("scale", "n", "shift", "seed", "draws_0")
    assert results.draws.dtype == dtype
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "results.nc"), results)
    for scale, label, shift, seed in [(0.5, "two", 1, 4), (3.0, "three", 0, 1), (2.0, "two", 0, 1)]:
        cell, n = results.sel(scale=scale, n=label, shift=shift, seed=seed), axes["n"][label]
        for name, expected in run(jax.random.key(seed), scale, n, shift).items():
            expected = np.asarray(expected, float)
            padded = [*expected, *[np.nan] * (3 - n)] if expected.ndim else expected
            np.testing.assert_allclose(cell[name], padded, rtol=1e-6)

    table = summarise(results)
    assert list(table) == ["scale", "n", "shift", "seeds", "total", "total_error"]
    np.testing.assert_allclose(table.total, results.total.mean("seed").values.flat, rtol=1e-6)
    np.testing.assert_allclose(
        table.total_error, abs(results.total.diff("seed") / 2).values.flat, 1e-4
    )


@pytest.mark.slow
def test_runs_of_other_sizes_and_horizons_share_one_dataset_table_and_plot(tmp_path):
    def run(key, delta, size):
        population = sj.populations.Bernoulli(np.linspace(0.3, 0.8, size["n"]))
        learner = sj.learners.UCB(sj.confidence.Stitched(delta))
        swf, rounds = sj.WPM(np.ones(size["n"]), -2), [size["n"], 5]
        return sj.simulate(key, swf, population, 1, size["horizon"], learner=learner, rounds=rounds)

    sizes = {3: {"n": 3, "horizon": 20}, 2: {"n": 2, "horizon": 9}}
    with pytest.warns(RuntimeWarning, match=r"4 of 8 runs .*delta 2.0, size 3.*delta must"):
        results = grid(run, {"delta": [0.1, 2], "size": sizes}, seeds=2, out=tmp_path)
    assert results.regret.dims == ("delta", "size", "seed", "round")
    assert results["round"].values.tolist() == [2, 3, 5, 9, 20]
    alone, cell = run(jax.random.key(1), 0.1, sizes[2]), results.sel(delta=0.1, size=2, seed=1)
    np.testing.assert_allclose(cell.regret.sel(round=[2, 5, 9]), alone.regret, rtol=1e-4)
    np.testing.assert_array_equal(cell.counts, [*alone.counts, np.nan])
    assert cell.regret.sel(round=[3, 20]).isnull().all()

    part = grid(run, {"delta": [0.1], "size": {2: sizes[2]}}, seeds=2, out=tmp_path)
    assert part["round"].values.tolist() == [2, 5, 9] and part.counts.dtype == np.int32
    np.testing.assert_array_equal(part.counts.sel(seed=1).squeeze(), alone.counts)

    table = summarise(results)
    assert table["round"][:2].tolist() == [20, 9]
    assert table.regret.isna().tolist() == [False, False, True, True]
    lines = plot_regret(results.sel(delta=0.1)).axes[0].lines
    assert [line.get_xdata().tolist() for line in lines] == [[3, 5, 20], [2, 5, 9]]
    assert plot_regret(results, x="size").axes[0].lines[0].get_xdata().tolist() == [2, 3]


def test_a_failed_run_with_fractional_counts_is_not_taken_for_a_missing_one():
    def run(key):
        value = jnp.log(jax.random.normal(key, (1,)))
        return sj.simulation.Run(jnp.array([1]), value, value, *[None] * 5)

    with pytest.warns(RuntimeWarning, match="of 16 runs gave NaN"):
        (row,) = summarise(grid(run, {})).itertuples()
    assert row.seeds == 16 and np.isnan(row.regret)


def test_the_compiler_keeps_a_block_of_unknown_work_within_memory(monkeypatch):
    monkeypatch.setattr(workers, "_CPU_MEMORY", 2**18)
    results = grid(
        lambda key: {"x": jnp.cumsum(jax.random.uniform(key, (2**14,)))[7]}, {}, seeds=256
    )
    assert results.attrs["block_sizes"] in ('{"": 1}', '{"": 2}', '{"": 4}')


@pytest.mark.parametrize(
    "as_shape",
    [
        jnp.ones,
        np.arange,
        lambda n: jnp.ones(5)[:n],
        lambda n: sj.populations.standard(n).a,
        lambda n: sj.simulation.recorded_rounds(n),
    ],
)
def test_a_number_that_sets_a_shape_is_to_be_given_as_labels(as_shape):
    with pytest.raises(ValueError, match=r"the axis 'n' .* as labels, such as \{2: 2, 3: 3\}"):
        grid(lambda key, x, n: {"y": x * as_shape(n)}, {"x": [0.5], "n": [2, 3]})


@pytest.mark.parametrize(
    ("run", "axes", "told"),
    [
        (None, {}, "takes a function"),
        (lambda key: 1.0, {}, "a Run or a dict of arrays, got float"),
        (lambda key: {"x": "text"}, {}, "'x' must be an array"),
        (lambda key: {"x": key}, {}, "must hold real numbers"),
        (lambda key: {"x": jnp.ones(0)}, {}, "empty array"),
        (lambda key: {"seed": 1}, {}, "cannot be called 'seed'"),
        (lambda key: {"a/b": 1}, {}, "ASCII letters"),
        (lambda key, n: {"n": n}, {"n": [1]}, "cannot be called 'n'"),
        (lambda key, round: {"x": 1}, {"round": [1]}, "cannot be called 'round'"),
        (lambda key, n: {n: 1}, {"n": ["a", "b"]}, "same results in every cell"),
        (lambda key, n: {"x": 1}, {"n": [1, 1]}, "must not repeat"),
        (lambda key, n: {"x": 1}, {"n": {}}, "at least one"),
        (lambda key, n: {"x": 1}, {"n": [sj.learners.Greedy()]}, "as a dict from labels"),
        (lambda key, n: {"x": sj.Kolm([1], 3).q}, {"n": [1]}, "q must be at most 0"),
        (lambda key: {"x": jnp.ones(2**26)}, {}, "16 runs would take 4.0 GiB"),
        (lambda key: {"x": jnp.ones(2**25 + 2**22, jnp.int8)}, {}, "would take 2.2 GiB"),
    ],
)
def test_what_cannot_be_run_or_stored_is_refused_before_any_work(run, axes, told, tmp_path):
    with pytest.raises(ValueError, match=told):
        grid(run, axes, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_global_that_has_changed_is_not_served_from_a_cache():
    def run(key):
        return {"x": value}

    found = []
    for value in (1.0, 2.0):  # noqa: B007
        found.append(grid(run, {}, seeds=1).x.item())
    assert found == [1, 2]


def test_learners_that_differ_in_their_warm_up_are_shown_to():
    class Mine:
        policy = update = None

    def study(**learners):
        return summarise(grid(lambda key, learner: {"x": 1}, {"learner": learners}, seeds=2))

    ucb, bayes = sj.learners.UCB(), sj.learners.EmpiricalBayes()
    assert "warm_up" not in study(ucb=ucb, mine=Mine())
    assert study(ucb=ucb, bayes=bayes).warm_up.tolist() == [True, False]
    with pytest.warns(UserWarning, match="Mine includes a warm-up"):
        study(mine=Mine(), bayes=bayes)
