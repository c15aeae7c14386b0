"""Which bounds a log supports, what they decide, and when they will decide the rest.

The joint region and its box are parts of one sequence, so to choose between them costs nothing
where the region's assumptions hold.
"""

import bisect
import functools
import math
from collections.abc import Callable

import numpy as np

from swfjax.tables.assumptions import missing_rows, with_missing_as
from swfjax.tables.reading import round_labels
from swfjax.tables.reading.messages import counted
from swfjax.tables.report.estimates import Estimates, FutureOutcomes
from swfjax.tables.report.evidence import LogEvidence, gather_evidence
from swfjax.tables.report.findings import ConditionalBounds, Verdict
from swfjax.tables.welfare_problem import ConfidenceSet, WelfareBounds, WelfareProblem

Question = Callable[[ConfidenceSet], WelfareBounds]
BoundsOverTime = Callable[[int], WelfareBounds]  # a question's answer after any number of outcomes

_NOBODY_LEFT = "nobody left because of their results"
_NO_SHOCK = "no shock hits the individuals of a round together"


class ConfidenceChoice:
    """What `confidence="auto"` makes of a log.

    Attributes:
        name: "joint" or "box".
        reason: why, as the end of a sentence about the region's assumptions.
        region: the region's bounds on the best welfare, unless the log speaks against them.
        conditions: what those need that the log cannot show.
    """

    def __init__(self, problem: WelfareProblem) -> None:
        programme, shocks = problem.programme, problem.programme.shocks
        self._problem, self._shrunk = problem, Estimates(programme).means
        self._joint = gather_evidence(programme, "joint", past=False)
        is_undated = programme.observations.labels is None and programme.counts.any()
        self.region = None if is_undated or shocks.seen else problem.optimal_bounds(self._joint.now)
        self.name, self.conditions = "box", [_NO_SHOCK]
        if is_undated:
            self.reason = "the log has no rounds, so it cannot reveal such shocks"
        elif self.region is None:
            self.reason = (
                f"the log shows such shocks (whole rounds vary {shocks.inflation:.1f} times as "
                "much as independence allows)"
            )
        elif programme.has_leavers:  # the errors of those kept for their results do not cancel
            self.reason = f"that {_NOBODY_LEFT}, which the log cannot show"
            self.conditions = [_NOBODY_LEFT, _NO_SHOCK]
        elif shocks.rounds < shocks.needed:
            self.reason = (
                "the log is too short to reveal such shocks (it is worth "
                f"{counted(shocks.rounds, 'round')} for that, and {shocks.needed:,} are needed)"
            )
        elif not self._is_long_enough(self.region, growth=0):
            self.reason = "the log is too short to rule out rare ones that would break it"
        else:
            self.name, self.conditions = "joint", []
            self.reason = (
                "the log has enough rounds to reveal common ones, and shows none, though one rarer "
                f"than about 1 round in {shocks.rounds // 2:,} could be missed"
            )

    def forecast(self, future: FutureOutcomes, growth: float) -> WelfareBounds:
        """The bounds that it will take after `growth` times as many outcomes again."""
        problem, programme = self._problem, self._problem.programme
        if self.region and not programme.has_leavers:
            region = problem.optimal_bounds(self._joint.forecast(future))
            if self._is_long_enough(region, growth):
                return region
        return problem.optimal_bounds(
            gather_evidence(programme, "box", past=False).forecast(future)
        )

    def _is_long_enough(self, region: WelfareBounds, growth: float) -> bool:
        """Whether rounds in which all is lost, if too rare to show, would leave the bound true."""
        problem, programme = self._problem, self._problem.programme
        rounds = programme.shocks.rounds + growth * len(np.unique(programme.periods))
        if rounds < programme.shocks.needed:
            return False
        rate = -np.log(programme.delta) / rounds  # any commoner are seen, but for delta
        # Welfare at the observed means errs low, and so towards the box.
        observed, shrunk = programme.observed_means(), self._shrunk
        by_then = np.where(np.isnan(observed), shrunk, (observed + growth * shrunk) / (1 + growth))
        estimate = problem.optimum(by_then) or problem.optimum(shrunk)
        return bool(region.lower <= max(1 - rate, 0) * estimate)


_STATUSES = {1: "met", -1: "out of reach", 0: "undecided"}
_WINNERS = {1: "first", -1: "second", 0: "undecided"}


