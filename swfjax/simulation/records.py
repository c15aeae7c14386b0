"""What is recorded of a run: its regret and welfare, and on request its bounds."""

from collections.abc import Sequence
from typing import Any, NamedTuple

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
from swfjax._base.types import Count, Flag, Mask, Scalar, Vector
from swfjax._numerics.running_sums import Sum
from swfjax.confidence.protocol import SequenceExtras
from swfjax.inference import Evidence, Monitor
from swfjax.simulation.regret import Optimum
from swfjax.simulation.world import Budget, World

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
        welfare: the true welfare of each round's policy, summed to each recorded round. Where a
            population responds to service, compare this and not regret.
    """

    rounds: Int[Array, " recorded"]
    regret: Float[Array, " recorded"]
    counts: Num[Array, " n"]
    state: Any
    evidence: Evidence | None
    policies: Float[Array, "horizon n"] | None
    served: Bool[Array, "horizon n"] | None
    welfare: Float[Array, " recorded"]

    def __repr__(self) -> str:
        lines = ["Run("]
        for name, value in self._asdict().items():
            is_array = isinstance(value, np.ndarray | jax.Array)
            told = f"{value.dtype}{list(value.shape)}" if is_array else type(value).__name__
            if name in ("regret", "welfare") and is_array and not check.is_traced(value):
                average = " on average" if value.ndim > 1 else ""
                told += f", ending at {np.atleast_1d(value)[..., -1:].mean():.4g}{average}"
            lines += [] if value is None else [f"  {name}: {told}"]
        return "\n".join([*lines, ")"])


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

    def is_recorded(self, recorded: Array) -> Flag:
        return self.t + 1 == recorded[self.slot]

    def tick(self, recorded: Array) -> "Clock":
        return Clock(self.t + 1, self.slot + self.is_recorded(recorded).astype(self.slot.dtype))

    def write(self, column: Array, value: Array) -> Array:
        """Each round overwrites the slot, until the round that the slot is for."""
        return lax.dynamic_update_index_in_dim(column, value, self.slot, 0)


class Series(NamedTuple):
    """A sum over rounds, and its values at the recorded ones."""

    total: Sum
    recorded: Array

    def add(self, term: Scalar, clock: Clock) -> "Series":
        total = self.total.add(term)
        return Series(total, clock.write(self.recorded, total.value))


def round_regret(optimum: Optimum, world: World, policy: Vector, has_wide_jumps: bool) -> Scalar:
    """The optimal welfare less the true welfare of a round's policy."""

    def with_slope(optimum: Optimum, world: World, policy: Vector) -> Scalar:
        """Rounding error does not add up in a slope, so it is that of the plain difference."""
        welfare = _welfare_across_jumps if has_wide_jumps else World.welfare
        held = jax.tree.map(
            lambda leaf: lax.stop_gradient(leaf) if check.is_traced(leaf) else leaf,
            (optimum, world, policy),
        )
        value = lax.stop_gradient(_shortfall(*held))
        return value + tangent_only(optimum.welfare - welfare(world, policy))

    return with_stand_in(_shortfall, with_slope, optimum, world, policy)


def round_welfare(optimum: Optimum, world: World, policy: Vector, regret: Scalar) -> Scalar:
    """The true welfare of a round's policy, which follows from its regret."""
    welfare = optimum.welfare - regret
    if optimum.policy is not None:
        return welfare
    # Regret stops at 0, and a policy may beat an optimum that is not exact.
    return lax.stop_gradient(world.welfare(policy)) + tangent_only(welfare)


def _shortfall(optimum: Optimum, world: World, policy: Vector) -> Scalar:
    problem = world.spending(policy)
    if not check.is_traced(problem) and not jnp.isfinite(welfare := problem.welfare(policy)):
        raise ValueError(
            f"{check.named('welfare function', world.swf)} must be finite, even where a "
            f"utility is 0, but gave {welfare}"
        )
    if not world.responds:
        return optimum.shortfall(problem, policy)
    difference = optimum.welfare - problem.welfare(policy)
    if optimum.means is None:
        return difference
    has_responded = jnp.any(problem.tracked_means != optimum.means)
    return jnp.where(has_responded, difference, optimum.shortfall(problem, policy))


