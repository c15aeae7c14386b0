"""The next round under even service: a queue by who is owed most, and the limits that bend it."""

import itertools
from typing import NamedTuple, Self

import jax
import numpy as np
import pandas as pd

from swfjax._base.types import Key
from swfjax._numerics.random import uniform
from swfjax.tables.attendance import Service, number_rounds
from swfjax.tables.next.adviser import Adviser, draw_length
from swfjax.tables.programme import Programme
from swfjax.tables.reading.messages import some, warn
from swfjax.tables.welfare_problem import Places

OVERDUE = 2  # usual gaps between servings, after which someone goes first
SENIORITY = 0.02  # of equals, whoever has waited longer goes first; chance could double a wait
TIE = 1e-3  # credits this close are put in order by chance
_ROUNDING = 1e-9

_uniform = jax.jit(uniform, static_argnums=1)


def first_in_line(programme: Programme) -> np.ndarray:
    """(n,) who has never been served."""
    return programme.available & (programme.service.counts == 0)


def draw(
    key: Key, programme: Programme, adviser: Adviser, places: Places
) -> tuple[np.ndarray, np.ndarray]:
    """The policy and who is served, (n,) each."""
    service, n = programme.service, programme.n
    accounts = recall_credit(programme, adviser)
    policy = adviser.policy(learner_key(service.length), service.length, places)
    full_roster = Places.among(np.ones(n, dtype=bool), programme.k, programme.limits)
    gaps = promised_gaps(full_roster.floor, programme.k)
    rounds_left = gaps - _rounds_waited(programme)
    over_cap = _servings_over_cap(programme, full_roster.cap)
    is_late, is_new = rounds_left < 1, first_in_line(programme)

    eligible, to_serve = (places.cap > 0) & (over_cap <= 1), programme.k
    too_few_gain = round(policy.sum()) < min(programme.k, eligible.sum())
    if programme.has_baseline and too_few_gain:
        # Places may then stay empty, but not while someone has a pressing claim to one.
        eligible &= is_new | (policy > 0)
        owed_by_floor = full_roster.floor * (service.length + 1 - service.joined)
        is_below_floor = owed_by_floor >= service.counts + 1
        pressing = eligible & (is_new | is_late | is_below_floor | (policy > 0.5))
        to_serve = min(programme.k, max(round(policy.sum()), int(pressing.sum())))

    chance = np.asarray(_uniform(key, draw_length(n)))[:n]
    queue = _in_order(
        is_late,  # for a floor, as after an absence
        over_cap == 0,
        is_new,
        # Without this, whoever is far ahead after an uneven past would wait until all is even.
        accounts.since_served + policy >= OVERDUE,
        accounts.credit + policy + SENIORITY * accounts.since_served + TIE * chance,
    )
    served = must_serve(gaps, rounds_left, queue[places.cap[queue] > 0], programme.k)
    waiting = queue[(eligible & ~served)[queue]]
    served[waiting[: max(to_serve - served.sum(), 0)]] = True

    if missed := programme.names(programme.available & ~served & (rounds_left <= 1)):
        warn(
            f"the least share is not kept for {some(missed)}: more are due than this round has "
            "places for. They get the next places that others' least shares leave free."
        )
    return policy, served


def _in_order(*merits: np.ndarray) -> np.ndarray:
    """Indices, the highest first. Each of the merits only breaks the ties of those before it.

    >>> _in_order(np.array([False, True, True]), np.array([9, 1, 2])).tolist()
    [2, 1, 0]
    """
    return np.lexsort([-merit.astype(float) for merit in reversed(merits)])


def _rounds_waited(programme: Programme) -> np.ndarray:
    """(n,) by the whole log: a round in which only a leaver was served has passed all the same."""
    whole, service = programme.whole_log, programme.service
    waited = service.length - 1 - service.last_served
    if len(whole.rows) == len(programme.log.rows):
        return waited
    service = Service(whole, number_rounds(whole, programme.k))
    by_name = pd.Series(service.length - 1 - service.last_served, whole.names)
    return np.fmax(waited, by_name.reindex(programme.log.names).to_numpy())


