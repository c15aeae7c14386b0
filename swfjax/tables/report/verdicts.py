"""Which bounds a log supports, what they decide, and when they will decide the rest.

The joint region and its box are parts of one sequence, so to choose between them costs nothing
where the region's assumptions hold.
"""

import bisect
import functools
import math

import numpy as np

from swfjax.tables.assumptions import Drift, lateness_explains, missing_rows, with_missing_as
from swfjax.tables.reading import round_labels
from swfjax.tables.reading.messages import counted
from swfjax.tables.report.estimates import Estimates
from swfjax.tables.report.evidence import (
    LogEvidence,
    PaddedJoint,
    Question,
    Track,
    gather_evidence,
)
from swfjax.tables.report.findings import ConditionalBounds, MissingOutcomes, Verdict
from swfjax.tables.welfare_problem import WelfareBounds, WelfareProblem

_NOBODY_LEFT = "nobody left because of their results"
_NO_SHOCK = "no shock hits the individuals of a round together"


class ConfidenceChoice:
    """What `confidence="auto"` makes of a log.

    Attributes:
        name: "joint" or "box".
        reason: why, as the end of a sentence about the region's assumptions.
    """

    def __init__(self, problem: WelfareProblem, drifts: bool) -> None:
        programme = problem.programme
        self._problem, self._programme, self._drifts = problem, programme, drifts
        self._shocks = programme.shocks
        doubt = self._objection or self._leavers or self._shortness
        self.name = "box" if doubt else "joint"
        self.reason = doubt or (
            "the log has enough rounds to reveal common ones, and shows none, though one rarer "
            f"than about 1 round in {self._shocks.rounds // 2:,} could be missed"
        )

    def narrower(self, box: WelfareBounds) -> ConditionalBounds | None:
        """The region's bounds, where only what the log cannot show stands against them."""
        if self.name == "joint" or self._objection or box.contradicted:
            return None
        region = self._over_region
        if region.contradicted or region.upper - region.lower > 0.95 * (box.upper - box.lower):
            return None
        conditions = [_NOBODY_LEFT, _NO_SHOCK] if self._leavers else [_NO_SHOCK]
        return ConditionalBounds(region.lower, region.upper, ", and ".join(conditions))

    @property
    def may_take_region(self) -> bool:
        """Whether nothing but the log's length could stand against the region."""
        return not (self._objection or self._leavers)

    def will_take_region(self, growth: float, region: WelfareBounds) -> bool:
        """Whether the log is long enough, `growth` times its length later, for these bounds."""
        rounds = self._shocks.rounds + growth * len(np.unique(self._programme.periods))
        is_long_enough = rounds >= self._shocks.needed
        return is_long_enough and not self._unseen_shock_matters(rounds, region, growth)

    @functools.cached_property
    def _objection(self) -> str | None:
        """What speaks against the region, however long the log grows."""
        observations = self._programme.observations
        if observations.labels is None and len(observations.mean_index):
            return "the log has no rounds, so it cannot reveal such shocks"
        if self._drifts:
            return "outcomes have changed over time"
        if self._shocks.seen:
            return (
                f"the log shows such shocks (whole rounds vary {self._shocks.inflation:.1f} times "
                "as much as independence allows)"
            )
        return None

    @property
    def _leavers(self) -> str | None:
        """Of those who are kept for their results, the errors do not average out."""
        has_leavers = self._programme.has_leavers
        return f"that {_NOBODY_LEFT}, which the log cannot show" if has_leavers else None

    @property
    def _shortness(self) -> str | None:
        rounds, needed = self._shocks.rounds, self._shocks.needed
        if rounds < needed:
            return (
                f"the log is too short to reveal such shocks (it is worth "
                f"{counted(rounds, 'round')} for that, and {needed:,} are needed)"
            )
        if self._unseen_shock_matters(rounds, self._over_region):
            return "the log is too short to rule out rare ones that would break it"
        return None

    def _unseen_shock_matters(
        self, rounds: float, region: WelfareBounds, growth: float = 0
    ) -> bool:
        """Whether rounds in which all is lost could go unseen, yet undo the lower bound."""
        rate = -np.log(self._programme.delta) / rounds  # any commoner are seen, but for delta
        return bool(region.lower > max(1 - rate, 0) * self._estimate(growth))

    def _estimate(self, growth: float) -> float:
        """The best welfare at the observed means, which errs low, and so towards the box.

        With `growth` times as many outcomes again, those are expected to average the shrunk means.
        Shrunk means also stand in for the unobserved, and for all if one mean of 0 would make it 0.
        """
        observed, shrunk = self._programme.observed_means(), self._shrunk_means
        by_then = np.where(np.isnan(observed), shrunk, (observed + growth * shrunk) / (1 + growth))
        return self._problem.optimum(by_then) or self._problem.optimum(shrunk)

    @functools.cached_property
    def _shrunk_means(self) -> np.ndarray:
        return Estimates(self._programme).means

    @functools.cached_property
    def _over_region(self) -> WelfareBounds:
        joint = PaddedJoint(self._programme)
        return self._problem.optimal_bounds(joint.region(joint.extend(joint.empty, slice(None))))


# Verdicts on a target and between policies, and whether they rest on missing outcomes.

_STATUSES = {1: "met", -1: "out of reach", 0: "undecided"}
_WINNERS = {1: "first", -1: "second", 0: "undecided"}


class Verdicts:
    """What follows from the evidence. Under drift nothing does, whatever the sequence."""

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

    def compare(
        self, first: WelfareBounds, second: WelfareBounds, *, optional: bool = False
    ) -> str:
        """Which of two policies is proved better: "first", "second" or "undecided".

        Where questions are slow, an `optional` one is settled only if the bounds part.
        """
        if self._drift or first.contradicted or second.contradicted:
            return _WINNERS[0]
        parted = (first.lower > second.upper) - (second.lower > first.upper)
        if parted or (optional and self._evidence.is_slow):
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


# How many more rounds will decide a target.

# How many times its present length the log may have to gain, in steps that grow with the wait.
GROWTHS = np.geomspace(0.01, 1000, 63).tolist()


def forecast_rounds(
    problem: WelfareProblem,
    evidence: LogEvidence,
    choice: ConfidenceChoice | None,
    target: float,
    likely: tuple[float, float],
) -> int | None:
    """Roughly how many, if everyone is served as before and has their estimated mean.

    The wait goes as 1 / (optimum − target)². So there is no forecast for a target in the `likely`
    range of the optimum, where it could be any length. Nor is there from too little evidence,
    or if a log a thousand times as long would not do.

    Args:
        choice: what chose the sequence, and will choose again; or None if the user did.
    """
    programme = problem.programme
    if not evidence.can_foresee or likely[0] <= target <= likely[1]:
        return None
    estimates, side = Estimates(programme), 1 if target < likely[0] else -1
    if choice:
        box, region = (gather_evidence(programme, name, past=False) for name in ("box", "joint"))

    def bounds_after(growth: float) -> WelfareBounds:
        future = estimates.future(growth)
        if not choice:
            return problem.optimal_bounds(evidence.foreseen(future))
        if choice.may_take_region:
            narrow = problem.optimal_bounds(region.foreseen(future))
            if choice.will_take_region(growth, narrow):
                return narrow
        return problem.optimal_bounds(box.foreseen(future))

    step = bisect.bisect_left(
        GROWTHS, True, key=lambda growth: bounds_after(growth).side_of(target) == side
    )
    if step == len(GROWTHS):
        return None
    rounds = math.ceil(GROWTHS[step] * programme.service.counts.sum() / programme.k)
    return int(float(f"{rounds:.2g}"))
