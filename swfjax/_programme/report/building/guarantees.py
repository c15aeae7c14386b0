"""What a log proves about the means at any point of its past, and which sequence says so."""

import bisect
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

import swfjax as sj
from swfjax._common import catalogue
from swfjax._programme.checks.drift_and_shocks import find_shocks
from swfjax._programme.programme import Programme
from swfjax._programme.replay import Box, Boxed, Replay, keep_bounds
from swfjax._programme.report.building.estimates import Estimates
from swfjax._reading.messages import counted

CONFIDENCES = ("auto", "joint", "box", "range", "bernstein", "betting")
MOST_LOOKS = 100
LOOKS_BUDGET = 40_000  # looks times means, where each look builds a joint region
DEAR_BELOW = 10  # looks
_WINNERS = {1: "first", -1: "second", 0: "undecided"}

Question = Callable[[Any, Any], Any]  # of a sequence and its state, as in `swfjax.inference`


def choose_confidence(programme: Programme, drifts: bool) -> tuple[str, str]:
    """The joint region if the log supports its assumption, and else its box; and the reason.

    Both are parts of one sequence, so the choice costs nothing where the assumption is true.
    """
    means, utilities, _, labels = programme.observations
    if labels is None and len(means):
        return "box", "the log has no rounds, so it cannot reveal such shocks"
    if programme.has_leavers:  # of those kept for their results, the errors do not average out
        return "box", "that nobody left because of their results, which the log cannot show"
    shocks = find_shocks(means, utilities, programme.periods)
    if drifts:
        return "box", "outcomes have changed over time"
    if shocks.seen:
        return "box", (
            f"the log shows such shocks (whole rounds vary {shocks.inflation:.1f} times as much "
            "as independence allows)"
        )
    if shocks.rounds < shocks.needed:
        return "box", (
            f"the log is too short to reveal such shocks (it is worth "
            f"{counted(shocks.rounds, 'round')} for that, and {shocks.needed:,} are needed)"
        )
    if _unseen_shock_would_matter(programme, shocks.rounds):
        return "box", "the log is too short to rule out rare ones that would break it"
    return "joint", (
        "the log has enough rounds to reveal common ones, and shows none, though one rarer than "
        f"about 1 round in {shocks.rounds // 2:,} could be missed"
    )


def _unseen_shock_would_matter(programme: Programme, rounds: int) -> bool:
    """Whether rounds in which all is lost could go unseen, yet undo the region's lower bound."""
    swf, k, cs = programme.swf, programme.k, sj.confidence.Joint(programme.delta, programme.support)
    state = cs.extend(cs.init(programme.size), *programme.observations[:2])
    bounds = sj.inference.optimal_bounds(swf, cs, state, k, has_baseline=programme.has_baseline)
    rate = -np.log(programme.delta) / rounds  # any commoner are seen with probability 1 − delta
    return bool(bounds.lower > max(1 - rate, 0) * Estimates.after(programme).optimum(swf, k))


class LogEvidence:
    """The state of a confidence sequence after any number of the first `count` outcomes.

    Attributes:
        cs: the sequence to give `swfjax.inference` with those states.
        ends: the numbers of outcomes at which rounds end. Without rounds, each row is one.
        looks: evenly spaced ends, the last among them, at which the past is examined.
        is_dear: whether a question takes so long that those on the side should spare it.
        decides: whether verdicts and comparisons may be drawn from it.
    """

    cs: Any = Boxed()
    decides = True

    def __init__(self, programme: Programme, count: int, looks: int = MOST_LOOKS) -> None:
        self.programme, self.count, self.is_dear = programme, count, looks < DEAR_BELOW
        self.means, self.utilities = (part[:count] for part in programme.observations[:2])
        self.ends = np.arange(1, count + 1)
        if programme.observations.labels is not None:
            self.ends = self.ends[np.diff(programme.observations.rounds[:count], append=-1) != 0]
        if looks < MOST_LOOKS:  # looks are dear, so a bisection between two gets only three more
            self.ends = _spaced(self.ends, 8 * (looks - 1) + 1)
        self.looks: list[int] = _spaced(self.ends, looks).tolist()

    def box(self, count: int) -> Box:
        """Each mean's own interval, which needs no independence between individuals."""
        raise NotImplementedError

    def after(self, count: int) -> Any:
        return self.box(count)

    def foreseen(self, factor: float) -> Any:
        """Roughly the state after `factor` times the outcomes, if they go on as they have."""
        (lower, upper, _), means = self.box(self.count), self.programme.observed_means()
        lower, upper = (means + (end - means) / np.sqrt(factor) for end in (lower, upper))
        return Box(lower, upper)

    @functools.cached_property
    def now(self) -> Any:
        return self.after(self.count)

    def track(self, question: Question) -> Callable[[int], Any]:
        """The bounds that a question has after any number of outcomes."""

        @functools.cache
        def bounds(count: int) -> Any:
            box = self.box(count)
            if count:
                found = question(self.cs, self.now if count == self.count else self.after(count))
            else:
                found = question(Boxed(), box)
            empty = found.contradicted or (box.lower > box.upper).any()
            return found._replace(contradicted=bool(empty))

        return bounds

    def track_policy(self, policy: np.ndarray) -> Callable[[int], Any]:
        """The bounds on a policy's welfare after any number of outcomes."""
        bounds = functools.partial(sj.inference.policy_bounds, self.programme.swf, policy=policy)
        return self.track(functools.partial(bounds, has_baseline=self.programme.has_baseline))

    def compare(self, first: np.ndarray, second: np.ndarray) -> str:
        """Which of two policies is proved better: "first", "second" or "undecided"."""
        programme, (lower, upper, _) = self.programme, self.box(self.count)
        winner = sj.inference.compare_policies(
            programme.swf, self.cs, self.now, first, second, has_baseline=programme.has_baseline
        )
        return _WINNERS[0 if (lower > upper).any() or not self.decides else int(winner)]

    def first(self, holds: Callable[[int], bool]) -> int:
        """The end of the first round at which something holds that does now.

        Joint bounds can widen again, so every look is tried before rounds are bisected.
        """
        look = next(index for index, count in enumerate(self.looks) if holds(count))
        between = self.ends[self.ends > ([0, *self.looks][look])]
        between = between[between <= self.looks[look]].tolist()
        return between[bisect.bisect_left(between, True, key=holds)]


