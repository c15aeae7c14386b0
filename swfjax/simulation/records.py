"""What is written down of a run: its regret and counts, and on request its bounds and path."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Num
from numpy.typing import NDArray

from swfjax import inference
from swfjax._base import checks as check
from swfjax._base import loops
from swfjax._base.derivative_rules import scaled_tangent, tangent_only, with_stand_in
from swfjax._base.observations import realised, tracked_observations
from swfjax._base.types import Count, Flag, Scalar, Vector
from swfjax._numerics.running_sums import Sum
from swfjax.confidence.protocol import SequenceExtras
from swfjax.inference import Evidence, Monitor, Stop
from swfjax.oracles.optimum import Oracle
from swfjax.oracles.problem import LimitsLike
from swfjax.simulation.regret import Optimum
from swfjax.simulation.world import World

_DEFAULT_POINTS = 64


class Run(NamedTuple):
    """One simulation.

    Attributes:
        rounds: the recorded rounds, counted from 1; the last is the horizon.
        regret: cumulative regret at those rounds.
        counts: shape (n,), the times each individual was served; fractional if relaxed or leaping.
        state: the learner's last state. For `UCB` it is the state of its confidence sequence.
        evidence: what the `monitor` saw, if there was one.
        policies: shape (horizon, n), each round's policy, if `trajectory` was asked for.
        served: shape (horizon, n), who was served, likewise. If relaxed, it is the policy.
    """

    rounds: Int[Array, " recorded"]
    regret: Float[Array, " recorded"]
    counts: Num[Array, " n"]
    state: Any
    evidence: Evidence | None
    policies: Float[Array, "horizon n"] | None
    served: Bool[Array, "horizon n"] | None

    def __repr__(self) -> str:
        def told(value: Any) -> str:
            if not hasattr(value, "shape"):
                return type(value).__name__
            kind = f"{value.dtype}{list(value.shape)}"
            is_known = isinstance(value, np.ndarray | jax.Array) and not check.is_traced(value)
            if value is not self.regret or not is_known or not (value.ndim and value.size):
                return kind
            average = " on average" if value.ndim > 1 else ""
            return f"{kind}, ending at {np.mean(np.asarray(value)[..., -1]):.4g}{average}"

        fields = (f"  {name}: {told(v)}\n" for name, v in self._asdict().items() if v is not None)
        return f"Run(\n{''.join(fields)})"


def recorded_rounds(horizon: int, rounds: Sequence[int] | None = None) -> NDArray[np.integer]:
    """The rounds, counted from 1, that `simulate` records: `rounds` and the horizon.

    By default there are up to 64, evenly spaced in the logarithm, so that memory does not grow
    with the horizon.

    >>> recorded_rounds(100, [10, 50]).tolist()
    [10, 50, 100]
    """
    horizon = check.whole("horizon", horizon)
    if horizon > 2**53:
        raise ValueError(f"horizon must be at most 2**53, got {horizon}")
    integer = np.int32 if horizon < 2**31 else np.int64
    if rounds is None:
        return np.unique(np.geomspace(1, horizon, _DEFAULT_POINTS).round().astype(integer))
    if check.is_traced(rounds):
        raise ValueError("rounds sets the shape of the result, so it cannot be traced")
    chosen = np.asarray(rounds, float)
    inside = (chosen >= 1) & (chosen <= horizon) & (chosen == chosen.round())
    if chosen.ndim != 1 or not inside.all() or (np.diff(chosen) <= 0).any():
        raise ValueError(
            f"rounds must be increasing whole numbers from 1 to the horizon {horizon}, got {rounds}"
        )
    return np.union1d(chosen, [horizon]).astype(integer)


class Clock(NamedTuple):
    """The round t, from 0, and the place among the recorded rounds of the next one."""

    t: Count
    slot: Count

    @classmethod
    def start(cls) -> Self:
        return cls(jnp.int32(0), jnp.int32(0))

    def is_recorded(self, recorded: Array) -> Flag:
        return self.t + 1 == recorded[self.slot]

    def tick(self, recorded: Array) -> "Clock":
        return Clock(self.t + 1, self.slot + self.is_recorded(recorded).astype(self.slot.dtype))

    def write(self, column: Array, value: Array) -> Array:
        """Each round overwrites the slot, until the round that the slot is for."""
        return lax.dynamic_update_index_in_dim(column, value, self.slot, 0)


class Round(NamedTuple):
    """What happened in one round, for those who write it down."""

    clock: Clock
    is_recorded: Flag
    world: World
    k: Scalar
    optimum: Optimum
    policy: Vector
    served: Array
    draws: Any


class Records(NamedTuple):
    """Recorders by the field of `Run` that each fills, and the fields kept of every round."""

    recorders: dict[str, Any]
    path: tuple[str, ...]

    def init(self) -> dict[str, Any]:
        return {field: recorder.init() for field, recorder in self.recorders.items()}

    def update(self, written: dict[str, Any], now: Round) -> tuple[dict[str, Any], list[Array]]:
        written = {name: each.update(written[name], now) for name, each in self.recorders.items()}
        return written, [getattr(now, name) for name in self.path]

    def read(self, written: dict[str, Any], paths: list[Array], rounds: Array, state: Any) -> Run:
        found = {name: each.read(written[name]) for name, each in self.recorders.items()}
        policies, served = paths or (None, None)
        fields = {"evidence": None, **found, "policies": policies, "served": served}
        return Run(rounds=rounds, state=state, **fields)


class RegretRecorder(NamedTuple):
    """The optimal welfare less the true welfare of each round's policy, summed."""

    slots: int
    has_wide_jumps: bool
    may_be_negative: bool

    def init(self) -> tuple[Sum, Array]:
        return Sum.zeros(), jnp.zeros(self.slots)

    def update(self, state: tuple[Sum, Array], now: Round) -> tuple[Sum, Array]:
        def with_slope(optimum: Optimum, world: World, policy: Vector) -> Scalar:
            """Rounding error does not add up in a slope, so it is that of the plain difference."""
            welfare = _welfare_across_jumps if self.has_wide_jumps else World.welfare
            held = jax.tree.map(
                lambda leaf: lax.stop_gradient(leaf) if check.is_traced(leaf) else leaf,
                (optimum, world, policy),
            )
            value = lax.stop_gradient(self._shortfall(*held))
            return value + tangent_only(optimum.welfare - welfare(world, policy))

        shortfall = with_stand_in(self._shortfall, with_slope, now.optimum, now.world, now.policy)
        total = state[0].add(shortfall)
        return total, now.clock.write(state[1], total.value)

    def _shortfall(self, optimum: Optimum, world: World, policy: Vector) -> Scalar:
        problem = world.spending(policy)
        if not check.is_traced(problem) and not jnp.isfinite(welfare := problem.welfare(policy)):
            raise ValueError(
                f"{check.named('welfare function', world.swf)} must be finite, even where a "
                f"utility is 0, but gave {welfare}"
            )
        if not self.may_be_negative:
            return optimum.shortfall(problem, policy)
        difference = optimum.welfare - problem.welfare(policy)
        if optimum.means is None:
            return difference
        has_responded = jnp.any(problem.tracked_means != optimum.means)
        return jnp.where(has_responded, difference, optimum.shortfall(problem, policy))

    def read(self, state: tuple[Sum, Array]) -> Array:
        return state[1]


