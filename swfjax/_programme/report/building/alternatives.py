"""Answers to what people ask of a programme: was it better than a rota, and at what cost?"""

import bisect
import math

import numpy as np
import pandas as pd

import swfjax as sj
from swfjax._programme.programme import Programme
from swfjax._programme.report.building.estimates import Estimates
from swfjax._programme.report.building.guarantees import LogEvidence, Question
from swfjax._programme.report.findings import Alternative, Answers, Wait

# How many times its present length the log may have to be, in steps that grow with the wait.
GROWTH = 1 + np.geomspace(0.01, 1000, 63)


def answer(programme: Programme, evidence: LogEvidence, rounds_to_decide: int | None) -> Answers:
    swf, k, n, service = programme.swf, programme.k, programme.n, programme.service
    estimates = Estimates.after(programme)
    advised = estimates.policy(swf, k)
    best = estimates.welfare(swf, advised)

    assured = evidence.track_policy(advised)(evidence.count)

    def alternative(policy: np.ndarray) -> Alternative:
        bounds = evidence.track_policy(policy)(evidence.count)
        estimate = estimates.welfare(swf, policy)
        if assured.lower > bounds.upper and evidence.decides and not assured.contradicted:
            comparison = "first"
        else:
            comparison = "undecided" if evidence.is_dear else evidence.compare(advised, policy)
        return Alternative(
            float(bounds.lower),
            float(bounds.upper),
            estimate,
            estimate / best if best else math.nan,
            comparison,
        )

    average = estimates.utilities(advised).mean()
    most = estimates.utilities(estimates.policy(sj.WPM(np.ones(n), 1), k)).mean()
    top = np.full(n, float(programme.support[1]))
    ceiling = Estimates(top, top if programme.has_baseline else None).optimum(swf, k)
    table = pd.DataFrame(
        {"individual": programme.log.names, "served": service.counts, "advised": advised}
    )
    table["longest_wait"] = service.longest_waits if service.is_timed else np.nan
    return Answers(
        rounds=service.length,
        ceiling=ceiling,
        rota=alternative(np.full(n, k / n)),
        done=alternative(_done(programme)) if service.counts.any() else None,
        fairness_cost=float(max(1 - average / most, 0)) if most else math.nan,
        longest_wait=_longest_wait(programme),
        rounds_to_decide=rounds_to_decide,
        service=table,
    )


def _done(programme: Programme) -> np.ndarray:
    """The policy of k places that matches each individual's part of the servings since joining."""
    service = programme.service
    servings = len(service.rounds) - np.searchsorted(service.rounds, service.joined)
    parts = np.where(servings > 0, service.counts / np.maximum(servings, 1), 1 / programme.n)
    return np.minimum(programme.k * parts / parts.sum(), 1)


def _longest_wait(programme: Programme) -> Wait | None:
    service = programme.service
    if not service.is_timed or not service.counts.any():
        return None
    waits = service.longest_waits
    who = int(waits.argmax())
    tied = int(np.count_nonzero(waits == waits[who])) - 1
    return Wait(programme.log.names[who], int(waits[who]), tied)


def forecast_rounds(evidence: LogEvidence, question: Question, target: float) -> int | None:
    """Roughly how many more rounds would decide a target, if outcomes go on as they have.

    None if somebody is still unobserved, or if a log a thousand times as long would not do.
    """
    programme = evidence.programme
    if not evidence.count or not programme.counts.all():
        return None

    def decided(factor: float) -> bool:
        bounds = question(evidence.cs, evidence.foreseen(factor))
        return bool(sj.inference.threshold_test(bounds, target))

    step = bisect.bisect_left(GROWTH.tolist(), True, key=decided)
    if step == len(GROWTH):
        return None
    rounds = math.ceil((GROWTH[step] - 1) * programme.service.counts.sum() / programme.k)
    return int(float(f"{rounds:.2g}"))
