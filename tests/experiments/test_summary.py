import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

from swfjax.experiments import grid, summarise


def test_each_row_has_its_cells_mean_and_standard_error(results):
    table = summarise(results)
    assert len(table) == 24
    for row in table.itertuples():
        finals = results.regret.sel(weights=row.weights, delta=row.delta, q=row.q, k=row.k)[
            0, :, -1
        ]
        assert (row.seeds, row.round) == (3, 60)
        assert row.regret == pytest.approx(np.mean(finals.values), rel=1e-5)
        assert row.standard_error == pytest.approx(stats.sem(finals.values), rel=1e-3, abs=1e-7)


def test_selections_and_single_seeds(results):
    table = summarise(results.sel(q=-2, k=3, round=30, seed=[1]))
    assert (table.q == -2).all()
    assert (table["round"] == 30).all()
    assert table.standard_error.isna().all()


@pytest.mark.parametrize(
    ("threshold", "error_rate", "power"),
    [(0.5, 3 / 6, 3 / 6), (2.0, 4 / 6, 2 / 6), (1.0, 5 / 6, 0)],
)
def test_errors_and_power_are_counted_against_the_truth(threshold, error_rate, power):
    cell = {"learner": "ucb", "weights": "uniform", "delta": 0.1, "q": 0.0, "k": 1, "round": 99}
    runs = xr.Dataset(
        {name: ("seed", np.ones(6)) for name in ("regret", "lower", "upper", "contradicted")}
        | {
            "covered": ("seed", [True, True, False, False, False, True]),
            "above_at": ("seed", [10, 20, 30, -1, 90, -1]),
            "below_at": ("seed", [-1, -1, 80, 40, 50, -1]),
            "truth": 1.0,
            "threshold": threshold,
        },
        cell,
    )
    row = summarise(runs).iloc[0]
    assert (row.coverage, row.median_stop) == (0.5, 35)
    assert (row.error_rate, row.power) == pytest.approx((error_rate, power))


def test_sweeps_that_were_joined_keep_their_own_cells_seeds_and_rounds(results):
    one = results.isel(weights=[0], delta=[0], k=[0])
    other = one.isel(q=[1], seed=[0, 1], round=[0, 1], individual=slice(4)).copy(deep=True)
    failed = other.assign(regret=other.regret.where(other.seed == 0))
    names = xr.DataArray(["all", "part", "failed"], dims="population")
    table = summarise(xr.concat([one, other, failed], names, join="outer"))
    assert table.population.tolist() == ["all"] * 3 + ["part", "failed"]
    expected = pd.concat(map(summarise, (one, other, failed)), ignore_index=True)
    pd.testing.assert_frame_equal(table.drop(columns="population"), expected)
    assert expected.regret.isna().tolist() == [False] * 4 + [True]


def normal(key, a=1.0):
    return {"y": a + jax.random.normal(key), "draws": jnp.full(2, a)}


def test_a_seed_that_was_joined_twice_counts_once():
    few, more = (grid(normal, {}, seeds=seeds, block_size=4) for seeds in (4, 8))
    pd.testing.assert_frame_equal(summarise(xr.concat([few, more], "seed")), summarise(more))
    with pytest.raises(ValueError, match="a seed twice, with different values of"):
        summarise(xr.concat([few + 1, more], "seed"))


def test_the_holes_of_joined_dicts_are_told_from_runs_that_gave_nan():
    def failing(key, a):
        return jax.tree.map(lambda x: jnp.where(jax.random.bernoulli(key), x, jnp.nan), normal(key))

    calls = [(normal, 1.0, 2), (normal, 2.0, 8), (failing, 3.0, 6)]
    studies = [grid(run, {"a": [a]}, seeds=seeds) for run, a, seeds in calls]
    table = summarise(xr.concat(studies, "a", join="outer"))
    pd.testing.assert_frame_equal(table, pd.concat(map(summarise, studies), ignore_index=True))
    assert table.seeds.tolist() == [2, 8, 6] and table.y.isna().tolist() == [False, False, True]
    assert summarise(studies[2].y).y.isna().all()


def test_one_variable_is_summarised_alone(results):
    pd.testing.assert_frame_equal(summarise(results.regret), summarise(results))


def test_sweeps_joined_along_their_seeds_keep_their_holes(results):
    one = results.isel(weights=[0], delta=[0], k=[0])
    parts = [one.isel(q=[0], seed=[0]), one.isel(q=[0, 1], seed=[1, 2])]
    table = summarise(xr.concat(parts, "seed", join="outer", data_vars="all"))
    assert table.seeds.tolist() == [3, 2] and table.regret.notna().all()


def test_a_result_is_not_replaced_by_the_standard_error_of_another():
    with pytest.raises(ValueError, match="fit_error is the standard error of fit"):
        summarise(grid(lambda key: {"fit": 1.0, "fit_error": 6.0}, {}, seeds=2))
