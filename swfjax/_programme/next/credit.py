"""The credit of even service, worked out from the log alone.

Credit is the sum of an individual's shares of past rounds, less the times that they were served.
A round's places are the servings that the log shows, so k may change, and its shares go to all
who had joined. So whoever was away, or was passed over, is owed the difference.
"""

import itertools
from typing import NamedTuple

import jax
import numpy as np

from swfjax._base.types import Key
from swfjax._programme.next.adviser import Adviser
from swfjax._programme.programme import Programme
from swfjax._programme.share_limits import Places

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
            credit += shares - np.bincount(served, minlength=programme.n)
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
