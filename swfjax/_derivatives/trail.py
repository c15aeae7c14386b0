"""What a derivative carries from round to round. A plain run never reads it, so XLA drops it."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from swfjax._base.stand_ins import tangent_only
from swfjax._base.types import Mask, Vector

# One more observation moves an estimate by about these shares of itself (its optimism) and of the
# noise, over its count. They were chosen on the standard problem, and on one of yes/no outcomes.
_OF_ESTIMATE, _OF_NOISE = 0.35, 0.7


class Trail(NamedTuple):
    """All but `policy` and `served` have an entry for each tracked mean.

    Attributes:
        fractions: zeros, which hold the tangents of the learner's whole numbers, leaf by leaf.
        policy, served: the last choice.
        counts: the numbers of observations.
        last, noise: the last draws, and how much successive ones have lately differed.
    """

    fractions: list[Array | None]
    policy: Vector
    served: Mask
    counts: Vector
    last: Vector
    noise: Vector

    @classmethod
    def start(cls, learned: Any, n: int, rows: int) -> Self:
        def fraction(leaf: Any) -> Array | None:
            is_whole = jnp.issubdtype(jnp.result_type(leaf), jnp.integer)
            return jnp.zeros(jnp.shape(leaf)) if is_whole and rows in jnp.shape(leaf) else None

        fractions = [fraction(leaf) for leaf in jax.tree.leaves(learned)]
        by_row = (jnp.zeros(rows) for _ in range(3))
        return cls(fractions, jnp.zeros(n), jnp.zeros(n, bool), *by_row)

    @property
    def n(self) -> int:
        return len(self.policy)

    def chosen(self, policy: Vector, served: Mask) -> "Trail":
        served = served.astype(bool)
        seen = served if len(self.counts) == self.n else jnp.concatenate([served, ~served])
        counts = self.counts + seen.astype(self.counts.dtype)
        return self._replace(policy=policy, served=served, counts=counts)

    def drawn(self, draws: Vector) -> "Trail":
        noise = self.noise + (abs(draws - self.last) - self.noise) / 16
        return self._replace(last=lax.stop_gradient(draws), noise=lax.stop_gradient(noise))

    def blur(self, estimates: Vector) -> Vector:
        """About how far one more observation moves each estimate."""
        blur = (_OF_ESTIMATE * estimates + _OF_NOISE * self.noise) / (self.counts + 0.5)
        return lax.stop_gradient(blur)

    def as_fractional(self, learned: Any) -> Any:
        """A learner's state with its whole numbers as floats, which have tangents."""
        leaves, structure = jax.tree.flatten(learned)
        fractional = [
            leaf if fraction is None else jnp.asarray(leaf, fraction.dtype) + fraction
            for leaf, fraction in zip(leaves, self.fractions, strict=True)
        ]
        return jax.tree.unflatten(structure, fractional)

    def as_whole(self, fractional: Any, like: Any) -> tuple[Any, "Trail"]:
        """The inverse of `as_fractional`: a state, and the trail that holds its tangents."""
        pairs = zip(jax.tree.leaves(fractional), self.fractions, strict=True)
        fractions = [None if old is None else tangent_only(leaf) for leaf, old in pairs]
        learned = jax.tree.map(lambda new, old: new.astype(jnp.result_type(old)), fractional, like)
        return learned, self._replace(fractions=fractions)
