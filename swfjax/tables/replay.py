"""Replays a log to a learner or a confidence sequence, to recall what it knew at any time."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from swfjax._base import checks as check
from swfjax._base.pytree import with_code_unwrapped, with_code_wrapped
from swfjax._base.types import Numbers
from swfjax.tables.programme import Programme

CHUNK = 32  # updates to a call, so that one compilation serves logs of every length


class Replay:
    """Feeds outcomes to a `part` that has `init` and `update`, and tracks `size` means.

    An update takes at most one outcome of each mean, and as many means as it can.

    Args:
        outcomes: `time`, `mean` and `utility`, in order of time, which is counted from 0.
        keeps_time: whether each time gets updates of its own, even one with no outcome.
    """

    def __init__(self, part: Any, size: int, outcomes: pd.DataFrame, *, keeps_time: bool) -> None:
        self._part, self._size = with_code_wrapped(part), size
        self._outcomes, self._keeps_time = outcomes, keeps_time
        self._time, self._state = 0, _init(self._part, size)

    def before(self, time: int) -> Any:
        """The state at a time, which lasts until the next call. To go back is to start again."""
        if time < self._time:
            self._time, self._state = 0, _init(self._part, self._size)
        rows = self._outcomes.iloc[slice(*self._outcomes["time"].searchsorted([self._time, time]))]
        means, utilities = rows["mean"].to_numpy(), rows["utility"].to_numpy()
        times = (rows["time"].to_numpy() - self._time) * self._keeps_time
        turns = rows.groupby(times * self._size + means).cumcount().to_numpy()
        updates = np.ones(time - self._time, int) if self._keeps_time else np.zeros(1, int)
        np.maximum.at(updates, times, turns + 1)
        steps = (np.cumsum(updates) - updates)[times] + turns

        order = np.argsort(steps, kind="stable")
        starts = np.arange(0, updates.sum(), CHUNK)
        chunks = np.split(order, np.searchsorted(steps[order], starts))[1:]
        for start, chunk in zip(starts, chunks, strict=True):
            table = np.full((CHUNK, self._size), np.nan)
            table[steps[chunk] - start, means[chunk]] = utilities[chunk]
            self._state = _update(self._part, self._state, table, min(updates.sum() - start, CHUNK))
        self._time = time
        return self._state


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


class Box(NamedTuple):
    """An interval for each mean."""

    lower: Any
    upper: Any


class PastBounds:
    """A confidence sequence's intervals, cut down to what all so far share, which is as valid."""

    def __init__(self, sequence: Any, programme: Programme) -> None:
        means, utilities, *_ = programme.observations
        rows = pd.DataFrame({"time": np.arange(len(means)), "mean": means, "utility": utilities})
        self._replay = Replay(_Intersected(sequence), programme.size, rows, keeps_time=False)
        self._boxes: dict[int, Box] = {}

    def after(self, count: int) -> Box:
        """Once the first `count` outcomes were known."""
        if count not in self._boxes:
            self._boxes[count] = Box(*map(np.array, self._replay.before(count)[1]))
        return self._boxes[count]


class _Intersected(NamedTuple):
    sequence: Any

    def init(self, n: int) -> tuple[Any, Box]:
        state = self.sequence.init(n)
        return state, Box(*self.sequence.bounds(state))

    def update(self, past: tuple[Any, Box], served: Numbers, utilities: Numbers) -> tuple[Any, Box]:
        state, box = self.sequence.update(past[0], served, utilities), past[1]
        lower, upper = self.sequence.bounds(state)
        return state, Box(jnp.maximum(box.lower, lower), jnp.minimum(box.upper, upper))
