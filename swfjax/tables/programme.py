"""Joins a log, a roster and weights into the problem that a decision or a report is about."""

import contextlib
import dataclasses
import functools
import math
import numbers
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Self

import jax
import numpy as np
import pandas as pd

from swfjax import catalogue
from swfjax._base.jax_names import enable_x64
from swfjax.oracles.problem import Limits
from swfjax.tables.attendance import Service, number_rounds, stopped_rows
from swfjax.tables.reading import round_labels
from swfjax.tables.reading.layout import Layout, Range, utility_range
from swfjax.tables.reading.logs import Log, read_log
from swfjax.tables.reading.messages import ChoiceNeeded, some, warn
from swfjax.tables.reading.names import refuse_lookalikes
from swfjax.tables.reading.rosters import ByName, Roster, read_features
from swfjax.tables.reading.tables import EmptyTableError, Source
from swfjax.tables.statistical_tests import Shocks, find_shocks, looks_sorted
from swfjax.tables.weights import resolve
from swfjax.welfare import Welfare

ROUNDING = 1e-9  # floors of k / n each must pass
LEAST_WIDTH = 32


@contextlib.contextmanager
def float64_on_cpu() -> Iterator[None]:
    """Bounds need float64, which some accelerators lack and most are slow at."""
    try:
        device = jax.devices("cpu")[0]
    except RuntimeError:  # the caller has started JAX with no CPU among its platforms
        device = None
    with enable_x64(), jax.default_device(device):
        yield


