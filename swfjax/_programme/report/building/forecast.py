"""How many more rounds will decide a target."""

import bisect
import math

import numpy as np

from swfjax._programme.report.building.confidence_choice import ConfidenceChoice
from swfjax._programme.report.building.estimates import Estimates
from swfjax._programme.report.building.guarantees import LogEvidence, gather_evidence
from swfjax._programme.report.building.welfare_problem import WelfareBounds, WelfareProblem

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
