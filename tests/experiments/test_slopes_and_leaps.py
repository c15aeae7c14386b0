"""`sweep(slopes=True)` and `sweep(leap=)`."""

import json

import jax
import numpy as np
import pytest

import swfjax as sj
from swfjax.experiments import plot_regret, summarise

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
    with pytest.raises(ValueError, match="not what this call computes"):
        sj.sweep(POPULATION, **grid)


@pytest.mark.slow
def test_a_learner_whose_derivative_is_refused_gets_the_difference_alone():
    grid = {"k": 1, "learner": "thompson", "seeds": 2, "horizon": 20}
    results = sj.sweep(POPULATION, q=[-1, 0.999], **grid, slopes=True)
    assert results.regret_slope.isnull().all()
    assert results.regret_difference.notnull().all() and results.optimal_slope.notnull().all()
    ends = sj.sweep(POPULATION, q=[-1.1, -0.9], **grid).regret
    by_hand = (ends.sel(q=-0.9) - ends.sel(q=-1.1)) / 0.2
    np.testing.assert_allclose(results.regret_difference.sel(q=-1), by_hand, atol=1e-4)


@pytest.mark.parametrize(
    ("arguments", "told"),
    [
        ({"slopes": True, "welfare": "gini"}, "this `welfare` has none"),
        ({"slopes": True, "welfare": sj.WPM([1, 1, 1], 0)}, "this `welfare` has none"),
        ({"slopes": True, "q": [-np.inf, 0]}, "finite `q`"),
        ({"slopes": True, "q": [0, 1]}, "below 1: regret has no derivative at 1"),
        ({"slopes": True, "q": 0, "welfare": "kolm"}, "below 0"),
        ({"slopes": True, "q": 0, "welfare": sj.Kolm}, "below 0"),
        ({"leap": 0.02, "k": {"flat": 1}}, "schedule of k"),
        ({"leap": 2}, r"leap must lie in \(0, 1\)"),
        ({"leap": 0.02, "serving": "even"}, "even service"),
        ({"leap": 0.02, "horizon": 10**9}, "JAX_ENABLE_X64"),
        ({"horizon": 2**31}, "`leap` can go further"),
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
    with pytest.raises(ValueError, match="not what this call computes"):
        sj.sweep(population, **grid, seeds=2, leap=0.2)