def padded_width(n: int) -> int:
    """The least of 32, 48, 64, 96, 128 and so on that holds n, which wastes at most a third.

    Rosters of one width share their compiled code.

    >>> padded_width(5), padded_width(33), padded_width(64), padded_width(10_000)
    (32, 48, 64, 12288)
    """
    power = 1 << (n - 1).bit_length()
    return max(LEAST_WIDTH, power * 3 // 4 if n <= power * 3 // 4 else power)


class Observations(NamedTuple):
    """The m known outcomes, in order of time."""

    mean_index: np.ndarray  # which mean each is a draw of: i with the resource, n + i without
    utilities: np.ndarray
    rounds: np.ndarray  # counted from 0
    labels: np.ndarray | None  # the rounds as the log has them


@dataclasses.dataclass(frozen=True, eq=False)
class Programme:
    """The n individuals on the roster, what the log says of them, and what is asked."""

    log: Log  # the rows that count: those of the n individuals, from `since` on
    whole_log: Log
    k: int
    welfare: str
    q: float | None
    weights: np.ndarray
    padded_swf: Welfare
    available: np.ndarray  # (n,) who can be served in the next round
    features: np.ndarray | None  # (n, d)
    limits: Limits | None  # in NumPy
    support: Range  # of the utilities, which start at 0 where lower is better
    worst_value: float | None  # where lower is better, a utility is the distance below this
    delta: float  # leavers keep their part, or to drop one for their results would narrow the rest
    has_baseline: bool
    since: int | float | str | None
    has_roster: bool
    has_leavers: bool  # whether the roster leaves out anyone with an outcome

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
        baseline: bool | None,
        since: Any,
        layout: Layout,
        floor: float | None = None,
        features: Sequence[str] = (),
    ) -> Self:
        catalogue.require_name("`welfare`", welfare, catalogue.FAMILIES)
        utilities = _checked_range(support, layout)
        if not 0 < delta < 1:
            raise ValueError(f"`delta` must be between 0 and 1, not {delta}")
        if not isinstance(baseline, bool | np.bool_ | None):
            raise ValueError(f"`baseline` must be True or False, not a {type(baseline).__name__}")
        try:
            whole = read_log(log, support=support, layout=layout)
        except EmptyTableError:
            if roster is None:
                raise
            warn("the log is empty: start it with individual,probability,served,utility,round.")
            whole = read_log(pd.DataFrame(columns=["individual", "utility"]))
        if layout.round_length is None:
            whole = _with_times_grouped(whole, k)
        rows = whole if since is None else whole.since(since)
        if len(whole.rows) and not len(rows.rows):
            warn(f"`since` is after the last round of {whole.source}, so none of it is used.")

        if len(features) and roster is None:
            raise ValueError("`features` are columns of a `roster`, so give one")
        people = Roster(rows.names, None, np.ones(len(rows.names), bool))
        outcomes = np.isfinite(rows.utilities).sum()
        if roster is not None:
            # A column of weights that is named belongs to the file of weights, if there is one.
            plain = dataclasses.replace(layout, weight_column=None)
            people = Roster.read(roster, layout if weights is None else plain)
            if not set(people.names) <= set(rows.names):
                refuse_lookalikes([*people.names, *rows.names], layout)
            if left := [*pd.Index(rows.names).difference(people.names, sort=False)]:
                warn(f"not on the roster, so left out: {some(left)}.")
            rows = rows.among(people.names)
        n = len(rows.names)
        if n == 0:
            raise ValueError(f"{whole.source} names nobody yet: list everyone in a `roster`")
        if not (isinstance(k, int | np.integer) and 1 <= k <= n):
            raise ValueError(f"`k` must be a whole number from 1 to everyone, {n:,}, not {k}")
        has_baseline = rows.uses_baseline(baseline)
        vector = people.weights
        if vector is None or weights is not None or welfare == "gini":
            if vector is not None:
                reason = "Gini weights go by rank" if weights is None else "`weights` was given"
                warn(f"the roster's weights went unused, because {reason}.")
            vector = resolve(weights, rows.names, welfare, layout=layout)
        programme = cls(
            log=rows,
            whole_log=whole,
            k=int(k),
            welfare=welfare,
            q=q,
            weights=vector,
            padded_swf=catalogue.welfare(welfare, np.pad(vector, (0, padded_width(n) - n)), q),
            available=people.available,
            features=read_features(roster, rows.names, features, layout) if len(features) else None,
            limits=_read_limits(people, floor, k, has_baseline),
            support=utilities,
            worst_value=support[1] if layout.lower_is_better else None,
            delta=delta * n / len({*rows.names, *whole.names}),
            has_baseline=has_baseline,
            has_roster=roster is not None,
            has_leavers=bool(np.isfinite(rows.utilities).sum() < outcomes),
            since=None if since is None else round_labels.label(whole.round(since)),
        )
        _check_outcomes(programme)
        return programme

    def refuse_leavers(self, policy: np.ndarray) -> None:
        """Ask for a roster if people whose rows stopped long ago would be given places."""
        if self.has_roster or not self.is_in_order:
            return
        if (rounds := stopped_rows(self.whole_log, self.k, policy)).any():
            raise ChoiceNeeded(
                f"{self.log.source} has had no row for {some(self.names(rounds))} in the last "
                f"{rounds[rounds > 0].min():,} rounds, so they may have left",
                "give a `roster` that lists everyone who still takes part",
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
    def is_sorted(self) -> bool:
        """Whether the log looks sorted by utility, where no rounds put it back in order."""
        means, utilities, rounds, labels = self.observations
        if labels is None:
            return looks_sorted(means, utilities)
        pairs = rounds * self.size + means
        _, pair, sizes = np.unique(pairs, return_inverse=True, return_counts=True)
        return looks_sorted(pair[sizes[pair] > 1], utilities[sizes[pair] > 1])

    @functools.cached_property
    def is_in_order(self) -> bool:
        """Whether the log tells the time: not if it has no rounds, and goes by name or utility."""
        served, people = self.service.individuals, np.count_nonzero(self.service.counts)
        goes_by_name = np.count_nonzero(np.diff(served)) + 1 == people < len(served)
        return self.log.rounds is not None or not (goes_by_name or self.is_sorted)

    @functools.cached_property
    def counts(self) -> np.ndarray:
        """(size,) how many outcomes of each mean are known."""
        return np.bincount(self.observations.mean_index, minlength=self.size)

    def observed_means(self, *, before: float = math.inf) -> np.ndarray:
        """(size,) the means of the outcomes, or of those before a round; NaN if there are none."""
        count = np.searchsorted(self.observations.rounds, min(before, self.service.length))
        index, utilities = self.observations.mean_index[:count], self.observations.utilities[:count]
        with np.errstate(invalid="ignore"):
            return np.bincount(index, utilities, self.size) / np.bincount(index, None, self.size)

    def padded(self, values: np.ndarray, padding: float = 0) -> np.ndarray:
        """The values of n individuals, or each half of 2n means, filled up to `padded_width`."""
        halves = np.reshape(values, (-1, self.n))
        filled = np.full((len(halves), padded_width(self.n)), padding, halves.dtype)
        filled[:, : self.n] = halves
        return filled.ravel()

    def trimmed(self, padded: Any) -> np.ndarray:
        """The inverse of `padded`."""
        return np.asarray(padded).reshape(-1, padded_width(self.n))[:, : self.n].ravel()

    def favoured_zeros(self, policy: np.ndarray) -> list[str]:
        """Those whose every outcome is 0, and whom a policy serves well above an even share."""
        is_favoured = policy > min(1.5 * self.k / self.n, 0.99)
        return self.names(is_favoured & (self.observed_means()[: self.n] == 0))

    def names(self, chosen: np.ndarray) -> list[str]:
        """The individuals that a mask picks, of n individuals or of `size` means."""
        return [self.log.names[index] for index in np.unique(np.flatnonzero(chosen) % self.n)]


def _checked_range(support: Range, layout: Layout) -> Range:
    """The range of the utilities, for a log whose values lie in `support`."""
    low, high = support
    if not (math.isfinite(low) and math.isfinite(high) and low < high):
        raise ValueError(f"`support` takes two finite numbers, the lower first, not {support}")
    if low < 0 and not layout.lower_is_better:
        raise ValueError(
            f"`support` cannot start at {low:g}: not being served counts as 0, and being served "
            f"must be no worse. Add {-low:g} to every utility and give "
            f"`support=(0, {high - low:g})`"
        )
    return utility_range((low, high), layout) or support


def _read_limits(roster: Roster, floor: float | None, k: int, has_baseline: bool) -> Limits | None:
    """The roster's shares, with `floor` under everyone's; None if they limit nothing."""
    if hasattr(floor, "groups"):
        raise ValueError(
            "`next` and `report` take no quotas for groups: give each individual a least and a "
            "most share in the `roster`, or use sj.Allocator"
        )
    if floor is not None and not (isinstance(floor, numbers.Real) and 0 <= floor <= 1):
        raise ValueError(f"`floor` must be a share of the rounds, such as 0.25, not {floor!r}")
    names, least, most = roster.names, roster.least_shares, roster.most_shares
    floors = np.fmax(np.full(len(names), float(floor or 0)), 0 if least is None else least)
    caps = np.fmin(np.ones(len(names)), 1 if most is None else most)
    if not floors.any() and (caps == 1).all():
        return None

    if crossed := [names[index] for index in np.flatnonzero(floors > caps)]:
        raise ValueError(f"`floor` or the least share is above the most share for {some(crossed)}")
    if (total := floors.sum()) > k * (1 + ROUNDING):
        raise ValueError(f"the least shares add up to {total:.6g}, which is more than `k`, {k}")
    if (total := caps.sum()) < k * (1 - ROUNDING) and not has_baseline:
        raise ValueError(f"the most shares add up to {total:.6g}, which is less than `k`, {k}")
    return Limits(floors, caps)  # type: ignore[arg-type]


def _with_times_grouped(log: Log, k: int) -> Log:
    """Dates or clock times may split each round into many. Join them into rounds of about k."""
    if log.rounds is None or log.rounds.dtype.kind != "M":
        return log
    times = log.rounds[log.served & ~np.isnan(log.rounds)]
    if not len(times) or len(times) / len(np.unique(times)) > k / 2:
        return log
    sizes = {
        length: len(times) / len(np.unique(round_labels.grouped(times, length)))
        for length in (None, "day", "week", "month")
    }
    if sizes[None] < sizes["day"]:  # a clock time is never a round
        del sizes[None]
    best = min(sizes, key=lambda length: abs(math.log(sizes[length] / k)))
    if best is not None:
        warn(f"{log.source}: took each {best} as a round. `round_length` changes that.")
    return dataclasses.replace(log, rounds=round_labels.grouped(log.rounds, best))


def _check_outcomes(programme: Programme) -> None:
    utilities, worst = programme.observations.utilities, programme.worst_value
    written = utilities if worst is None else worst - utilities
    if (worst or programme.support[1]) == 100 and 0 < written.max(initial=0) <= 1:
        raise ChoiceNeeded(
            "`support` ends at 100, but no utility is above 1. A cell with 75% is read as 0.75",
            "give `support=(0, 1)`",
            "give `support=(0, 101)` if they really are so small",
        )
    unserved = programme.counts[programme.n :]
    if programme.has_baseline and programme.counts.any() and not unserved.any():
        warn("`baseline` needs rows with served = 0 and a utility, and the log has none.")
    if unresponsive := programme.names(programme.service.unresponsive(programme.service.length)):
        warn(f"outcomes are not coming back for {some(unresponsive)}, who get an ordinary share.")
