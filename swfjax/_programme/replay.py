"""Feeds a log to the library's confidence sequences and learners, in time linear in its rows."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from swfjax._reading.messages import some, warn
from swfjax._reading.outcomes import Outcomes

CHUNK = 1024  # rows to a call, so that one compilation serves logs of every length


class Replay:
    """What a confidence sequence or learner knew of each individual after any number of outcomes.

    Individuals are tracked independently, so their outcomes run one after another through a
    state of width 1, which starts afresh at each new individual. Only `read(tracker, state)` is
    kept of each step: a large state is never held for everyone at once.
    """

    def __init__(self, tracker: Any, outcomes: Outcomes, read: Callable[[Any, Any], Any]) -> None:
        order = np.argsort(outcomes.individuals, kind="stable")
        individuals, rows = outcomes.individuals[order], len(order)
        padding = (0, -rows % CHUNK)
        fresh = np.pad(np.diff(individuals, prepend=-1) != 0, padding)
        utilities = np.pad(outcomes.utilities[order], padding, mode="edge")

        state = tracker.init(1)
        readings = [read(tracker, state)]
        for chunk in zip(fresh.reshape(-1, CHUNK), utilities.reshape(-1, CHUNK), strict=True):
            state, reading = _scan(tracker, state, chunk, read)
            readings.append(jax.device_get(reading))
        self._readings = jax.tree.map(lambda *parts: np.concatenate(parts), *readings)
        # Sorted keys, by individual and then by time, let a search count everyone's outcomes.
        self._keys = individuals.astype(np.int64) * rows + order
        self._origins = np.arange(len(outcomes.names), dtype=np.int64) * rows
        self._firsts = np.searchsorted(self._keys, self._origins)

    def after(self, count: int) -> Any:
        """The reading, with leading axis n, once the first `count` outcomes were known."""
        ends = np.searchsorted(self._keys, self._origins + count)
        latest = np.where(ends > self._firsts, ends, 0)  # reading 0 is of the initial state
        return jax.tree.map(lambda readings: readings[latest], self._readings)


@functools.partial(jax.jit, static_argnames="read")
def _scan(tracker: Any, state: Any, chunk: Any, read: Callable[[Any, Any], Any]) -> tuple[Any, Any]:
    def step(state: Any, row: Any) -> tuple[Any, Any]:
        fresh, utility = row
        state = jax.tree.map(functools.partial(jnp.where, fresh), tracker.init(1), state)
        state = tracker.update(state, jnp.ones(1, bool), utility[None])
        return state, jax.tree.map(lambda leaf: leaf[0], read(tracker, state))

    return jax.lax.scan(step, state, chunk)


def read_state(tracker: Any, state: Any) -> Any:
    return state


def read_bounds(sequence: Any, state: Any) -> Any:
    return sequence.bounds(state)


class Intersected(NamedTuple):
    """A confidence sequence cut down to what all its intervals so far share, which is as valid."""

    sequence: Any

    def init(self, n: int) -> Any:
        state = self.sequence.init(n)
        return state, self.sequence.bounds(state)

    def update(self, state: Any, served: Any, utilities: Any) -> Any:
        inner, (lower, upper) = self.sequence.update(state[0], served, utilities), state[1]
        low, high = self.sequence.bounds(inner)
        return inner, (jnp.maximum(lower, low), jnp.minimum(upper, high))

    def bounds(self, state: Any) -> Any:
        return state[1]


class _Replayed(NamedTuple):
    """Stands in for a confidence sequence where the state is the bounds that a replay kept."""

    def bounds(self, state: Any) -> Any:
        return state


REPLAYED: Any = _Replayed()


def warn_of_empty_intervals(names: tuple[str, ...], lower: np.ndarray, upper: np.ndarray) -> None:
    if empty := [names[index] for index in np.flatnonzero(lower > upper)]:
        warn(
            f"the interval became empty for {some(empty)}: no single mean fits their outcomes. "
            "They may drift over time, depend on each other or be out of order, and the bounds "
            "guarantee nothing."
        )
