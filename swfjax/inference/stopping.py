"""Stop as soon as some policy is certain to be good enough."""

from typing import NamedTuple

import jax.numpy as jnp

from swfjax._base import checks as check
from swfjax._base.types import Count, Numbers, Scalar, Vector
from swfjax.inference.bounds import Bounds, threshold_test


class Stop(NamedTuple):
    """When to stop and what to deploy.

    Attributes:
        round: the first round at which the threshold was certified, or −1.
        policy: shape (n,), the pessimistic policy of that round, or else of the latest.
        welfare: what that policy is guaranteed; −inf if the bounds were contradicted.
    """

    round: Count
    policy: Vector
    welfare: Scalar


def stop_when_certain(
    bounds: Bounds, threshold: Numbers, round: Numbers, previous: Stop | None = None
) -> Stop:
    """Optimal stopping: call it each round with its last answer, and stop once `.round` ≥ 0.

    With probability 1 − delta, the true welfare of `.policy` then exceeds `threshold`.
    """
    certain = threshold_test(bounds, threshold) > 0
    if not check.is_traced(round):
        round = check.whole("round", round, least=0)
    guaranteed = jnp.where(bounds.contradicted, -jnp.inf, bounds.lower)
    now = Stop(jnp.where(certain, jnp.int32(round), -1), bounds.pessimistic, guaranteed)
    if previous is None:
        return now
    has_stopped = previous.round >= 0
    return Stop(
        round=jnp.where(has_stopped, previous.round, now.round),
        policy=jnp.where(has_stopped, previous.policy, now.policy),
        welfare=jnp.where(has_stopped, previous.welfare, now.welfare),
    )
