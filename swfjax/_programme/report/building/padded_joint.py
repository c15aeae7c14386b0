"""`confidence.Joint` for a programme's means, computed among its extras."""

import numpy as np

import swfjax as sj
from swfjax._programme.past_states import Box
from swfjax._programme.programme import Programme
from swfjax._programme.report.building.estimates import Future
from swfjax._programme.report.building.padding import Padding
from swfjax.confidence import Region
from swfjax.confidence.joint_box import Summaries


class PaddedJoint:
    """Its boxes and regions are those that the n individuals would have alone."""

    def __init__(self, programme: Programme) -> None:
        self._programme, self._padding = programme, Padding.of(programme)
        self._joint = sj.confidence.Joint(programme.delta, programme.support)
        # A box splits delta among all the means, so the extras bring shares of their own.
        with_extras = programme.delta * (self._padding.width / programme.n)
        self._for_boxes = sj.confidence.Joint(with_extras, programme.support)
        self._is_extra = self._padding.fill(np.zeros(programme.size, bool), True)
        self.empty = self._joint.init(len(self._is_extra))

    def extend(self, state: Summaries, rows: slice) -> Summaries:
        """Add some of the programme's outcomes. `Joint.extend` compiles for each number of rows."""
        observations, size = self._programme.observations, len(self._is_extra)
        places = self._padding.places(observations.mean_index[rows])
        values = self._scaled(observations.utilities[rows])
        least, most = np.ones(size), np.zeros(size)
        np.minimum.at(least, places, values)
        np.maximum.at(most, places, values)
        sums = (np.bincount(places, power, size).astype(float) for power in (values, values**2))
        return state.add(np.bincount(places, minlength=size), *sums, least, most)

    def foresee(self, state: Summaries, future: Future) -> Summaries:
        """Add outcomes that are only expected."""
        (low, high), fill = self._programme.support, self._padding.fill
        means, least, most = map(self._scaled, (future.means, future.least, future.most))
        squares = means**2 + future.variances / (high - low) ** 2
        sums = (fill(future.counts * values, 0) for values in (means, squares))
        return state.add(fill(future.counts, 0), *sums, fill(least, 1), fill(most, 0))

    def box(self, state: Summaries) -> Box:
        return Box(*(self._padding.trim(np.asarray(end)) for end in self._for_boxes.bounds(state)))

    def region(self, state: Summaries) -> Region:
        """The region, in which the extras' means are known. Never observed, they cost nothing."""
        region = self._joint._region(state, *self._for_boxes.bounds(state))
        known = {
            part: np.where(self._is_extra, self._padding.mean, getattr(region, part))
            for part in ("lower", "upper", "estimate", "knots")
        }
        return region._replace(**known)

    def _scaled(self, utilities: np.ndarray) -> np.ndarray:
        low, high = self._programme.support
        return (utilities - low) / (high - low)
