"""Bounds, tests and stopping rules for welfare that are valid whenever one looks.

Welfare is monotone, so bounds on the means lift to bounds on welfare. All statements made from
one state hold together, with the probability 1 − delta of its confidence sequence.

With `has_baseline=True` the state tracks 2n means: first with the resource, then without it.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from swfjax import _checks as check
from swfjax._observations import as_means
from swfjax._pytree import Pytree
from swfjax._types import Count, Flag, Numbers, Scalar, Vector
from swfjax.confidence import ConfidenceSequence
from swfjax.oracles.choice import resolve_oracle
from swfjax.oracles.problem import expected_utilities, split_means
from swfjax.welfare import Welfare

__all__ = [
    "Bounds",
    "Evidence",
    "Monitor",
    "Stop",
    "compare_policies",
    "optimal_bounds",
    "policy_bounds",
    "stop_when_certain",
    "threshold_test",
]


class Bounds(NamedTuple):
    """An interval for welfare.

    Attributes:
        lower, upper: scalars. `upper` is inf while the optimistic policy uses an unbounded mean.
        pessimistic: shape (n,), a policy whose true welfare is at least `lower`.
        optimistic: shape (n,), the policy that could reach `upper`.
        contradicted: whether some individual's interval is empty. That is evidence against
            constant means, and the bounds then say nothing.
    """

    lower: Scalar
    upper: Scalar
    pessimistic: Vector
    optimistic: Vector
    contradicted: Flag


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


def policy_bounds(
    swf: Welfare, cs: ConfidenceSequence, state: Any, policy: Numbers, *, has_baseline: bool = False
) -> Bounds:
    """Bounds on the welfare of `policy`, of shape (n,), whichever policy gathered the data.

    >>> import swfjax as sj
    >>> cs = sj.confidence.EmpiricalBernstein()
    >>> found = policy_bounds(sj.WPM([1, 1], q=1), cs, cs.init(2), [0.5, 0.5])
    >>> print(f"{found.lower:.2f} {found.upper:.2f}")
    0.00 0.50
    """
    lower, upper = cs.bounds(state)
    n = len(split_means(lower, has_baseline)[0])
    policy = check.vector("policy", policy, check.PROBABILITY, n=n)
    return _lift(swf, lower, upper, policy, policy, has_baseline)


def optimal_bounds(
    swf: Welfare,
    cs: ConfidenceSequence,
    state: Any,
    k: Numbers,
    *,
    has_baseline: bool = False,
    oracle: Any = None,
) -> Bounds:
    """Bounds on the best welfare that k resources can give, with the policies behind them.

    `oracle` is as in `Allocator`. Whatever it may fall short by is added to the upper bound,
    except that your own oracle for your own welfare function is taken to be exact.
    """

    def maximise(ends: Vector) -> tuple[Vector, Scalar | float]:
        means, without = split_means(as_means(ends), has_baseline)
        return resolve_oracle(oracle, swf).certified(swf, means, k, without)

    lower, upper = cs.bounds(state)
    (pessimistic, _), (optimistic, gap) = maximise(lower), maximise(upper)
    found = _lift(swf, lower, upper, pessimistic, optimistic, has_baseline)
    return found._replace(upper=found.upper + gap)


def threshold_test(bounds: Bounds, threshold: Numbers) -> Count:
    """+1 if welfare is certainly above `threshold`, −1 if certainly below, and else 0.

    It may be asked at every round, of a policy or of the optimum. Contradicted bounds give 0.
    """
    threshold = check.scalar("threshold", threshold, check.FINITE)
    return _verdict(bounds.lower > threshold, bounds.upper < threshold, bounds.contradicted)


def compare_policies(
    swf: Welfare,
    cs: ConfidenceSequence,
    state: Any,
    first: Numbers,
    second: Numbers,
    *,
    has_baseline: bool = False,
) -> Count:
    """+1 if `first` is certainly better, −1 if `second` is, and else 0. Both have shape (n,)."""
    a, b = (
        policy_bounds(swf, cs, state, policy, has_baseline=has_baseline)
        for policy in (first, second)
    )
    return _verdict(a.lower > b.upper, b.lower > a.upper, a.contradicted)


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
    return Stop(
        *(jnp.where(previous.round >= 0, *pair) for pair in zip(previous, now, strict=True))
    )


class Monitor(Pytree):
    """Tells `simulate` to bound welfare after every round, and to return `Evidence`.

    Args:
        cs: the confidence sequence. It sees what the learner sees, and need not be its own.
        threshold: a welfare to test against, in both directions.
        policy: shape (n,), a policy to bound in place of the optimum.
    """

    cs: ConfidenceSequence
    threshold: Scalar | None
    policy: Vector | None

    def __init__(
        self,
        cs: ConfidenceSequence,
        *,
        threshold: Numbers | None = None,
        policy: Numbers | None = None,
    ) -> None:
        check.fits("cs", cs, ConfidenceSequence, "confidence.Betting()")
        if threshold is not None:
            threshold = check.scalar("threshold", threshold, check.FINITE)
        if policy is not None:
            policy = check.vector("policy", policy, check.PROBABILITY)
        self._set(cs=cs, threshold=threshold, policy=policy)


class Evidence(NamedTuple):
    """What a `Monitor` saw in one run.

    Attributes:
        lower, upper: the bounds on welfare at each recorded round.
        truth: the welfare that they bound, in the last round.
        covered: whether the bounds held in every round, recorded or not.
        contradicted: whether an individual's interval was ever empty.
        above_at, below_at: the first round at which welfare was certainly above, or certainly
            below, the threshold; −1 if never.
        deployed: shape (n,), the pessimistic policy at `above_at`, or else at the horizon.
        deployed_welfare: its true welfare.
    """

    lower: Float[Array, " recorded"]
    upper: Float[Array, " recorded"]
    truth: Scalar
    covered: Flag
    contradicted: Flag
    above_at: Count
    below_at: Count
    deployed: Vector
    deployed_welfare: Scalar


def _lift(
    swf: Welfare,
    lower: Vector,
    upper: Vector,
    pessimistic: Vector,
    optimistic: Vector,
    has_baseline: bool,
) -> Bounds:
    least, most = (
        swf(expected_utilities(policy, *split_means(as_means(ends), has_baseline)))
        for policy, ends in ((pessimistic, lower), (optimistic, upper))
    )
    used = jnp.concatenate([optimistic, 1 - optimistic]) if has_baseline else optimistic
    most = jnp.where(jnp.any((upper == jnp.inf) & (used > 0)), most + jnp.inf, most)
    return Bounds(least, most, pessimistic, optimistic, jnp.any(lower > upper))


def _verdict(above: Flag, below: Flag, contradicted: Flag) -> Count:
    return jnp.where(contradicted, 0, above.astype(jnp.int32) - below.astype(jnp.int32))
