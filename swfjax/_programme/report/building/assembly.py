"""What a log proves about welfare, and since when."""

import os
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

import swfjax as sj
from swfjax._common import catalogue
from swfjax._programme.checks.log_warnings import find_drift, voice_doubts
from swfjax._programme.programme import Programme, float64_on_cpu
from swfjax._programme.replay import Boxed
from swfjax._programme.report.building import alternatives
from swfjax._programme.report.building.estimates import Estimates
from swfjax._programme.report.building.guarantees import (
    CONFIDENCES,
    LogEvidence,
    choose_confidence,
    gather_evidence,
)
from swfjax._programme.report.findings import Evaluation, Settings, Verdict
from swfjax._programme.report.result import Report
from swfjax._reading.cells import round_labels
from swfjax._reading.layout import Layout
from swfjax._reading.messages import some, warn
from swfjax._reading.rosters import read_policy
from swfjax._reading.tables.opening import Source

POWERS = {
    "wpm": (-np.inf, -5.0, -2.0, -1.0, 0.0, 0.5, 0.75, 0.9, 1.0),
    "kolm": (-np.inf, -100.0, -30.0, -10.0, -3.0, -1.0, 0.0),  # for utilities up to 1
}
_VERDICTS = {1: "met", -1: "out of reach", 0: "undecided"}


def report(
    log: Source,
    k: int,
    *,
    roster: Source | None = None,
    welfare: str = "wpm",
    q: float | None = None,
    weights: Source | None = None,
    confidence: str = "auto",
    support: tuple[float, float] = (0.0, 1.0),
    delta: float = 0.1,
    baseline: bool = False,
    since: Any = None,
    target: float | None = None,
    policies: Sequence[Source] = (),
    layout: Layout | None = None,
) -> Report:
    """Bound what serving k individuals a round can achieve, from a log of outcomes.

    All the bounds hold together, at every round, with probability at least 1 − delta, if each
    individual's outcomes are independent draws from one distribution within `support`. Joint
    bounds also need the individuals of one round to be independent of each other.

    Args:
        confidence: "joint" is the region of `confidence.Joint`, and "box" its interval for each
            individual. "auto" takes the region where the log has enough rounds to reveal shocks
            that individuals share, and shows none; else the box. "range", "bernstein" and
            "betting" are sequences for each individual.
        target: a level of welfare to test the optimum, and each policy, against.
        policies: one table to evaluate or two to compare, of `individual` and `probability`.

    The other arguments are those of `next_round`.

    >>> log = pd.DataFrame({"individual": ["Ada", "Bo"] * 200, "utility": [0.8, 0.4] * 200})
    >>> found = report(log, 1, q=1, target=0.3)
    >>> found.verdict.status, found.individuals["safe_probability"].tolist()
    ('met', [1.0, 0.0])
    """
    catalogue.require_name("`confidence`", confidence, CONFIDENCES)
    if target is not None and not np.isfinite(target):
        raise ValueError(f"`target` must be a finite number, not {target}")
    if isinstance(policies, str | os.PathLike | pd.DataFrame):
        policies = [policies]
    if len(policies) > 2:
        raise ValueError(f"`policies` takes one to evaluate or two to compare, not {len(policies)}")
    layout = layout or Layout()
    with float64_on_cpu():
        programme = Programme.read(
            log,
            k,
            roster=roster,
            welfare=welfare,
            q=q,
            weights=weights,
            support=support,
            delta=delta,
            baseline=baseline,
            since=since,
            layout=layout,
        )
        plans = [
            (_title(source, number), _policy(source, programme.log.names, k, layout))
            for number, source in enumerate(policies, 1)
        ]
        power = None if welfare == "gini" else float(programme.swf.q)
        asked = Settings(programme.log.source, int(k), welfare, power, confidence, support, delta)
        return _analyse(programme, asked, target, plans)


def _analyse(
    programme: Programme,
    settings: Settings,
    target: float | None,
    plans: list[tuple[str, np.ndarray]],
) -> Report:
    swf, k = programme.swf, programme.k
    drift, reason = find_drift(programme), None
    if settings.confidence == "auto":
        confidence, reason = choose_confidence(programme, drift is not None)
        settings = settings._replace(confidence=confidence)
    evidence = gather_evidence(programme, settings.confidence, drift is not None)
    estimates = Estimates.after(programme)
    voice_doubts(programme, drift, evidence.box(evidence.count))

    def optimum(cs: Any, state: Any) -> Any:
        return sj.inference.optimal_bounds(swf, cs, state, k, has_baseline=programme.has_baseline)

    def evaluation(name: str, policy: np.ndarray) -> Evaluation:
        bounds = evidence.track_policy(policy)
        now, verdict = bounds(evidence.count), _verdict(evidence, bounds, target)
        estimate = estimates.welfare(swf, policy)
        return Evaluation(name, float(now.lower), float(now.upper), estimate, verdict)

    bounds = evidence.track(optimum)
    best, verdict = bounds(evidence.count), _verdict(evidence, bounds, target)
    estimate = estimates.optimum(swf, k)
    if estimate == 0 and (zeros := programme.names(estimates.means == 0)):
        warn(
            f"every outcome so far is 0 for {some(zeros)}, so the estimate of this welfare is 0 "
            "for every policy. Check those rows, and whether the resource can help them."
        )
    comparison = evidence.compare(plans[0][1], plans[1][1]) if len(plans) == 2 else None
    forecast = None
    if verdict and verdict.status == "undecided" and not best.contradicted and not drift:
        forecast = alternatives.forecast_rounds(evidence, optimum, verdict.target)
    tradeoff, allocations = _tradeoff(evidence, settings, estimates, best)
    return Report(
        settings=settings,
        individuals=_individuals(evidence, np.asarray(best.pessimistic)),
        lower=float(best.lower),
        upper=float(best.upper),
        estimate=estimate,
        contradicted=best.contradicted,
        verdict=verdict,
        policies=tuple(evaluation(*plan) for plan in plans),
        comparison=comparison,
        tradeoff=tradeoff,
        allocations=allocations,
        history=_history(evidence, bounds),
        answers=alternatives.answer(programme, evidence, forecast),
        reason=reason,
        drift=drift,
        repeats=programme.log.repeats,
        since=programme.since,
    )


