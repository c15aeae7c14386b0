"""The rounds themselves: choose, draw, observe and record."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from swfjax._base import checks as check
from swfjax._base import loops
from swfjax._base.types import Key
from swfjax._numerics.random import fold_in
from swfjax._numerics.running_sums import Sum
from swfjax.allocator import Allocator, Choice, State
from swfjax.inference import Monitor
from swfjax.learners.protocol import LearnerExtras
from swfjax.oracles.exact import has_exact_oracle
from swfjax.simulation.records import (
    Clock,
    EvidenceRecorder,
    Run,
    Series,
    round_regret,
    round_welfare,
)
from swfjax.simulation.regret import Optimum
from swfjax.simulation.world import Budget, World, WorldState
from swfjax.welfare import Welfare


class Inputs(NamedTuple):
    """The checked arguments of `simulate`, as they pass through `jit`."""

    key: Key
    swf: Welfare  # as a leaf, a plain function prevents caching, since its globals may change
    allocator: Allocator
    world: World
    monitor: Monitor | None
    budgets: Array
    recorded: Array


class Records(NamedTuple):
    counts: Array
    regret: Series
    welfare: Series | None  # None if it follows from the regret
    evidence: Any


class Carry(NamedTuple):
    """All that changes from round to round."""

    clock: Clock
    state: State
    world: WorldState
    records: Records


def run_rounds(
    inputs: Inputs, *, horizon: int, trajectory: bool, scan: Callable = loops.scan
) -> Run:
    simulation = Simulation.of(inputs, trajectory)
    last, paths = scan(simulation.one_round, simulation.start(), length=horizon)
    return simulation.result(last, paths)


class Simulation(NamedTuple):
    """All that stays the same through a run."""

    allocator: Allocator
    world: World
    budget: Budget
    monitoring: EvidenceRecorder | None
    streams: list[Key]  # for choosing, rounding, drawing and, if a population does, evolving
    recorded: Array
    trajectory: bool

    @classmethod
    def of(cls, inputs: Inputs, trajectory: bool = False) -> "Simulation":
        key, _, allocator, world, monitor, budgets, recorded = inputs
        budget = Budget(budgets, world, allocator.oracle, allocator.limits).solved()
        monitoring = None if monitor is None else EvidenceRecorder(monitor, budget, recorded)
        streams = [fold_in(key, use) for use in range(4 if world.evolves else 3)]
        return cls(allocator, world, budget, monitoring, streams, recorded, trajectory)

    def start(self) -> Carry:
        world, zeros = self.world, Series(Sum.zeros(), jnp.zeros(len(self.recorded)))
        is_exact = has_exact_oracle(world.swf, self.budget.limits)
        records = Records(
            counts=jnp.zeros(world.n, world.count_dtype),
            regret=zeros,
            welfare=None if is_exact and world.is_steady and self.budget.k.ndim == 0 else zeros,
            evidence=None if self.monitoring is None else self.monitoring.init(),
        )
        clock = Clock(jnp.int32(0), jnp.int32(0))
        return Carry(clock, self.allocator._first_state(world.n), world.start(), records)

    def one_round(self, carry: Carry, _: None = None) -> tuple[Carry, Any]:
        clock, state, world_state, records = carry
        choosing, rounding, drawing, *evolving = (fold_in(each, clock.t) for each in self.streams)
        world = self.world.at(clock.t, world_state)
        k, optimum = self.budget.at(clock.t, world_state)

        state, choice = self.allocator.choose((choosing, rounding), state, k, present=world.present)
        utilities = world.draw(drawing, choice.served)
        state = self.allocator.observe(state, choice.served, utilities)
        world_state = world_state.after(world, choice, *evolving)

        records = self._record(records, clock, world, optimum, choice, utilities)
        path = tuple(choice) if self.trajectory else (None, None)
        return Carry(clock.tick(self.recorded), state, world_state, records), path

    def _record(
        self,
        records: Records,
        clock: Clock,
        world: World,
        optimum: Optimum,
        choice: Choice,
        utilities: Any,
    ) -> Records:
        (counts, regret, welfare, evidence), (policy, served) = records, choice
        is_fixed = LearnerExtras.get(self.allocator.learner, "fixed_policy") is not None
        has_wide_jumps = world.has_wide_jumps and self.allocator.limits is None and not is_fixed
        shortfall = round_regret(optimum, world, policy, has_wide_jumps)
        if welfare is not None:
            welfare = welfare.add(round_welfare(optimum, world, policy, shortfall), clock)
        if self.monitoring is not None:
            evidence = self.monitoring.update(evidence, clock, served, utilities)
        counts += served.astype(counts.dtype)
        return Records(counts, regret.add(shortfall, clock), welfare, evidence)

    def result(self, last: Carry, paths: tuple[Any, Any]) -> Run:
        (counts, (_, regret), summed, evidence), learned = last.records, last.state.learner
        if evidence is not None:
            _, seen = evidence
            evidence = seen._replace(deployed_welfare=self.world.welfare(seen.deployed))
        welfare = self.welfare_from(regret) if summed is None else summed.recorded
        # Warm-up consults no learner, so its bad values need not have reached the regret.
        valid = check.has_no_nan((self.allocator.learner, learned)) & jnp.isfinite(regret[-1])
        regret, welfare = check.nan_unless(valid, (regret, welfare))
        policies, served = paths
        return Run(self.recorded, regret, counts, learned, evidence, policies, served, welfare)

    def welfare_from(self, regret: Array) -> Array:
        """The welfare attained, if the optimum is the same in every round."""
        _, optimum = self.budget.at(jnp.int32(0))
        return self.recorded.astype(regret.dtype) * optimum.welfare - regret
