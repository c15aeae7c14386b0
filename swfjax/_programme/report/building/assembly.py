"""`report`: reads a programme, and puts together what its log proves and suggests."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from swfjax._common import catalogue
from swfjax._programme.checks.log_warnings import correlation_caution, find_drift, voice_doubts
from swfjax._programme.programme import Programme, float64_on_cpu
from swfjax._programme.report.building import alternatives, policy_cautions, result_tables
from swfjax._programme.report.building.confidence_choice import ConfidenceChoice
from swfjax._programme.report.building.estimates import Estimates
from swfjax._programme.report.building.forecast import forecast_rounds
from swfjax._programme.report.building.guarantees import CONFIDENCES, gather_evidence
from swfjax._programme.report.building.policy_cautions import Plan
from swfjax._programme.report.building.verdicts import Judge
from swfjax._programme.report.building.welfare_problem import WelfareProblem
from swfjax._programme.report.findings import Evaluation, LikelyRange, Settings
from swfjax._programme.report.result import Report
from swfjax._reading.layout import Layout
from swfjax._reading.messages import warn
from swfjax._reading.rosters import ByName, read_policy
from swfjax._reading.tables.opening import Source, is_table


def report(
    log: Source,
    k: int,
    *,
    roster: Source | None = None,
    welfare: str = "wpm",
    q: float | None = None,
    weights: Source | ByName | None = None,
    confidence: str = "auto",
    support: tuple[float, float] = (0.0, 1.0),
    delta: float = 0.1,
    baseline: bool = False,
    since: Any = None,
    target: float | None = None,
    policies: Sequence[Source | ByName] = (),
    floor: float | None = None,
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
            A Series or dict of probabilities by name is such a table.

    The other arguments are those of `next_round`.

    >>> import pandas as pd
    >>> log = pd.DataFrame({"individual": ["Ada", "Bo"] * 200, "utility": [0.8, 0.4] * 200})
    >>> found = report(log, 1, q=1, target=0.3)
    >>> found.verdict.status, found.individuals["safe_probability"].tolist()
    ('met', [1.0, 0.0])
    """
    catalogue.require_name("`confidence`", confidence, CONFIDENCES)
    if target is not None and not np.isfinite(target):
        raise ValueError(f"`target` must be a finite number, not {target}")
    if is_table(policies):
        policies = [policies]  # type: ignore[list-item]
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
            floor=floor,
            layout=layout,
        )
        plans = [
            _read_plan(source, number, programme, layout)
            for number, source in enumerate(policies, 1)
        ]
        power = None if welfare == "gini" else float(catalogue.DEFAULT_Q if q is None else q)
        asked = Settings(
            programme.log.source, int(k), welfare, power, confidence, programme.support, delta
        )
        return _analyse(programme, asked, None if target is None else float(target), plans)


def _analyse(
    programme: Programme, settings: Settings, target: float | None, plans: list[Plan]
) -> Report:
    problem, drift, choice = WelfareProblem.of(programme), find_drift(programme), None
    if settings.confidence == "auto":
        choice = ConfidenceChoice(problem, drift is not None)
        settings = settings._replace(confidence=choice.name)

    # What is proved.
    evidence = gather_evidence(programme, settings.confidence)
    voice_doubts(programme, drift, evidence.box(evidence.count))
    judge, optimum = Judge(problem, evidence, drift), evidence.track(problem.optimal_bounds)
    best, verdict = optimum(evidence.count), judge.verdict(optimum, target)
    is_sound = not (best.contradicted or drift or programme.log.repeats)
    policies = [plan.policy for plan in plans]
    comparison = judge.compare(*map(judge.bounds_on, policies)) if len(plans) == 2 else None

    # What is estimated.
    estimates, likely, forecast = Estimates(programme), None, None
    if is_sound and programme.counts.any():
        likely = LikelyRange(*estimates.likely_range(problem.optimum, best.lower, best.upper))
    if likely and verdict and verdict.status == "undecided":
        forecast = forecast_rounds(problem, evidence, choice, verdict.target, likely)
    tradeoff = result_tables.tradeoff(problem, evidence, estimates.means, settings, best)

    def evaluation(plan: Plan) -> Evaluation:
        track = judge.track_policy(plan.policy)
        now, estimate = track(evidence.count), problem.welfare(plan.policy, estimates.means)
        return Evaluation(plan.name, now.lower, now.upper, estimate, judge.verdict(track, target))

    safe = best.policy if is_sound and best.lower > 0 else None
    cautions = policy_cautions.warn_of_policies(problem, estimates.means, safe, plans)
    if correlation := correlation_caution(programme, drift):
        cautions.insert(0, correlation)
    return Report(
        settings=settings,
        individuals=result_tables.individuals(evidence, best.policy if is_sound else None),
        lower=best.lower,
        upper=best.upper,
        estimate=problem.optimum(estimates.means),
        contradicted=best.contradicted,
        verdict=verdict,
        policies=tuple(map(evaluation, plans)),
        comparison=comparison,
        tradeoff=tradeoff.welfare,
        allocations=tradeoff.allocations,
        history=result_tables.history(problem, evidence, optimum),
        answers=alternatives.answer(problem, estimates, judge, forecast),
        reason=choice.reason if choice else None,
        drift=drift,
        repeats=programme.log.repeats,
        since=programme.since,
        likely=likely,
        narrower=choice.narrower(best) if choice and is_sound else None,
        missing=judge.weigh_missing(settings.confidence, target, policies),
        cautions=tuple(cautions),
        worst_value=programme.worst_value,
    )


def _read_plan(source: Source | ByName, number: int, programme: Programme, layout: Layout) -> Plan:
    name = str(source) if isinstance(source, str | os.PathLike) else f"policy {number}"
    policy, k = read_policy(source, programme.log.names, layout), programme.k
    mismatch = f"{name}: the probabilities sum to {policy.sum():g}, and `k` is {k}"
    if abs(policy.sum() - k) > min(0.005 * programme.n, 0.05 * k):  # more than rounding to 0.01
        raise ValueError(f"{mismatch}. A policy serves k individuals, so the two must agree")
    if abs(policy.sum() - k) > 1e-3 * k:
        warn(f"{mismatch}. They were evaluated as written.")
    return Plan(name, policy)
