"""The bookkeeping behind a `Monitor`: its bounds at each look, held against the truth."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from swfjax import inference
from swfjax._base import checks as check
from swfjax._base import loops
from swfjax._base.types import Count, Flag, Scalar
from swfjax.inference import Bounds, Evidence, Monitor, Stop
from swfjax.oracles.by_name import Oracle
from swfjax.oracles.limits import Limits
from swfjax.oracles.problem import observations
from swfjax.simulation.clock import Round
from swfjax.simulation.world import World

_NEVER = -1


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
    limits: Limits | None = None

    def init(self) -> tuple[Any, _Seen]:
        seen = _Seen(
            lower=jnp.zeros(self.slots),
            upper=jnp.zeros(self.slots),
            truth=jnp.zeros(()),
            covered=jnp.array(True),
            contradicted=jnp.array(False),
            stop=Stop(jnp.int32(_NEVER), jnp.zeros(self.world.n), jnp.zeros(())),
            below_at=jnp.int32(_NEVER),
        )
        return self.monitor.cs.init(self.world.n * len(self.world.parts)), seen

    def update(self, state: tuple[Any, _Seen], now: Round) -> tuple[Any, _Seen]:
        (before, seen), cs = state, self.monitor.cs
        with check.blaming("monitor's sequence", cs):
            after = cs.update(before, *observations(now.served, now.utilities, self._has_baseline))

            def look() -> _Seen:
                return self._look(seen, after, now)

            # A region is too costly to look at in every round.
            is_costly = hasattr(cs, "region")
            seen_now = loops.cond(now.is_recorded, look, lambda: seen) if is_costly else look()
        return check.checked_state("monitor's sequence", cs, before, after), seen_now

    def read(self, state: tuple[Any, _Seen]) -> Evidence:
        _, seen = state
        return Evidence(
            lower=seen.lower,
            upper=seen.upper,
            truth=seen.truth,
            covered=seen.covered,
            contradicted=seen.contradicted,
            above_at=seen.stop.round,
            below_at=seen.below_at,
            deployed=seen.stop.policy,
            deployed_welfare=self.world.welfare(seen.stop.policy),
        )

    @property
    def _has_baseline(self) -> bool:
        return self.world.baseline is not None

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
        swf, cs, policy = self.world.swf, self.monitor.cs, self.monitor.policy
        both = self._has_baseline
        if policy is not None:
            bounds = inference.policy_bounds(swf, cs, state, policy, has_baseline=both)
            return bounds, self.world.welfare(policy)
        bounds = inference.optimal_bounds(
            swf, cs, state, now.k, has_baseline=both, oracle=self.oracle, limits=self.limits
        )
        return bounds, now.optimum


def _contains(bounds: Bounds, truth: Scalar) -> Flag:
    rounding = 16 * jnp.finfo(truth.dtype).eps * jnp.abs(truth)
    return (bounds.lower <= truth + rounding) & (truth - rounding <= bounds.upper)
