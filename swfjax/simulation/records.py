"""What is written down of a run: its regret and counts, and on request its bounds and path."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Num

from swfjax._base import checks as check
from swfjax._base.stand_ins import scaled_tangent, with_stand_in
from swfjax._base.types import Scalar, Vector
from swfjax._numerics.summation import Sum
from swfjax.inference import Evidence
from swfjax.simulation.clock import Round
from swfjax.simulation.world import World


class Run(NamedTuple):
    """One simulation.

    Attributes:
        rounds: the recorded rounds, counted from 1; the last is the horizon.
        regret: cumulative regret at those rounds.
        counts: shape (n,), the times each individual was served; fractional if relaxed.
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


class Regret(NamedTuple):
    """The optimal welfare less the true welfare of each round's policy, summed."""

    world: World
    slots: int
    has_wide_jumps: bool = False

    def init(self) -> tuple[Sum, Array]:
        return Sum.zeros(), jnp.zeros(self.slots)

    def update(self, state: tuple[Sum, Array], now: Round) -> tuple[Sum, Array]:
        world = self.world.at(now.clock.t)
        of_jumps = _welfare_across_jumps if self.has_wide_jumps else World.welfare
        welfare = with_stand_in(World.welfare, of_jumps, world, now.policy)
        if not check.is_traced(welfare) and not jnp.isfinite(welfare):
            raise ValueError(
                f"{check.named('welfare function', self.world.swf)} must be finite, even where a "
                f"utility is 0, but gave {welfare}"
            )
        shortfall = now.optimum - welfare
        total = state[0].add(_at_least_zero(shortfall))
        return total, now.clock.write(state[1], total.value)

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


@jax.custom_jvp
def _at_least_zero(shortfall: Scalar) -> Scalar:
    """Only rounding error makes a shortfall negative, so its derivative is kept."""
    return jnp.where(shortfall < 0, 0, shortfall)


_at_least_zero.defjvps(lambda tangent, *_: tangent)


class Counts(NamedTuple):
    """How often each individual was served."""

    world: World

    def init(self) -> Array:
        return jnp.zeros(self.world.n, self.world.count_dtype)

    def update(self, counts: Array, now: Round) -> Array:
        return counts + now.served.astype(counts.dtype)

    def read(self, counts: Array) -> Array:
        return counts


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
