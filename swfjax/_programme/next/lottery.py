"""The next round as a fresh draw, in which `probability` is each individual's exact chance."""

import jax
import numpy as np

import swfjax as sj
from swfjax._base.types import Key
from swfjax._programme.next.adviser import Adviser
from swfjax._programme.programme import Programme, padded
from swfjax._programme.share_limits import Places
from swfjax._reading.messages import quoted, warn

LONG_WAIT = 3  # usual gaps between servings


def first_in_line(programme: Programme) -> np.ndarray:
    """(n,) who has no outcome yet, and has not been tried in vain too often."""
    service = programme.service
    return programme.available & ~programme.is_observed & ~service.silent(service.length)


def draw(
    key: Key, programme: Programme, adviser: Adviser, places: Places
) -> tuple[np.ndarray, np.ndarray]:
    """The policy and who is served, (n,) each.

    Floors are met first. Then places go to those never served, then to those tried once in vain,
    and the learner shares out the rest.
    """
    service, first = programme.service, first_in_line(programme)
    policy = places.floor
    for group in (first & (service.counts == 0), first & (service.counts > 0)):
        policy = places.filled(policy, group)

    choosing, rounding = jax.random.split(key)
    learned = adviser.policy(choosing, service.length, places.less(policy, first))
    _warn_of_long_waits(programme, learned)
    policy = np.where(first, policy, learned)
    served = np.asarray(sj.dependent_round(rounding, padded(policy, 0)))[: programme.n]
    return policy, served


def _warn_of_long_waits(programme: Programme, policy: np.ndarray) -> None:
    service = programme.service
    if not service.is_timed or not service.length:
        return
    # A log's rounds may be smaller than k, as when each serving has a time of its own.
    pace = min(len(service.individuals) / service.length / programme.k, 1)
    long = service.waiting * pace * policy >= LONG_WAIT
    if long.any():
        longest = int(np.argmax(service.waiting * long))
        others = f", the longest of {long.sum():,} long waits" if long.sum() > 1 else ""
        warn(
            f"{quoted(programme.log.names[longest])} has waited {service.waiting[longest]:,} "
            f'rounds{others}. A lottery is fair only on average: `serving="even"` avoids long '
            "waits."
        )
