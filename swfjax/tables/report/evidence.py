"""What a log proves about the means at any point of its past."""

import bisect
import functools
from collections.abc import Callable

import numpy as np

from swfjax._base.types import Vector
from swfjax.confidence import Joint, Region
from swfjax.confidence.joint_box import Summaries
from swfjax.tables.programme import Programme
from swfjax.tables.replay import Box, PastBounds
from swfjax.tables.report.estimates import Future
from swfjax.tables.welfare_problem import Knowledge, WelfareBounds

CONFIDENCES = ("auto", "joint", "box", "range", "bernstein", "betting")
MOST_LOOKS = 100
LOOKS_BUDGET = 40_000  # looks times means, where each look builds a joint region
SLOW_BELOW = 10  # looks
SETTLED_FROM = 30  # outcomes, after which an interval narrows as their square root

Question = Callable[[Knowledge], WelfareBounds]
Track = Callable[[int], WelfareBounds]  # a question's answer after any number of outcomes


class LogEvidence:
    """What a confidence sequence knows after any number of the first `count` outcomes.

    Attributes:
        count: all the outcomes, or none if the log may count servings twice.
        looks: the numbers of outcomes, at evenly spaced ends of rounds and at the last, at which
            the past is examined. Without rounds, each row is one.
        is_slow: whether a question takes so long that optional ones are better cut short.
    """

    def __init__(self, programme: Programme, looks: int) -> None:
        observations = programme.observations
        self.programme, self.is_slow = programme, looks < SLOW_BELOW
        self.count = 0 if programme.log.repeats else len(observations.utilities)
        self._ends = np.arange(1, self.count + 1)
        if observations.labels is not None:
            self._ends = self._ends[np.diff(observations.rounds[: self.count], append=-1) != 0]
        if looks < MOST_LOOKS:  # looks are slow, so a bisection between two gets only three more
            self._ends = _spaced(self._ends, 8 * (looks - 1) + 1)
        self.looks: list[int] = _spaced(self._ends, looks).tolist()

    def box(self, count: int) -> Box:
        """Each mean's own interval, which needs no independence between individuals."""
        raise NotImplementedError

    def after(self, count: int) -> Knowledge:
        return self.box(count)

    @property
    def can_foresee(self) -> bool:
        return bool(self.count and self.programme.counts.all())

    def foreseen(self, future: Future) -> Knowledge:
        """Roughly what will be known once these outcomes are in too."""
        raise NotImplementedError

    @functools.cached_property
    def now(self) -> Knowledge:
        return self.after(self.count)

    def track(self, question: Question) -> Track:
        @functools.cache
        def bounds(count: int) -> WelfareBounds:
            box = self.box(count)
            if count == 0:
                found = question(box)
            else:
                found = question(self.now if count == self.count else self.after(count))
            is_empty = bool((box.lower > box.upper).any())
            return found._replace(contradicted=found.contradicted or is_empty)

        return bounds

    def first(self, holds: Callable[[int], bool]) -> int:
        """The end of the first round at which something holds that does now.

        Joint bounds can widen again, so every look is tried before rounds are bisected.
        """
        look = next(index for index, count in enumerate(self.looks) if holds(count))
        last_failure = self.looks[look - 1] if look else 0
        between = self._ends[(self._ends > last_failure) & (self._ends <= self.looks[look])]
        return int(between[bisect.bisect_left(between.tolist(), True, key=holds)])


def _spaced(values: np.ndarray, most: int) -> np.ndarray:
    return values[np.linspace(0, len(values) - 1, min(most, len(values))).round().astype(int)]


class _Separate(LogEvidence):
    """A sequence for each mean, with delta split evenly among them."""

    def __init__(self, programme: Programme, looks: int, name: str) -> None:
        super().__init__(programme, looks)
        self._past = PastBounds(name, programme)

    def box(self, count: int) -> Box:
        return self._past.after(count)

    @property
    def can_foresee(self) -> bool:
        """Not while intervals narrow faster than they will later, or are cut off by the range."""
        now, (low, high) = self.box(self.count), self.programme.support
        is_cut_off = np.mean((now.lower <= low) | (now.upper >= high)) > 0.1
        return bool(self.programme.counts.min() >= SETTLED_FROM and not is_cut_off)

    def foreseen(self, future: Future) -> Box:
        """Each end's distance from the mean falls as the square root of the outcomes."""
        now, observed = self.box(self.count), self.programme.observed_means()
        past = self.programme.counts / (self.programme.counts + future.counts)
        means = past * observed + (1 - past) * future.means
        ends = (means + (end - observed) * np.sqrt(past) for end in (now.lower, now.upper))
        return Box(*(np.clip(end, *self.programme.support) for end in ends))


