"""Why a run gave NaN. Runs pay nothing for this: a failed one is run again, up to its fault."""

from typing import NoReturn

import jax
import jax.numpy as jnp

from swfjax._base import checks as check
from swfjax._base import loops
from swfjax._base.types import Flag
from swfjax.simulation.rounds import Carry, Simulation


def explain(simulation: Simulation, horizon: int) -> NoReturn:
    """Play the first bad round with concrete values, so that the checks raise where it fails."""

    def goes_on(rounds: tuple[Carry, Carry]) -> Flag:
        before, after = rounds
        return (after[0].t < horizon) & ~_went_wrong(before, after)

    def advance(rounds: tuple[Carry, Carry]) -> tuple[Carry, Carry]:
        return rounds[1], simulation.one_round(rounds[1])[0]

    start = jax.tree.map(jnp.asarray, simulation.start())
    before, after = loops.while_loop(goes_on, advance, (start, start))
    if not _went_wrong(before, after):
        learner = check.named("learner", simulation.allocator.learner)
        raise ValueError(f"the simulation gave NaN: {learner} holds NaN from before round 1")
    failed = f"the simulation failed in round {int(after[0].t)}"
    try:
        simulation.one_round(before)
    except ValueError as error:
        raise ValueError(f"{failed}: {error}") from None
    raise ValueError(f"{failed}: a value overflowed, or a part gave NaN only when compiled")


def _went_wrong(before: Carry, after: Carry) -> Flag:
    return jnp.asarray(check.count_nan(after) > check.count_nan(before))
