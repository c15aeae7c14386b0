"""How the chance of being served moves a learner's state.

Let V(s) be what is to come if someone is served (s = 1) or not (s = 0). When their probability
moves by dp, the expectation moves by dp·(V(1) − V(0)). By the trapezoid rule that is about
dp·(V′(0) + V′(1))/2, with V′ taken along the chord between the two rows of state. A run sees one
of the two ends, and weighs it by one over its chance. The rule is that of Gregor, Danihelka, Mnih,
Blundell and Wierstra (Deep AutoRegressive Networks, 2014).
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from swfjax._base.stand_ins import scaled_tangent, tangent_only
from swfjax._base.types import Mask, Vector
from swfjax._derivatives.trail import Trail

# The weight of a rare end is held to this, which bounds the variance.
_HEAVIEST = 1000


class Update(Protocol):
    """A learner's update in this round, if these were served."""

    def __call__(self, learned: Any, served: Mask, unseen: float = np.nan) -> Any:
        """`unseen` is what the learner is given for the utilities that it may not see."""


def updated_with_chance(
    update: Update, learned: Any, trail: Trail, served: Mask, who: str
) -> tuple[Any, Trail]:
    """`update(learned, served)` and its trail, with the tangent of being served."""
    before = trail.as_fractional(learned)

    @jax.jit  # so that it is traced once for all its uses
    def leaves_after(served: Mask) -> list[Array]:
        return jax.tree.leaves(lax.stop_gradient(update(lax.stop_gradient(before), served)))

    every_other = jnp.arange(len(served), dtype=jnp.int32) % 2 == 0
    actual, opposite, mixed = (leaves_after(s) for s in (served, ~served, served ^ every_other))
    step = _step_from_other_end(trail, served)
    # In reverse mode a NaN would spread, even from a branch that the learner does not take.
    with_slopes, structure = jax.tree.flatten_with_path(update(before, served, unseen=0.0))

    leaves = []
    for place, (path, leaf) in enumerate(with_slopes):
        if _depends_on_service(leaves_after, place, served):
            _require_rows(f"state{jax.tree_util.keystr(path)} of {who}", leaf, len(trail.counts))
            ends = _Ends(actual[place], opposite[place], mixed[place], every_other)
            leaf = _along_chord(leaf, ends, step, len(trail.counts))
        leaves.append(leaf)
    return trail.as_whole(jax.tree.unflatten(structure, leaves), like=learned)


def _step_from_other_end(trail: Trail, served: Mask) -> Vector:
    """Zero, with the tangent of how far each row moves along the chord, away from the other end."""
    chance = lax.stop_gradient(trail.policy)
    share_of_served = jnp.clip(0.5, 1 - _HEAVIEST * (1 - chance), _HEAVIEST * chance)
    share = jnp.where(served, share_of_served, 1 - share_of_served)
    weight = share / jnp.maximum(jnp.where(served, chance, 1 - chance), 1e-9)
    weight = jnp.where(served, weight, -weight)
    # If others were served than those chosen, their chances are unknown.
    return scaled_tangent(trail.policy, jnp.where(served == trail.served, weight, jnp.nan))


class _Ends(NamedTuple):
    """A leaf after the round as it was, with service reversed for all, and for the `flipped`."""

    actual: Array
    opposite: Array
    mixed: Array
    flipped: Mask


def _along_chord(leaf: Array, ends: _Ends, step: Vector, rows: int) -> Array:
    """`ends.actual`, with the tangent of `leaf` and that of a `step` along each row's chord."""

    def by_row(values: Array) -> Array:
        shape = [1] * leaf.ndim
        shape[leaf.shape.index(rows)] = rows
        return jnp.tile(values, rows // len(values)).reshape(shape)

    chord = jnp.where(ends.actual == ends.opposite, 0, ends.actual - ends.opposite)
    # A row that moves when only others are served differently has no chord of its own.
    expected = jnp.where(by_row(ends.flipped), ends.opposite, lax.stop_gradient(leaf))
    noise = 1e-3 * abs(chord) + 16 * jnp.finfo(leaf.dtype).eps * (1 + abs(expected))
    stands_alone = (ends.mixed == expected) | (abs(ends.mixed - expected) <= noise)
    # An infinite start, as of a running minimum, is forgotten at once.
    chord = jnp.where(stands_alone, jnp.where(jnp.isinf(chord), 0, chord), jnp.nan)
    return ends.actual + tangent_only(leaf) + scaled_tangent(by_row(step), chord)


def _require_rows(name: str, leaf: Array, rows: int) -> None:
    if rows not in leaf.shape or not jnp.issubdtype(leaf.dtype, jnp.floating):
        raise TypeError(
            "a sampled run can be differentiated only if all that a learner keeps of a round is "
            f"numbers, in one row for each individual, but {name} is {leaf.dtype}"
            f"{list(leaf.shape)}. Keep counts in place of flags, and pool only in policy. "
            "Betting's grid does not qualify; Stitched and EmpiricalBernstein do."
        )


def _depends_on_service(leaves_after: Callable[[Mask], list], place: int, served: Mask) -> bool:
    """vmap refuses to return unbatched whatever depends on its batch."""
    try:
        jax.eval_shape(jax.vmap(lambda s: leaves_after(s)[place], out_axes=None), served[None])
    except ValueError:
        return True
    return False