class _JointBox(LogEvidence):
    """The box of the joint sequence, which is blind to order, so a sorted log cannot narrow it.

    Its intersection over the looks is used only where drift has made that empty.
    """

    def __init__(self, programme: Programme, looks: int) -> None:
        super().__init__(programme, looks)
        self._joint = PaddedJoint(programme)
        # At each look: the state, its box, and the intersection of the boxes so far.
        self._states = {0: self._joint.empty}
        self._boxes = {0: self._joint.box(self._joint.empty)}
        self._shared = dict(self._boxes)
        for look in self.looks:
            self._states[look] = self._state(look)
            self._boxes[look] = self._joint.box(self._states[look])
            self._shared[look] = self._intersected(look, self._boxes[look])

    def box(self, count: int) -> Box:
        own = self._boxes.get(count) or self._joint.box(self._state(count))
        shared = self._intersected(count, own)
        is_empty = shared.lower > shared.upper
        return Box(
            np.where(is_empty, shared.lower, own.lower), np.where(is_empty, shared.upper, own.upper)
        )

    def foreseen(self, future: Future) -> Knowledge:
        return self._joint.box(self._joint.foresee(self._states[self.count], future))

    def _last_look(self, count: int) -> int:
        return max(look for look in self._shared if look <= count)

    def _state(self, count: int) -> Summaries:
        if count in self._states:
            return self._states[count]
        start = self._last_look(count)
        return self._joint.extend(self._states[start], slice(start, count))

    def _intersected(self, count: int, box: Box) -> Box:
        before = self._shared[self._last_look(count)]
        return Box(np.maximum(before.lower, box.lower), np.minimum(before.upper, box.upper))


class _JointRegion(_JointBox):
    def __init__(self, programme: Programme, looks: int) -> None:
        super().__init__(programme, min(max(LOOKS_BUDGET // programme.size, 4), looks))

    def after(self, count: int) -> Knowledge:
        return self._joint.region(self._state(count))

    def foreseen(self, future: Future) -> Knowledge:
        return self._joint.region(self._joint.foresee(self._states[self.count], future))


def gather_evidence(programme: Programme, confidence: str, *, past: bool = True) -> LogEvidence:
    """The evidence of a named sequence. Without its `past`, only the present is of use."""
    looks = MOST_LOOKS if past else 2
    if confidence == "joint":
        return _JointRegion(programme, looks)
    if confidence == "box":
        return _JointBox(programme, looks)
    return _Separate(programme, looks, confidence)


class PaddedJoint:
    """`confidence.Joint` for a padded roster. Its boxes and regions are as with no padding."""

    def __init__(self, programme: Programme) -> None:
        self._programme, self._joint = programme, Joint(programme.delta, programme.support)
        self._places = np.flatnonzero(programme.padded(np.ones(programme.size)))
        self.empty = self._joint.init(len(programme.padded(self._places)))

    def extend(self, state: Summaries, rows: slice) -> Summaries:
        """Add some of the programme's outcomes."""
        known = self._programme.observations
        places = self._places[known.mean_index[rows]]
        return self._joint._extended(state, places, known.utilities[rows])

    def foresee(self, state: Summaries, future: Future) -> Summaries:
        """Add outcomes that are only expected."""
        (low, high), padded = self._programme.support, self._programme.padded
        utilities = np.array([future.means, future.least, future.most])
        means, least, most = (utilities - low) / (high - low)
        squares = means**2 + future.variances / (high - low) ** 2
        sums = (padded(future.counts * values) for values in (means, squares))
        return state.add(padded(future.counts), *sums, padded(least, 1), padded(most))

    def box(self, state: Summaries) -> Box:
        return Box(*map(self._programme.trimmed, self._padded_box(state)))

    def region(self, state: Summaries) -> Region:
        return self._joint._region(state, *self._padded_box(state))

    def _padded_box(self, state: Summaries) -> tuple[Vector, Vector]:
        return self._joint._box(state, float(self._programme.size))