def _verdict(
    evidence: LogEvidence, bounds: Callable[[int], Any], target: float | None
) -> Verdict | None:
    if target is None:
        return None

    def answer(count: int) -> int:
        return int(sj.inference.threshold_test(bounds(count), target))

    status = answer(evidence.count) if evidence.decides else 0
    if status == 0 or answer(0) == status:
        return Verdict(float(target), _VERDICTS[status], None if status == 0 else 0, None)
    count = evidence.first(lambda count: answer(count) == status)
    labels = evidence.programme.observations.labels
    label = None if labels is None else round_labels.label(labels[count - 1])
    return Verdict(float(target), _VERDICTS[status], count, label)


def _history(evidence: LogEvidence, bounds: Callable[[int], Any]) -> pd.DataFrame:
    programme, rows = evidence.programme, []
    for count in evidence.looks:
        at = bounds(count)
        estimate = Estimates.after(programme, count).optimum(programme.swf, programme.k)
        rows.append((count, float(at.lower), float(at.upper), at.contradicted, estimate))
    kinds = {"outcomes": int, "lower": float, "upper": float, "contradicted": bool}
    history = pd.DataFrame(rows, columns=[*kinds, "estimate"]).astype(kinds | {"estimate": float})
    if (labels := programme.observations.labels) is not None:
        history.insert(0, "round", labels[history["outcomes"] - 1])
    return history


def _individuals(evidence: LogEvidence, safe: np.ndarray) -> pd.DataFrame:
    programme = evidence.programme
    lower, upper, _ = evidence.box(evidence.count)
    columns = {
        "count": programme.counts,
        "mean": programme.observed_means(),
        "lower": lower,
        "upper": upper,
    }
    table = pd.DataFrame({name: values[: programme.n] for name, values in columns.items()})
    table.insert(0, "individual", programme.log.names)
    table.insert(2, "pending", programme.service.counts - table["count"])
    table["safe_probability"] = safe
    if programme.has_baseline:
        for name, values in columns.items():
            table[f"baseline_{name}"] = values[programme.n :]
    return table


def _title(source: Source, number: int) -> str:
    return f"policy {number}" if isinstance(source, pd.DataFrame) else str(source)


def _policy(source: Source, names: tuple[str, ...], k: int, layout: Layout) -> np.ndarray:
    policy = read_policy(source, names, layout)
    place = "the DataFrame" if isinstance(source, pd.DataFrame) else source
    mismatch = f"{place}: the probabilities sum to {policy.sum():g}, and `k` is {k}"
    if abs(policy.sum() - k) > min(0.005 * len(names), 0.05 * k):  # more than rounding to 0.01
        raise ValueError(f"{mismatch}. A policy serves k individuals, so the two must agree")
    if abs(policy.sum() - k) > 1e-3 * k:
        warn(f"{mismatch}. They were evaluated as written.")
    return policy


def _tradeoff(
    evidence: LogEvidence, settings: Settings, estimates: Estimates, chosen: Any
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Welfare, and the policy that is best for the observed means, across q.

    Gini has no q, so it is set beside the power means with equal weights. `chosen` has the
    bounds at the user's own q.
    """
    programme = evidence.programme
    family, weights = settings.welfare, programme.weights
    if family == "gini":
        family, weights = "wpm", np.ones(programme.n)
    scale = settings.support[1] if family == "kolm" else 1  # Kolm's q is per unit of utility
    powers = {float(f"{q / scale:.3g}") for q in POWERS[family]}
    rows, allocations, cs, state = [], {}, evidence.cs, evidence.now
    if evidence.is_dear:
        cs, state = Boxed(), evidence.box(evidence.count)
    for q in sorted(powers if settings.q is None else powers | {settings.q}):
        swf = catalogue.welfare(family, weights, q)
        best = chosen
        if q != settings.q:
            best = sj.inference.optimal_bounds(
                swf, cs, state, settings.k, has_baseline=programme.has_baseline
            )
        allocations[q] = estimates.policy(swf, settings.k)
        expected = estimates.utilities(allocations[q])
        rows.append([q, best.lower, best.upper, swf(expected), expected.mean(), expected.min()])
    columns = ["q", "lower", "upper", "estimate", "average", "worst_off"]
    names = pd.Index(programme.log.names, name="individual")
    return pd.DataFrame(np.array(rows), columns=columns), pd.DataFrame(allocations, index=names)
