"""The relaxation: a diffusion in place of sampling, through which regret can be differentiated.

Each round, an individual's count grows by their probability p, and their sum by p·μ + √p·σ·ξ.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from swfjax._base import checks as check
from swfjax._base.types import Key, Scalar, Vector
from swfjax._numerics.random import normal
from swfjax.allocator import Allocator, State
from swfjax.learners.protocol import LearnerExtras
from swfjax.oracles.problem import Problem
from swfjax.populations.protocol import PopulationExtras
from swfjax.simulation.world import World


class RelaxedWorld(World):
    """It answers a policy with the gain in each tracked mean's count, sum and sum of squares."""

    count_dtype = float
    has_wide_jumps = False  # its derivative follows no jump

    def draw(self, key: Key, served: Vector) -> Any:
        return normal_sums(self, key, tracked_counts(self, served, rounds=1))


@dataclasses.dataclass(frozen=True)
class _InPart:
    """Serves everyone by as much as their probability."""

    def init(self, n: int) -> None:
        return None

    def serve(self, key: Key, state: None, policy: Vector, present: Any) -> tuple[None, Vector]:
        return state, policy


class RelaxedAllocator(Allocator):
    """An allocator that serves in part, and learns from fractions of an observation."""

    def __init__(self, *parts: Any, **options: Any) -> None:
        super().__init__(*parts, **options)
        self._set(serving=_InPart())

    def _first_state(self, n: int) -> State:
        return with_fractions(super()._first_state(n))

    def _learned(self, key: Key, state: State, problem: Problem) -> tuple[Vector, Array]:
        policy = self._policy(state.learner, key, problem, self.oracle.policy)
        return policy, state.for_derivatives.probes.policy

    def observe(self, state: State, served: Any, utilities: Any) -> State:
        learned = self.learner.update_relaxed(state.learner, *utilities)  # type: ignore[attr-defined]
        learned = check.checked_state("learner", self.learner, state.learner, learned)
        return dataclasses.replace(state, learner=learned)


def require_relaxable(option: str, world: World, learner: Any) -> None:
    if world.responds:
        raise ValueError(f"{option} cannot go with a population that responds: nobody is drawn")
    for part in world.at(0).parts.values():
        if PopulationExtras.get(part, "variances") is None:
            raise ValueError(f"{type(part).__name__} must have .variances with {option}")
    if LearnerExtras.get(learner, "update_relaxed") is None:
        raise ValueError(
            f"{check.named('learner', learner)} must have update_relaxed with {option}, as "
            "UCB(Stitched(...)), EmpiricalBayes, Greedy and Fixed do"
        )


def with_fractions(state: State) -> State:
    """The state with the learner's whole numbers as floats."""
    fractional = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), state.learner)
    return dataclasses.replace(state, learner=fractional)


def tracked_counts(world: World, servings: Vector, rounds: Scalar | int) -> Vector:
    """The observations of each tracked mean, from so many servings in so many rounds."""
    if world.baseline is None:
        return servings
    without = rounds - servings
    if world.present is not None:
        without = jnp.where(jnp.asarray(world.present, bool), without, 0)
    return jnp.concatenate([servings, without])


def normal_sums(world: World, key: Key, counts: Vector) -> tuple[Vector, Vector, Vector]:
    """What `update_relaxed` takes: the counts, their sums, and their squared deviations."""

    def tracked(moment: str) -> Vector:
        of_parts = (
            check.shaped(
                f"the {moment} of {check.named(role, part)}", getattr(part, moment), (world.n,)
            )
            for role, part in world.parts.items()
        )
        if world.present is not None:  # the means of the absent may be NaN
            of_parts = (jnp.where(jnp.asarray(world.present, bool), each, 0) for each in of_parts)
        return jnp.concatenate(list(of_parts))

    squares = counts * tracked("variances")
    noisy = squares > jnp.finfo(counts.dtype).eps ** 2  # √ has no slope at 0
    scales = jnp.where(noisy, jnp.sqrt(jnp.where(noisy, squares, 1)), 0)
    return counts, counts * tracked("means") + scales * normal(key, len(counts)), squares
