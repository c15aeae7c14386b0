"""The best policy for any part of the roster, from one compilation for many sizes of roster.

Whoever is best off without the resource gets none. So those who are left out, and the extras who
fill the roster up to its padded size, are given a baseline above every mean.
"""

import jax
import numpy as np

import swfjax as sj
from swfjax._base import checks as check
from swfjax._base.types import Numbers, Vector
from swfjax._programme.programme import Programme, padded
from swfjax._programme.share_limits import Places

_UNBOUNDED = np.finfo(float).eps ** -2  # stands in for an infinite upper bound


class PaddedOracle:
    """Shares out some places, given the means that a learner tracks for the `members`.

    Attributes:
        has_baseline: whether those means go on with the ones without the resource.
    """

    def __init__(
        self, programme: Programme, places: Places, members: np.ndarray, round_: int
    ) -> None:
        self._programme, self._places, self._members = programme, places, members
        self._round, self.has_baseline = round_, programme.has_baseline

    def __call__(self, estimates: Numbers) -> Vector:
        """The policy, with one entry a member."""
        if check.is_traced(estimates):
            raise ValueError(
                "the oracle is called under jit, vmap or lax control flow, which cannot be "
                "replayed from a log: call it from `policy` itself"
            )
        programme, estimates = self._programme, np.asarray(estimates)
        tracked = np.resize(self._members, programme.size)
        if estimates.shape != (tracked.sum(),):
            raise ValueError(
                f"the means given to the oracle must have shape ({tracked.sum()},), got shape "
                f"{estimates.shape}"
            )
        means = np.zeros(programme.size)
        means[tracked] = np.minimum(estimates, _UNBOUNDED)
        if np.isnan(means).any():  # a learner that counts on a warm-up cannot rate the unobserved
            observed = programme.observed_means(programme.outcomes_before(self._round))
            means[np.isnan(means) & np.isnan(observed)] = programme.support[1]
        if not (means >= 0).all():
            raise ValueError(f"the means given to the oracle must be at least 0, got {means.min()}")
        policy = best_policy(programme, self._places, *programme.split(means))
        return jax.device_put(policy[self._members])


def best_policy(
    programme: Programme, places: Places, means: np.ndarray, baseline: np.ndarray | None
) -> np.ndarray:
    """(n,) what `allocate` gives for those who can have a place, and 0 for the others."""
    swf, among = programme.padded_swf, places.cap > 0
    above_all = 2 * max(means.max(), 0 if baseline is None else baseline.max()) or 1.0
    if baseline is None and not means[among].all():
        # Where one mean of 0 makes every policy worthless, it would be given every place. It
        # counts as the lowest of the others instead.
        is_worthless = swf(padded(np.where(among, means, above_all), above_all)) == 0
        if is_worthless:
            means = np.maximum(means, means[means > 0].min(initial=above_all))

    without = padded(np.where(among, 0 if baseline is None else baseline, above_all), above_all)
    limits = padded(places.floor, 0), padded(places.cap, 0)
    found = sj.allocate(
        swf,
        padded(means, 0),
        places.k,
        without if without.any() or baseline is not None else None,
        limits=None if programme.limits is None else limits,
    )
    policy = np.asarray(found)[: programme.n]
    # Against a baseline of 0, a mean of 0 gets nothing even where places are left over.
    return places.used_up(policy) if baseline is None else policy
