"""The questions that a report puts to the oracles and to `swfjax.inference`, asked in NumPy."""

import functools
from typing import Any, NamedTuple, Self, cast

import numpy as np

import swfjax as sj
from swfjax._base.types import Vector
from swfjax._common import catalogue
from swfjax._programme.past_states import Box, Boxed
from swfjax._programme.programme import Programme
from swfjax._programme.report.building.padding import Padding
from swfjax.confidence import ConfidenceSequence, Region
from swfjax.inference import Bounds

Knowledge = Box | Region  # a box of the programme's own means, or a region that is padded


class WelfareBounds(NamedTuple):
    """An interval for welfare, with a policy of shape (n,) that is sure to reach `lower`."""

    lower: float
    upper: float
    policy: np.ndarray
    contradicted: bool

    def side_of(self, target: float) -> int:
        """+1 if welfare is proved to be above `target`, −1 if below, and else 0."""
        return 0 if self.contradicted else (self.lower > target) - (self.upper < target)


class _Built:
    """Stands in for the joint sequence, where the state is a region that is already built."""

    def bounds(self, region: Region) -> tuple[np.ndarray, np.ndarray]:
        return np.asarray(region.lower), np.asarray(region.upper)

    def region(self, region: Region) -> Region:
        return region


class WelfareProblem:
    """Sharing a programme's k places, within its limits, to the most of one welfare function.

    Means have shape (size,): with a baseline, those without the resource come second.
    """

    def __init__(
        self, programme: Programme, family: str, weights: np.ndarray, q: float | None, limited: bool
    ) -> None:
        self.programme, self.padding = programme, Padding.of(programme)
        self._family, self._weights, self._q = family, weights, q
        self._limits = programme.limits if limited else None
        self._swf = catalogue.welfare(family, self.padding.fill(weights, 0), q)

    @classmethod
    def of(cls, programme: Programme) -> Self:
        return cls(programme, programme.welfare, programme.weights, programme.q, limited=True)

    def at_power(self, q: float) -> "WelfareProblem":
        """The same at another q. Gini has none, so power means with equal weights stand in."""
        if self._family == "gini":
            return self.unweighted(q)
        return WelfareProblem(self.programme, self._family, self._weights, q, limited=True)

    def unweighted(self, q: float) -> "WelfareProblem":
        family = "kolm" if self._family == "kolm" else "wpm"
        return WelfareProblem(self.programme, family, np.ones(self.programme.n), q, limited=True)

    def for_the_average(self) -> "WelfareProblem":
        return self.unweighted(0.0 if self._family == "kolm" else 1.0)

    def without_limits(self) -> "WelfareProblem":
        return WelfareProblem(self.programme, self._family, self._weights, self._q, limited=False)

    def utilities(self, policy: np.ndarray, means: np.ndarray) -> np.ndarray:
        """(n,) what each individual can expect of a round."""
        served, unserved = self.programme.split(means)
        return served * policy + (0 if unserved is None else unserved * (1 - policy))

    def welfare(self, policy: np.ndarray, means: np.ndarray) -> float:
        top = self.programme.support[1]
        return float(self._swf(self.padding.fill(self.utilities(policy, means), top)))

    def best_policy(self, means: np.ndarray) -> np.ndarray:
        served, *unserved = self._filled(means).reshape(-1, self.padding.width)
        k = float(self.programme.k)
        return self._own(sj.allocate(self._swf, served, k, *unserved, **self._limit_options))

    def optimum(self, means: np.ndarray) -> float:
        return self.welfare(self.best_policy(means), means)

    def optimal_bounds(self, known: Knowledge) -> WelfareBounds:
        found = sj.inference.optimal_bounds(
            self._swf,
            *self._sequence_and_state(known),
            float(self.programme.k),
            has_baseline=self.programme.has_baseline,
            **self._limit_options,
        )
        return self._plain(found, self._own(found.pessimistic))

    def policy_bounds(self, policy: np.ndarray, known: Knowledge) -> WelfareBounds:
        found = sj.inference.policy_bounds(
            self._swf,
            *self._sequence_and_state(known),
            self.padding.fill(policy, 0),
            has_baseline=self.programme.has_baseline,
        )
        return self._plain(found, policy)

    def compare(self, first: np.ndarray, second: np.ndarray, known: Knowledge) -> int:
        """+1 if the first policy is proved better, −1 if the second is, and else 0."""
        winner = sj.inference.compare_policies(
            self._swf,
            *self._sequence_and_state(known),
            self.padding.fill(first, 0),
            self.padding.fill(second, 0),
            has_baseline=self.programme.has_baseline,
        )
        return int(winner)

    @functools.cached_property
    def _limit_options(self) -> dict[str, Any]:
        if self._limits is None:
            return {}
        floor, cap = map(np.asarray, self._limits)
        return {"limits": (self.padding.fill(floor, 0), self.padding.fill(cap, 1))}

    def _filled(self, means: np.ndarray) -> np.ndarray:
        return self.padding.fill(means, self.padding.mean)

    def _sequence_and_state(self, known: Knowledge) -> tuple[ConfidenceSequence, Knowledge]:
        """Inference only reads a sequence, so these need not be able to start or update."""
        if isinstance(known, Region):
            return cast(ConfidenceSequence, _Built()), known
        box = Box(self._filled(known.lower), self._filled(known.upper))
        return cast(ConfidenceSequence, Boxed()), box

    def _own(self, padded: Vector) -> np.ndarray:
        """(n,) a policy without the extras. Places that a tie gave them go to those with room."""
        everyone = np.asarray(padded)
        policy, spare = everyone[: self.padding.n], everyone[self.padding.n :].sum()
        room = (1 if self._limits is None else np.asarray(self._limits.cap)) - policy
        if spare < 1e-9 or room.sum() <= 0:
            return policy
        return policy + room * min(spare / room.sum(), 1)

    @staticmethod
    def _plain(found: Bounds, policy: np.ndarray) -> WelfareBounds:
        contradicted = bool(found.contradicted)
        return WelfareBounds(float(found.lower), float(found.upper), policy, contradicted)
