"""How the chance of being served moves a learner's state, or a population's.

Let V(s) be what is to come if someone is served (s = 1) or not (s = 0). When their probability
moves by dp, the expectation moves by dp·(V(1) − V(0)). By the trapezoid rule that is about
dp·(V′(0) + V′(1))/2, with V′ taken along the chord between the two rows of state. A run sees one
of the two ends, and weighs it by one over its chance. The rule is that of Gregor, Danihelka, Mnih,
Blundell and Wierstra (Deep AutoRegressive Networks, 2014). For a learner, it is tilted towards the
served end by as much as V is likely to bend.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from swfjax._base import checks as check
from swfjax._base.derivative_rules import (
    DualArguments,
    depends_on,
    scaled_tangent,
    tangent_only,
    with_derivative,
)
from swfjax._base.observations import sampled_means
from swfjax._base.safe_arithmetic import inverse
from swfjax._base.types import Key, Mask, Vector
from swfjax._derivatives.allowed import require_allowed, to_first_order
from swfjax._derivatives.jumps import policy_with_slopes
from swfjax._derivatives.probes import Probes, by_row, damped, is_traced_float
from swfjax._numerics import elementary
from swfjax.learners.protocol import LearnerExtras
from swfjax.oracles.problem import Problem, split_means

Result = TypeVar("Result")

# The weight of a rare end is held to this, which bounds the variance.
_HEAVIEST = 1000

# One more observation moves an estimate by about these shares of itself (its optimism) and of the
# noise, over its count. They were chosen on the standard problem, and on one of yes/no outcomes.
_OF_ESTIMATE, _OF_NOISE = 0.35, 0.7


class SamplingRecord(NamedTuple):
    """What a derivative carries from round to round. A plain run never reads it, so XLA drops it.

    Those from `counts` to `noise` have an entry for each tracked mean.

    Attributes:
        fractions: zeros, which hold the tangents of the learner's whole numbers, leaf by leaf.
        policy, served: the last choice.
        counts: the numbers of observations.
        summed, totals: how many of them a derivative has seen, and the sum of those above 0.
        last, noise: the last draws, and how much successive ones have lately differed.
        probes: what holds back the growth of tangents.
    """

    fractions: list[Array | None]
    policy: Vector
    served: Mask
    counts: Vector
    summed: Vector
    totals: Vector
    last: Vector
    noise: Vector
    probes: Probes

    @classmethod
    def start(cls, learned: Any, n: int, rows: int, needs_probes: bool) -> Self:
        def fraction(leaf: Any) -> Array | None:
            is_whole = jnp.issubdtype(jnp.result_type(leaf), jnp.integer)
            return jnp.zeros(jnp.shape(leaf)) if is_whole and rows in jnp.shape(leaf) else None

        fractions = [fraction(leaf) for leaf in jax.tree.leaves(learned)]
        counts, summed, totals, last, noise = (jnp.zeros(rows) for _ in range(5))
        probes = Probes.start(_as_fractional(learned, fractions), n, rows, needs_probes)
        policy, served = jnp.zeros(n), jnp.zeros(n, bool)
        return cls(fractions, policy, served, counts, summed, totals, last, noise, probes)

    @property
    def has_baseline(self) -> bool:
        return len(self.counts) > len(self.policy)

    def chosen(
        self, policy: Vector, probed: Array, served: Mask, present: Mask | None
    ) -> "SamplingRecord":
        served = served.astype(bool)
        counts = self.counts + sampled_means(served, self.has_baseline, present).astype(float)
        probes = self.probes._replace(policy=probed)
        return self._replace(policy=policy, served=served, counts=counts, probes=probes)

    def for_rows(self, with_resource: Array, without: Array) -> Array:
        """A value for each tracked mean."""
        return jnp.concatenate([with_resource, without]) if self.has_baseline else with_resource

    def share_of_served(self, draws: Vector, seen: Mask) -> Vector:
        """How much of V(1) − V(0) to take from V′(1), if serving would show `draws`.

        How long someone waits for an observation goes about as 1/x, where x is the sum of their
        outcomes so far and of one typical outcome. From x₀ to x₁, the chord of 1/x is exactly the
        mean of its two slopes with the weights x₀ and x₁. Half of each would be far too steep.
        """
        draws = jnp.maximum(draws, 0)
        total, count = elementary.sums(self.totals + draws / len(draws), self.summed)
        typical = total / (count + 1)
        # `counts` has this round already, and any that were played before the derivative began.
        outcomes = jnp.where(seen, self.counts, self.counts + 1)
        before = (self.totals + typical) / (self.summed + 1) * outcomes
        tilt, against = split_means(draws * inverse(2 * (2 * before + draws)), self.has_baseline)
        return 0.5 + tilt - (0 if against is None else against)

    def step_of_gain(self, problem: Problem) -> Vector:
        """About how far one more observation moves the estimate of each one's gain."""
        sizes = _OF_ESTIMATE * problem.tracked_means + _OF_NOISE * self.noise
        step, of_baseline = split_means(sizes / (self.counts + 0.5), self.has_baseline)
        return lax.stop_gradient(step if of_baseline is None else step + of_baseline)

    def as_whole(self, fractional: Any, like: Any) -> tuple[Any, "SamplingRecord"]:
        """The inverse of `_as_fractional`: a state, and the record that holds its tangents."""
        pairs = zip(jax.tree.leaves(fractional), self.fractions, strict=True)
        fractions = [None if old is None else tangent_only(leaf) for leaf, old in pairs]
        learned = jax.tree.map(lambda new, old: new.astype(jnp.result_type(old)), fractional, like)
        return learned, self._replace(fractions=fractions)


