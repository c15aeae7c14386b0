"""The checked parts of a run, put together and played."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from swfjax._base import checks as check
from swfjax._base import loops
from swfjax._base.types import Key
from swfjax._numerics.random import fold_in
from swfjax.allocator import Allocator
from swfjax.inference import Monitor
from swfjax.oracles.limits import checked_limits
from swfjax.simulation.budget import Budget
from swfjax.simulation.monitoring import Watch
from swfjax.simulation.records import Counts, Records, Regret, Run
from swfjax.simulation.rounds import Simulation
from swfjax.simulation.world import World
from swfjax.welfare import Welfare


class Parts(NamedTuple):
    key: Key
    allocator: Allocator
    world: World
    monitor: Monitor | None
    budgets: Array
    recorded: Array

    def assembled(self, trajectory: bool = False) -> Simulation:
        world, oracle, slots = self.world, self.allocator.oracle, len(self.recorded)
        has_wide_jumps = world.has_wide_jumps and self.allocator.limits is None
        recorders: dict[str, Any] = {
            "regret": Regret(world, slots, has_wide_jumps),
            "counts": Counts(world),
        }
        if self.monitor is not None:
            both = world.baseline is not None
            limits = checked_limits(self.allocator.limits, world.n, self.budgets.max(), both)
            recorders["evidence"] = Watch(self.monitor, world, oracle, slots, limits)
        records = Records(recorders, ("policy", "served") if trajectory else ())
        budget = Budget(self.budgets, world, oracle, self.allocator.limits).solved()
        streams = [fold_in(self.key, use) for use in range(3)]
        return Simulation(self.allocator, world, budget, records, streams, self.recorded)


def played(
    swf: Welfare, parts: Parts, *, horizon: int, trajectory: bool, scan: Callable = loops.scan
) -> Run:
    """`swf` is here to prevent caching if it is a plain function, whose globals may change."""
    run = parts.assembled(trajectory).run(horizon, scan)
    # Warm-up consults no learner, so its bad values need not have reached the regret.
    valid = check.has_no_nan((parts.allocator.learner, run.state)) & jnp.isfinite(run.regret[-1])
    return run._replace(regret=check.nan_unless(valid, run.regret))