def _welfare_across_jumps(world: World, policy: Vector) -> Scalar:
    """The same welfare. A share of 0 or 1 moves only by jumping, so its slope is a chord's."""
    is_at_end = (policy == 0) | (policy == 1)
    welfare = world.welfare(jnp.where(is_at_end, lax.stop_gradient(policy), policy))
    one_flipped = jnp.where(jnp.eye(world.n, dtype=bool), 1 - policy[None], policy[None])
    chords = (jax.vmap(world.welfare)(one_flipped) - welfare) * (1 - 2 * policy)
    return (
        welfare + scaled_tangent(policy, lax.stop_gradient(jnp.where(is_at_end, chords, 0))).sum()
    )


class CountRecorder(NamedTuple):
    """How often each individual was served."""

    world: World

    def init(self) -> Array:
        return jnp.zeros(self.world.n, self.world.count_dtype)

    def update(self, counts: Array, now: Round) -> Array:
        return counts + now.served.astype(counts.dtype)

    def read(self, counts: Array) -> Array:
        return counts


class EvidenceRecorder(NamedTuple):
    """Records `Evidence`. Its state is that of the monitor's sequence, and what it has seen."""

    monitor: Monitor
    world: World
    oracle: Oracle
    slots: int
    limits: LimitsLike | None

    def init(self) -> tuple[Any, Evidence]:
        column, zero, never = jnp.zeros(self.slots), jnp.zeros(()), jnp.int32(-1)
        flags, nobody = (jnp.array(True), jnp.array(False)), jnp.zeros(self.world.n)
        seen = Evidence(column, column, zero, *flags, never, never, nobody, zero)
        return self.monitor.cs.init(self.world.n * len(self.world.parts)), seen

    def update(self, state: tuple[Any, Evidence], now: Round) -> tuple[Any, Evidence]:
        (before, seen), cs, both = state, self.monitor.cs, self.world.baseline is not None
        utilities = realised(now.served, now.draws, self.world.n) if both else now.draws
        with check.blaming("monitor's sequence", cs):
            after = cs.update(before, *tracked_observations(now.served, utilities, both))
            if SequenceExtras.get(cs, "region") is None:
                seen_now = self._look(seen, after, now)
            else:  # a region is too costly to look at in every round
                look = functools.partial(self._look, seen, after, now)
                seen_now = loops.cond(now.is_recorded, look, lambda: seen)
        return check.checked_state("monitor's sequence", cs, before, after), seen_now

    def read(self, state: tuple[Any, Evidence]) -> Evidence:
        return state[1]._replace(deployed_welfare=self.world.welfare(state[1].deployed))

    def _look(self, seen: Evidence, state: Any, now: Round) -> Evidence:
        swf, cs, both = self.world.swf, self.monitor.cs, self.world.baseline is not None
        if (policy := self.monitor.policy) is None:
            truth = now.optimum.welfare
            bounds = inference.optimal_bounds(
                swf, cs, state, now.k, has_baseline=both, oracle=self.oracle, limits=self.limits
            )
        else:
            truth = self.world.welfare(policy)
            bounds = inference.policy_bounds(swf, cs, state, policy, has_baseline=both)

        stop, below_at = Stop(seen.above_at, bounds.pessimistic, bounds.lower), seen.below_at
        if (threshold := self.monitor.threshold) is not None:
            number = now.clock.t + 1
            stop = inference.stop_when_certain(
                bounds, threshold, number, stop._replace(policy=seen.deployed)
            )
            below = inference.threshold_test(bounds, threshold) < 0
            below_at = jnp.where(below & (below_at < 0), number, below_at)
        rounding = 16 * jnp.finfo(truth.dtype).eps * jnp.abs(truth)
        is_inside = (bounds.lower <= truth + rounding) & (truth - rounding <= bounds.upper)
        return seen._replace(
            lower=now.clock.write(seen.lower, bounds.lower),
            upper=now.clock.write(seen.upper, bounds.upper),
            truth=truth,
            covered=seen.covered & is_inside,
            contradicted=seen.contradicted | bounds.contradicted,
            above_at=stop.round,
            below_at=below_at,
            deployed=stop.policy,
        )
