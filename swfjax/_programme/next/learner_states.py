"""What a learner knew before any round of a log: replayed by individual, or round by round."""

from collections.abc import Callable
from typing import Any, Protocol

import jax
import numpy as np
import pandas as pd

from swfjax._base import checks as check
from swfjax._base.pytree import jit_if_possible
from swfjax._base.types import Key, Numbers, Vector
from swfjax._common import catalogue
from swfjax._programme.past_states import Box, Boxed, PastStates, keep_all, keep_bounds
from swfjax._programme.programme import Programme
from swfjax.learners import Learner


class Replayed(Protocol):
    """A learner that has been fed a log.

    Attributes:
        learner: what to ask for a policy.
        members: (n,) the individuals whom its state tracks.
        box: its bounds on all the means after the whole log, if they are at hand.
    """

    learner: Any
    members: np.ndarray
    box: Box | None

    def before(self, round_: int) -> Any:
        """Its state at the start of a round."""
        ...


def replay(programme: Programme, learner: str | Learner, members: np.ndarray) -> Replayed:
    """A learner that is given by name tracks only the `members`. An object tracks everyone."""
    if not isinstance(learner, str):
        check.fits("`learner`", learner, Learner, "learners.Thompson(); or else a name")
        return RoundByRound(programme, learner, np.ones(programme.n, dtype=bool))
    catalogue.require_name("`learner`", learner, catalogue.LEARNERS)
    n = int(members.sum())
    built = catalogue.learner(
        learner,
        n=n,
        k=min(programme.k, n),
        delta=programme.delta / programme.size,  # as each mean is replayed on its own
        support=programme.support,
    )
    way = RoundByRound if getattr(built, "forgets", False) else ByIndividual
    return way(programme, built, members)


class ByIndividual:
    """For a learner whose update keeps the individuals apart. It takes time linear in the rows."""

    def __init__(self, programme: Programme, learner: Any, members: np.ndarray) -> None:
        self._programme, self.members = programme, members
        known = programme.observations
        # Of an optimist only the bounds are kept, which are far smaller than its state.
        is_optimist = hasattr(learner, "cs")
        self.learner = _Optimist() if is_optimist else learner
        tracker, keep = (Boxed(learner.cs), keep_bounds) if is_optimist else (learner, keep_all)
        self._past = PastStates(tracker, known.mean_index, known.utilities, programme.size, keep)
        self.box = self._past.after(len(known.mean_index)) if is_optimist else None

    def before(self, round_: int) -> Any:
        tracked = np.resize(self.members, self._programme.size)
        state = self._past.after(self._programme.outcomes_before(round_))
        return jax.tree.map(lambda leaf: leaf[tracked], state)


class _Optimist:
    """`UCB` over bounds that are already known, in NumPy, so that nothing is compiled for it."""

    def policy(self, key: Key, box: Box, oracle: Callable[[Numbers], Vector]) -> Vector:
        return oracle(np.maximum(box.upper, 0))


class RoundByRound:
    """For any learner: one update a round over all its members, as an `Allocator` makes.

    Where an individual has several outcomes in a round, each further one takes a further update.
    But a learner that `forgets` counts time by its updates, so it gets their mean in one.
    """

    box: Box | None = None

    def __init__(self, programme: Programme, learner: Any, members: np.ndarray) -> None:
        self.learner, self.members = learner, members
        known, tracked = programme.observations, np.resize(members, programme.size)
        self._width = int(tracked.sum())
        rows = pd.DataFrame({"round": known.rounds, "utility": known.utilities})
        rows["place"] = (np.cumsum(tracked) - 1)[known.mean_index]
        rows = rows[tracked[known.mean_index]]
        if getattr(learner, "forgets", False):
            rows = rows.groupby(["round", "place"], as_index=False).mean()
        rows = rows.assign(turn=rows.groupby(["round", "place"]).cumcount())
        rows = rows.sort_values("round", kind="stable")
        self._rounds, self._turns, self._places, self._utilities = (
            rows[column].to_numpy() for column in ("round", "turn", "place", "utility")
        )
        self._state, self._round = self._blank(), 0

    def before(self, round_: int) -> Any:
        """Only the latest state is kept, so it is cheapest to ask in order of time."""
        if round_ < self._round:
            self._state, self._round = self._blank(), 0
        for now in range(self._round, round_):
            rows = np.arange(*np.searchsorted(self._rounds, [now, now + 1]))
            for turn in range(self._turns[rows].max(initial=0) + 1):
                self._learn(rows[self._turns[rows] == turn])
        self._round = round_
        return self._state

    def _blank(self) -> Any:
        with check.blaming("learner", self.learner):
            return self.learner.init(self._width)

    def _learn(self, rows: np.ndarray) -> None:
        utilities = np.full(self._width, np.nan)
        utilities[self._places[rows]] = self._utilities[rows]
        try:
            self._state = _update(self.learner, self._state, ~np.isnan(utilities), utilities)
        except (TypeError, ValueError) as error:
            cause = str(error).partition("\n")[0]
            raise ValueError(
                f"{check.named('learner', self.learner)} cannot be replayed from a log. Its "
                "update must work under jax.jit, on any of the individuals or none, and keep the "
                f"shapes of its state: {cause}"
            ) from error


@jit_if_possible()
def _update(learner: Learner, state: Any, served: Any, utilities: Any) -> Any:
    return check.checked_state("learner", learner, state, learner.update(state, served, utilities))
