"""The verdicts, on made-up studies whose right answers are known."""

import numpy as np
import pytest
import xarray as xr

from swfjax.experiments import paper_claims as claims
from swfjax.experiments import paper_study as study


def made_up(regret, family, weights, qs, ks, rounds):
    coords = {"weights": list(weights), "q": list(qs), "k": list(ks), "round": rounds}
    values = [
        [[[regret(family, w, q, k, t) for t in rounds] for k in ks] for q in qs] for w in weights
    ]
    array = xr.DataArray(values, coords).expand_dims(learner=["ucb"], delta=[0.1], seed=[0, 1])
    means = xr.DataArray(np.linspace(0.3, 0.9, 50), dims="individual")
    return xr.Dataset({"regret": array, "means": means}, attrs={"welfare": family})


def study_of(regret):
    grids = {
        family: made_up(
            regret, family, study.WEIGHTINGS, qs or [np.nan], study.GRID_KS, [50, 10**4]
        )
        for family, qs in study.GRID_QS.items()
    }
    long_runs = {
        weights: {
            family: made_up(regret, family, [weights], [-2], study.HORIZON_KS, [64_000, 128_000])
            for family in grids
        }
        for weights in study.WEIGHTINGS
    }
    return study.Study(long_runs, grids)


def as_claimed(family, weights, q, k, t):
    knee, arch = np.interp(k, [0, 20, 25, 50], [0, 9, 1, 0]), k * (50 - k) / 5000
    if q == -np.inf or (family, weights) == ("gini", "geometric"):
        return knee * t**0.5
    if family == "wpm":
        return 1e-3 * abs(q) * arch * t**0.5
    return arch * t**0.5 * (1 if family == "gini" else 1 + q * (10 - k) / 400)


def failures(regret):
    table = claims.assess(study_of(regret))
    assert set(table.verdict) <= {"holds", "does not hold", "inconclusive"}
    return table.claim[table.verdict == "does not hold"].tolist()


def test_a_study_that_behaves_as_claimed_passes():
    assert set(claims.assess(study_of(as_claimed)).verdict) == {"holds"}


def test_curves_that_still_rise_are_all_counted_and_refute_no_bound():
    growth = {("gini", 5): 1.5, ("gini", 20): 1.01, ("kolm", 1): 1.02, ("wpm", 1): 0.9}

    def regret(family, weights, q, k, t):
        factor = growth.get((family, k), 1) if (weights, t) == ("linear", 128_000) else 1
        return factor * as_claimed(family, weights, q, k, t)

    table = claims.assess(study_of(regret)).set_index("claim")
    assert table.verdict[table.verdict != "holds"].to_dict() == {
        "R/√T is bounded (linear weights)": "inconclusive"
    }
    assert table.measured["R/√T is bounded (linear weights)"] == (
        "3 of 18 curves still rising (Kolm at k = 1; Gini at k = 5, 20), by up to 50% (Gini, k = 5)"
    )


@pytest.mark.parametrize(
    ("where", "value", "claim"),
    [
        (lambda f, w, q, k, t: (f, w, q, k) == ("kolm", "linear", -1, 1), 99, "falls in k (linear"),
        (lambda f, w, q, k, t: (f, q, k) == ("kolm", -1, 50), 0.1, "zero at k = n"),
        (lambda f, w, q, k, t: (f, w, q, k, t) == ("wpm", "linear", 0, 5, 10**4), 1, "Nash"),
        (lambda f, w, q, k, t: (f, q, k) == ("wpm", 0.5, 5), -1, "dips at q = 0"),
        (lambda f, w, q, k, t: (f, q, k) == ("wpm", -4, 5), 1, "falls until q = 0"),
        (lambda f, w, q, k, t: (q, k) == (-np.inf, 30), 800, "knee"),
        (lambda f, w, q, k, t: (f, w, q, k) == ("kolm", "linear", -np.inf, 5), 1, "the same for"),
        (lambda f, w, q, k, t: (f, q, k) == ("kolm", 0, 5), 0.1, "at small k"),
        (lambda f, w, q, k, t: (f, q, k) == ("kolm", 0, 40), 99, "at large k"),
        (lambda f, w, q, k, t: f == "gini" and 5 < k < 50, 500, "resembles egalitarian"),
        (lambda f, w, q, k, t: f == "gini" and k == 20, 500, "resembles utilitarian"),
    ],
)
def test_a_claim_that_does_not_hold_is_reported(where, value, claim):
    failed = failures(lambda *cell: value if where(*cell) else as_claimed(*cell))
    assert any(claim in each for each in failed)


def leaping_study(law):
    rounds = [10**10, 10**11, 10**12]
    leaps = {
        family: made_up(law, family, study.WEIGHTINGS, [-2], study.HORIZON_KS, rounds)
        for family in study.GRID_QS
    }
    return study_of(as_claimed)._replace(leaps=leaps)


@pytest.mark.parametrize(
    ("law", "verdict", "power", "ratio"),
    [
        (np.log, "holds", "0.04", "1.00"),
        (lambda t: np.sqrt(t * np.log(np.log(t))), "holds", "0.51", "3.20"),
        (lambda t: np.sqrt(t * np.log(t)), "does not hold", "0.52", "3.30"),
        (lambda t: t**0.52, "does not hold", "0.52", "3.31"),
    ],
)
def test_leaps_decide_the_bound_either_way_and_give_the_rate(law, verdict, power, ratio):
    def regret(family, weights, q, k, t):
        return law(t) if (family, weights) == ("kolm", "linear") else np.sqrt(t)

    made = leaping_study(regret)
    verdicts = claims.assess(made).set_index("claim").verdict
    assert verdicts["R/√T is bounded (linear weights)"] == verdict
    assert verdicts["R/√T is bounded (geometric weights)"] == "holds"
    rates = claims.growth(made.leaps).set_index(["weights", "family"]).loc["linear", "Kolm"]
    assert rates.tolist() == [f"{power} to {power}", f"{ratio} to {ratio}"]


def test_the_full_study_has_the_papers_size():
    scale = study.FULL
    cells = sum(len(qs or [None]) for qs in study.GRID_QS.values()) * len(study.GRID_KS) * 2
    long_rounds = 3 * len(study.HORIZON_KS) * sum(scale.long_horizons.values())
    assert scale.seeds * (cells * scale.grid_horizon + long_rounds) == 53_260_000


def test_the_runs_of_every_round_are_drawn_as_dots_on_the_leaps(monkeypatch):
    draw = study.plot_regret
    monkeypatch.setattr(study, "WEIGHTINGS", ["linear"])
    monkeypatch.setattr(study, "plot_regret", lambda runs, **k: "x" in k or draw(runs, **k))
    gini = study.figures(leaping_study(lambda *cell: cell[3] * cell[4] ** 0.5))[
        "horizon-linear.png"
    ].axes[2]
    leaps, dots = gini.lines[:6], gini.lines[6:]
    assert [line.get_ydata()[0] for line in leaps] == pytest.approx(study.HORIZON_KS)
    expected = [as_claimed("gini", "linear", -2, k, 1) for k in study.HORIZON_KS]
    assert [line.get_ydata()[0] for line in dots] == pytest.approx(expected)
