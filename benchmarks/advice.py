"""A report's advice, estimates and forecasts, against simulated truth.

Run `python -m benchmarks.advice [TABLE] [LOGS]`, where TABLE is `estimates`, `forecasts`,
`changes`, `gains`, `withheld`, `drift` or `shocks`; with none it prints all. In the first two,
15 of 60 individuals are served a week by rota, and their means are uniform from 0.3 to 0.7. The
parts of a report are called directly, as whole ones take far longer.
"""

import bisect
import dataclasses
import functools
import itertools
import sys
import warnings
from typing import Any

import jax
import numpy as np
import pandas as pd

from benchmarks.common import print_header, print_row
from swfjax.tables import Layout
from swfjax.tables.assumptions import find_drift, find_violations
from swfjax.tables.programme import Programme, float64_on_cpu
from swfjax.tables.report import advice
from swfjax.tables.report.estimates import Estimates
from swfjax.tables.report.evidence import gather_evidence
from swfjax.tables.report.verdicts import ConfidenceChoice, forecast_rounds
from swfjax.tables.statistical_tests import find_change
from swfjax.tables.welfare_problem import WelfareBounds, WelfareProblem

N, K = 60, 15
KINDS, WEEKS = ("scores", "yes/no"), (12, 52, 156)
POWERS = (-np.inf, -5, -2, 0.5, 1)
LONGEST = 2500  # weeks for which a forecast is followed up
TARGETS = {"scores": (0.9, 1.07), "yes/no": (0.75, 1.2)}  # as shares of the true best
NEARER = (0.95, 1.035)  # for three years of scores, which have decided the others
EFFECTS = ("none", "even", "some", "scattered", "for the worst off", "a few gain much")


