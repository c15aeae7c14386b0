"""The policy that a learner gives after any part of a log, over any part of the roster."""

from collections.abc import Callable
from typing import Any, Protocol

import jax
import numpy as np
import pandas as pd

from swfjax import catalogue
from swfjax._base import checks as check
from swfjax._base.pytree import jit_if_possible
from swfjax._base.types import Key, Numbers, Vector
from swfjax.learners import Learner
from swfjax.learners.protocol import LearnerExtras
from swfjax.tables.past_states import Box, Boxed, PastStates, keep_all, keep_bounds
from swfjax.tables.programme import Programme
from swfjax.tables.welfare_problem import Places, WelfareProblem
from swfjax.welfare import Welfare

_FORGIVEN = 1e-4  # rounding error in a learner's own policy
_UNBOUNDED = np.finfo(float).eps ** -2  # stands in for an infinite upper bound


def draw_length(n: int) -> int:
    """How many random numbers a round draws: a power of 2, so that rosters share compiled code.

    The draws that a seed gives depend on it, so it can never change.

    >>> [draw_length(n) for n in (3, 128, 129, 5000)]
    [128, 128, 256, 5000]
    """
    return n if n > 4096 else max(1 << (n - 1).bit_length(), 128)


class Adviser:
    """Asks a learner that has been fed the log, and sees to those of whom it cannot learn."""

    def __init__(self, programme: Programme, replayed: "Replayed") -> None:
        self._programme, self._replayed = programme, replayed

    def policy(self, key: Key, round_: int, places: Places) -> np.ndarray:
        """(n,) shares of the places, from the log before a round.

        Those whose outcomes have stopped coming get what they would if all means were equal.
        """
        programme = self._programme
        policy, present = np.zeros(programme.n), places.cap > 0
        silent = programme.service.silent(round_) & present
        if silent.any() and places.k:
            equal_means = 1.0 * (np.arange(programme.size) < programme.n)
            alike = _best_policy(programme, places, equal_means)
            policy[silent] = alike[silent]
            places = places.less(alike, silent)
        if places.k <= 0:
            return policy

        learned = self._learned(key, round_, places)
        if programme.has_baseline:
            # Optimism about both means can see no gain in anyone. Places that it leaves over go
            # to those who have not been seen to do as well without.
            means = programme.observed_means(programme.outcomes_before(round_))
            served, unserved = np.split(means, 2)
            learned = places.filled(learned, ~(served <= unserved))
        return (policy + learned).clip(0, 1)

    def _learned(self, key: Key, round_: int, places: Places) -> np.ndarray:
        programme, replayed = self._programme, self._replayed
        oracle = _RoundOracle(programme, places, replayed.members, round_)
        state, policy = replayed.before(round_), np.zeros(programme.n)
        with check.blaming("learner", replayed.learner):
            answer = replayed.learner.policy(key, state, oracle)
            self._check(np.asarray(answer), places)
        policy[replayed.members] = answer
        # A learner need not ask the oracle, which alone knows the limits and who is left out.
        fitted = places.fitted(policy)
        return fitted if programme.has_baseline else places.used_up(fitted)

    def _check(self, policy: np.ndarray, places: Places) -> None:
        """Refuse what is a policy neither for this round's places nor for the usual k."""
        programme, n = self._programme, int(self._replayed.members.sum())
        if policy.shape != (n,):
            raise ValueError(f"the policy must have shape ({n},), got shape {policy.shape}")
        if not (valid := (policy >= -_FORGIVEN) & (policy <= 1 + _FORGIVEN)).all():
            raise ValueError(f"the policy must lie in [0, 1], got {policy[~valid][0]:g}")
        budgets = places.k, min(programme.k, n)
        least, most = 0 if programme.has_baseline else min(budgets), max(budgets)
        if not least - _FORGIVEN * most <= policy.sum() <= most + _FORGIVEN * most:
            raise ValueError(f"the policy must sum to k = {programme.k}, got {policy.sum():g}")


