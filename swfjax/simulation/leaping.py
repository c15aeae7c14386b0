"""Leaping: play one real round, and hold its policy for as long as it would barely change.

A leap lasts until someone's count would have grown by a `share` of itself. So the first leaps are
single rounds, and the number of leaps grows as the logarithm of the horizon. It is the tau-leaping
of chemical kinetics (Gillespie, 2001), with a rule for the step like that of Cao, Gillespie and
Petzold (2006). A leap's outcomes are summed as if normal, so whoever has rare ones is given real
outcomes until their count is large enough for that.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from swfjax._base import checks as check
from swfjax._base import loops
from swfjax._base.derivative_rules import depends_on
from swfjax._base.pytree import jit_if_possible
from swfjax._base.types import Count, Key, Mask, Numbers, Scalar, Vector
from swfjax._numerics.random import fold_in, uniform
from swfjax._numerics.running_sums import Sum
from swfjax.allocator import Allocator, Choice, State
from swfjax.learners.protocol import LearnerExtras
from swfjax.oracles.problem import Problem
from swfjax.populations.protocol import Population, PopulationExtras
from swfjax.rounding import sum_tolerance
from swfjax.serving import SERVINGS
from swfjax.simulation.records import Run
from swfjax.simulation.relaxation import (
    normal_sums,
    require_relaxable,
    tracked_counts,
    with_fractions,
)
from swfjax.simulation.rounds import Inputs, Simulation

_NO_DERIVATIVE = (
    "a run with `leap` cannot be differentiated, as the lengths of its leaps move in steps. "
    f"{check.USE_DIFFERENCES}"
)
# The host looks whether a run has ended only after this many leaps, so a GPU seldom waits for it.
_LEAPS_AT_ONCE = 16


class _Progress(NamedTuple):
    """`slot` is the place of the next recorded round, and `counts` are of the tracked means."""

    leaps: Count
    rounds: Scalar
    slot: Count
    state: State
    counts: Vector
    regret: Sum
    recorded_regret: Array


def leaping_run(inputs: Inputs, share: Numbers, trajectory: bool) -> Run:
    share = check.scalar("leap", share, ("lie in (0, 1)", lambda s: (s > 0) & (s < 1)))
    _refuse_what_cannot_be_held(inputs, trajectory)
    inputs, share = check.forbid_derivative((inputs, share), _NO_DERIVATIVE)
    share = check.nan_unless(_counts_no_rounds(inputs), share)
    return check.forbid_derivative(_run(inputs, share), _NO_DERIVATIVE)


@jit_if_possible()
def _run(inputs: Inputs, share: Scalar) -> Run:
    simulation, n, slots = Simulation.of(inputs), inputs.world.n, len(inputs.recorded)
    state = with_fractions(inputs.allocator._first_state(n))
    counts, zero = jnp.zeros(n * len(inputs.world.parts)), jnp.int32(0)
    first = _Progress(zero, jnp.zeros(()), zero, state, counts, Sum.zeros(), jnp.zeros(slots))
    rarity = jnp.concatenate([_kurtosis(*each, n) for each in inputs.world.parts.items()]) - 3

    def leap_unless_done(before: _Progress, _: None) -> tuple[_Progress, None]:
        after, is_done = _one_leap(simulation, share, rarity, before), before.slot == slots
        return jax.tree.map(lambda old, new: jnp.where(is_done, old, new), before, after), None

    last = loops.while_loop(
        lambda progress: progress.slot < slots,
        lambda progress: loops.scan(leap_unless_done, progress, length=_LEAPS_AT_ONCE)[0],
        first,
    )
    valid = check.has_no_nan((inputs.allocator.learner, last.state.learner, share))
    regret = check.nan_unless(valid & jnp.isfinite(last.regret.value), last.recorded_regret)
    learned, welfare = last.state.learner, simulation.welfare_from(regret)
    return Run(inputs.recorded, regret, last.counts[:n], learned, None, None, None, welfare)


def _one_leap(
    simulation: Simulation, share: Scalar, rarity: Vector, before: _Progress
) -> _Progress:
    allocator, world, recorded = simulation.allocator, simulation.world, simulation.recorded
    choosing, rounding, drawing = (fold_in(stream, before.leaps) for stream in simulation.streams)
    k, optimum = simulation.budget.at(before.leaps)

    state, choice = allocator.choose((choosing, rounding), before.state, k, present=world.present)
    rates = tracked_counts(world, choice.policy, 1)
    # The 1 keeps a count of 0 from stalling everyone.
    growth = share * (before.counts + 1)
    # Excess kurtosis is about the outcomes that it takes to meet a rare one. Until a leap would
    # hold that many, it expects less than one, which `_servings` makes a real outcome.
    growth = jnp.where(growth < rarity, jnp.minimum(growth, 0.99), growth)
    longest = jnp.where(rates > 0, growth / rates, jnp.inf).min()
    # A warm-up that can serve nobody new never ends, and its policy may as well be held.
    is_warming = jnp.any(before.state.warm_up.waiting & (choice.policy > sum_tolerance(k)))
    left = recorded[jnp.minimum(before.slot, len(recorded) - 1)].astype(float) - before.rounds
    length = jnp.clip(jnp.where(is_warming, 1, jnp.floor(longest)), 1, left)
    shortfall = optimum.shortfall(world.spending(choice.policy), choice.policy)
    length = jnp.where(jnp.isnan(length + shortfall + share), left, length)  # a failed run must end

    served, more = _servings(fold_in(rounding, 1), choice, length)
    state = allocator.observe(state, served, world.draw(drawing, served))
    sums = normal_sums(world, fold_in(drawing, 1), tracked_counts(world, more, length - 1))
    learned = LearnerExtras.get(allocator.learner, "update_relaxed")(state.learner, *sums)
    learned = check.checked_state("learner", allocator.learner, state.learner, learned)

    regret = before.regret.add(length * shortfall)
    is_this_slot = jnp.arange(len(recorded), dtype=jnp.int32) == before.slot
    return _Progress(
        leaps=before.leaps + 1,
        rounds=before.rounds + length,
        slot=before.slot + (length == left).astype(jnp.int32),
        state=with_fractions(dataclasses.replace(state, learner=learned)),
        counts=before.counts + tracked_counts(world, served.astype(float) + more, length),
        regret=regret,
        recorded_regret=jnp.where(is_this_slot, regret.value, before.recorded_regret),
    )


def _servings(key: Key, choice: Choice, length: Scalar) -> tuple[Mask, Vector]:
    """Who is served in the leap's real round, and how many more times each is in the others.

    Stretching one lottery by √length gives the mean and covariance of `length` lotteries. But a
    fraction of an outcome is no stand-in for a rare one. So whoever expects less than one serving,
    or less than one round without, has it in the real round, with the chance of the whole leap.
    """
    policy, served = choice
    rarer = jnp.minimum(policy, 1 - policy)
    is_rare = length * rarer < 1
    comes_later = is_rare & (uniform(key, len(policy)) * (1 - rarer) < (length - 1) * rarer)
    served = jnp.where(comes_later, policy < 0.5, served)

    luck = jnp.sqrt(length) * (served.astype(float) - policy)
    stretched = jnp.clip(length * policy + luck - served.astype(float), 0, length - 1)
    return served, jnp.where(is_rare, jnp.where(policy < 0.5, 0, length - 1), stretched)


def _refuse_what_cannot_be_held(inputs: Inputs, trajectory: bool) -> None:
    allocator, world = inputs.allocator, inputs.world
    learner = check.named("learner", allocator.learner)
    reasons = {
        "a population that changes, evolves or responds: a leap holds its means": (
            not world.is_steady
        ),
        "a schedule of k: a leap holds one k": inputs.budgets.ndim > 0,
        "even service: a leap stands for lotteries": allocator.serving == SERVINGS["even"],
        "a monitor: it would miss errors between leaps": inputs.monitor is not None,
        "trajectory=True: most rounds are never played": trajectory,
        f"{learner}: it forgets in every round": LearnerExtras.get(allocator.learner, "forgets"),
        f"{learner}: its policy is drawn, so it cannot be held": _draws_policy(allocator, world.n),
    }
    for reason, applies in reasons.items():
        if applies:
            raise ValueError(f"`leap` cannot go with {reason}")
    require_relaxable("`leap`", world, allocator.learner)


def _kurtosis(role: str, part: Population, n: int) -> Vector:
    name = check.named(role, part)
    if (kurtosis := PopulationExtras.get(part, "kurtosis")) is None:
        raise ValueError(
            f"{name} must have .kurtosis with `leap`, which must know how rare its outcomes are: "
            "each individual's fourth central moment over their variance squared, 3 if normal"
        )
    return check.shaped(f"the kurtosis of {name}", kurtosis, (n,))


def _draws_policy(allocator: Allocator, n: int) -> bool:
    def policy(key: Key) -> Vector:
        baseline = jnp.zeros(n) if allocator.has_baseline else None
        problem = Problem(allocator.swf, jnp.zeros(n), jnp.ones(()), baseline)
        learned = allocator._first_state(n).learner
        return allocator._policy(learned, key, problem, solve=lambda asked: asked.gain)

    return depends_on(policy, jax.random.key(0))


def _counts_no_rounds(inputs: Inputs) -> Any:
    """A state that ticks at each update would take a leap for a round."""
    learner, rows = inputs.allocator.learner, inputs.world.n * len(inputs.world.parts)
    before = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), learner.init(rows))
    after = LearnerExtras.get(learner, "update_relaxed")(before, *jnp.zeros((3, rows)))
    same = jax.tree.leaves(jax.tree.map(jnp.array_equal, before, after))
    is_unchanged = jnp.all(jnp.array(same, bool))
    if not check.is_traced(is_unchanged) and not is_unchanged:
        raise ValueError(
            f"`leap` cannot go with {check.named('learner', learner)}: its state changes even "
            "with no outcomes, as a count of rounds does. Work the round out from its counts."
        )
    return is_unchanged
