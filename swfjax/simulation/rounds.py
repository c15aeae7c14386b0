"""The rounds themselves: choose, draw, observe, and write it down."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from swfjax._base import checks as check
from swfjax._base import loops
from swfjax._base.types import Key
from swfjax._numerics.random import fold_in
from swfjax.allocator import Allocator, State
from swfjax.inference import Monitor
from swfjax.learners.protocol import LearnerExtras
from swfjax.populations import Population
from swfjax.simulation.records import (
    Clock,
    CountRecorder,
    EvidenceRecorder,
    Records,
    RegretRecorder,
    Round,
    Run,
)
from swfjax.simulation.world import Budget, World, after_service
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


class Carry(NamedTuple):
    """All that changes from round to round."""

    clock: Clock
    state: State
    responding: dict[str, Population]
    written: Any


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
    records: Records
    streams: list[Key]  # for choosing, rounding and drawing
    recorded: Array

    @classmethod
    def of(cls, inputs: Inputs, trajectory: bool = False) -> "Simulation":
        key, _, allocator, world, monitor, budgets, recorded = inputs
        oracle, limits, slots = allocator.oracle, allocator.limits, len(recorded)
        is_fixed = LearnerExtras.get(allocator.learner, "fixed_policy") is not None
        has_wide_jumps = world.has_wide_jumps and limits is None and not is_fixed
        recorders: dict[str, Any] = {
            "regret": RegretRecorder(slots, has_wide_jumps, world.responds),
            "counts": CountRecorder(world),
        }
        if monitor is not None:
            recorders["evidence"] = EvidenceRecorder(monitor, world, oracle, slots, limits)
        records = Records(recorders, ("policy", "served") if trajectory else ())
        budget = Budget(budgets, world, oracle, limits).solved()
        streams = [fold_in(key, use) for use in range(3)]
        return cls(allocator, world, budget, records, streams, recorded)

    def start(self) -> Carry:
        state = self.allocator._first_state(self.world.n)
        return Carry(Clock.start(), state, self.world.responding, self.records.init())

    def one_round(self, carry: Carry, _: None = None) -> tuple[Carry, Any]:
        clock, state, responding, written = carry
        choosing, rounding, drawing = (fold_in(stream, clock.t) for stream in self.streams)
        world, (k, optimum) = self.world.at(clock.t, responding), self.budget.at(clock.t)

        state, choice = self.allocator.choose((choosing, rounding), state, k, present=world.present)
        utilities = world.draw(drawing, choice.served)
        state = self.allocator.observe(state, choice.served, utilities)
        responding = after_service(responding, choice)

        now = Round(clock, clock.is_recorded(self.recorded), world, k, optimum, *choice, utilities)
        written, path = self.records.update(written, now)
        return Carry(clock.tick(self.recorded), state, responding, written), path

    def result(self, last: Carry, paths: list[Array]) -> Run:
        run = self.records.read(last.written, paths, self.recorded, last.state.learner)
        # Warm-up consults no learner, so its bad values need not have reached the regret.
        valid = check.has_no_nan((self.allocator.learner, run.state)) & jnp.isfinite(run.regret[-1])
        return run._replace(regret=check.nan_unless(valid, run.regret))
