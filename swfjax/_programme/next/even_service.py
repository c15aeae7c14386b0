"""The next round under even service: a queue by who is owed most, and the limits that bend it."""

import jax
import numpy as np
import pandas as pd

from swfjax._base.types import Key
from swfjax._numerics.random import uniform
from swfjax._programme.attendance import Service, number_rounds
from swfjax._programme.next.adviser import Adviser
from swfjax._programme.next.credit import learner_key, recall_credit
from swfjax._programme.next.deadlines import must_serve, promised_gaps
from swfjax._programme.programme import Programme, padded
from swfjax._programme.share_limits import Places
from swfjax._reading.messages import some, warn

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

    chance = np.asarray(_uniform(key, len(padded(policy, 0))))[:n]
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
    whole, waited = programme.whole_log, programme.service.waiting
    if len(whole.rows) == len(programme.log.rows):
        return waited
    by_name = pd.Series(Service(whole, number_rounds(whole, programme.k)).waiting, whole.names)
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
