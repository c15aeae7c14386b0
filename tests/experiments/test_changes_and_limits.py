"""Sweeps over populations that change, respond or are partly absent, and within floors and caps."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import swfjax as sj

MEANS, NAMES = np.array([0.2, 0.4, 0.9]), ["ann", "bo", "cy"]
STEADY = sj.populations.Bernoulli(MEANS)
SWITCHING = sj.populations.Changing([MEANS, [0.6, 0.4, 0.2]], 0.1, period=30)


@pytest.mark.slow
def test_regret_is_against_each_rounds_optimum_and_the_optimum_is_their_average(float64, tmp_path):
    grid = {"q": 1, "k": [1, 2], "learner": "fixed", "seeds": 1, "horizon": 40, "out": tmp_path}
    results = sj.sweep(SWITCHING, **grid)
    best = (30 * np.array([0.9, 1.3]) + 10 * np.array([0.6, 1.0])) / 3
    rota = (30 * 1.5 + 10 * 1.2) / 3 * np.array([1, 2]) / 3
    np.testing.assert_allclose(results.optimal_welfare.squeeze(), best / 40, rtol=1e-6)
    np.testing.assert_allclose(results.regret.sel(round=40).squeeze(), best - rota)
    np.testing.assert_allclose(results.welfare.sel(round=40).squeeze(), rota)
    assert results.regret.dtype == results.attrs["precision"] == "float64"
    np.testing.assert_allclose(results.means, [0.3, 0.4, 0.725], rtol=1e-6)
    with pytest.raises(ValueError, match="not what this call computes"):
        sj.sweep(sj.populations.Changing([MEANS, MEANS], 0.1, period=30), **grid)


@pytest.mark.parametrize(
    "watching",
    [{"monitor": "stitched"}, {"threshold_share": 0.5}, {"monitor": "stitched", "threshold": 0.1}],
)
@pytest.mark.parametrize("role", ["population", "baseline"])
def test_a_monitor_is_refused_before_any_work(role, watching, tmp_path):
    with pytest.raises(ValueError, match=r"means that stay constant|needs a monitor"):
        sj.sweep(**{"population": STEADY, role: SWITCHING}, k=1, **watching, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


class Shifts(NamedTuple):
    """The best placed is away in every odd round."""

    means: Any
    present: Any

    def at(self, t):
        return Shifts(self.means, jnp.array([True, True, t % 2 == 0]))

    def sample(self, key):
        return self.means


class Away(NamedTuple):
    means: Any
    present: Any

    def sample(self, key):
        return self.means


@pytest.mark.slow
def test_the_optimum_is_of_those_present_and_rested_and_grid_gives_the_same_runs():
    population = sj.populations.Tiring(Shifts(MEANS, np.ones(3, bool)), depth=0.5, pace=0.25)
    results = sj.sweep(population, q=1, k=1, learner="greedy", seeds=2, horizon=20).squeeze()
    assert results.optimal_welfare.item() == pytest.approx((0.9 / 3 + 0.4 / 2) / 2)
    np.testing.assert_allclose(results.means, MEANS, rtol=1e-6)
    assert (results.counts.sel(individual=2) <= 10).all()

    def run(key, depth):
        tiring = sj.populations.Tiring(Shifts(MEANS, np.ones(3, bool)), depth, 0.25)
        return sj.simulate(key, sj.WPM(np.ones(3), 1), tiring, 1, 20, learner=sj.learners.Greedy())

    regret = sj.experiments.grid(run, {"depth": [0.0, 0.5]}, seeds=2).regret
    np.testing.assert_allclose(regret.sel(depth=0.5), results.regret, rtol=1e-4, atol=1e-6)
    assert (regret.sel(depth=0.5, round=20) > regret.sel(depth=0, round=20)).all()


@pytest.mark.parametrize(
    ("population", "told"),
    [
        (sj.populations.Tiring(STEADY, 0.5, 0.5), "responds"),
        (Away(MEANS, MEANS < 0.5), "`present`"),
    ],
)
def test_a_monitor_is_refused_with_a_response_or_absences(population, told, tmp_path):
    with pytest.raises(ValueError, match=f"monitor .*{told}"):
        sj.sweep(population, k=1, monitor="stitched", out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_runs_keep_to_the_limits_and_the_optimum_is_the_best_within_them():
    grid = {"q": 1, "k": 1, "seeds": 2, "horizon": 400, "serving": "even"}
    results = sj.sweep(STEADY, **grid, learner="greedy", limits=([0.25, 0, 0], 0.5))
    assert results.optimal_welfare.item() == pytest.approx(MEANS @ [0.25, 0.25, 0.5] / 3)
    assert results.counts.sel(individual=0).min() >= 99
    assert results.counts.max() <= 201
    assert (results.regret >= -1e-5).all()


@pytest.mark.parametrize(
    ("arguments", "told"),
    [
        ({"k": [1, 2], "limits": (0.4, 1)}, "floors sum to 1.2, and there are only k = 1"),
        ({"k": [1, 2], "limits": (0, 0.5)}, "caps sum to 1.5, and all k = 2"),
        ({"k": {"weekdays": [1, 0]}, "horizon": 2, "limits": (0.1, 1)}, "only k = 0"),
        ({"k": 1, "limits": 0.1}, "must be a pair"),
        ({"k": 1, "limits": ([0.5, 0, 0], 1), "learner": "fixed"}, "gives everyone 0.333333"),
        ({"k": [1, 2], "limits": sj.Quotas([*"aab"], {"a": 2})}, "k = 1 .*'a' 2"),
        ({"k": 1, "limits": sj.Quotas([*"aab"], {"b": 1}), "learner": "fixed"}, "fixed.*'b'"),
        ({"k": 1, "limits": [None, sj.Quotas([*"aab"])]}, "To compare several"),
        ({"k": 1, "limits": ({"ann": 0.1}, 1)}, "the floor has no entry for the individual 'bo'"),
    ],
)
def test_limits_that_cannot_be_kept_are_refused_before_any_work(arguments, told):
    with pytest.raises(ValueError, match=told):
        sj.sweep(STEADY, **arguments, individuals=NAMES)


def test_an_unknown_keyword_is_blamed_on_sweep():
    with pytest.raises(TypeError, match=r"sweep\(\) got .* 'warm_up'"):
        sj.sweep(STEADY, k=1, warm_up=False)


@pytest.mark.parametrize("kind", [dict, pd.Series])
def test_whatever_is_given_by_name_is_matched_by_name(recorded, kind):
    shares, in_order = kind({"cy": 0.5, "ann": 0.125, "bo": 0.375}), [0.125, 0.375, 0.5]
    given = {"weights": shares, "limits": (shares, 1), "policy": shares, "monitor": "range"}
    setting, axes = recorded(STEADY, k=1, individuals=NAMES, **given)
    assert axes["weights"].values.tolist() == [in_order]
    assert setting.options["limits"].floor.tolist() == setting.policy.tolist() == in_order
    _, axes = recorded(STEADY, k=1, individuals=NAMES, weights={"need": shares, "all": "uniform"})
    assert axes["weights"].labels.tolist() == ["need", "all"]
    assert axes["weights"].values[0].tolist() == in_order


def test_a_series_that_names_nobody_goes_by_place(recorded):
    shares = pd.Series([0.5, 0.125, 0.375])
    setting, axes = recorded(STEADY, k=1, individuals=NAMES, weights=shares, limits=(shares, 1))
    assert (
        axes["weights"].values[0].tolist()
        == setting.options["limits"].floor.tolist()
        == shares.tolist()
    )


@pytest.mark.slow
def test_quotas_hold_in_a_sweep_and_their_bounds_are_axes_of_a_grid(tmp_path):
    def quotas(least, most):
        return sj.Quotas(["poor", "fair", "rich"], {"poor": least}, {"rich": most})

    def run(key, least, most):
        options = {"learner": sj.learners.Greedy(), "limits": quotas(least, most)}
        return sj.simulate(key, sj.WPM(np.ones(3), 1), STEADY, 2, 30, **options)

    runs = sj.experiments.grid(run, {"least": [0, 1], "most": [0, 1]}, seeds=2)
    best = (runs.welfare + runs.regret).sel(round=30, seed=0) * 3 / 30
    np.testing.assert_allclose(best, [[0.6, 1.3], [0.6, 1.1]], rtol=1e-5)
    assert (runs.counts.sel(least=1, individual=0) == 30).all()
    assert (runs.counts.sel(most=0, individual=2) == 0).all()

    given = {"q": 1, "k": 2, "learner": "greedy", "seeds": 2, "horizon": 30, "out": tmp_path}
    swept = sj.sweep(STEADY, **given, limits=quotas(1, 1))
    assert swept.optimal_welfare.item() == pytest.approx(1.1 / 3)
    np.testing.assert_array_equal(swept.counts.squeeze(), runs.counts.sel(least=1, most=1))
    for other in (quotas(0, 1), sj.Quotas(["fair", "poor", "rich"], {"poor": 1}, {"rich": 1})):
        with pytest.raises(ValueError, match="not what this call computes"):
            sj.sweep(STEADY, **given, limits=other)
