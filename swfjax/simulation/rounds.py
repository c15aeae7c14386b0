"""The rounds themselves: choose, draw, observe, and write it down."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxtyping import Array

from swfjax._base.types import Key
from swfjax._numerics.random import fold_in
from swfjax.allocator import Allocator, State
from swfjax.simulation.budget import Budget
from swfjax.simulation.clock import Clock, Round
from swfjax.simulation.records import Records, Run
from swfjax.simulation.world import World

Carry = tuple[Clock, State, Any]


class Simulation(NamedTuple):
    """All that stays the same through a run."""

    allocator: Allocator
    world: World
    budget: Budget
    records: Records
    streams: list[Key]  # for choosing, rounding and drawing
    recorded: Array

    def start(self) -> Carry:
        return Clock.start(), self.allocator._first_state(self.world.n), self.records.init()

    def one_round(self, carry: Carry, _: None = None) -> tuple[Carry, Any]:
        clock, state, written = carry
        choosing, rounding, drawing = (fold_in(stream, clock.t) for stream in self.streams)
        k, optimum = self.budget.at(clock.t)

        state, choice = self.allocator.choose((choosing, rounding), state, k)
        utilities = self.world.at(clock.t).draw(drawing, choice.served)
        state = self.allocator.observe(state, choice.served, utilities)

        now = Round(clock, clock.is_recorded(self.recorded), k, optimum, *choice, utilities)
        written, path = self.records.update(written, now)
        return (clock.tick(self.recorded), state, written), path

    def run(self, horizon: int, scan: Callable[..., Any]) -> Run:
        (_, state, written), paths = scan(self.one_round, self.start(), length=horizon)
        return self.records.read(written, paths, self.recorded, state.learner)
