"""What a log proves about the means at any point of its past."""

import bisect
import functools
from collections.abc import Callable

import numpy as np

from swfjax.confidence import Joint
from swfjax.confidence.joint_box import Summaries
from swfjax.tables.programme import Programme
from swfjax.tables.replay import Box, PastBounds
from swfjax.tables.report.estimates import FutureOutcomes
from swfjax.tables.welfare_problem import ConfidenceSet

CONFIDENCES = ("auto", "joint", "box", "range", "bernstein", "betting")
MOST_LOOKS = 100
LOOKS_BUDGET = 40_000  # looks times means, where each look builds a joint region
SLOW_BELOW = 10  # looks
SETTLED_FROM = 30  # outcomes, after which an interval narrows as their square root


class LogEvidence:
    """What a confidence sequence knows after any number of the first `count` outcomes.

    Attributes:
        looks: the numbers of outcomes, at evenly spaced ends of rounds and at the last, at which
            the past is examined. Without rounds, each row is one.
        is_slow: whether a question takes so long that optional ones are better cut short.
    """

    def __init__(self, programme: Programme, looks: int) -> None:
        observations = programme.observations
        self.programme, self.is_slow = programme, looks < SLOW_BELOW
        self.count = len(observations.utilities)
        self._ends = np.arange(1, self.count + 1)
        if observations.labels is not None:
            self._ends = self._ends[np.diff(observations.rounds, append=-1) != 0]
        if looks < MOST_LOOKS:  # looks are slow, so a bisection between two gets only three more
            self._ends = _spaced(self._ends, 8 * (looks - 1) + 1)
        self.looks: list[int] = _spaced(self._ends, looks).tolist()

    def box(self, count: int) -> Box:
        """Each mean's own interval, which needs no independence between individuals."""
        raise NotImplementedError

    def intersection(self) -> Box:
        """What the boxes of all looks share. Where that is empty, no constant mean fits."""
        lowers, uppers = zip(*map(self.box, [0, *self.looks]), strict=True)
        return Box(np.max(lowers, axis=0), np.min(uppers, axis=0))

    def after(self, count: int) -> ConfidenceSet:
        return self.box(count)

    @property
    def can_forecast(self) -> bool:
        return bool(self.count and self.programme.counts.all())

    def forecast(self, future: FutureOutcomes) -> ConfidenceSet:
        """Roughly what will be known once these outcomes are in too."""
        raise NotImplementedError

    @functools.cached_property
    def now(self) -> ConfidenceSet:
        return self.after(self.count)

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
    def can_forecast(self) -> bool:
        """Not while intervals narrow faster than they will later, or are cut off by the range."""
        now, (low, high) = self.box(self.count), self.programme.support
        is_cut_off = np.mean((now.lower <= low) | (now.upper >= high)) > 0.1
        return bool(self.programme.counts.min() >= SETTLED_FROM and not is_cut_off)

    def forecast(self, future: FutureOutcomes) -> Box:
        """Each end's distance from the mean falls as the square root of the outcomes."""
        now, observed = self.box(self.count), self.programme.observed_means()
        past = self.programme.counts / (self.programme.counts + future.counts)
        means = past * observed + (1 - past) * future.means
        ends = (means + (end - observed) * np.sqrt(past) for end in (now.lower, now.upper))
        return Box(*(np.clip(end, *self.programme.support) for end in ends))


class _Joint(LogEvidence):
    """The region of `confidence.Joint`, or only its box. Both are blind to the outcomes' order.

    The roster is padded, which changes neither.
    """

    def __init__(self, programme: Programme, looks: int, *, has_region: bool) -> None:
        affordable = max(LOOKS_BUDGET // programme.size, 4) if has_region else looks
        super().__init__(programme, min(affordable, looks))
        self._joint, self._has_region = Joint(programme.delta, programme.support), has_region
        self._places = np.flatnonzero(programme.padded(np.ones(programme.size)))
        self._states = {0: self._joint.init(len(programme.padded(self._places)))}
        for look in self.looks:
            self._states[look] = self._state(look)

    def box(self, count: int) -> Box:
        return self._box(self._state(count))

    def after(self, count: int) -> ConfidenceSet:
        return self._confidence_set(self._state(count))

    def forecast(self, future: FutureOutcomes) -> ConfidenceSet:
        (low, high), padded = self.programme.support, self.programme.padded
        utilities = np.array([future.means, future.least, future.most])
        means, least, most = (utilities - low) / (high - low)
        squares = means**2 + future.variances / (high - low) ** 2
        sums = (padded(future.counts * values) for values in (means, squares))
        now = self._states[self.count]
        return self._confidence_set(
            now.add(padded(future.counts), *sums, padded(least, 1), padded(most))
        )

    def _state(self, count: int) -> Summaries:
        if count in self._states:
            return self._states[count]
        start, known = (
            max(look for look in self._states if look < count),
            self.programme.observations,
        )
        places = self._places[known.mean_index[start:count]]
        return self._joint._extended(self._states[start], places, known.utilities[start:count])

    def _box(self, state: Summaries) -> Box:
        return Box(
            *map(self.programme.trimmed, self._joint._box(state, float(self.programme.size)))
        )

    def _confidence_set(self, state: Summaries) -> ConfidenceSet:
        if not self._has_region:
            return self._box(state)
        return self._joint._region(state, *self._joint._box(state, float(self.programme.size)))


def gather_evidence(programme: Programme, confidence: str, *, past: bool = True) -> LogEvidence:
    """The evidence of a named sequence. Without its `past`, only the present is of use."""
    looks = MOST_LOOKS if past else 2
    if confidence in ("joint", "box"):
        return _Joint(programme, looks, has_region=confidence == "joint")
    return _Separate(programme, looks, confidence)
