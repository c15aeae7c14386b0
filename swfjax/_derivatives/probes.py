"""Limits on a tangent's growth, so that the derivative of a run cannot run away.

After a few observations, a policy's slope may be far steeper than the change that one whole
observation makes. Fed back through who is served, a tangent could then double in every round, where
a real change cannot: a share stays between 0 and 1.

A limit on the tangent itself would not be linear in it, and reverse mode could not transpose that.
So the limits are put on probes: tangents that are carried as plain values. The factor that holds
them back is then applied to the real tangent too. A probe is the tangent of a run in which half of
the tracked means are observed more often and the rest less, each in proportion to its chance.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from swfjax._base.derivative_rules import scaled_tangent
from swfjax._base.types import Scalar, Vector

# One probe may by chance have almost no part in the direction that grows. Two seldom both do.
_PROBES = 2

# Left alone, a probe moves each count by about that count. Feedback may make it this much more.
_MOST_GROWTH = 4


class Probes(NamedTuple):
    """Tangents, each with the probes along its first axis.

    Attributes:
        leaves: those of the learner's state, with None for a leaf that is not numbers in rows.
        counts: those of the numbers of observations.
        policy: those of the last policy.
    """

    leaves: list[Array | None] | None
    counts: Array
    policy: Array

    @classmethod
    def start(cls, fractional: Any, n: int, rows: int, is_needed: bool) -> Self:
        """Where they are not needed they have no leaves, and nothing is held back."""
        if not is_needed:  # a CPU compiles a run best if it has no empty array and no matrix
            return cls(None, jnp.zeros(()), jnp.zeros(()))

        def zeros(leaf: Any) -> Array | None:
            dtype, shape = jnp.result_type(leaf), jnp.shape(leaf)
            has_tangent = rows in shape and jnp.issubdtype(dtype, jnp.floating)
            return jnp.zeros((_PROBES, *shape), dtype) if has_tangent else None

        leaves = [zeros(leaf) for leaf in jax.tree.leaves(fractional)]
        return cls(leaves, jnp.zeros((_PROBES, rows)), jnp.zeros((_PROBES, n)))

    def through_policy(
        self, policy_of: Callable[[Any], Vector], state: Any, counts: Vector
    ) -> tuple[Array, Scalar]:
        """The policy's probes, and the share of the state's tangent that the policy may follow.

        One observation moves a probability by at most 1. A probe stands for about as many
        observations as there have been, which for each tracked mean are `counts`.
        """
        if self.leaves is None:
            return self.policy, jnp.ones(())
        moved = self._through(policy_of, state)
        moved = jnp.where(jnp.isfinite(moved), moved, 0)
        counts = counts.reshape(-1, moved.shape[1]).min(0)
        kept = 1 / jnp.maximum(jnp.max(abs(moved) / (counts[None] + 1)), 1)
        return kept * moved, kept

    def through_update(
        self,
        update: Callable[[Any, Vector], Any],
        state: Any,
        steps_of: Callable[[Vector], Vector],
        chances: Vector,
        counts: Vector,
    ) -> tuple["Probes", Vector]:
        """The next probes, and the share of each row's tangent that is kept.

        `update(state, step)` is the next state, if each row gains `step` more observations. The
        policy's probes give the rows their `steps_of`. Their `chances` of one set the probes going.
        """
        if self.leaves is None:
            return self, jnp.ones_like(counts)
        halves = [
            np.random.RandomState(seed).permutation(len(counts)) % 2 for seed in range(_PROBES)
        ]
        steps = jax.vmap(steps_of)(self.policy)
        steps += jnp.asarray(2 * np.array(halves) - 1, chances.dtype) * chances[None]
        moved = self.counts + steps
        kept = 1 / jnp.maximum(abs(moved).max(0) / (_MOST_GROWTH * (counts + 1)), 1)

        def leaves_after(state: Any, step: Vector) -> list[Array | None]:
            return self._probed(damped(update(state, step), kept))

        leaves = self._through(leaves_after, state, steps)
        return self._replace(leaves=leaves, counts=kept[None] * moved), kept

    def _probed(self, state: Any) -> list[Array | None]:
        pairs = zip(jax.tree.leaves(state), self.leaves or [], strict=True)
        return [None if probe is None else leaf for leaf, probe in pairs]

    def _through(self, function: Callable[..., Any], state: Any, *more: Array) -> Any:
        """The probes of `function(state, *zeros)`, where the zeros have `more` as their probes."""
        leaves, structure = jax.tree.flatten(state)

        def of_probed(probed: list[Array | None], *zeros: Array) -> Any:
            pairs = zip(leaves, probed, strict=True)
            whole = [old if new is None else new for old, new in pairs]
            return function(jax.tree.unflatten(structure, whole), *zeros)

        at = (self._probed(state), *(jnp.zeros_like(each[0]) for each in more))
        each = jax.vmap(lambda *tangents: jax.jvp(of_probed, at, tangents)[1], axis_size=_PROBES)
        return each(self.leaves, *more)


def damped(state: Any, kept: Scalar | Vector) -> Any:
    """The same state, with `kept` times its tangent: one factor for all, or one for each row."""

    def of_leaf(leaf: Any) -> Any:
        if not is_traced_float(leaf) or (kept.ndim and len(kept) not in leaf.shape):
            return leaf
        factor = jnp.broadcast_to(by_row(kept, leaf) if kept.ndim else kept, leaf.shape)
        return lax.stop_gradient(leaf) + scaled_tangent(leaf, factor.astype(leaf.dtype))

    return jax.tree.map(of_leaf, state)


def by_row(values: Vector, leaf: Array) -> Array:
    """One value for each row, shaped to go with a leaf whose rows may be on any axis."""
    shape = [1] * leaf.ndim
    shape[leaf.shape.index(len(values))] = len(values)
    return values.reshape(shape)


def is_traced_float(leaf: Any) -> bool:
    return isinstance(leaf, jax.core.Tracer) and jnp.issubdtype(leaf.dtype, jnp.floating)
