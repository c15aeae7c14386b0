"""The questions that `next` and `report` put to the oracle and to inference, asked in NumPy."""

import dataclasses
import functools
from typing import Any, NamedTuple, Self, cast

import jax
import numpy as np

from swfjax import catalogue
from swfjax.confidence import Region
from swfjax.inference import bounds as inference
from swfjax.inference.bounds import Bounds, Known, at_means
from swfjax.oracles.optimum import Oracle
from swfjax.oracles.problem import Limits, Problem, expected_utilities, split_means
from swfjax.tables.programme import Programme
from swfjax.tables.replay import Box

ConfidenceSet = Box | Region  # a box of the programme's own means, or a region that is padded

# Whole, or each of their small operations would be compiled and called apart.
_among, _welfare = jax.jit(Problem.among), jax.jit(Problem.welfare)


class WelfareBounds(NamedTuple):
    """An interval for welfare, with a policy of shape (n,) that is sure to reach `lower`."""

    lower: float
    upper: float
    policy: np.ndarray
    contradicted: bool

    def side_of(self, target: float) -> int:
        """+1 if welfare is proved to be above `target`, −1 if below, and else 0."""
        return 0 if self.contradicted else (self.lower > target) - (self.upper < target)


@dataclasses.dataclass(frozen=True, eq=False)
class WelfareProblem:
    """Sharing k places among those of a programme who are `present`, (n,), within the limits.

    Means have shape (size,): with a baseline, those without the resource come second. The core
    gets a padded roster, in which the padding is absent.
    """

    programme: Programme
    swf: Any
    k: float
    limits: Limits | None
    present: np.ndarray

    @classmethod
    def of(cls, programme: Programme) -> Self:
        everyone = np.ones(programme.n, dtype=bool)
        return cls(programme, programme.padded_swf, programme.k, programme.limits, everyone)

    def at_power(self, q: float, *, weighted: bool = True) -> Self:
        """The same at another q. Gini has none, so power means with equal weights stand in."""
        family, weights = self.programme.welfare, self.programme.weights
        weights = weights if weighted and family != "gini" else np.ones_like(weights)
        swf = catalogue.welfare("kolm" if family == "kolm" else "wpm", self._padded(weights), q)
        return dataclasses.replace(self, swf=swf)

    def utilities(self, policy: np.ndarray, means: np.ndarray) -> np.ndarray:
        """(n,) what each individual can expect of a round."""
        served, unserved = split_means(cast(Any, means), self.programme.has_baseline)
        return np.asarray(expected_utilities(cast(Any, policy), served, unserved))

    def welfare(self, policy: np.ndarray, means: np.ndarray) -> float:
        return float(_welfare(self._at(means), self._padded(policy)))

    def best_policy(self, means: np.ndarray) -> np.ndarray:
        return self.programme.trimmed(Oracle().policy(self._at(means)))

    def optimum(self, means: np.ndarray) -> float:
        return self.welfare(self.best_policy(means), means)

    def gain(self, policy: np.ndarray, means: np.ndarray) -> float:
        """What a policy adds to serving nobody. With no baseline, that is all of its welfare."""
        return self.welfare(policy, means) - self.welfare(np.zeros_like(policy), means)

    def best_gain(self, means: np.ndarray) -> float:
        return self.gain(self.best_policy(means), means)

    def gain_bounds(self, policies: list[np.ndarray], known: ConfidenceSet) -> tuple[float, float]:
        """Bounds on `best_gain`. The lower is that of the best of some feasible `policies`."""
        core, padded = self._core, self._known(known)
        best = inference.bound_optimum(core, padded, Oracle())
        without = inference.bound_policy(core, padded, self._padded(np.zeros(self.programme.n)))
        return inference.bound_gain(core, padded, best, without, map(self._padded, policies))

    def optimal_bounds(self, known: ConfidenceSet) -> WelfareBounds:
        return self._plain(inference.bound_optimum(self._core, self._known(known), Oracle()))

    def policy_bounds(self, policy: np.ndarray, known: ConfidenceSet) -> WelfareBounds:
        padded = self._padded(policy)
        return self._plain(inference.bound_policy(self._core, self._known(known), padded))

    def compare(self, first: np.ndarray, second: np.ndarray, known: ConfidenceSet) -> int:
        """+1 if the first policy is proved better, −1 if the second is, and else 0."""
        policies = self._padded(first), self._padded(second)
        return int(inference.compare(self._core, self._known(known), *policies))

    @functools.cached_property
    def _core(self) -> Problem:
        programme, unknown = self.programme, self._padded(np.zeros(self.programme.size))
        means, baseline = split_means(unknown, programme.has_baseline)
        limits = self.limits and Limits(*map(self._padded, self.limits))
        whole = Problem(self.swf, means, np.float64(self.k), baseline, limits)  # type: ignore[arg-type]
        problem = _among(whole, programme.padded(self.present))
        # If nobody present has a weight, there is none to normalise, and they share alike.
        has_weight = programme.welfare == "gini" or programme.weights[self.present].any()
        return problem if has_weight else problem._replace(swf=self.swf)

    def _at(self, means: np.ndarray) -> Problem:
        present = np.resize(self.present, len(means))
        return at_means(self._core, self._padded(np.where(present, means, 0)))

    def _padded(self, values: Any) -> Any:
        return self.programme.padded(np.asarray(values, float))

    def _known(self, known: ConfidenceSet) -> Known:
        if isinstance(known, Region):
            return Known(known.lower, known.upper, known)
        return Known(self._padded(known.lower), self._padded(known.upper))

    def _plain(self, found: Bounds) -> WelfareBounds:
        policy, contradicted = self.programme.trimmed(found.pessimistic), bool(found.contradicted)
        return WelfareBounds(float(found.lower), float(found.upper), policy, contradicted)
