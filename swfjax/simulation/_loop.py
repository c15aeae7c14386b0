"""The rounds themselves: choose a policy, round it, observe, update."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Num

from swfjax import _checks as check
from swfjax import _cpu
from swfjax._pytree import jit_if_possible
from swfjax._random import fold_in
from swfjax._summation import Sum
from swfjax._types import Count, Key, Scalar, Vector
from swfjax.inference import Evidence, Monitor
from swfjax.learners import Learner
from swfjax.oracles import optimal_welfare
from swfjax.oracles.exact import has_exact_oracle
from swfjax.oracles.gradient import projected_gradient
from swfjax.oracles.problem import split_means
from swfjax.rounding import dependent_round
from swfjax.simulation._recording import scan_recording
from swfjax.simulation._watch import Watch, advance_watch, evidence_from, start_watch
from swfjax.simulation._world import World

Oracle = Callable[..., Vector]


class Run(NamedTuple):
    """One simulation.

    Attributes:
        rounds: the recorded rounds, counted from 1; the last is the horizon.
        regret: cumulative regret at those rounds.
        counts: shape (n,), the times each individual was served; fractional if relaxed.
        state: the learner's last state. For `UCB` it is the state of its confidence sequence.
        evidence: what the `monitor` saw, if there was one.
        policies: shape (horizon, n), each round's policy, if `trajectory` was asked for.
        served: shape (horizon, n), who was served, likewise. If relaxed, it is the policy.
    """

    rounds: Int[Array, " recorded"]
    regret: Float[Array, " recorded"]
    counts: Num[Array, " n"]
    state: Any
    evidence: Evidence | None
    policies: Float[Array, "horizon n"] | None
    served: Bool[Array, "horizon n"] | None


class _Progress(NamedTuple):
    learned: Any
    counts: Num[Array, " n"]
    warmed: Count
    regret: Sum
    watch: Watch | None


@jit_if_possible("oracle", "horizon", "relaxed", "trajectory")
def run_rounds(
    key: Key,
    world: World,
    learner: Learner,
    monitor: Monitor | None,
    budgets: Array,
    rounds: Array,
    *,
    oracle: Oracle,
    horizon: int,
    relaxed: bool,
    trajectory: bool,
) -> Run:
    n, has_baseline = len(world.population.means), world.baseline is not None
    budget_at = _budget_and_optimum(world, budgets, oracle)
    streams = [fold_in(key, use) for use in range(3)]

    def one_round(before: _Progress, t: Count) -> tuple[_Progress, Any, Any]:
        choosing, rounding, drawing = (fold_in(stream, t) for stream in streams)
        k, optimum = budget_at(t)

        def best_policy(estimates: Vector) -> Vector:
            means, baseline = split_means(estimates, has_baseline)
            return oracle(world.swf, means, k, baseline)

        policy = learner.policy(choosing, before.learned, best_policy)
        policy = _cpu.stage(jnp.where)(before.warmed < n, _round_robin(before.warmed, k, n), policy)

        if relaxed:
            served, observed = policy, world.observe_diffusion(drawing, policy)
            learned = before.learned.add_sums(*observed) if before.learned else ()
        else:
            served = dependent_round(rounding, policy)
            observed = world.observe(drawing, served)
            learned = learner.update(before.learned, *observed)

        shortfall = optimum - world.welfare(policy)
        regret = before.regret.add(jnp.where(shortfall < 0, 0, shortfall))
        watch, bounds = before.watch, None
        if monitor is not None and watch is not None:
            watch, bounds = advance_watch(monitor, world, watch, observed, t + 1, k, optimum)
        counts = before.counts + served.astype(before.counts.dtype)
        warmed = jnp.minimum(before.warmed + k.astype(jnp.int32), n)
        after = _Progress(learned, counts, warmed, regret, watch)
        return after, (regret.value, bounds), (policy, served) if trajectory else (None, None)

    learned, counts = learner.init(len(world.means)), jnp.zeros(n, jnp.int32)
    if relaxed:
        learned, counts = jax.tree.map(lambda x: x.astype(float), (learned, counts))
    warmed = jnp.int32(0 if getattr(learner, "warm_up", True) else n)
    watch = None if monitor is None else start_watch(monitor, world)
    first = _Progress(learned, counts, warmed, Sum.zeros(), watch)

    last, (regret, bounds), paths = scan_recording(one_round, first, horizon, rounds, relaxed)
    evidence = None if last.watch is None else evidence_from(last.watch, world, *bounds)
    # Warm-up consults no learner, so its bad values need not have reached the regret.
    valid = check.has_no_nan((learner, last.learned)) & jnp.isfinite(regret[-1])
    regret = check.nan_unless(valid, regret)
    return Run(rounds, regret, last.counts, last.learned, evidence, *paths)


def _round_robin(first: Count, k: Scalar, n: int) -> Vector:
    """The warm-up policy, which serves the k individuals from `first` on, wrapping round."""
    place = jnp.arange(n, dtype=jnp.int32) - first
    return (jnp.where(place < 0, place + n, place).astype(k.dtype) < k).astype(k.dtype)


def _budget_and_optimum(
    world: World, budgets: Array, oracle: Oracle
) -> Callable[[Count], tuple[Scalar, Scalar]]:
    """The budget of round t and the best welfare that it allows, solved once for each budget."""
    means, baseline = split_means(world.means, world.baseline is not None)

    def optimum(k: Scalar) -> Scalar:
        if has_exact_oracle(world.swf):
            return optimal_welfare(world.swf, means, k, baseline)
        if oracle is gradient_oracle:
            return projected_gradient(world.swf, means, k, baseline).welfare
        return world.welfare(oracle(world.swf, means, k, baseline))

    if budgets.ndim == 0:
        best = optimum(budgets)
        return lambda t: (budgets, best)
    if len(budgets) <= len(means):
        optima = lax.map(optimum, budgets)
        return lambda t: (budgets[t], optima[t])
    optima = lax.map(optimum, jnp.arange(len(means) + 1, dtype=budgets.dtype))
    return lambda t: (budgets[t], optima[budgets[t].astype(jnp.int32)] + 0 * budgets[t])


def gradient_oracle(swf: Any, means: Vector, k: Scalar, baseline: Vector | None) -> Vector:
    """`projected_gradient` with few enough steps to be called in every round."""
    return projected_gradient(swf, means, k, baseline, max_steps=500).policy