def _spaced(values: np.ndarray, most: int) -> np.ndarray:
    return values[np.linspace(0, len(values) - 1, min(most, len(values))).round().astype(int)]


class _Separate(LogEvidence):
    """A sequence for each mean, with delta split evenly among them."""

    def __init__(self, programme: Programme, count: int, name: str) -> None:
        super().__init__(programme, count)
        sequence = catalogue.confidence(name, programme.delta / programme.size, programme.support)
        tracker = Boxed(sequence, intersect=True)
        self._replay = Replay(tracker, self.means, self.utilities, programme.size, keep_bounds)

    def box(self, count: int) -> Box:
        return self._replay.after(count)


class _JointBox(LogEvidence):
    """The box of the joint sequence, which is blind to order, so a sorted log cannot narrow it.

    Its intersection over the looks is used only where drift has made that empty.
    """

    def __init__(self, programme: Programme, count: int, looks: int = MOST_LOOKS) -> None:
        super().__init__(programme, count, looks)
        self._joint: Any = sj.confidence.Joint(programme.delta, programme.support)
        state = self._joint.init(programme.size)
        self._states, self._boxes = {0: state}, {0: Box(*map(np.array, self._joint.bounds(state)))}
        for look in self.looks:
            self._states[look], self._boxes[look] = self._state(look), self._both(look)[1]

    def _last_look(self, count: int) -> int:
        return max(look for look in self._boxes if look <= count)

    def _state(self, count: int) -> Any:
        if count in self._states:
            return self._states[count]
        rows = slice(self._last_look(count), count)
        return self._joint.extend(self._states[rows.start], self.means[rows], self.utilities[rows])

    def _both(self, count: int) -> tuple[Box, Box]:
        """The box after some outcomes, and its intersection with those of the looks so far."""
        before = self._boxes[self._last_look(count)]
        lower, upper = map(np.asarray, self._joint.bounds(self._state(count)))
        shared = Box(np.maximum(before.lower, lower), np.minimum(before.upper, upper))
        return Box(lower, upper), shared

    def box(self, count: int) -> Box:
        own, shared = self._both(count)
        return Box(*np.where(shared.lower > shared.upper, shared[:2], own[:2]))

    def foreseen(self, factor: float) -> Any:
        return Box(*self._joint.bounds(self._states[self.count].times(factor)))


class _Built:
    """Stands in for the joint sequence, where the state is a region that is already built."""

    def bounds(self, region: Any) -> tuple[Any, Any]:
        return region.lower, region.upper

    def region(self, region: Any) -> Any:
        return region


class _JointRegion(_JointBox):
    cs = _Built()

    def __init__(self, programme: Programme, count: int) -> None:
        super().__init__(programme, count, np.clip(LOOKS_BUDGET // programme.size, 4, MOST_LOOKS))

    def after(self, count: int) -> Any:
        return self._joint.region(self._state(count))

    def foreseen(self, factor: float) -> Any:
        return self._joint.region(self._states[self.count].times(factor))


def gather_evidence(programme: Programme, confidence: str, drifts: bool) -> LogEvidence:
    """The evidence of a named sequence. A log that may count servings twice gives none."""
    count = 0 if programme.log.repeats else len(programme.observations.utilities)
    if confidence not in ("joint", "box"):
        return _Separate(programme, count, confidence)
    evidence = (_JointRegion if confidence == "joint" else _JointBox)(programme, count)
    evidence.decides = not drifts  # being blind to order, it would average before with after
    return evidence
