"""How the chance of being served moves a learner's state, or a population's.

Let V(s) be what is to come if someone is served (s = 1) or not (s = 0). When their probability
moves by dp, the expectation moves by dp·(V(1) − V(0)). By the trapezoid rule that is about
dp·(V′(0) + V′(1))/2, with V′ taken along the chord between the two rows of state. A run sees one
of the two ends, and weighs it by one over its chance. The rule is that of Gregor, Danihelka, Mnih,
Blundell and Wierstra (Deep AutoRegressive Networks, 2014).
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
    require_derivative,
    scaled_tangent,
    tangent_only,
    with_derivative,
)
from swfjax._base.observations import is_pair, tracked_observations
from swfjax._base.types import Key, Mask, Vector
from swfjax._derivatives.jumps import policy_with_slopes
from swfjax.oracles.problem import Problem

Result = TypeVar("Result")

# The weight of a rare end is held to this, which bounds the variance.
_HEAVIEST = 1000


# One more observation moves an estimate by about these shares of itself (its optimism) and of the
# noise, over its count. They were chosen on the standard problem, and on one of yes/no outcomes.
_OF_ESTIMATE, _OF_NOISE = 0.35, 0.7


class SamplingRecord(NamedTuple):
    """What a derivative carries from round to round. A plain run never reads it, so XLA drops it.

    All but `policy` and `served` have an entry for each tracked mean.

    Attributes:
        fractions: zeros, which hold the tangents of the learner's whole numbers, leaf by leaf.
        policy, served: the last choice.
        counts: the numbers of observations.
        last, noise: the last draws, and how much successive ones have lately differed.
    """

    fractions: list[Array | None]
    policy: Vector
    served: Mask
    counts: Vector
    last: Vector
    noise: Vector

    @classmethod
    def start(cls, learned: Any, n: int, rows: int) -> Self:
        def fraction(leaf: Any) -> Array | None:
            is_whole = jnp.issubdtype(jnp.result_type(leaf), jnp.integer)
            return jnp.zeros(jnp.shape(leaf)) if is_whole and rows in jnp.shape(leaf) else None

        fractions = [fraction(leaf) for leaf in jax.tree.leaves(learned)]
        by_row = (jnp.zeros(rows) for _ in range(3))
        return cls(fractions, jnp.zeros(n), jnp.zeros(n, bool), *by_row)

    @property
    def n(self) -> int:
        return len(self.policy)

    def chosen(self, policy: Vector, served: Mask, present: Mask | None) -> "SamplingRecord":
        served, has_baseline = served.astype(bool), len(self.counts) > self.n
        seen, _ = tracked_observations(served, policy, has_baseline, present)
        counts = self.counts + seen.astype(self.counts.dtype)
        return self._replace(policy=policy, served=served, counts=counts)

    def drawn(self, draws: Vector) -> "SamplingRecord":
        noise = self.noise + (abs(draws - self.last) - self.noise) / 16
        return self._replace(last=lax.stop_gradient(draws), noise=lax.stop_gradient(noise))

    def step_of_gain(self, problem: Problem) -> Vector:
        """About how far one more observation moves the estimate of each one's gain."""
        estimates = jnp.concatenate(jax.tree.leaves((problem.means, problem.baseline)))
        steps = (_OF_ESTIMATE * estimates + _OF_NOISE * self.noise) / (self.counts + 0.5)
        return lax.stop_gradient(steps.reshape(-1, self.n).sum(0))

    def as_fractional(self, learned: Any) -> Any:
        """A learner's state with its whole numbers as floats, which have tangents."""
        leaves, structure = jax.tree.flatten(learned)
        fractional = [
            leaf if fraction is None else jnp.asarray(leaf, fraction.dtype) + fraction
            for leaf, fraction in zip(leaves, self.fractions, strict=True)
        ]
        return jax.tree.unflatten(structure, fractional)

    def as_whole(self, fractional: Any, like: Any) -> tuple[Any, "SamplingRecord"]:
        """The inverse of `as_fractional`: a state, and the record that holds its tangents."""
        pairs = zip(jax.tree.leaves(fractional), self.fractions, strict=True)
        fractions = [None if old is None else tangent_only(leaf) for leaf, old in pairs]
        learned = jax.tree.map(lambda new, old: new.astype(jnp.result_type(old)), fractional, like)
        return learned, self._replace(fractions=fractions)


