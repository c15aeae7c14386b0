"""The layers that the ends of n ranges cut, and the rank of each individual in each of them.

Individuals are in order of cost. One's rank in a layer is the number whose utility reaches through
it, if it lifts this one and all who are cheaper, as far as their ranges allow.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from swfjax._base import loops
from swfjax._cpu import is_on, store
from swfjax._numerics.bitonic_sort import rows_of, sort_columns
from swfjax._numerics.folds import accumulate
from swfjax.oracles.search.batch_columns import pick, sums_by_row

_TABLE_UP_TO = 127  # each entry is then a byte


class Layers(NamedTuple):
    """The 2n ends as `levels`, from the highest down. Layer d lies just above level d.

    A range runs from the level `top` down to the level `bottom`. For a small n, `table` holds every
    rank, by individual, layer and run.
    """

    levels: Array
    top: Array
    bottom: Array
    table: Array | None

    @classmethod
    def between(cls, low: Array, high: Array) -> "Layers":
        n = len(low)
        has_table = n <= _TABLE_UP_TO and is_on("rank_table")
        # The fewer bytes, the faster each step. Counting needs room to add two layers' numbers.
        integer = np.min_scalar_type(2 * n if has_table else 4 * n)
        negated = sort_columns(-jnp.concatenate([low, high]))
        top, bottom = store([rows_of(negated, -end).astype(integer) for end in (high, low)])
        return store(cls(-negated, top, bottom, _all_ranks(top, bottom) if has_table else None))

    def covers(self, layer: Array) -> Array:
        """Whether each one's range takes in the layer that is given for them."""
        return _covers(self.top, self.bottom, layer)

    def ranks(self, layer: Array, bit: Array) -> Array:
        """Each one's rank in the layer that is given for them, at this `bit` of a bisection.

        The layers are odd multiples of 2^bit, and never lower for one who is cheaper.
        """
        if self.table is None:
            return self._counted_ranks(layer, bit)
        layer = store(jnp.minimum(layer, len(self.levels) - 1))[:, None]
        return store(jnp.take_along_axis(self.table, layer, 1, mode="promise_in_bounds"))[:, 0]

    def _counted_ranks(self, layer: Array, bit: Array) -> Array:
        """Those whose range misses their layer rest at an end of it. The others are in order."""
        n, covers = len(layer), self.covers(layer)
        rests_at = jnp.clip(layer, self.top, self.bottom)
        # The layers of this step are numbered 0, 1, 2 and so on, from the highest.
        own, first_below = layer >> (bit + 1), (rests_at + (1 << bit)) >> (bit + 1)
        counts = (~covers & (first_below < n)).astype(layer.dtype)
        resting_above = accumulate(jnp.add, sums_by_row(jnp.minimum(first_below, n - 1), counts), 1)
        return pick(resting_above, own) + accumulate(jnp.add, covers.astype(layer.dtype), 1)


def _covers(top: Array, bottom: Array, layer: Array) -> Array:
    return (top < layer) & (layer <= bottom)


def _all_ranks(top: Array, bottom: Array) -> Array:
    layer = jnp.arange(2 * len(top), dtype=top.dtype)[:, None]

    def lift_next(ranks: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        ranks += _covers(ends[0][None], ends[1][None], layer).astype(ranks.dtype)
        return ranks, ranks

    def count_if_above(count: Array, end: Array) -> tuple[Array, None]:
        return count + (end[None] < layer).astype(count.dtype), None

    wholly_above, _ = loops.scan(count_if_above, jnp.zeros_like(jnp.tile(top, (2, 1))), bottom)
    return loops.scan(lift_next, wholly_above, (top, bottom))[1]