def _servings_over_cap(programme: Programme, cap: np.ndarray) -> np.ndarray:
    """(n,) by how many a serving now would exceed ⌈cap·t⌉ in the worst stretch of t rounds.

    That stretch ends now, and starts now or with one of the individual's servings.
    """
    service = programme.service
    past = pd.DataFrame({"who": service.individuals, "round": service.rounds}).drop_duplicates()
    who, lengths = past["who"].to_numpy(), service.length + 1 - past["round"].to_numpy()
    servings = past.groupby("who").cumcount(ascending=False).to_numpy() + 2  # with the one now
    over = np.zeros(programme.n)
    np.maximum.at(over, who, servings - np.ceil(cap[who] * lengths - _ROUNDING))
    return over


# The credit of even service, worked out from the log alone.
# Credit is the sum of an individual's shares of past rounds, less the times that they were served.
# A round's places are the servings that the log shows, so k may change, and its shares go to all
# who had joined. So whoever was away, or was passed over, is owed the difference.

MOST_POLICIES = 256  # of recent rounds, and as many again of earlier ones, which then share them


class Accounts(NamedTuple):
    """What the past owes each individual, (n,) each."""

    credit: np.ndarray
    since_served: np.ndarray  # the sum of their shares since their last serving


def learner_key(round_: int) -> Key:
    """A learner's randomness in a round. It ignores the seed, so that shares can be recalled."""
    return jax.random.fold_in(jax.random.key(0), round_)


def recall_credit(programme: Programme, adviser: Adviser) -> Accounts:
    service = programme.service
    credit, since_served = np.zeros(programme.n), np.zeros(programme.n)
    is_newcomer = service.joined > 0
    for start, end in itertools.pairwise(_stretches(service.length)):
        served = service.individuals[slice(*np.searchsorted(service.rounds, [start, end]))]
        if not len(served):
            continue
        among = service.joined < end
        shares = _logged_shares(programme, start, among) if end == start + 1 else None
        if shares is None:
            places = Places.among(among, len(served) / (end - start), programme.limits)
            shares = adviser.policy(learner_key(start), start, places)
        if shares.any():
            shares = shares * len(served) / shares.sum()
            servings = np.bincount(served, minlength=programme.n)
            credit += shares
            if (starts := is_newcomer & (servings > 0)).any():
                # They went first with no credit. From there they would wait up to two turns, so
                # they get that of the last in the queue whom this round had a place for.
                queue = np.sort(credit[among & ~is_newcomer])[-len(served) :]
                credit[starts] = np.maximum(credit[starts], queue.min(initial=1))
                is_newcomer &= ~starts
            credit -= servings
            since_served += shares
        since_served[served] = 0
    return Accounts(credit, since_served)


