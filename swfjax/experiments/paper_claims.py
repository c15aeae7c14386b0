"""The paper's empirical claims, each put to a stated rule on the numbers of one study."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from swfjax.catalogue import FAMILIES
from swfjax.experiments.paper_study import LEAP_HORIZON, WEIGHTINGS, N, Study, Sweeps
from swfjax.experiments.summary import over_seeds

LEVEL = 0.05  # the rise in R/√T over two decades that still counts as level
ROUNDING = 1e-6  # regret a round that counts as zero in float32
VERDICTS = {True: "holds", False: "does not hold", None: "inconclusive"}

# A claim, its rule, what was measured, and whether it holds; None if the study cannot decide.
Claim = tuple[str, str, str, bool | None]


def assess(study: Study) -> pd.DataFrame:
    """A table with the columns claim, rule, measured and verdict."""
    bounded = _bounded if study.leaps is None else _levels_off
    checks = (bounded, _rise_and_fall, _no_regret, _dip, _egalitarian, _kolm_trends, _gini)
    rows = [(*claim, VERDICTS[holds]) for check in checks for *claim, holds in check(study)]
    return pd.DataFrame(rows, columns=["claim", "rule", "measured", "verdict"])


def growth(leaps: Sweeps) -> pd.DataFrame:
    """How regret grows at the end of the leaps, as ranges over k."""
    regret = _by_family(leaps).mean("seed")
    first, middle, last = (regret.sel(round=LEAP_HORIZON // n, drop=True) for n in (100, 10, 1))
    figures: dict[str, Any] = {"exponent": np.log10(last / middle)}
    figures["last decade over the one before"] = (last - middle) / (middle - first)
    curves = xr.Dataset(figures).to_dataframe(["weights", "family", "k"])[list(figures)]
    groups = curves.groupby(["weights", "family"], sort=False)
    return groups.agg(lambda over_k: f"{over_k.min():.2f} to {over_k.max():.2f}").reset_index()


def _by_family(sweeps: Sweeps) -> xr.DataArray:
    families = pd.Index([FAMILIES[family] for family in sweeps], name="family")
    return xr.concat([_regret(each).squeeze("q", drop=True) for each in sweeps.values()], families)


def _regret(results: xr.Dataset) -> xr.DataArray:
    return results["regret"].astype(float).isel(learner=0, delta=0)


def _final(study: Study, family: str) -> xr.DataArray:
    """Final regret over (weights, q, k, seed). It leaves out k = n, where nothing is chosen."""
    return _regret(study.grids[family]).isel(round=-1).drop_sel(k=N)


def _bounded(study: Study) -> Iterator[Claim]:
    """A curve that still rises may level off later, so no finite run refutes this claim."""
    for weighting, sweeps in study.long_runs.items():
        regret = _by_family(sweeps).mean("seed").squeeze("weights")
        scaled = regret / regret["round"] ** 0.5
        rises = (scaled.isel(round=-1) / scaled.isel(round=-2) - 1).to_series()
        rising = rises[rises > ROUNDING].index.to_frame(index=False).astype(str)
        measured = f"{len(rising)} of {len(rises)} curves still rising"
        if count := len(rising):
            ks = rising.groupby("family", sort=False)["k"].agg(", ".join)
            where, (family, k) = "; ".join(ks.index + " at k = " + ks), rises.idxmax()
            measured += f" ({where}), by up to {rises.max():.0%} ({family}, k = {k})"
        yield (
            f"R/√T is bounded ({weighting} weights)",
            "over the last doubling of T, no curve of R/√T rises; one that does may yet level off",
            measured,
            None if count else True,
        )


def _levels_off(study: Study) -> Iterator[Claim]:
    """Over these two decades one more factor of log T would add 20%, and T^0.01 would add 5%."""
    runs = _by_family(study.leaps or {})
    for weighting in WEIGHTINGS:
        scaled = runs.sel(weights=weighting) / runs["round"] ** 0.5
        before, after = (scaled.sel(round=LEAP_HORIZON // n, drop=True) for n in (100, 1))
        rise, error = (x.to_series() for x in over_seeds((after - before) / before.mean("seed")))
        level, rising = rise + 2 * error <= LEVEL, rise - 2 * error > LEVEL
        family, k = steepest = rise.idxmax()
        yield (
            f"R/√T is bounded ({weighting} weights)",
            f"from T = 1e10 to 1e12 no curve of R/√T rises by over {LEVEL:.0%}, allowing two "
            "standard errors",
            f"{level.sum()} of {len(rise)} curves level or falling; the largest change is "
            f"{rise[steepest]:+.1%} ± {error[steepest]:.1%} ({family}, k = {k})",
            False if rising.any() else True if level.all() else None,
        )


def _rise_and_fall(study: Study) -> Iterator[Claim]:
    for weighting in WEIGHTINGS:
        peaks: list[int] = []
        for family in FAMILIES:
            regret = _regret(study.grids[family]).sel(weights=weighting).isel(round=-1)
            regret = regret.drop_sel(q=0) if family == "wpm" else regret
            peaks.extend(regret.mean("seed").idxmax("k").values)
        inside = sum(1 < peak < N for peak in peaks)
        yield (
            f"Regret rises and then falls in k ({weighting} weights)",
            "every curve but Nash's peaks between k = 1 and k = n",
            f"{inside} of {len(peaks)} curves; peaks at k = {min(peaks):g} to {max(peaks):g}",
            inside == len(peaks),
        )


def _no_regret(study: Study) -> Iterator[Claim]:
    nash = _regret(study.grids["wpm"]).sel(q=0)
    limit = ROUNDING * int(nash["round"][-1])
    at_n = np.max([abs(_regret(grid).sel(k=N)).values.max() for grid in study.grids.values()])
    later = abs(nash.isel(round=-1) - nash.sel(round=N)).values.max()
    for claim, what, largest in (
        ("Regret is zero at k = n", "regret", at_n),
        ("Nash welfare has no regret after warm-up", f"regret after round {N}", later),
    ):
        rule = f"no run's {what} exceeds {limit:g}, the allowance for rounding"
        yield claim, rule, f"largest {largest:.2g}", largest <= limit


def _dip(study: Study) -> Iterator[Claim]:
    regret = _final(study, "wpm").sel(weights="geometric")
    ks = regret.sizes["k"]
    learning = regret - _regret(study.grids["wpm"]).sel(weights="geometric", round=N, drop=True)
    allowance = ROUNDING * int(regret["round"])

    def least_at_zero(runs: xr.DataArray) -> int:
        """The number of values of k for which mean regret is least at q = 0."""
        mean = runs.mean("seed")
        return int((mean.sel(q=0) <= mean.min("q") + allowance).sum())

    lowest, later = least_at_zero(regret), least_at_zero(learning)
    yield (
        "WPM regret dips at q = 0 (geometric weights)",
        "for every k < n, regret is least at q = 0",
        f"{lowest} of {ks} values of k; {later} if the first {N} rounds are not charged",
        lowest == ks,
    )
    steps = regret.diff("q")
    wrong_way, error = over_seeds(xr.where(steps["q"] <= 0, steps, -steps))
    against = (wrong_way > 2 * error).any("q")
    exceptions = ", ".join(str(k) for k in regret["k"].values[against.values])
    yield (
        "WPM regret falls until q = 0 and rises until q = 1 (geometric weights)",
        "for every k < n, no step in q goes the other way by two standard errors",
        f"{int((~against).sum())} of {ks} values of k" + (exceptions and f"; not {exceptions}"),
        not exceptions,
    )


def _egalitarian(study: Study) -> Iterator[Claim]:
    runs = xr.concat([_final(study, f).sel(q=-np.inf) for f in ("wpm", "kolm")], "family")
    curves = runs.mean("seed")
    curve = curves.isel(family=0, weights=0)
    peak = int(curve.idxmax("k"))
    remaining = float(curve.sel(k=30) / curve.max())
    means = study.grids["wpm"]["means"]
    saturation = float(means.min() * (1 / means).sum())
    yield (
        "Egalitarian regret has a knee at k = 20",
        "regret peaks at k = 20, and is under half of that at k = 30",
        f"peak at k = {peak}, {remaining:.1%} of it at k = 30; min μ·Σ1/μ = {saturation:.1f}",
        peak == 20 and remaining < 0.5,
    )
    spread = curves.max(["family", "weights"]) - curves.min(["family", "weights"])
    noise = over_seeds(runs)[1].mean(["family", "weights"])
    yield (
        "Egalitarian regret is the same for WPM and Kolm, and for both weightings",
        "at every k, the four means lie within three standard errors of each other",
        f"largest difference {float(spread.max() / curve.max()):.2%} of the peak",
        bool((spread <= 3 * noise + ROUNDING * runs["round"]).all()),
    )


def _kolm_trends(study: Study) -> Iterator[Claim]:
    regret = _final(study, "kolm").sel(weights="geometric").mean("seed")
    ratios = regret.sel(q=0) / regret.sel(q=-8)
    small, large = ratios.sel(k=[1, 5]), ratios.sel(k=slice(20, None))
    for trend, ks, side, chosen, agrees in (
        ("rises with q at small k", "k = 1 and 5", "above", small, small > 1),
        ("falls with q at large k", "k = 20 to 45", "below", large, large < 1),
    ):
        yield (
            f"Kolm regret {trend} (geometric weights)",
            f"R(q = 0) / R(q = −8) is {side} 1 for {ks}",
            "ratios " + ", ".join(f"{ratio:.2f}" for ratio in chosen.values),
            bool(agrees.all()),
        )


def _gini(study: Study) -> Iterator[Claim]:
    for weighting, likeness in zip(WEIGHTINGS, ("egalitarian", "utilitarian"), strict=True):
        wpm, gini = (_final(study, f).sel(weights=weighting).mean("seed") for f in ("wpm", "gini"))
        wpm, gini = wpm / wpm.max("k"), gini.squeeze("q", drop=True) / gini.max()
        distance = {
            name: float(((gini - wpm.sel(q=q)) ** 2).mean() ** 0.5)
            for name, q in (("egalitarian", -np.inf), ("utilitarian", 1))
        }
        yield (
            f"Gini regret resembles {likeness} regret ({weighting} weights)",
            f"with curves over k scaled to peak at 1, the {likeness} is nearer in RMS distance",
            ", ".join(f"{value:.2f} from {name}" for name, value in distance.items()),
            min(distance, key=distance.__getitem__) == likeness,
        )
