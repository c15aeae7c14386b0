"""`sweep(slopes=True)` and `sweep(leap=)`."""

import json

import jax
import numpy as np
import pytest
import xarray as xr

import swfjax as sj
from swfjax.experiments import plot_regret, summarise
from swfjax.experiments.sweeping import slopes

MEANS = np.array([0.2, 0.4, 0.9])
POPULATION = sj.populations.Bernoulli(MEANS)


@pytest.mark.slow
def test_the_slopes_of_a_fixed_policy_have_their_closed_form(tmp_path):
    def best(q):  # nobody reaches a share of 1
        shares = MEANS ** (q / (1 - q))
        return np.mean((MEANS * shares / shares.sum()) ** q) ** (1 / q)

    def rota(q):
        return np.mean((MEANS / 3) ** q) ** (1 / q)

    grid = {"q": [-2, 0.5], "k": 1, "learner": "fixed", "seeds": 2, "horizon": 10, "out": tmp_path}
    results = sj.sweep(POPULATION, **grid, slopes=True)
    assert results.optimal_slope.dims == ("weights", "q", "k")
    assert results.regret_slope.dims == results.regret_difference.dims == results.regret.dims
    for row in summarise(results).itertuples():
        of_best, of_rota = ((f(row.q + 1e-6) - f(row.q - 1e-6)) / 2e-6 for f in (best, rota))
        assert row.optimal_slope == pytest.approx(of_best, rel=1e-3)
        assert row.regret_slope == pytest.approx(10 * (of_best - of_rota), rel=1e-3)
        assert row.regret_difference == pytest.approx(row.regret_slope, rel=0.01)
        assert row.regret_slope_error == row.regret_difference_error == 0
    assert not any(flags.any() for flags in slopes.failed_checks(results))
    with pytest.raises(ValueError, match=r"different experiment \(slopes"):
        sj.sweep(POPULATION, **grid)

    stored = results.copy(deep=True)
    stored["regret_slope"].loc[{"q": 0.5}] *= 2
    stored.to_netcdf(tmp_path / "results.nc", engine="scipy")
    with pytest.warns(RuntimeWarning, match=r"disagree .* 1 of 2 cells \(learner fixed, q 0.5\)"):
        sj.sweep(POPULATION, **grid, slopes=True)


@pytest.mark.parametrize("highest", [0.0, 1.0])
def test_a_step_stays_in_the_range_of_q_and_is_central(highest):
    q = highest - np.array([50, 1, 0.01, 0.001])
    below, above = map(np.asarray, slopes.ends(q, highest))
    assert (below < above).all() and (above < highest).all()
    np.testing.assert_allclose((below + above) / 2, q, atol=1e-5)


def test_the_check_tells_bias_and_wild_runs_from_noise():
    difference, noise = np.random.default_rng(0).normal([[1], [0]], 0.3, (2, 64))
    wild = np.where(np.arange(64) == 7, 1e9, difference)
    cases = [difference + noise, 1.05 * difference, 1.3 * difference, wild, np.nan * wild]
    cases.append(difference + 40 * (noise - noise.mean()))
    each = ("q", "seed", "round")
    results = xr.Dataset(
        {
            "regret": (each, np.ones((6, 64, 1), np.float32)),
            "regret_slope": (each, np.array(cases)[..., None]),
            "regret_difference": (each, np.array([difference] * 6)[..., None]),
            "optimal_welfare": 1.0,
        },
        {"q": [-5.0, -4, -3, -2, -1, 0], "round": [100]},
        {"highest_q": 1.0},
    )
    disagrees, is_dominated, is_noisy = slopes.failed_checks(results)
    assert disagrees.values.tolist() == [False, False, True, False, True, False]
    assert is_dominated.values.tolist() == [False, False, False, True, False, False]
    assert is_noisy.values.tolist() == [False, False, False, False, False, True]
    _, second, third = slopes.doubts(results)
    assert "a few runs dominate" in second and "q -2" in second
    assert "could not be checked in 1 of 6 cells (q 0.0)" in third


@pytest.mark.parametrize(
    ("arguments", "told"),
    [
        ({"slopes": True, "welfare": "gini"}, "this `welfare` has none"),
        ({"slopes": True, "welfare": sj.WPM([1, 1, 1], 0)}, "this `welfare` has none"),
        ({"slopes": True, "q": [-np.inf, 0]}, "finite `q`"),
        ({"slopes": True, "q": [0, 1]}, "below 1: regret has no derivative at 1"),
        ({"slopes": True, "q": 0, "welfare": "kolm"}, "below 0"),
        ({"slopes": True, "q": 0, "welfare": sj.Kolm}, "below 0"),
        ({"slopes": True, "monitor": "range"}, "cannot go with a `monitor`"),
        ({"leap": 0.02, "k": {"flat": 1}}, "schedule of k"),
        ({"leap": 2}, r"leap must lie in \(0, 1\)"),
        ({"leap": 0.02, "serving": "even"}, "even service"),
        ({"leap": 0.02, "horizon": 10**9}, "JAX_ENABLE_X64"),
        ({"horizon": 2**31}, "`leap` can go further"),
        pytest.param({"slopes": True, "leap": 0.02}, "`slopes`.*`leap`", marks=pytest.mark.slow),
        pytest.param({"slopes": True, "oracle": "gradient"}, "`slopes`", marks=pytest.mark.slow),
    ],
)
def test_what_has_no_slope_or_cannot_leap_is_refused_before_any_work(arguments, told, tmp_path):
    with pytest.raises(ValueError, match=told):
        sj.sweep(POPULATION, **{"k": 1} | arguments, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_a_sweep_leaps_past_32_bit_rounds_and_records_that(float64, tmp_path):
    population, swf = sj.populations.Bernoulli(MEANS), sj.WPM(np.ones(3), -2)
    grid = {"k": 1, "horizon": 10**12, "rounds": [1000], "block_size": 2, "out": tmp_path}
    sj.sweep(population, **grid, seeds=1, leap=0.1)
    results = sj.sweep(population, **grid, seeds=2, leap=0.1)
    run = sj.simulate(jax.random.key(1), swf, population, 1, 10**12, rounds=[1000], leap=0.1)
    np.testing.assert_allclose(results.regret.sel(seed=1).squeeze(), run.regret, rtol=1e-3)
    np.testing.assert_allclose(results.counts.sum("individual"), 1e12, rtol=1e-6)
    assert summarise(results)["round"].tolist() == [10**12]
    assert plot_regret(results).axes[0].lines[0].get_xdata().tolist() == [1000, 10**12]
    assert results.attrs["leap"] == json.loads(results.attrs["configuration"])["leap"] == 0.1
    with pytest.raises(ValueError, match=r"leap: 0.1 there, 0.2 here"):
        sj.sweep(population, **grid, seeds=2, leap=0.2)
