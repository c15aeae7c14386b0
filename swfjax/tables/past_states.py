"""Feeds a log to the library's confidence sequences and learners, in time linear in its rows."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from swfjax._base.types import Numbers

CHUNK = 1024  # rows to a call, so that one compilation serves logs of every length

State: TypeAlias = Any  # any pytree of arrays
Keep: TypeAlias = Callable[[State], State]


class Tracker(Protocol):
    """A confidence sequence or a learner, in which each mean has a state of its own."""

    def init(self, n: int, /) -> State: ...

    def update(self, state: State, served: Numbers, utilities: Numbers, /) -> State: ...


class _Rows(NamedTuple):
    """Outcomes, and whether each is the first of its mean."""

    is_first: np.ndarray
    utility: np.ndarray


class Timeline:
    """Finds the latest row of each of `size` owners, among any number of first rows."""

    def __init__(self, owners: np.ndarray, size: int) -> None:
        self.order = np.argsort(owners, kind="stable")
        # Sorted keys, by owner and then by time, let one search count everyone's rows.
        self._keys = owners[self.order].astype(np.int64) * len(owners) + self.order
        self._origins = np.arange(size, dtype=np.int64) * len(owners)
        self._firsts = np.searchsorted(self._keys, self._origins)

    def latest(self, count: int) -> np.ndarray:
        """(size,) places in `order`, counted from 1, with 0 for an owner who has no row yet."""
        ends = np.searchsorted(self._keys, self._origins + count)
        return np.where(ends > self._firsts, ends, 0)


class PastStates:
    """What a confidence sequence or learner knew of each mean after any number of outcomes.

    Means are tracked independently, so their outcomes run one after another through a state of
    width 1, which starts afresh at each new mean. Only `keep(state)` is kept of each step: a
    large state is never held for everyone at once.
    """

    def __init__(
        self,
        tracker: Tracker,
        owners: np.ndarray,
        utilities: np.ndarray,
        size: int,
        keep: Keep,
    ) -> None:
        self._timeline = Timeline(owners, size)
        order, padding = self._timeline.order, (0, -len(owners) % CHUNK)
        fresh = np.pad(np.diff(owners[order], prepend=-1) != 0, padding)
        utilities = np.pad(utilities[order], padding, mode="edge")

        state = _start(tracker)
        kept = [keep(jax.device_get(state))]
        for chunk in zip(fresh.reshape(-1, CHUNK), utilities.reshape(-1, CHUNK), strict=True):
            state, steps = _scan(tracker, state, _Rows(*chunk), keep)
            kept.append(jax.device_get(steps))
        self._kept = jax.tree.map(lambda *parts: np.concatenate(parts), *kept)

    def after(self, count: int) -> State:
        """What was kept, with leading axis `size`, once the first `count` outcomes were known."""
        latest = self._timeline.latest(count)
        return jax.tree.map(lambda kept: kept[latest], self._kept)


@jax.jit
def _start(tracker: Tracker) -> State:
    """Compiled whole, or each of its small operations would be compiled apart."""
    return tracker.init(1)


@functools.partial(jax.jit, static_argnames="keep")
def _scan(tracker: Tracker, state: State, chunk: _Rows, keep: Keep) -> tuple[State, State]:
    def step(state: State, row: _Rows) -> tuple[State, State]:
        state = jax.tree.map(functools.partial(jnp.where, row.is_first), tracker.init(1), state)
        state = tracker.update(state, jnp.ones(1, bool), row.utility[None])
        return state, jax.tree.map(lambda leaf: leaf[0], keep(state))

    return jax.lax.scan(step, state, chunk)


class Box(NamedTuple):
    """An interval for each mean, and the state behind them if it was kept."""

    lower: Any
    upper: Any
    state: Any = None


class Boxed(NamedTuple):
    """A confidence sequence whose state is a `Box`, so that its bounds can be kept without it.

    With `intersect`, they are cut down to what all intervals so far share, which is as valid.
    """

    sequence: Any = None
    intersect: bool = False

    def init(self, n: int) -> Box:
        state = self.sequence.init(n)
        lower, upper = self.sequence.bounds(state)
        return Box(lower, upper, state)

    def update(self, box: Box, served: Numbers, utilities: Numbers) -> Box:
        state = self.sequence.update(box.state, served, utilities)
        lower, upper = self.sequence.bounds(state)
        return Box(
            jnp.where(self.intersect, jnp.maximum(box.lower, lower), lower),
            jnp.where(self.intersect, jnp.minimum(box.upper, upper), upper),
            state,
        )

    def bounds(self, box: Box) -> tuple[Any, Any]:
        return box.lower, box.upper


def keep_all(state: State) -> State:
    return state


def keep_bounds(box: Box) -> Box:
    return box._replace(state=None)