def _stretches(rounds: int) -> list[int]:
    """Where the policy is worked out afresh. Steps are powers of 2, so these seldom move."""
    earlier = max(rounds - MOST_POLICIES, 0)
    step = 1 << (earlier // MOST_POLICIES).bit_length()
    return [*range(0, earlier, step), *range(earlier, rounds + 1)]


def _logged_shares(programme: Programme, round_: int, among: np.ndarray) -> np.ndarray | None:
    """The probabilities that the log has for a round, unless a 0 may stand for an absence."""
    log = programme.log
    if log.probabilities is None or log.rounds is None:
        return None
    rows = slice(*np.searchsorted(programme.row_rounds, [round_, round_ + 1]))
    shares = np.zeros(programme.n)
    logged = np.where(np.isnan(log.rounds[rows]), np.nan, log.probabilities[rows])
    np.fmax.at(shares, log.individuals[rows], logged)
    return shares if (shares[among] > 0).all() else None


# Least shares under even service: whom to serve now, so that nobody misses a deadline later.
# A least share f promises one serving in every ⌈1/f⌉ rounds in a row. Deadlines can bunch, so it is
# not enough to serve those who are due today: the servings that fall due in the next h rounds must
# fit into their k·h places, for every h.
# With one gap for all, that is Hall's condition. It can always be restored by serving some early,
# so no deadline is missed. With several gaps this is pinwheel scheduling, which may have no
# solution even where the shares fit: one place cannot serve every 2nd, every 3rd and every 6th
# round.

FARTHEST = 400  # rounds ahead, beyond which a serving today changes little


def promised_gaps(floors: np.ndarray, k: int) -> np.ndarray:
    """(n,) in how many rounds each individual is to be served once; infinite with no floor.

    >>> promised_gaps(np.array([0.25, 0.3, 0.33, 0]), k=1).tolist()
    [4.0, 4.0, 3.0, inf]
    """
    with np.errstate(divide="ignore"):
        rounds = 1 / floors
    as_meant = np.ceil(rounds.round(1))  # 0.33 stands for a third, if there are places for that
    return as_meant if (1 / as_meant).sum() <= k + 1e-9 else np.ceil(rounds.round(9))


def must_serve(gaps: np.ndarray, left: np.ndarray, queue: np.ndarray, k: int) -> np.ndarray:
    """(n,) a mask of at most k who cannot wait. Where there is a choice, the queue makes it.

    Args:
        gaps: (n,) from `promised_gaps`.
        left: (n,) the rounds within which each is due, this one included. Below 1 it is too late,
            and their deadline gives way to those that can still be met.
        queue: the indices of those who can be served now, the first in line first.
        k: the places of a round.
    """
    chosen = np.zeros(len(gaps), dtype=bool)
    in_time = np.flatnonzero(np.isfinite(gaps) & (left >= 1))
    if not len(in_time):
        return chosen
    horizon = int(min(3 * gaps[in_time].max(), max(FARTHEST, len(gaps) / k + 1)))
    ahead = _Servings.ahead(in_time, gaps, left, horizon)
    lengths = np.arange(1, horizon + 1)
    is_hopeless = np.zeros(horizon, dtype=bool)
    while chosen.sum() < k:
        shortage = ahead.count_by_round(chosen) - k * (lengths - 1)
        is_short = (shortage > 0) & ~is_hopeless
        if not is_short.any():
            break
        first = int(is_short.argmax())
        helps_first = ahead.relief(lengths == lengths[first], len(gaps)) > 0
        helpers = queue[(helps_first & ~chosen)[queue]]
        is_hopeless[first] = not len(helpers)
        # Prefer those who ease later shortages too, the sooner the more. A few at a time, as
        # each choice changes what is short.
        relief = ahead.relief(is_short / lengths, len(gaps)).round(9)
        count = min(max(shortage[first] // 4, 1), k - chosen.sum())
        chosen[helpers[np.argsort(-relief[helpers], kind="stable")][:count]] = True
    return chosen


class _Servings(NamedTuple):
    """The m servings that fall due up to a horizon, if each comes as late as it may."""

    individuals: np.ndarray  # (m,)
    due: np.ndarray  # (m,) in which round, with this one as 1
    postponed: np.ndarray  # (m,) the same, if that individual is served now
    horizon: int

    @classmethod
    def ahead(cls, who: np.ndarray, gaps: np.ndarray, left: np.ndarray, horizon: int) -> Self:
        counts = np.maximum(1 + (horizon - left[who]) // gaps[who], 0).astype(int)
        individuals = np.repeat(who, counts)
        turn = np.arange(len(individuals)) - np.repeat(np.cumsum(counts) - counts, counts)
        due = left[individuals] + turn * gaps[individuals]
        postponed = np.minimum(1 + (turn + 1) * gaps[individuals], horizon + 1)
        return cls(individuals, due.astype(int), postponed.astype(int), horizon)

    def count_by_round(self, served_now: np.ndarray) -> np.ndarray:
        """(horizon,) how many fall due in the next 1, 2, 3 and so on rounds."""
        rounds = np.where(served_now[self.individuals], self.postponed, self.due)
        return np.cumsum(np.bincount(rounds - 1, minlength=self.horizon))[: self.horizon]

    def relief(self, worth: np.ndarray, n: int) -> np.ndarray:
        """(n,) the sum of `worth` over the counts that each would lower by being served now."""
        running = np.append(0, np.cumsum(worth))
        return np.bincount(self.individuals, running[self.postponed - 1] - running[self.due - 1], n)
