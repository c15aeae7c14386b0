"""Verdicts on a target and between policies, and whether they rest on missing outcomes."""

import functools

import numpy as np

from swfjax._programme.checks.log_warnings import Drift
from swfjax._programme.checks.missing_outcomes import (
    lateness_explains,
    missing_rows,
    with_missing_as,
)
from swfjax._programme.report.building.guarantees import (
    LogEvidence,
    Question,
    Track,
    gather_evidence,
)
from swfjax._programme.report.building.welfare_problem import WelfareBounds, WelfareProblem
from swfjax._programme.report.findings import MissingOutcomes, Verdict
from swfjax._reading.cells import round_labels

_STATUSES = {1: "met", -1: "out of reach", 0: "undecided"}
_WINNERS = {1: "first", -1: "second", 0: "undecided"}


class Judge:
    """Draws what follows from the evidence. Under drift nothing does, whatever the sequence."""

    def __init__(self, problem: WelfareProblem, evidence: LogEvidence, drift: Drift | None) -> None:
        self._problem, self._evidence, self._drift = problem, evidence, drift

    def verdict(self, track: Track, target: float | None) -> Verdict | None:
        """How the welfare that is tracked stands to a target, and since when."""
        if target is None:
            return None
        side = 0 if self._drift else track(self._evidence.count).side_of(target)
        if side == 0:
            return Verdict(target, _STATUSES[side], None, None)
        if track(0).side_of(target) == side:
            return Verdict(target, _STATUSES[side], 0, None)
        count = self._evidence.first(lambda count: track(count).side_of(target) == side)
        labels = self._problem.programme.observations.labels
        label = None if labels is None else round_labels.label(labels[count - 1])
        return Verdict(target, _STATUSES[side], count, label)

    def track_policy(self, policy: np.ndarray) -> Track:
        return self._evidence.track(functools.partial(self._problem.policy_bounds, policy))

    def bounds_on(self, policy: np.ndarray) -> WelfareBounds:
        return self.track_policy(policy)(self._evidence.count)

    def compare(self, first: WelfareBounds, second: WelfareBounds, *, aside: bool = False) -> str:
        """Which of two policies is proved better: "first", "second" or "undecided".

        Where questions are dear, one that is asked `aside` is settled only if the bounds part.
        """
        if self._drift or first.contradicted or second.contradicted:
            return _WINNERS[0]
        parted = (first.lower > second.upper) - (second.lower > first.upper)
        if parted or (aside and self._evidence.is_dear):
            return _WINNERS[parted]
        return _WINNERS[self._problem.compare(first.policy, second.policy, self._evidence.now)]

    def weigh_missing(
        self, confidence: str, target: float | None, policies: list[np.ndarray]
    ) -> MissingOutcomes | None:
        """The bounds and verdicts if every missing outcome were the worst, or the best."""
        problem, evidence, programme = self._problem, self._evidence, self._problem.programme
        count = int(missing_rows(programme).sum())
        if not count:
            return None
        worst, best = (
            gather_evidence(with_missing_as(programme, utility), confidence, past=False).now
            for utility in programme.support
        )

        def at_extremes(question: Question) -> tuple[WelfareBounds, bool | None]:
            """The bounds, and whether their verdict survives, if there is one."""
            seen = evidence.track(question)(evidence.count)
            lower, upper = question(worst).lower, question(best).upper
            wide = seen._replace(lower=min(lower, seen.lower), upper=max(upper, seen.upper))
            if target is None or self._drift or not seen.side_of(target):
                return wide, None
            return wide, wide.side_of(target) == seen.side_of(target)

        optimum, survives = at_extremes(problem.optimal_bounds)
        questions = [functools.partial(problem.policy_bounds, policy) for policy in policies]
        drift = self._drift
        return MissingOutcomes(
            outcomes=count,
            lower=optimum.lower,
            upper=optimum.upper,
            verdict_survives=survives,
            policy_verdicts_survive=tuple(at_extremes(question)[1] for question in questions),
            explain_drift=bool(drift and lateness_explains(programme, drift.outcomes, drift.size)),
        )