class _RoundOracle:
    """Shares out some places, given the means that a learner tracks for the `members`.

    It has the attributes that `Learner` describes. `present` is None, since a log's learner may
    pool over those who are away, and the oracle gives them no place.
    """

    present = None

    def __init__(
        self, programme: Programme, places: Places, members: np.ndarray, round_: int
    ) -> None:
        self._programme, self._places, self._members = programme, places, members
        self._round, self.has_baseline, self.k = round_, programme.has_baseline, places.k

    @property
    def swf(self) -> Welfare:
        """That of the whole roster, all of whom a learner of the user's own tracks."""
        programme = self._programme
        q = getattr(programme.padded_swf, "q", None)
        return catalogue.welfare(programme.welfare, programme.weights, q)

    def __call__(self, estimates: Numbers) -> Vector:
        """The policy, with one entry a member."""
        if check.is_traced(estimates):
            raise ValueError(
                "the oracle is called under jit, vmap or lax control flow, which cannot be "
                "replayed from a log: call it from `policy` itself"
            )
        programme, estimates = self._programme, np.asarray(estimates)
        tracked = np.resize(self._members, programme.size)
        if estimates.shape != (tracked.sum(),):
            raise ValueError(
                f"the means given to the oracle must have shape ({tracked.sum()},), got shape "
                f"{estimates.shape}"
            )
        means = np.zeros(programme.size)
        means[tracked] = np.minimum(estimates, _UNBOUNDED)
        if np.isnan(means).any():  # a learner that counts on a warm-up cannot rate the unobserved
            observed = programme.observed_means(programme.outcomes_before(self._round))
            means[np.isnan(means) & np.isnan(observed)] = programme.support[1]
        if not (means >= 0).all():
            raise ValueError(f"the means given to the oracle must be at least 0, got {means.min()}")
        policy = _best_policy(programme, self._places, means)
        return jax.device_put(policy[self._members])


def _best_policy(programme: Programme, places: Places, means: np.ndarray) -> np.ndarray:
    """(n,) what `allocate` gives for those who can have a place, and 0 for the others."""
    whole, present = WelfareProblem.of(programme), places.cap > 0
    if not programme.has_baseline and not means[present].all():
        # Where one mean of 0 makes every policy worthless, it would be given every place. It
        # counts as the lowest of the others instead.
        highest = means.max() or 1.0
        if whole.welfare(np.ones(programme.n), np.where(present, means, highest)) == 0:
            means = np.maximum(means, means[means > 0].min(initial=highest))
    return whole.for_places(places).best_policy(means)


# What a learner knew before any round of a log: replayed by individual, or round by round.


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
    way = RoundByRound if LearnerExtras.get(built, "forgets") else ByIndividual
    return way(programme, built, members)


class ByIndividual:
    """For a learner whose update keeps the individuals apart. It takes time linear in the rows."""

    def __init__(self, programme: Programme, learner: Any, members: np.ndarray) -> None:
        self._programme, self.members = programme, members
        known = programme.observations
        # Of UCB only the bounds are kept, which are far smaller than its state.
        is_ucb = hasattr(learner, "cs")
        self.learner = _KnownBoundsUCB() if is_ucb else learner
        tracker, keep = (Boxed(learner.cs), keep_bounds) if is_ucb else (learner, keep_all)
        self._past = PastStates(tracker, known.mean_index, known.utilities, programme.size, keep)
        self.box = self._past.after(len(known.mean_index)) if is_ucb else None

    def before(self, round_: int) -> Any:
        tracked = np.resize(self.members, self._programme.size)
        state = self._past.after(self._programme.outcomes_before(round_))
        return jax.tree.map(lambda leaf: leaf[tracked], state)


class _KnownBoundsUCB:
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
        if LearnerExtras.get(learner, "forgets"):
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