def sampled_policy(
    policy_of: Callable[..., Vector],
    allocator: Any,
    learned: Any,
    record: SamplingRecord,
    key: Key,
    problem: Problem,
) -> Vector:
    """`policy_of(allocator, learned, key, problem, solve)`, with a slope that allows for jumps."""

    def plain(record: SamplingRecord, allocator: Any, learned: Any, *rest: Any) -> Vector:
        return policy_of(allocator, learned, *rest, allocator.oracle.policy)

    def with_jumps(record: SamplingRecord, allocator: Any, learned: Any, *rest: Any) -> Vector:
        def solve(problem: Problem) -> Vector:
            return policy_with_slopes(allocator.oracle, problem, record.step_of_gain(problem))

        learned = record.as_fractional(learned)
        return require_derivative(
            policy_of(allocator, learned, *rest, solve),
            (allocator.learner, learned),
            f"the policy of {check.named('learner', allocator.learner)} has no slope in what it "
            "has learnt. If it moves in jumps, as a ranking does, a derivative would miss them. "
            "Make it smooth, or take differences.",
        )

    return _once_service_can_change(plain, with_jumps, record, allocator, learned, key, problem)


def sampled_update(
    update: Callable[..., Any], allocator: Any, learned: Any, record: SamplingRecord, *round_: Any
) -> tuple[Any, SamplingRecord]:
    """`update(allocator, learned, served, utilities, present)`, with the slope of being served."""

    def plain(record: SamplingRecord, *arguments: Any) -> tuple[Any, SamplingRecord]:
        return update(*arguments), record

    def with_chance(
        record: SamplingRecord,
        allocator: Any,
        learned: Any,
        served: Any,
        utilities: Any,
        present: Mask,
    ) -> tuple[Any, SamplingRecord]:
        if allocator.has_baseline and not is_pair(utilities):
            raise TypeError(
                "with a baseline, a derivative needs what each individual would have had either "
                "way: give observe the pair (utilities with the resource, utilities without)"
            )
        who = check.named("learner", allocator.learner)
        step = functools.partial(update, allocator, utilities=utilities, present=present)
        learned, record = _updated_with_chance(
            step, learned, record, jnp.asarray(served, bool), who
        )
        return learned, record.drawn(jnp.asarray(utilities, float).ravel())

    learned, after = _once_service_can_change(
        plain, with_chance, record, allocator, learned, *round_
    )
    # Whatever a rule returns has a tangent, and the policy must not gain one by passing through.
    return learned, after._replace(policy=record.policy)


def _once_service_can_change(
    step: Callable[..., Result], stand_in: Callable[..., Result], record: SamplingRecord, *args: Any
) -> Result:
    """`step(record, *args)`. Its derivative is that of `stand_in` once a past policy has one.

    Until then nothing has changed who was served, so the step's own derivative is the true one.
    """

    def derivative(dual: DualArguments) -> tuple[Result, Result]:
        record, *_ = dual.arguments()
        return dual.jvp(stand_in if dual.has_tangent(record.policy) else step)

    return with_derivative(step, derivative, record, *args)


def _updated_with_chance(
    update: Callable[..., Any], learned: Any, record: SamplingRecord, served: Mask, who: str
) -> tuple[Any, SamplingRecord]:
    """`update(learned, served)` and its record, with the tangent of being served."""
    before = record.as_fractional(learned)

    # In reverse mode a NaN would spread, even from a branch that the learner does not take.
    with_slopes = update(before, served, unseen=0.0)
    step = _step_from_other_end(record.policy, record.served, served)

    def after(served: Mask) -> Any:
        return update(lax.stop_gradient(before), served)

    learned_after, faults = _along_chords(after, with_slopes, served, step, len(record.counts), who)
    if faults:
        raise TypeError(
            "a sampled run can be differentiated only if all that a learner keeps of a round is "
            f"numbers, in one row for each individual, but {faults[0]}. Keep counts "
            "in place of flags, and pool only in policy. Betting's grid does not qualify; "
            "Stitched and EmpiricalBernstein do."
        )
    return record.as_whole(learned_after, like=learned)


