import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import optimize, stats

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
        assert (row.regret_median, row.regret_p90) == pytest.approx(np.percentile(finals, [50, 90]))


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
    pd.testing.assert_frame_equal(
        summarise(results.regret), summarise(results).drop(columns=["welfare", "welfare_error"])
    )


def test_sweeps_joined_along_their_seeds_keep_their_holes(results):
    one = results.isel(weights=[0], delta=[0], k=[0])
    parts = [one.isel(q=[0], seed=[0]), one.isel(q=[0, 1], seed=[1, 2])]
    table = summarise(xr.concat(parts, "seed", join="outer", data_vars="all"))
    assert table.seeds.tolist() == [3, 2] and table.regret.notna().all()


def test_a_result_is_not_replaced_by_the_standard_error_of_another():
    with pytest.raises(ValueError, match="fit_error is a statistic of fit"):
        summarise(grid(lambda key: {"fit": 1.0, "fit_error": 6.0}, {}, seeds=2))


def compared(differences):
    """The rows of learners that differ by so much, with a seed a column, from a noisy rival."""
    rival = 100 * np.random.default_rng(0).integers(0, 9, differences.shape)
    coords = {
        "learner": ["rival", "ours"],
        "cell": range(len(rival)),
        "seed": range(rival.shape[1]),
    }
    results = xr.DataArray([rival, rival + differences], coords, name="x")
    table = summarise(results, against={"learner": "rival"})
    own = table.query("learner == 'rival'")[["x_difference", "x_low", "x_high", "x_wins"]]
    assert (own == 0).all(axis=None)
    return table.query("learner == 'ours'")


@pytest.mark.parametrize("side", [1, -1])
def test_the_interval_is_students_on_the_short_side_and_halls_on_the_long(side):
    differences = np.array([-1.0, -0.5, 0, 0.25, 0.5, 1, 2, 5])
    (row,) = compared(side * differences[None]).itertuples()
    mean, error, t = differences.mean(), stats.sem(differences), stats.t.ppf(0.975, 7)
    skew = stats.skew(differences, bias=False) / np.sqrt(8)
    hall = optimize.brentq(
        lambda x: x + skew * x**2 / 3 + skew**2 * x**3 / 27 + skew / 6 + t, -50, 0
    )
    ends = sorted(side * (mean - error * np.array([t, hall])))
    assert (row.x_difference, row.x_low, row.x_high) == pytest.approx((side * mean, *ends))
    assert row.x_wins == (2 / 8 if side == 1 else 5 / 8)


@pytest.mark.parametrize("seeds", [8, 16, 64])
def test_the_interval_covers_a_skewed_difference_where_students_does_not(seeds):
    differences = np.random.default_rng(seeds).gamma(1.5, size=(10_000, seeds)) - 1.5
    table = compared(differences)
    assert 0.94 < ((table.x_low < 0) & (table.x_high > 0)).mean() < 0.975
    assert seeds > 16 or (stats.ttest_1samp(differences, 0, axis=1).pvalue > 0.05).mean() < 0.93


def test_cells_are_paired_on_the_seeds_that_both_have_and_a_failure_shows(results):
    one = results.isel(weights=0, delta=0, k=0)
    parts = [one.sel(q=[-2], seed=[0, 2]), one.sel(q=[0.5]), one.sel(q=[-np.inf]).copy(deep=True)]
    parts[2].regret[..., 0, :] = np.nan
    joined = xr.concat(parts, "q", join="outer", data_vars="minimal")
    _, row, failed = summarise(joined, against={"q": -2}).itertuples()
    final = one.regret.sel(round=60, seed=[0, 2])
    assert row.regret_difference == pytest.approx((final.sel(q=0.5) - final.sel(q=-2)).mean())
    assert np.isnan([failed.regret_high, failed.regret_wins, failed.regret_median]).all()
    for against in ({"q": 7}, {"power": -2}, {"seed": 0}):
        with pytest.raises(ValueError, match="`against` names no cell"):
            summarise(one, against=against)
    with pytest.raises(ValueError, match="needs an axis and its label"):
        summarise(one, against="ucb")
