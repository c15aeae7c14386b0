"""The next round under even service: a queue by who is owed most, and the limits that bend it."""

import itertools

import numpy as np
import pandas as pd

from swfjax.tables.attendance import Service, number_rounds
from swfjax.tables.budget import Budget
from swfjax.tables.next.fitted_learner import Policies
from swfjax.tables.programme import ROUNDING, Programme
from swfjax.tables.reading.messages import some, warn

OVERDUE = 2  # usual gaps between servings, after which someone goes first
SENIORITY = 0.02  # of equals, whoever has waited longer goes first; chance could double a wait
TIE = 1e-3  # credits this close are put in order by chance
MOST_POLICIES = 256  # of recent rounds, and as many again of earlier ones, which then share them
FARTHEST = 400  # rounds ahead, beyond which a serving today changes little


def serve_evenly(
    seed: int, programme: Programme, policies: Policies, budget: Budget
) -> tuple[np.ndarray, np.ndarray]:
    """The policy and who is served, (n,) each."""
    service, n = programme.service, programme.n
    credit, since_served = _recall_credit(programme, policies)
    policy = policies(service.length, budget)
    full_roster = Budget.among(np.ones(n, dtype=bool), programme.k, programme.limits)
    gaps = promised_gaps(full_roster.floor, programme.k)
    rounds_left = gaps - _rounds_waited(programme)
    over_cap = _servings_over_cap(programme, full_roster.cap)
    is_late, is_new = rounds_left < 1, service.counts == 0
    if programme.features is not None:  # the learner can then tell who is not worth a try
        is_new &= policy > 0

    eligible, to_serve = (budget.cap > 0) & (over_cap <= 1), programme.k
    too_few_gain = round(policy.sum()) < min(programme.k, eligible.sum())
    if programme.has_baseline and too_few_gain:
        # Places may then stay empty, but not while someone has a pressing claim to one.
        eligible &= is_new | (policy > 0)
        owed_by_floor = full_roster.floor * (service.length + 1 - service.joined)
        is_below_floor = owed_by_floor >= service.counts + 1
        pressing = eligible & (is_new | is_late | is_below_floor | (policy > 0.5))
        to_serve = min(programme.k, max(round(policy.sum()), int(pressing.sum())))

    chance = np.random.default_rng(seed).random(n)
    priorities = [  # each only breaks the ties of those before it
        is_late,  # for a floor, as after an absence
        over_cap == 0,
        is_new,
        policy > 0,  # old credit serves nobody whom the learner has since given up
        # Without this, whoever is far ahead after an uneven past would wait until all is even.
        since_served + policy >= OVERDUE,
        credit + policy + SENIORITY * since_served + TIE * chance,
    ]
    queue = np.lexsort(-np.array(priorities[::-1]))
    served = must_serve(gaps, rounds_left, queue[budget.cap[queue] > 0], programme.k)
    waiting = queue[(eligible & ~served)[queue]]
    served[waiting[: max(to_serve - served.sum(), 0)]] = True

    if missed := programme.names(programme.available & ~served & (rounds_left <= 1)):
        warn(
            f"the least share is not kept for {some(missed)}: more are due than this round has "
            "places for. They get the next places that others' least shares leave free."
        )
    return policy, served


def _rounds_waited(programme: Programme) -> np.ndarray:
    """(n,) by the whole log: a round in which only a leaver was served has passed all the same."""
    log, service = programme.whole_log, programme.service
    whole = Service(log, number_rounds(log, programme.k))
    waited = pd.Series(whole.length - 1 - whole.last_served, log.names).reindex(programme.log.names)
    return np.fmax(service.length - 1 - service.last_served, waited.to_numpy())


def _servings_over_cap(programme: Programme, cap: np.ndarray) -> np.ndarray:
    """(n,) by how many a serving now would exceed ⌈cap·t⌉ in the worst stretch of t rounds.

    That stretch ends now, and starts now or with one of the individual's servings.
    """
    service = programme.service
    past = pd.DataFrame({"who": service.individuals, "round": service.rounds}).drop_duplicates()
    who, lengths = past["who"].to_numpy(), service.length + 1 - past["round"].to_numpy()
    servings = past.groupby("who").cumcount(ascending=False).to_numpy() + 2  # with the one now
    over = np.zeros(programme.n)
    np.maximum.at(over, who, servings - np.ceil(cap[who] * lengths - ROUNDING))
    return over


def _recall_credit(programme: Programme, policies: Policies) -> tuple[np.ndarray, np.ndarray]:
    """Each one's past shares less their servings, and their shares since the last, (n,) each.

    A round's places are the servings that the log shows, so k may change, and its shares go to all
    who had joined. So whoever was away, or was passed over, is owed the difference.
    """
    service = programme.service
    credit, since_served = np.zeros(programme.n), np.zeros(programme.n)
    is_newcomer = service.joined > 0
    earlier = max(service.length - MOST_POLICIES, 0)
    step = 1 << (earlier // MOST_POLICIES).bit_length()  # a power of 2, so that it seldom changes
    ends = [*range(0, earlier, step), *range(earlier, service.length + 1)]
    for start, end in itertools.pairwise(ends):
        served = service.individuals[slice(*np.searchsorted(service.rounds, [start, end]))]
        if not len(served):
            continue
        among = service.joined < end
        shares = _logged_shares(programme, start, among) if end == start + 1 else None
        if shares is None:
            budget = Budget.among(among, len(served) / (end - start), programme.limits)
            shares = policies(start, budget)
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
    return credit, since_served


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

    The servings that fall due in the next h rounds must fit into their k·h places, for every h.
    With one gap for all, that is Hall's condition, and serving some early always restores it.
    With several it is pinwheel scheduling, which may have no solution even where the shares fit.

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
    # Every serving up to the horizon, if each comes as late as it may. This round is 1.
    counts = np.maximum(1 + (horizon - left[in_time]) // gaps[in_time], 0).astype(int)
    who = np.repeat(in_time, counts)
    turn = np.arange(len(who)) - np.repeat(np.cumsum(counts) - counts, counts)
    due = (left[who] + turn * gaps[who]).astype(int)
    due_if_served = np.minimum(1 + (turn + 1) * gaps[who], horizon + 1).astype(int)

    def relief(worth: np.ndarray) -> np.ndarray:
        """(n,) the sum of `worth` over the shortages that each would lower by being served now."""
        running = np.append(0, np.cumsum(worth))
        return np.bincount(who, running[due_if_served - 1] - running[due - 1], len(gaps)).round(9)

    lengths = np.arange(1, horizon + 1)
    is_hopeless = np.zeros(horizon, dtype=bool)
    while chosen.sum() < k:
        by_round = np.bincount(np.where(chosen[who], due_if_served, due) - 1, minlength=horizon)
        shortage = np.cumsum(by_round)[:horizon] - k * (lengths - 1)
        is_short = (shortage > 0) & ~is_hopeless
        if not is_short.any():
            break
        first = int(is_short.argmax())
        helps_first = relief(lengths == lengths[first]) > 0
        helpers = queue[(helps_first & ~chosen)[queue]]
        is_hopeless[first] = not len(helpers)
        # Prefer those who ease later shortages too, the sooner the more. A few at a time, as
        # each choice changes what is short.
        helpers = helpers[np.argsort(-relief(is_short / lengths)[helpers], kind="stable")]
        chosen[helpers[: min(max(shortage[first] // 4, 1), k - chosen.sum())]] = True
    return chosen
