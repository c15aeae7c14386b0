"""The bookkeeping behind a `Monitor`: its bounds at each look, held against the truth."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from swfjax import inference
from swfjax._base import checks as check
from swfjax._base.types import Count, Flag, Scalar
from swfjax.inference import Bounds, Evidence, Monitor, Stop
from swfjax.oracles.by_name import Oracle
from swfjax.oracles.problem import observations
from swfjax.simulation.clock import Round
from swfjax.simulation.world import World


class _Seen(NamedTuple):
    lower: Array
    upper: Array
    truth: Scalar
    covered: Flag
    contradicted: Flag
    stop: Stop
    below_at: Count


class Watch(NamedTuple):
    """Records `Evidence`. Its state is that of the monitor's sequence, and what it has seen."""

    monitor: Monitor
    world: World
    oracle: Oracle
    slots: int

    def init(self) -> tuple[Any, _Seen]:
        zero, never, column = jnp.zeros(()), jnp.int32(-1), jnp.zeros(self.slots)
        stop = Stop(never, jnp.zeros(self.world.n), zero)
        seen = _Seen(column, column, zero, jnp.array(True), jnp.array(False), stop, never)
        return self.monitor.cs.init(self.world.n * len(self.world.parts)), seen

    def update(self, state: tuple[Any, _Seen], now: Round) -> tuple[Any, _Seen]:
        (before, seen), cs = state, self.monitor.cs
        with check.blaming("monitor's sequence", cs):
            both = self.world.baseline is not None
            after = cs.update(before, *observations(now.served, now.utilities, both))
            if hasattr(cs, "region"):  # too costly to look at in every round
                seen = lax.cond(now.is_recorded, lambda: self._look(seen, after, now), lambda: seen)
            else:
                seen = self._look(seen, after, now)
        return check.checked_state("monitor's sequence", cs, before, after), seen

    def read(self, state: tuple[Any, _Seen]) -> Evidence:
        *bounds_and_flags, stop, below_at = state[1]
        deployed = stop.policy, self.world.welfare(stop.policy)
        return Evidence._make([*bounds_and_flags, stop.round, below_at, *deployed])

    def _look(self, seen: _Seen, state: Any, now: Round) -> _Seen:
        bounds, truth = self._bounds_and_truth(state, now)
        threshold, number = self.monitor.threshold, now.clock.t + 1
        stop, below_at = Stop(seen.stop.round, bounds.pessimistic, bounds.lower), seen.below_at
        if threshold is not None:
            stop = inference.stop_when_certain(bounds, threshold, number, seen.stop)
            below = inference.threshold_test(bounds, threshold) < 0
            below_at = jnp.where(below & (below_at < 0), number, below_at)
        return _Seen(
            now.clock.write(seen.lower, bounds.lower),
            now.clock.write(seen.upper, bounds.upper),
            truth,
            seen.covered & _contains(bounds, truth),
            seen.contradicted | bounds.contradicted,
            stop,
            below_at,
        )

    def _bounds_and_truth(self, state: Any, now: Round) -> tuple[Bounds, Scalar]:
        known, policy = (self.world.swf, self.monitor.cs, state), self.monitor.policy
        both = self.world.baseline is not None
        if policy is None:
            bounds = inference.optimal_bounds(*known, now.k, has_baseline=both, oracle=self.oracle)
            return bounds, now.optimum
        bounds = inference.policy_bounds(*known, policy, has_baseline=both)
        return bounds, self.world.welfare(policy)


def _contains(bounds: Bounds, truth: Scalar) -> Flag:
    rounding = 16 * jnp.finfo(truth.dtype).eps * jnp.abs(truth)
    return (bounds.lower <= truth + rounding) & (truth - rounding <= bounds.upper)
