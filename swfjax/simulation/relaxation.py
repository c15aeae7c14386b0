"""The relaxation: a diffusion in place of sampling, through which regret can be differentiated.

Each round, an individual's count grows by their probability p, and their sum by p·μ + √p·σ·ξ.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from swfjax._base import checks as check
from swfjax._base.types import Key, Vector
from swfjax._numerics.random import normal
from swfjax.allocator import Allocator, State
from swfjax.learners.protocol import LearnerExtras
from swfjax.oracles.problem import Problem
from swfjax.populations.protocol import PopulationExtras, changes
from swfjax.simulation.world import World


class RelaxedWorld(World):
    """It answers a policy with the gain in each tracked mean's count, sum and sum of squares."""

    count_dtype = float
    has_wide_jumps = False  # its derivative follows no jump

    def __init__(self, *parts: Any) -> None:
        super().__init__(*parts)
        for part in self.parts.values():
            if PopulationExtras.get(part, "variances") is None and not changes(part):
                raise ValueError(f"{type(part).__name__} must have .variances when relaxed=True")

    def draw(self, key: Key, served: Vector) -> Any:
        unserved = 1 - served if self.present is None else jnp.where(self.present, 1 - served, 0)
        counts = served if self.baseline is None else jnp.concatenate([served, unserved])
        squares = counts * self._joined("variances")
        noisy = squares > jnp.finfo(counts.dtype).eps ** 2  # √ has no slope at 0
        scales = jnp.where(noisy, jnp.sqrt(jnp.where(noisy, squares, 1)), 0)
        return counts, counts * self._joined("means") + scales * normal(key, len(counts)), squares

    def _joined(self, moment: str) -> Vector:
        return jnp.concatenate(
            [
                check.shaped(
                    f"the {moment} of {check.named(*part)}", getattr(part[1], moment), (self.n,)
                )
                for part in self.parts.items()
            ]
        )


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
        if LearnerExtras.get(self.learner, "update_relaxed") is None:
            raise ValueError(
                f"{check.named('learner', self.learner)} must have update_relaxed when "
                "relaxed=True, as UCB(Stitched(...)), EmpiricalBayes, Greedy and Fixed do"
            )
        self._set(serving=_InPart())

    def _first_state(self, n: int) -> State:
        state = super()._first_state(n)
        fractional = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), state.learner)
        return dataclasses.replace(state, learner=fractional)

    def _learned(self, key: Key, state: State, problem: Problem) -> Vector:
        return self._policy(state.learner, key, problem, self.oracle.policy)

    def observe(self, state: State, served: Any, utilities: Any) -> State:
        learned = self.learner.update_relaxed(state.learner, *utilities)  # type: ignore[attr-defined]
        learned = check.checked_state("learner", self.learner, state.learner, learned)
        return dataclasses.replace(state, learner=learned)
