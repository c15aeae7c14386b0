"""Whether a log supports the joint region, or only its box.

Both are parts of one sequence, so the choice costs nothing where the region's assumptions hold.
"""

import functools

import numpy as np

from swfjax._programme.report.building.estimates import Estimates
from swfjax._programme.report.building.padded_joint import PaddedJoint
from swfjax._programme.report.building.welfare_problem import WelfareBounds, WelfareProblem
from swfjax._programme.report.findings import ConditionalBounds
from swfjax._reading.messages import counted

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
