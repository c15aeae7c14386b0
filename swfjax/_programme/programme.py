"""Joins a log, a roster and weights into the problem that a decision or a report is about."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import jax
import numpy as np
import pandas as pd

from swfjax._base.jax_names import enable_x64
from swfjax._common import catalogue
from swfjax._common.weights import resolve
from swfjax._programme.attendance import Service, number_rounds
from swfjax._programme.checks.drift_and_shocks import Shocks, find_shocks
from swfjax._programme.round_sizes import warn_of_fine_times
from swfjax._programme.share_limits import read_limits
from swfjax._reading.cells import round_labels
from swfjax._reading.cells.names import warn_of_lookalikes
from swfjax._reading.layout import Layout, Range, utility_range
from swfjax._reading.logs import Log, read_log
from swfjax._reading.messages import counted, some, warn
from swfjax._reading.rosters import ByName, Roster
from swfjax._reading.tables.opening import EmptyTableError, Source
from swfjax.oracles.problem import Limits

_LEAST_PADDED, _MOST_PADDED = 128, 4096


@contextlib.contextmanager
def float64_on_cpu() -> Iterator[None]:
    """Bounds need float64, which some accelerators lack and most are slow at."""
    try:
        device = jax.devices("cpu")[0]
    except RuntimeError:  # the caller has started JAX with no CPU among its platforms
        device = None
    with enable_x64(), jax.default_device(device):
        yield


def padded(values: np.ndarray, extras: float) -> np.ndarray:
    """The values, and extras up to a power of 2, so that similar rosters share compiled code.

    >>> [len(padded(np.ones(n), 0)) for n in (3, 128, 129, 5000)]
    [128, 128, 256, 5000]
    """
    n = len(values)
    size = n if n > _MOST_PADDED else max(1 << (n - 1).bit_length(), _LEAST_PADDED)
    return np.pad(values, (0, size - n), constant_values=extras)


class Observations(NamedTuple):
    """The m known outcomes, in order of time."""

    mean_index: np.ndarray  # which mean each is a draw of: i with the resource, n + i without
    utilities: np.ndarray
    rounds: np.ndarray  # counted from 0
    labels: np.ndarray | None  # the rounds as the log has them


@dataclasses.dataclass(frozen=True, eq=False)
class Programme:
    """The n individuals on the roster, what the log says of them, and what is asked.

    Attributes:
        log: the rows that count: those of the n individuals, from `since` on.
        whole_log: all rows, those of leavers and of earlier rounds too.
        padded_swf: the welfare function, with extras of no weight as `padded` adds them.
        available: (n,) who can be served in the next round.
        limits: everyone's least and most share, in NumPy, if any is set.
        support: the range of the utilities, which starts at 0 where lower is better.
        worst_value: where lower is better, the value below which a utility is the distance.
        delta: these individuals' part of the user's delta. Leavers keep theirs, or to drop
            someone for their results would narrow all other bounds.
        has_leavers: whether the roster leaves out anyone with an outcome.
    """

    log: Log
    whole_log: Log
    k: int
    welfare: str
    q: float | None
    weights: np.ndarray
    padded_swf: Any  # a welfare function, which is called with NumPy arrays too
    available: np.ndarray
    limits: Limits | None
    support: Range
    worst_value: float | None
    delta: float
    has_baseline: bool
    since: int | float | str | None
    has_leavers: bool

    @classmethod
    def read(
        cls,
        log: Source,
        k: int,
        *,
        roster: Source | None,
        welfare: str,
        q: float | None,
        weights: Source | ByName | None,
        support: Range,
        delta: float,
        baseline: bool,
        since: Any,
        layout: Layout,
        floor: float | None = None,
    ) -> Self:
        catalogue.require_name("`welfare`", welfare, catalogue.FAMILIES)
        utilities = _checked_range(support, layout)
        if not 0 < delta < 1:
            raise ValueError(f"`delta` must be between 0 and 1, not {delta}")
        if not isinstance(baseline, bool | np.bool_):
            raise ValueError(f"`baseline` must be True or False, not a {type(baseline).__name__}")
        whole = _read_whole_log(log, support, layout, may_be_empty=roster is not None)
        rows = whole if since is None else whole.since(since)
        if len(whole.rows) and not len(rows.rows):
            warn(f"`since` is after the last round of {whole.source}, so none of it is used.")

        people, with_leavers = None, rows
        if roster is not None:
            # A column of weights that is named belongs to the file of weights, if there is one.
            plain = dataclasses.replace(layout, weight_column=None)
            people = Roster.read(roster, layout if weights is None else plain)
            rows = _on_roster(rows, people.names)
        n = len(rows.names)
        if n == 0:
            raise ValueError(f"{whole.source} names nobody yet: list everyone in a `roster`")
        if not (isinstance(k, int | np.integer) and 1 <= k <= n):
            raise ValueError(
                f"`k` must be a whole number from 1 to the number of individuals, {n:,}, not {k}"
            )
        warn_of_fine_times(rows, k)
        listed = None if people is None else people.weights
        vector = _weights(weights, listed, rows.names, welfare, layout)
        return cls(
            log=rows,
            whole_log=whole,
            k=int(k),
            welfare=welfare,
            q=q,
            weights=vector,
            padded_swf=catalogue.welfare(welfare, padded(vector, 0), q),
            available=np.ones(n, bool) if people is None else people.available,
            limits=read_limits(rows.names, people, floor, k, baseline),
            support=utilities,
            worst_value=support[1] if layout.lower_is_better else None,
            delta=delta * n / len({*rows.names, *whole.names}),
            has_baseline=bool(baseline),
            has_leavers=_count_outcomes(rows) < _count_outcomes(with_leavers),
            since=None if since is None else round_labels.label(whole.round(since)),
        )

    @property
    def n(self) -> int:
        return len(self.log.names)

    @property
    def size(self) -> int:
        """The number of unknown means."""
        return 2 * self.n if self.has_baseline else self.n

    @functools.cached_property
    def row_rounds(self) -> np.ndarray:
        """(r,) the round of each row of the log, counted from 0."""
        return number_rounds(self.log, self.k)

    @functools.cached_property
    def service(self) -> Service:
        return Service(self.log, self.row_rounds)

    @functools.cached_property
    def observations(self) -> Observations:
        log = self.log
        known = ~np.isnan(log.utilities) & (log.served | self.has_baseline)
        index = log.individuals + np.where(log.served, 0, self.n)
        labels = None if log.rounds is None else log.rounds[known]
        return Observations(index[known], log.utilities[known], self.row_rounds[known], labels)

    @functools.cached_property
    def periods(self) -> np.ndarray:
        """(m,) each outcome's round, or its run of k where rounds are far smaller than that.

        A log that gives every serving a time of its own would otherwise hide a shared shock.
        """
        rounds = self.observations.rounds
        split_up = 2 * len(rounds) < self.k * len(np.unique(rounds))
        return np.arange(len(rounds)) // self.k if split_up else rounds

    @functools.cached_property
    def shocks(self) -> Shocks:
        """The signs that whole rounds rise and fall together."""
        return find_shocks(self.observations.mean_index, self.observations.utilities, self.periods)

    @functools.cached_property
    def counts(self) -> np.ndarray:
        """(size,) how many outcomes of each mean are known."""
        return np.bincount(self.observations.mean_index, minlength=self.size)

    @property
    def is_observed(self) -> np.ndarray:
        """(n,) who has an outcome with the resource."""
        return self.counts[: self.n] > 0

    def outcomes_before(self, round_: int) -> int:
        """How many of the `observations` belong to earlier rounds."""
        return int(np.searchsorted(self.observations.rounds, round_))

    def observed_means(self, count: int | None = None) -> np.ndarray:
        """(size,) the means of the first `count` outcomes, or of all; NaN where there are none."""
        index, utilities = self.observations.mean_index[:count], self.observations.utilities[:count]
        with np.errstate(invalid="ignore"):
            return np.bincount(index, utilities, self.size) / np.bincount(index, None, self.size)

    def split(self, means: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """Those with the resource, and those without it if there is a baseline."""
        return means[: self.n], means[self.n :] if self.has_baseline else None

    def names(self, chosen: np.ndarray) -> list[str]:
        """The individuals that a mask picks, of n individuals or of `size` means."""
        return [self.log.names[index] for index in np.unique(np.flatnonzero(chosen) % self.n)]


def _checked_range(support: Range, layout: Layout) -> Range:
    """The range of the utilities, for a log whose values lie in `support`."""
    low, high = support
    if not (math.isfinite(low) and math.isfinite(high) and low < high):
        raise ValueError(
            f"`support` takes two finite numbers, the lower first, not {low:g} {high:g}"
        )
    if low < 0 and not layout.lower_is_better:
        raise ValueError(
            f"`support` cannot start at {low:g}: not being served counts as 0, and being served "
            f"must be no worse. Add {-low:g} to every utility and give "
            f"`support=(0, {high - low:g})`"
        )
    return utility_range((low, high), layout) or support


def _read_whole_log(log: Source, support: Range, layout: Layout, *, may_be_empty: bool) -> Log:
    try:
        return read_log(log, support=support, layout=layout)
    except EmptyTableError:
        if not may_be_empty:
            raise
    warn("the log is empty. Start it with the header individual,probability,served,utility,round.")
    return read_log(pd.DataFrame(columns=["individual", "utility"]))


def _count_outcomes(log: Log) -> int:
    return int(np.isfinite(log.utilities).sum())


def _on_roster(log: Log, names: tuple[str, ...]) -> Log:
    if not set(names) <= set(log.names):
        warn_of_lookalikes([*names, *log.names])
    kept, listed = log.among(names), set(names)
    if left := [name for name in log.names if name not in listed]:
        unused = _count_outcomes(log) - _count_outcomes(kept)
        warn(
            f"not on the roster, so never served: {some(left)}. Their "
            f"{counted(unused, 'outcome')} went unused."
        )
    return kept


def _weights(
    given: Any, listed: np.ndarray | None, names: tuple[str, ...], welfare: str, layout: Layout
) -> np.ndarray:
    """The weights that were asked for, else those that the roster lists, else the default."""
    if listed is not None:
        if given is None and welfare != "gini":
            return listed
        reason = "Gini weights go by rank" if given is None else "`weights` was given"
        warn(f"the roster's weights went unused, because {reason}.")
    return resolve(given, names, welfare, layout=layout)