class Verdicts:
    """What follows from the evidence, however the outcomes that are missing went.

    Attributes:
        cases: the evidence and, if any are missing, the same with those the worst and the best.
    """

    def __init__(self, problem: WelfareProblem, confidence: str) -> None:
        programme = problem.programme
        self._problem, self.evidence = problem, gather_evidence(programme, confidence)
        self.cases = [self.evidence]
        if missing_rows(programme).any():
            extremes = (with_missing_as(programme, utility) for utility in programme.support)
            self.cases += [gather_evidence(extreme, confidence) for extreme in extremes]

    def over_time(self, question: Question) -> BoundsOverTime:
        rounds = self._problem.programme.observations.rounds

        @functools.cache
        def bounds(count: int) -> WelfareBounds:
            if count == self.evidence.count:
                return widest([question(case.now) for case in self.cases])
            if count == 0:
                return question(self.evidence.box(0))
            found = [question(self.evidence.after(count))]
            for case in self.cases[1:]:
                filled = case.programme.observations.rounds
                found.append(question(case.after(filled.searchsorted(rounds[count - 1], "right"))))
            return widest(found)

        return bounds

    def policy_over_time(self, policy: np.ndarray) -> BoundsOverTime:
        return self.over_time(functools.partial(self._problem.policy_bounds, policy))

    def bounds_on(self, policy: np.ndarray) -> WelfareBounds:
        return self.policy_over_time(policy)(self.evidence.count)

    def verdict(self, bounds: BoundsOverTime, target: float | None) -> Verdict | None:
        """How the welfare that is bounded stands to a target, and since when."""
        if target is None:
            return None
        side = bounds(self.evidence.count).side_of(target)
        if side == 0:
            return Verdict(target, _STATUSES[side])
        if bounds(0).side_of(target) == side:
            return Verdict(target, _STATUSES[side], 0)
        count = self.evidence.first(lambda count: bounds(count).side_of(target) == side)
        labels = self._problem.programme.observations.labels
        label = None if labels is None else round_labels.label(labels[count - 1])
        return Verdict(target, _STATUSES[side], count, label)

    def compare(
        self, first: WelfareBounds, second: WelfareBounds, *, optional: bool = False
    ) -> str:
        """Which of two policies is proved better: "first", "second" or "undecided".

        Their bounds must part if outcomes are missing, or if an `optional` question is slow.
        """
        parted = (first.lower > second.upper) - (second.lower > first.upper)
        if parted or len(self.cases) > 1 or (optional and self.evidence.is_slow):
            return _WINNERS[parted]
        return _WINNERS[self._problem.compare(first.policy, second.policy, self.evidence.now)]

    def narrower(
        self, best: WelfareBounds, choice: ConfidenceChoice | None
    ) -> ConditionalBounds | None:
        """Narrower bounds than the `best`, where only what the log cannot show stands between."""
        bounds, conditions = self._problem.optimal_bounds(self.evidence.now), []
        if choice and choice.region:
            bounds, conditions = choice.region, [*choice.conditions]
        if len(self.cases) > 1:
            conditions.insert(0, "the missing outcomes are like the rest")
        is_narrower = bounds.upper - bounds.lower < 0.95 * (best.upper - best.lower)
        if bounds.contradicted or not (conditions and is_narrower):
            return None
        return ConditionalBounds(bounds.lower, bounds.upper, ", and ".join(conditions))


def widest(cases: list[WelfareBounds]) -> WelfareBounds:
    """Bounds that hold in all cases. Only the first, the log as it is, can contradict itself."""
    lowest, upper = min(cases, key=lambda case: case.lower), max(case.upper for case in cases)
    return lowest._replace(upper=upper, contradicted=cases[0].contradicted)


# How many times its present length the log may have to gain, in steps that grow with the wait.
GROWTHS = np.geomspace(0.01, 1000, 63).tolist()


def forecast_rounds(
    problem: WelfareProblem,
    evidence: LogEvidence,
    choice: ConfidenceChoice | None,
    target: float,
    likely: tuple[float, float],
    best: WelfareBounds,
) -> int | None:
    """Roughly how many, if everyone is served as before and has their estimated mean.

    The wait goes as 1 / (optimum − target)². So there is no forecast for a target in the `likely`
    range of the optimum, where it could be any length. Nor is there from too little evidence,
    or if a log a thousand times as long would not do.

    Args:
        choice: what chose the sequence, and will choose again; or None if the user did.
        best: the present bounds. What missing outcomes add to them is taken to stay.
    """
    programme, side = problem.programme, 1 if target < likely[0] else -1
    seen = problem.optimal_bounds(evidence.now)
    target += max(seen.lower - best.lower, 0) if side > 0 else seen.upper - best.upper
    if not evidence.can_forecast or (target >= likely[0] if side > 0 else target <= likely[1]):
        return None
    estimates = Estimates(programme)

    def is_decided(growth: float) -> bool:
        future = estimates.future(growth)
        if choice:
            return choice.forecast(future, growth).side_of(target) == side
        return problem.optimal_bounds(evidence.forecast(future)).side_of(target) == side

    step = bisect.bisect_left(GROWTHS, True, key=is_decided)
    if step == len(GROWTHS):
        return None
    rounds = math.ceil(GROWTHS[step] * programme.service.counts.sum() / programme.k)
    return int(float(f"{rounds:.2g}"))
