"""Replays a log to a learner or a confidence sequence, to recall what it knew at any time."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from swfjax import catalogue
from swfjax._base import checks as check
from swfjax._base.pytree import with_code_unwrapped, with_code_wrapped
from swfjax._base.types import Numbers
from swfjax.tables.programme import Programme

CHUNK = 32  # updates to a call, so that one compilation serves logs of every length
WIDEST = 256  # means to a block, so that one long history does not update all the others


class Box(NamedTuple):
    """An interval for each mean."""

    lower: Any
    upper: Any


def block_width(size: int) -> int:
    """A power of 2, so that rosters share compiled code. A block gets its share of delta."""
    return min(1 << (size.bit_length() - 1), WIDEST)


class Replay:
    """Feeds outcomes to a `part` that has `init` and `update`, and tracks `size` means.

    Args:
        outcomes: `time`, `mean` and `utility`, in order of time. A utility of NaN is no outcome.
        together: whether to update all means at once, at least once for each time. If not, they
            go in blocks of `block_width`, and an update takes the next outcome of each.
    """

    def __init__(self, part: Any, size: int, outcomes: pd.DataFrame, *, together: bool) -> None:
        self._part, self._size, self._together = with_code_wrapped(part), size, together
        self._outcomes = [outcomes[name].to_numpy() for name in ("time", "mean", "utility")]
        self._width = size if together else block_width(size)
        self._restart()

    def state(self, time: int) -> Any:
        """What the part knew before a time. It lasts until the next call."""
        blocks = self._advance(time)
        return blocks[0] if self._together else self._joined(blocks)

    def box(self, sequence: Any, time: int) -> Box:
        """The bounds before a time, if the part's state is that of this confidence sequence."""
        return Box(*self._joined([_bounds(sequence, block) for block in self._advance(time)]))

    def _joined(self, blocks: list[Any]) -> Any:
        return jax.tree.map(lambda *leaves: np.concatenate(leaves)[: self._size], *blocks)

    def _restart(self) -> None:
        self._blocks = [_init(self._part, self._width) for _ in range(0, self._size, self._width)]
        self._time = 0

    def _advance(self, time: int) -> list[Any]:
        if time < self._time:
            self._restart()
        rows = slice(*np.searchsorted(self._outcomes[0], [self._time, time]))
        times, means, utilities = (column[rows] for column in self._outcomes)
        times = np.unique(times * self._together, return_inverse=True)[1]
        turns = pd.Series(means).groupby(times * self._size + means).cumcount().to_numpy()
        updates = np.zeros(len(times), int)  # for each time
        np.maximum.at(updates, times, turns + 1)
        chunks, steps = np.divmod((np.cumsum(updates) - updates)[times] + turns, CHUNK)
        blocks, columns = np.divmod(means, self._width)
        calls = chunks * len(self._blocks) + blocks
        for _, own in sorted(pd.Series(calls).groupby(calls).indices.items()):
            table = np.full((CHUNK, self._width), np.nan)
            table[steps[own], columns[own]] = utilities[own]
            block, count = blocks[own[0]], steps[own].max() + 1
            self._blocks[block] = _update(self._part, self._blocks[block], table, count)
        self._time = time
        return self._blocks


@jax.jit
def _bounds(sequence: Any, state: Any) -> Any:
    return sequence.bounds(state)


@functools.partial(jax.jit, static_argnames="size")
def _init(part: Any, size: int) -> Any:
    return jax.tree.map(jnp.copy, with_code_unwrapped(part).init(size))  # to overwrite in place


@functools.partial(jax.jit, donate_argnames="state")
def _update(part: Any, state: Any, utilities: jax.Array, count: int) -> Any:
    """The state after the first `count` rows of `utilities`, in which NaN is no outcome."""
    part = with_code_unwrapped(part)

    def step(row: jax.Array, state: Any) -> Any:
        after = part.update(state, ~jnp.isnan(utilities[row]), utilities[row])
        return check.checked_state("learner", part, state, after)

    return jax.lax.fori_loop(0, count, step, state)


class PastBounds:
    """A named sequence's intervals, cut down to what all so far share, which is as valid."""

    def __init__(self, name: str, programme: Programme) -> None:
        size, (means, utilities, *_) = programme.size, programme.observations
        delta = programme.delta * block_width(size) / size
        sequence = _Intersected(catalogue.confidence(name, delta, programme.support))
        rows = pd.DataFrame({"time": np.arange(len(means)), "mean": means, "utility": utilities})
        replay = Replay(sequence, size, rows, together=False)
        self.after = functools.cache(functools.partial(replay.box, sequence))  # so many outcomes


class _Intersected(NamedTuple):
    sequence: Any

    def init(self, n: int) -> tuple[Any, Box]:
        state = self.sequence.init(n)
        return state, Box(*self.sequence.bounds(state))

    def update(self, past: tuple[Any, Box], served: Numbers, utilities: Numbers) -> tuple[Any, Box]:
        state, box = self.sequence.update(past[0], served, utilities), past[1]
        lower, upper = self.sequence.bounds(state)
        return state, Box(jnp.maximum(box.lower, lower), jnp.minimum(box.upper, upper))

    def bounds(self, past: tuple[Any, Box]) -> Box:
        return past[1]
