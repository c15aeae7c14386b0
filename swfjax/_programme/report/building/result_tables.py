"""A report's tables: the individuals, the history of the bounds, and the trade-off across q."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from swfjax._programme.report.building.estimates import Estimates
from swfjax._programme.report.building.guarantees import LogEvidence, Track
from swfjax._programme.report.building.welfare_problem import WelfareBounds, WelfareProblem
from swfjax._programme.report.findings import Settings

POWERS = (-np.inf, -5.0, -2.0, -1.0, 0.0, 0.5, 0.75, 0.9, 1.0)
KOLM_POWERS = (-np.inf, -100.0, -30.0, -10.0, -3.0, -1.0, 0.0)  # for utilities up to 1


class Tradeoff(NamedTuple):
    """A row of welfare for each q, and a column of the best policy for each q."""

    welfare: pd.DataFrame
    allocations: pd.DataFrame


def individuals(evidence: LogEvidence, safe: np.ndarray | None) -> pd.DataFrame:
    """What was observed of each individual, and their part in the `safe` policy, if any."""
    programme, box = evidence.programme, evidence.box(evidence.count)
    columns = {
        "count": programme.counts,
        "mean": programme.observed_means(),
        "lower": box.lower,
        "upper": box.upper,
    }
    table = pd.DataFrame({name: values[: programme.n] for name, values in columns.items()})
    table.insert(0, "individual", programme.log.names)
    table.insert(2, "pending", programme.service.counts - table["count"])
    table["safe_probability"] = np.nan if safe is None else safe
    if programme.has_baseline:
        for name, values in columns.items():
            table[f"baseline_{name}"] = values[programme.n :]
    return table


def history(problem: WelfareProblem, evidence: LogEvidence, optimum: Track) -> pd.DataFrame:
    """The bounds on the best welfare, and its estimate, at each look."""
    programme, rows = problem.programme, []
    for count in evidence.looks:
        bounds, estimate = optimum(count), problem.optimum(Estimates(programme, count).means)
        rows.append((count, bounds.lower, bounds.upper, bounds.contradicted, estimate))
    kinds = {"outcomes": int, "lower": float, "upper": float, "contradicted": bool}
    table = pd.DataFrame(rows, columns=[*kinds, "estimate"]).astype(kinds | {"estimate": float})
    if (labels := programme.observations.labels) is not None:
        table.insert(0, "round", labels[table["outcomes"] - 1])
    return table


def tradeoff(
    problem: WelfareProblem,
    evidence: LogEvidence,
    means: np.ndarray,
    settings: Settings,
    asked: WelfareBounds,
) -> Tradeoff:
    """The best policy for the estimated `means` at each q. `asked` bounds the user's own q."""
    known = evidence.box(evidence.count) if evidence.is_dear else evidence.now
    rows, allocations = [], {}
    for q in _powers(settings):
        varied = problem.at_power(q)
        bounds = asked if q == settings.q else varied.optimal_bounds(known)
        policy = allocations[q] = varied.best_policy(means)
        estimate, utilities = varied.welfare(policy, means), varied.utilities(policy, means)
        rows.append([q, bounds.lower, bounds.upper, estimate, utilities.mean(), utilities.min()])
    columns = ["q", "lower", "upper", "estimate", "average", "worst_off"]
    names = pd.Index(problem.programme.log.names, name="individual")
    return Tradeoff(pd.DataFrame(rows, columns=columns), pd.DataFrame(allocations, index=names))


def _powers(settings: Settings) -> list[float]:
    powers = set(POWERS)
    if settings.welfare == "kolm":  # whose q is per unit of utility
        powers = {float(f"{q / settings.support[1]:.3g}") for q in KOLM_POWERS}
    return sorted(powers if settings.q is None else powers | {settings.q})