def sampled_effect(after: Callable[[Mask], Result], policy: Vector, served: Mask) -> Result:
    """`after(served)`, with the slope of being served, for whatever else responds to it."""
    if not check.is_traced(policy):
        return after(served)
    step = _step_from_other_end(policy, served, served)
    result, faults = _along_chords(
        after, after(served), served, step, len(served), "the population"
    )
    if faults:
        reason = (
            "what responds to being served can be differentiated only if it is floats, in one row "
            f"for each individual, but {faults[0]}. Take differences instead."
        )
        check.forbid_derivative(policy, reason)
    return result


def _along_chords(
    after: Callable[[Mask], Result],
    with_slopes: Result,
    served: Mask,
    step: Vector,
    rows: int,
    who: str,
) -> tuple[Result, list[str]]:
    """`with_slopes`, with the tangent of a `step` along each chord, and any leaves without one."""

    @jax.jit  # so that it is traced once for all its uses
    def leaves_after(served: Mask) -> list[Array]:
        return jax.tree.leaves(lax.stop_gradient(after(served)))

    every_other = jnp.arange(len(served), dtype=jnp.int32) % 2 == 0
    actual, opposite, mixed = (leaves_after(s) for s in (served, ~served, served ^ every_other))
    paths_and_leaves, structure = jax.tree.flatten_with_path(with_slopes)
    leaves, faults = [], []
    for place, (path, leaf) in enumerate(paths_and_leaves):
        if not depends_on(lambda s, place=place: leaves_after(s)[place], served):  # type: ignore[misc]
            leaves.append(leaf)
        elif rows in leaf.shape and jnp.issubdtype(leaf.dtype, jnp.floating):
            ends = _Ends(actual[place], opposite[place], mixed[place], every_other)
            leaves.append(_along_chord(leaf, ends, step, rows))
        else:
            leaves.append(leaf)
            faults.append(
                f"state{jax.tree_util.keystr(path)} of {who} is {leaf.dtype}{list(leaf.shape)}"
            )
    return jax.tree.unflatten(structure, leaves), faults


def _step_from_other_end(policy: Vector, chosen: Mask, served: Mask) -> Vector:
    """Zero, with the tangent of how far each row moves along the chord, away from the other end."""
    chance = lax.stop_gradient(policy)
    share_of_served = jnp.clip(0.5, 1 - _HEAVIEST * (1 - chance), _HEAVIEST * chance)
    share = jnp.where(served, share_of_served, 1 - share_of_served)
    weight = share / jnp.maximum(jnp.where(served, chance, 1 - chance), 1e-9)
    weight = jnp.where(served, weight, -weight)
    # If others were served than those chosen, their chances are unknown.
    return scaled_tangent(policy, jnp.where(served == chosen, weight, jnp.nan))


class _Ends(NamedTuple):
    """A leaf after the round as it was, with service reversed for all, and for the `flipped`."""

    actual: Array
    opposite: Array
    mixed: Array
    flipped: Mask


def _along_chord(leaf: Array, ends: _Ends, step: Vector, rows: int) -> Array:
    """`ends.actual`, with the tangent of `leaf` and that of a `step` along each row's chord."""

    def by_row(values: Array) -> Array:
        shape = [1] * leaf.ndim
        shape[leaf.shape.index(rows)] = rows
        return jnp.tile(values, rows // len(values)).reshape(shape)

    chord = jnp.where(ends.actual == ends.opposite, 0, ends.actual - ends.opposite)
    # A row that moves when only others are served differently has no chord of its own.
    expected = jnp.where(by_row(ends.flipped), ends.opposite, lax.stop_gradient(leaf))
    noise = 1e-3 * abs(chord) + 16 * jnp.finfo(leaf.dtype).eps * (1 + abs(expected))
    stands_alone = (ends.mixed == expected) | (abs(ends.mixed - expected) <= noise)
    # An infinite start, as of a running minimum, is forgotten at once.
    chord = jnp.where(stands_alone, jnp.where(jnp.isinf(chord), 0, chord), jnp.nan)
    return ends.actual + tangent_only(leaf) + scaled_tangent(by_row(step), chord)