def _as_fractional(learned: Any, fractions: list[Array | None]) -> Any:
    """A learner's state with its whole numbers as floats, which have tangents."""
    leaves, structure = jax.tree.flatten(learned)
    fractional = [
        leaf if fraction is None else jnp.asarray(leaf, fraction.dtype) + fraction
        for leaf, fraction in zip(leaves, fractions, strict=True)
    ]
    return jax.tree.unflatten(structure, fractional)


def sampled_policy(
    policy_of: Callable[..., Vector],
    allocator: Any,
    learned: Any,
    record: SamplingRecord,
    key: Key,
    problem: Problem,
) -> tuple[Vector, Array]:
    """`policy_of(allocator, learned, key, problem, solve)`, and its probes for `record.chosen`.

    A plain run makes just that call. Under a derivative, the policy's slope allows for jumps.
    """

    def plain(record: SamplingRecord, allocator: Any, learned: Any, *rest: Any) -> Any:
        policy = policy_of(allocator, learned, *rest, allocator.oracle.policy)
        return policy, jnp.zeros_like(record.probes.policy)

    def with_jumps(record: SamplingRecord, allocator: Any, learned: Any, *rest: Any) -> Any:
        def solve(problem: Problem) -> Vector:
            return policy_with_slopes(allocator.oracle, problem, record.step_of_gain(problem))

        learned = _as_fractional(learned, record.fractions)
        held, held_allocator, held_learned, held_rest = _held((record, allocator, learned, rest))
        probed, kept = held.probes.through_policy(
            lambda state: policy_of(held_allocator, state, *held_rest, solve),
            held_learned,
            held.counts,
        )
        kept = check.nan_unless(LearnerExtras.get(allocator.learner, "is_as_measured"), kept)
        return to_first_order(policy_of(allocator, damped(learned, kept), *rest, solve)), probed

    def derivative(dual: DualArguments) -> Any:
        record, allocator, *_ = dual.arguments()
        if dual.has_tangent(record.policy):
            _require_allowed_in_own_loop(dual, allocator, outcomes=None)
            return dual.jvp(with_jumps)
        # Nothing has changed who was served, so this is exact. But a policy that only jumps has a
        # slope of 0, which jax.grad would drop, and later rounds must see that something moves.
        found, (moved, probed) = dual.jvp(plain)
        anything = sum(tangent.sum().astype(moved.dtype) for tangent in dual.tangents.values())
        return found, (jnp.where(False, anything, moved), probed)

    return with_derivative(plain, derivative, record, allocator, learned, key, problem)


def sampled_update(
    update: Callable[..., Any], allocator: Any, learned: Any, record: SamplingRecord, *round_: Any
) -> tuple[Any, SamplingRecord]:
    """`update(allocator, learned, served, utilities, present)`, and the record.

    A plain run makes just that call. A derivative also gains the slope of being served.
    """

    def plain(record: SamplingRecord, *arguments: Any) -> tuple[Any, SamplingRecord]:
        return update(*arguments), record

    def derivative(dual: DualArguments) -> Any:
        record, allocator, learned, _, utilities, _ = dual.arguments()
        if not dual.has_tangent(record.policy):
            return dual.jvp(plain)
        # If nothing else moves the state, then earlier outcomes have.
        outcomes = utilities if dual.has_tangent(allocator) else (learned, utilities)
        _require_allowed_in_own_loop(dual, allocator, outcomes)
        return dual.jvp(functools.partial(_updated_with_chance, update))

    learned, after = with_derivative(plain, derivative, record, allocator, learned, *round_)
    # Whatever a rule returns has a tangent, and the policy must not gain one by passing through.
    return learned, after._replace(policy=record.policy)


def _require_allowed_in_own_loop(dual: DualArguments, allocator: Any, outcomes: Any) -> None:
    if allocator._is_checked:
        return
    # Outcomes that respond to service cannot be told from those that are differentiated.
    require_allowed(dual, allocator, outcomes, responds=dual.has_tangent(outcomes))
    if allocator.has_baseline:
        raise check.NoDerivative(
            "a loop of your own has no derivative with a baseline: a share can jump from 0 to 1, "
            f"and only simulate knows what that does to the result. {check.USE_DIFFERENCES}"
        )