def draw(rng: np.random.Generator, kind: str, weeks: int) -> tuple[np.ndarray, np.ndarray]:
    """True means, and a rota's outcomes."""
    means, shape = rng.uniform(0.3, 0.7, N), (weeks * K // N, N)
    if kind == "scores":
        outcomes = rng.beta(8 * means, 8 - 8 * means, shape)
    else:
        outcomes = 1.0 * (rng.random(shape) < means)
    return means, outcomes.ravel()


@functools.cache
def _rota(q: float) -> Programme:
    rows = np.arange(LONGEST * K)
    log = pd.DataFrame({"individual": rows % N, "utility": np.nan, "round": rows // K})
    with warnings.catch_warnings(action="ignore"):  # that it has no outcomes yet
        return _read(log, K, q)


def _read(log: pd.DataFrame, k: int, q: float, **given: Any) -> Programme:
    options = dict.fromkeys(["roster", "weights", "since"]) | {"baseline": False} | given
    options |= {"welfare": "wpm", "support": (0, 1), "delta": 0.1, "layout": Layout(repeats="keep")}
    return Programme.read(log, k, q=q, **options)


def problem_of(outcomes: np.ndarray, q: float = -2.0) -> WelfareProblem:
    """The problem that `report` would read from a rota's log of these outcomes."""
    log = dataclasses.replace(_rota(q).log.take(np.arange(len(outcomes))), utilities=outcomes)
    return WelfareProblem.of(dataclasses.replace(_rota(q), log=log))


def bounds_of(problem: WelfareProblem, confidence: str = "auto") -> WelfareBounds:
    if confidence == "auto":
        confidence = ConfidenceChoice(problem).name
    return problem.optimal_bounds(gather_evidence(problem.programme, confidence, past=False).now)


def judge_estimates(problem: WelfareProblem, truth: np.ndarray) -> dict[str, float]:
    estimates, rota = Estimates(problem.programme), advice.even_rota(problem)
    means, best = estimates.means, problem.optimum(truth)
    estimate, advised = problem.optimum(means), problem.best_policy(means)
    gain = problem.welfare(advised, truth) - problem.welfare(rota, truth)
    share = problem.welfare(rota, means) / estimate
    lower, upper = estimates.likely_range(problem.optimum, 0, np.inf)
    return {
        "beats": gain > 0,
        "share error": abs(share - problem.welfare(rota, truth) / best),
        "error": abs(estimate / best - 1),
        "cost": advice.fairness_cost(problem, means),
        "true cost": advice.fairness_cost(problem, truth),
        "covers": lower <= best <= upper,
        "width": (upper - lower) / best,
    }


def estimates_table(logs: int = 100) -> None:
    _header(
        "Outcomes | Weeks | The best guess beats a rota | Error in the rota's share, points | "
        "Error in the best welfare | Cost of fairness | True cost | Likely range covers | Its width"
    )
    cases = [(kind, weeks, -2.0) for kind in KINDS for weeks in WEEKS]
    for kind, weeks, q in [*cases, ("yes/no", 52, 1.0), ("yes/no", 52, -np.inf)]:
        rng = np.random.default_rng(weeks)
        drawn = (draw(rng, kind, weeks) for _ in range(logs))
        found = pd.DataFrame(judge_estimates(problem_of(log, q), truth) for truth, log in drawn)
        rate, median = found.mean(), found.median()
        print_row(
            kind if q == -2 else f"{kind}, q = {q:g}",
            weeks,
            f"{rate['beats']:.0%}",
            f"{100 * median['share error']:.1f}",
            f"{median['error']:.1%}",
            f"{median['cost']:.0%}",
            f"{median['true cost']:.0%}",
            f"{rate['covers']:.0%}",
            f"{median['width']:.0%}",
        )


def forecast_and_wait(
    outcomes: np.ndarray, week: int, target: float, confidence: str
) -> tuple[int | None, int | None] | None:
    """The forecast in a week, and the weeks that it then took; or None if it was decided."""
    problem = problem_of(outcomes[: week * K])
    now = bounds_of(problem, confidence)
    if now.side_of(target):
        return None
    choice = ConfidenceChoice(problem) if confidence == "auto" else None
    evidence = gather_evidence(problem.programme, choice.name if choice else confidence, past=False)
    likely = Estimates(problem.programme).likely_range(problem.optimum, now.lower, now.upper)
    forecast = forecast_rounds(problem, evidence, choice, target, likely, now)
    if forecast is None:
        return None, None

    def is_decided(wait: int) -> bool:
        later = problem_of(outcomes[: (week + wait) * K])
        return bool(bounds_of(later, confidence).side_of(target))

    waits = np.unique(np.geomspace(1, LONGEST - week, 64).astype(int)).tolist()
    return forecast, waits[min(bisect.bisect_left(waits, True, key=is_decided), len(waits) - 1)]


def forecasts_table(logs: int = 10) -> None:
    _header(
        "Outcomes | Asked in week | Undecided | Given a forecast | Forecast | True wait | "
        "Off by a factor of"
    )
    cases = [(kind, week, "auto") for kind in KINDS for week in WEEKS]
    for kind, week, confidence in [*cases, *((kind, 156, "betting") for kind in KINDS)]:
        rng, asked = np.random.default_rng(week), []
        for _ in range(logs):
            truth, outcomes = draw(rng, kind, LONGEST)
            best = problem_of(outcomes[:N]).optimum(truth)
            is_sharp = (kind, week, confidence) == ("scores", 156, "auto")
            asked += [
                forecast_and_wait(outcomes, week, share * best, confidence)
                for share in (NEARER if is_sharp else TARGETS[kind])
            ]
        undecided = [each for each in asked if each]
        given = np.array([each for each in undecided if each[0]], float).reshape(-1, 2)
        figures = ["-"] * 3
        if len(given):
            factor = np.median(given.max(axis=1) / given.min(axis=1))
            figures = [*(f"{weeks:.0f}" for weeks in np.median(given, axis=0)), f"{factor:.2f}"]
        name = kind if confidence == "auto" else f"{kind}, `{confidence}`"
        print_row(name, week, len(undecided), len(given), *figures)


def problem_from(
    outcomes: np.ndarray, served: np.ndarray, k: int, *, q: float, baseline: bool = False
) -> WelfareProblem:
    """From arrays with a row for each week, and a column for each individual."""
    when, who = np.indices(served.shape).reshape(2, -1)
    log = {"individual": who, "utility": outcomes.ravel(), "served": served.ravel(), "round": when}
    return WelfareProblem.of(_read(pd.DataFrame(log), k, q, baseline=baseline))


def _log_uniform(rng: np.random.Generator, least: float, most: float) -> float:
    return np.exp(rng.uniform(np.log(least), np.log(most)))


def draw_programme(
    rng: np.random.Generator, q: float, *, lottery: bool = False, most: int = 128
) -> tuple[WelfareProblem, np.ndarray]:
    """An honest log of random size, length and kind, and its true means, of a random shape."""
    n, turns = round(_log_uniform(rng, 6, most)), _log_uniform(rng, 3, 50)
    k, width = max(round(n * rng.uniform(0.1, 0.5)), 1), rng.choice([0, 0.1, 0.2, 0.4, 0.6, 0.8])
    shape = _log_uniform(rng, 0.2, 5), _log_uniform(rng, 0.2, 5)
    truth = rng.uniform(0.1, 0.9 - width + 1e-9) + width * rng.beta(*shape, n)
    served = (np.arange(n) - k * np.arange(round(turns * n / k))[:, None]) % n < k
    served = rng.permuted(served, axis=1) if lottery else served
    precision, means = _log_uniform(rng, 2, 30), np.broadcast_to(truth, served.shape)
    outcomes = rng.beta(precision * means, precision * (1 - means)).round(2)
    outcomes = rng.binomial(1, means) if rng.random() < 0.5 else outcomes
    return problem_from(np.where(served, outcomes, np.nan), served, k, q=q), truth


def judge_change(problem: WelfareProblem, truth: np.ndarray) -> dict[str, float]:
    estimates = Estimates(problem.programme)
    policies = advice.advised_policy(problem, estimates.means), advice.even_rota(problem)
    advised, rota = (problem.welfare(policy, truth) for policy in policies)
    gain, said = advised / rota - 1, advice.advise(problem, estimates)
    is_told = said == "use the advised policy"
    return {
        "told": is_told,
        "misled": is_told and gain < -1e-9,
        "cannot tell": said == "cannot tell yet",
        "missed": not is_told and gain > 0.1,
        "loss": max(-gain, 0) * is_told,
    }


def changes_table(logs: int = 150) -> None:
    _header(
        "Logs | q | Told to change | Told to leave a better rota | Cannot tell yet | "
        "Not told of a change worth 10% | Worst loss"
    )
    for name, q in [("a year of yes/no", -np.inf), *(("random", q) for q in POWERS)]:
        rng = np.random.default_rng(11)
        if name == "random":
            cases = (draw_programme(rng, q) for _ in range(logs))
        else:
            years = (draw(rng, "yes/no", 52) for _ in range(logs))
            cases = ((problem_of(outcomes, q), truth) for truth, outcomes in years)
        found = pd.DataFrame(judge_change(*case) for case in cases)
        rates = (f"{rate:.1%}" for rate in found.iloc[:, :4].mean())
        print_row(name, f"{q:g}", *rates, f"{found['loss'].max():.0%}")


def withheld_table(logs: int = 300) -> None:
    """How often an honest log seems to drift, to be correlated or to be sorted."""
    _header("Service | Honest logs | Withheld")
    for name in ("rota", "lottery"):
        rng, withheld = np.random.default_rng(12), 0
        for _ in range(logs):
            programme = draw_programme(rng, -2, lottery=name == "lottery")[0].programme
            drift = find_drift(programme)
            withheld += bool(find_violations(programme, drift, None, order_matters=False))
        print_row(name, logs, f"{withheld / logs:.1%}")


def draw_with_baseline(
    rng: np.random.Generator, effect: str, most: int = 128
) -> tuple[WelfareProblem, np.ndarray]:
    """A log of random size, length and kind with every outcome in it, and its 2n true means."""
    n, weeks = (round(np.exp(rng.uniform(*np.log(ends)))) for ends in [(10, most), (12, 150)])
    k, size = max(round(n * rng.uniform(0.1, 0.5)), 1), rng.uniform(0.03, 0.25)
    without = 0.45 + rng.uniform(0, 0.25) * rng.uniform(-1, 1, n)
    effects = {
        "none": 0,
        "even": size,
        "some": size * (rng.permutation(n) < n * rng.uniform(0.1, 0.5)),
        "scattered": size * rng.uniform(-0.5, 1, n),
        "for the worst off": 2 * size * (0.7 - without),
    }
    if effect == "a few gain much":
        is_few = rng.permutation(n) < n * rng.uniform(0.05, 0.3)
        effects[effect] = np.where(is_few, rng.uniform(0.15, 0.29), rng.uniform(0.01, 0.05))
    truth = np.append(without + effects[effect], without)
    served = (np.arange(n) - k * np.arange(weeks)[:, None]) % n < k
    if rng.random() < 0.5:  # a lottery in place of a rota
        served = rng.permuted(served, axis=1)
    means = np.where(served, truth[:n], without)
    is_scored = rng.random() < 0.5
    outcomes = rng.beta(8 * means, 8 - 8 * means) if is_scored else rng.binomial(1, means)
    return problem_from(outcomes, served, k, q=rng.choice([-2, -2, 0, 1]), baseline=True), truth


def score_gain(problem: WelfareProblem, truth: np.ndarray) -> dict[str, float]:
    estimates, rota = Estimates(problem.programme), advice.even_rota(problem)
    gain = problem.best_gain(truth)
    lower, upper = estimates.likely_range(problem.best_gain, 0, np.inf)
    least, most = estimates.likely_range(problem.optimum, 0, np.inf)
    is_shown, share_error = lower > 1e-9, np.nan
    if is_shown and gain:
        [share] = advice.shares_of_gain(problem, estimates, [rota])
        share_error = share - problem.gain(rota, truth) / gain
    return {
        "shown": is_shown,
        "too high": gain < lower - 1e-9,
        "too low": gain > upper + 1e-9,
        "welfare covers": least <= problem.optimum(truth) <= most,
        "share error": share_error,
    }


def gains_table(logs: int = 30, seed: int = 0) -> None:
    _header(
        "Effect | A gain is shown | Likely range holds the gain | Holds the best welfare | "
        "Error in the rota's share, points | In the worst tenth | At worst"
    )
    for number, effect in enumerate(EFFECTS):
        rng = np.random.default_rng([seed, number])
        found = pd.DataFrame(score_gain(*draw_with_baseline(rng, effect)) for _ in range(logs))
        shown, high, low, welfare = found.iloc[:, :4].mean()
        rates = (f"{rate:.0%}" for rate in (shown, 1 - high - low, welfare))
        errors = 100 * found["share error"].abs().quantile([0.5, 0.9, 1])
        print_row(effect, *rates, *("-" if np.isnan(error) else f"{error:.0f}" for error in errors))


DRIFTS = {
    "Steady": {},
    "Steady, yes/no outcomes": {"binary": True},
    "Steady, always serving the best so far": {"binary": True, "greedy": True},
    "Steady, with shared shocks": {"shock": 0.3},
    "Falls by 15% at mid-year": {"fall": 0.15},
    "Falls by 70% at mid-year": {"fall": 0.7},
}
SHOCKS = {
    "None": {},
    "Faint: up to 10%": {"shock": 0.1},
    "Up to 20%": {"shock": 0.2},
    "Up to 40%": {"shock": 0.4},
    "Strong: up to 100%": {"shock": 1.0},
    "Rare: all is lost in 1 round of 25": {"wipeouts": 0.04},
    "Rarer, 1 in 50, with outcomes that vary little": {"wipeouts": 0.02, "concentration": 50},
}


def simulated_log(
    rng: np.random.Generator,
    *,
    n: int = 76,
    k: int = 15,
    rounds: int = 52,
    binary: bool = False,
    greedy: bool = False,
    shock: float = 0.0,
    wipeouts: float = 0.0,
    fall: float = 0.0,
    concentration: float = 5.0,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Individuals, utilities and rounds; and the true means before any fall.

    A round's outcomes all lose a share that is uniform from 0 to `shock`, and all are 0 with
    probability `wipeouts`.
    """
    means = rng.uniform(0.5, 0.9, n)
    draws = rng.beta(concentration * means, concentration * (1 - means), (rounds, n))
    draws = 1.0 * (rng.random((rounds, n)) < means) if binary else draws
    draws *= rng.uniform(1 - shock, 1, (rounds, 1)) * (rng.random((rounds, 1)) >= wipeouts)
    draws[rounds // 2 :] *= 1 - fall
    served, (totals, counts) = [], np.zeros((2, n))
    for outcomes in draws:
        standing = np.where(counts > 0, greedy * totals / np.maximum(counts, 1), 2)
        served.append(who := np.argsort(-standing - 1e-9 * rng.random(n))[:k])
        totals[who] += outcomes[who]
        counts[who] += 1
    who, when = np.concatenate(served), np.arange(rounds * k) // k
    return who, draws[when, who], when, means * (1 - shock / 2) * (1 - wipeouts)


def misses(rng: np.random.Generator, **options: Any) -> tuple[bool, bool]:
    """Whether the default takes the region, and whether its bounds miss the best welfare."""
    who, utilities, when, means = simulated_log(rng, k=40, **options)
    log = pd.DataFrame({"individual": who, "utility": utilities, "round": when})
    problem = WelfareProblem.of(_read(log, 40, -2, roster=pd.DataFrame({"individual": range(76)})))
    chosen = ConfidenceChoice(problem).name
    bounds = bounds_of(problem, chosen)
    return chosen == "joint", not bounds.lower <= problem.optimum(means) <= bounds.upper


def drift_table(logs: int = 1000) -> None:
    rng = np.random.default_rng(0)
    _header("Outcomes | Found to drift")
    for name, options in DRIFTS.items():
        found = [find_change(*simulated_log(rng, **options)[:3]) for _ in range(logs)]
        print_row(name, f"{np.mean([change is not None for change in found]):.1%}")


def shocks_table(logs: int = 200) -> None:
    rng = np.random.default_rng(0)
    _header("Shock | Rounds | The default takes the region | Its bounds miss")
    for (name, options), rounds in itertools.product(SHOCKS.items(), (10, 25, 52, 400)):
        rates = np.mean([misses(rng, rounds=rounds, **options) for _ in range(logs)], axis=0)
        print_row(name, rounds, *(f"{rate:.1%}" for rate in rates))


def _header(columns: str) -> None:
    print_header(*columns.split(" | "))


def main(table: str = "", *logs: str) -> None:
    tables = {
        "estimates": estimates_table,
        "forecasts": forecasts_table,
        "changes": changes_table,
        "gains": gains_table,
        "withheld": withheld_table,
        "drift": drift_table,
        "shocks": shocks_table,
    }
    jax.config.update("jax_cpu_enable_async_dispatch", False)  # the calls are many and tiny
    with float64_on_cpu(), warnings.catch_warnings(action="ignore"):
        for name in [table] if table else tables:
            tables[name](*map(int, logs))


if __name__ == "__main__":
    main(*sys.argv[1:])