def _welfare_across_jumps(world: World, policy: Vector) -> Scalar:
    """The same welfare. A share of 0 or 1 moves only by jumping, so its slope is a chord's."""
    is_at_end = (policy == 0) | (policy == 1)
    welfare = world.welfare(jnp.where(is_at_end, lax.stop_gradient(policy), policy))
    one_flipped = jnp.where(jnp.eye(world.n, dtype=bool), 1 - policy[None], policy[None])
    chords = (jax.vmap(world.welfare)(one_flipped) - welfare) * (1 - 2 * policy)
    return (
        welfare + scaled_tangent(policy, lax.stop_gradient(jnp.where(is_at_end, chords, 0))).sum()
    )


class EvidenceRecorder(NamedTuple):
    """Records `Evidence`. Its state is that of the monitor's sequence, and what it has seen."""

    monitor: Monitor
    budget: Budget
    recorded: Array

    def init(self) -> tuple[Any, Evidence]:
        world = self.budget.world
        column, zero, never = jnp.zeros(len(self.recorded)), jnp.zeros(()), jnp.int32(-1)
        flags, nobody = (jnp.array(True), jnp.array(False)), jnp.zeros(world.n)
        seen = Evidence(column, column, zero, *flags, never, never, nobody, zero)
        return self.monitor.cs.init(world.n * len(world.parts)), seen

    def update(self, state: Any, clock: Clock, served: Mask, draws: Any) -> tuple[Any, Evidence]:
        (before, seen), cs = state, self.monitor.cs
        both = self.budget.world.baseline is not None
        utilities = realised(served, draws, len(served)) if both else draws
        with check.blaming("monitor's sequence", cs):
            after = cs.update(before, *tracked_observations(served, utilities, both))
            if SequenceExtras.get(cs, "region") is None:
                now = self._look(seen, after, clock)
            else:  # a region is too costly to look at in every round
                is_due = clock.is_recorded(self.recorded)
                now = loops.cond(is_due, lambda: self._look(seen, after, clock), lambda: seen)
        return check.checked_state("monitor's sequence", cs, before, after), now

    def _look(self, seen: Evidence, state: Any, clock: Clock) -> Evidence:
        budget, world, cs = self.budget, self.budget.world, self.monitor.cs
        swf, both = world.swf, world.baseline is not None
        if (policy := self.monitor.policy) is None:
            k, optimum = budget.at(clock.t)
            truth = optimum.welfare
            bounds = inference.optimal_bounds(
                swf, cs, state, k, has_baseline=both, oracle=budget.oracle, limits=budget.limits
            )
        else:
            truth = world.welfare(policy)
            bounds = inference.policy_bounds(swf, cs, state, policy, has_baseline=both)

        threshold = self.monitor.threshold
        verdict = 0 if threshold is None else inference.threshold_test(bounds, threshold)
        rounding = 16 * jnp.finfo(truth.dtype).eps * jnp.abs(truth)
        is_inside = (bounds.lower <= truth + rounding) & (truth - rounding <= bounds.upper)
        return seen._replace(
            lower=clock.write(seen.lower, bounds.lower),
            upper=clock.write(seen.upper, bounds.upper),
            truth=truth,
            covered=seen.covered & is_inside,
            contradicted=seen.contradicted | bounds.contradicted,
            above_at=jnp.where((verdict > 0) & (seen.above_at < 0), clock.t + 1, seen.above_at),
            below_at=jnp.where((verdict < 0) & (seen.below_at < 0), clock.t + 1, seen.below_at),
            deployed=jnp.where(seen.above_at < 0, bounds.pessimistic, seen.deployed),
        )