def _updated_with_chance(
    update: Callable[..., Any],
    record: SamplingRecord,
    allocator: Any,
    learned: Any,
    served: Mask,
    utilities: Any,
    present: Mask,
) -> tuple[Any, SamplingRecord]:
    """The learner's next state and its record, with the tangent of being served."""
    served, before = jnp.asarray(served, bool), _as_fractional(learned, record.fractions)
    held, held_allocator, held_before, held_utilities = _held(
        (record, allocator, before, utilities)
    )
    along_chords = _chords(
        lambda mask: update(held_allocator, held_before, mask & present, held_utilities, present),
        served,
        rows=len(record.counts),
        owner=check.named("learner", allocator.learner),
    )

    takes_part = held.for_rows(present, present)
    seen = held.for_rows(served, ~served) & takes_part
    draws = jnp.where(takes_part, jnp.asarray(held_utilities, float).ravel(), held.last)
    weight = _weight_of_end(held.policy, held.served, served, held.share_of_served(draws, seen))

    def advanced(allocator: Any, state: Any, utilities: Any, more: Vector) -> Any:
        """The next state, with the tangent of `more` observations in each row."""
        # In reverse mode a NaN would spread, even from a branch that the learner does not take.
        with_slopes = update(allocator, state, served, utilities, present, unseen=0.0)
        return along_chords(with_slopes, jnp.where(seen, more, -more))

    chances = jnp.where(takes_part, held.for_rows(held.policy, 1 - held.policy), 0)
    probes, kept = held.probes.through_update(
        lambda state, more: advanced(held_allocator, state, held_utilities, more),
        held_before,
        steps_of=lambda probe: held.for_rows(weight * probe, -weight * probe),
        chances=chances,
        counts=held.counts,
    )
    more = scaled_tangent(record.policy, weight)
    after = advanced(allocator, before, utilities, held.for_rows(more, -more))
    held = held._replace(
        summed=held.summed + seen.astype(float),
        totals=held.totals + jnp.where(seen, jnp.maximum(draws, 0), 0),
        last=draws,
        noise=held.noise + (abs(draws - held.last) - held.noise) / 16,
        probes=probes,
    )
    return held.as_whole(damped(after, kept), like=learned)


def _held(tree: Result) -> Result:
    """The same, with no tangent. Unlike `stop_gradient`, it lets any kind of leaf through."""
    return jax.tree.map(lambda x: lax.stop_gradient(x) if is_traced_float(x) else x, tree)


def sampled_effect(after: Callable[[Mask], Result], policy: Vector, served: Mask) -> Result:
    """`after(served)`, with the slope of being served, for whatever else responds to it."""
    if not check.is_traced(policy):
        return after(served)
    along_chords = _chords(after, served, rows=len(served), owner="the population")
    weight = _weight_of_end(lax.stop_gradient(policy), served, served, share_of_served=0.5)
    return along_chords(after(served), scaled_tangent(policy, jnp.where(served, weight, -weight)))


def _weight_of_end(chance: Vector, chosen: Mask, served: Mask, share_of_served: Any) -> Vector:
    """The weight of the end that happened: its share of the rule, over its chance."""
    share_of_served = jnp.clip(share_of_served, 1 - _HEAVIEST * (1 - chance), _HEAVIEST * chance)
    share = jnp.where(served, share_of_served, 1 - share_of_served)
    weight = share / jnp.maximum(jnp.where(served, chance, 1 - chance), 1e-9)
    # If others were served than those chosen, their chances are unknown.
    return jnp.where(served == chosen, weight, jnp.nan)


def _chords(after: Callable[[Mask], Any], served: Mask, rows: int, owner: str) -> Callable:
    """How each row of `after(served)` differs from what the opposite service would make it."""
    held = jax.jit(lambda served: jax.tree.leaves(lax.stop_gradient(after(served))))  # traced once
    actual, opposite = held(served), held(~served)
    responds = [depends_on(lambda s, i=i: held(s)[i], served) for i in range(len(actual))]  # type: ignore[misc]

    def along(with_slopes: Result, step: Vector) -> Result:
        """`after(served)`, with the tangent of `with_slopes` and of a `step` from the other end."""
        named, structure = jax.tree.flatten_with_path(with_slopes)
        leaves = []
        for (path, leaf), value, other, moves in zip(
            named, actual, opposite, responds, strict=True
        ):
            if moves and rows in value.shape and jnp.issubdtype(value.dtype, jnp.floating):
                # An infinite start, as of a running minimum, is forgotten at once.
                chord = jnp.where((value == other) | jnp.isinf(value - other), 0, value - other)
                leaf = value + tangent_only(leaf) + scaled_tangent(by_row(step, value), chord)
            elif moves:
                check.forbid_derivative(
                    step,
                    "a run has a derivative only if what service changes is numbers, in one row "
                    f"for each individual, but state{jax.tree_util.keystr(path)} of {owner} is "
                    f"{value.dtype}{list(value.shape)}. Keep floats in place of flags, and pool "
                    f"the rows only where they are read. {check.USE_DIFFERENCES}",
                )
            leaves.append(leaf)
        return jax.tree.unflatten(structure, leaves)

    return along
