"""`simulate`: its arguments, their checks, and the parts that they choose."""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from swfjax import _cpu
from swfjax._base import checks as check
from swfjax._base.pytree import jit_if_possible
from swfjax._base.types import Key, Numbers
from swfjax._numerics.random import as_threefry, fold_in
from swfjax.allocator import Allocator, OracleChoice
from swfjax.inference import Monitor
from swfjax.learners import Learner
from swfjax.populations import Population
from swfjax.rounding import sum_tolerance
from swfjax.simulation.budget import Budget, checked_budgets
from swfjax.simulation.clock import recorded_rounds
from swfjax.simulation.faults import explain
from swfjax.simulation.monitoring import Watch
from swfjax.simulation.records import Counts, Records, Regret, Run
from swfjax.simulation.relaxation import RelaxedAllocator, RelaxedWorld
from swfjax.simulation.rounds import Simulation
from swfjax.simulation.world import World
from swfjax.welfare import Welfare

_SAMPLED = (
    "a sampled simulation cannot be differentiated: holding the draws fixed ignores that the "
    "parameters change who is sampled, and can give the wrong sign. Pass relaxed=True to simulate."
)


def simulate(
    key: Key,
    swf: Welfare,
    population: Population,
    k: Numbers,
    horizon: int,
    *,
    learner: Learner | None = None,
    relaxed: bool = False,
    baseline: Population | None = None,
    oracle: OracleChoice = None,
    serving: Literal["lottery", "even"] = "lottery",
    monitor: Monitor | None = None,
    rounds: Sequence[int] | None = None,
    trajectory: bool = False,
) -> Run:
    """Let a learner allocate for `horizon` rounds, and record its regret.

    `UCB` and `Greedy` begin with a warm-up that serves everyone in turn.
    Regret sums, over all rounds, the optimal welfare less the true welfare of that round's policy.
    Batch it with `jax.vmap`; all but `horizon`, `rounds` and the switches may be traced.

    Args:
        key: a JAX random key.
        swf: the welfare function, built in or any monotone concave JAX function.
        population: the n individuals' utilities with the resource.
        k: the whole number of resources a round, from 0 to n, or a schedule of shape (horizon,).
        horizon: the number of rounds.
        learner: by default the paper's, `UCB(Stitched(delta=0.1))`.
        relaxed: replace sampling by a diffusion, so that regret can be differentiated.
        baseline: their utilities without the resource, which are then observed and learnt too.
        oracle: as in `Allocator`, and by default "exact". A monitor uses it too, and so does the
            optimum of a welfare function that has no exact oracle.
        serving: "lottery" or "even", as in `Allocator`.
        monitor: record bounds on welfare and stopping times, as `.evidence`.
        rounds: increasing rounds at which to record; by default up to 64, log-spaced.
        trajectory: also return `.policies` and `.served`, each of shape (horizon, n).

    Raises:
        ValueError: if a part gives a bad value, naming the part and the round. Under `jit` or
            `vmap` regret is NaN instead; run that case alone to learn why.

    >>> import jax, swfjax as sj
    >>> population = sj.populations.Bernoulli([0.3, 0.6, 0.9])
    >>> run = simulate(jax.random.key(0), sj.WPM([1, 1, 1], q=-2), population, k=2, horizon=100)
    >>> int(run.rounds[-1]), int(run.counts.sum())
    (100, 200)
    """
    recorded = recorded_rounds(horizon, rounds)
    horizon = int(recorded[-1])
    make_world, make_allocator = (RelaxedWorld, RelaxedAllocator) if relaxed else (World, Allocator)
    world, options = make_world(swf, population, baseline), {"has_baseline": baseline is not None}
    budgets = checked_budgets(k, world.n, horizon)
    learner = _if_it_spends_k("the Fixed policy", learner, "fixed_policy", budgets, world)
    allocator = make_allocator(swf, learner, oracle=oracle, serving=serving, **options)
    monitor = _checked_monitor(monitor, budgets, world, relaxed)
    parts = _Parts(as_threefry(key), allocator, world, monitor, budgets, jnp.asarray(recorded))

    run = _run(swf, parts, horizon=horizon, trajectory=bool(trajectory))
    results = (run.regret, None if run.evidence is None else run.evidence.lower)
    if not check.is_traced(results) and not check.has_no_nan(results):
        explain(parts.assembled(), horizon)
    return run if relaxed else check.forbid_derivative(run, _SAMPLED)


class _Parts(NamedTuple):
    key: Key
    allocator: Allocator
    world: World
    monitor: Monitor | None
    budgets: Array
    recorded: Array

    def assembled(self, trajectory: bool = False) -> Simulation:
        world, oracle, slots = self.world, self.allocator.oracle, len(self.recorded)
        recorders: dict[str, Any] = {"regret": Regret(world, slots), "counts": Counts(world)}
        if self.monitor is not None:
            recorders["evidence"] = Watch(self.monitor, world, oracle, slots)
        records = Records(recorders, ("policy", "served") if trajectory else ())
        budget = Budget(self.budgets, world, oracle).solved()
        streams = [fold_in(self.key, use) for use in range(3)]
        return Simulation(self.allocator, world, budget, records, streams, self.recorded)


@jit_if_possible("horizon", "trajectory")
@_cpu.runs_last
def _run(swf: Welfare, parts: _Parts, *, horizon: int, trajectory: bool) -> Run:
    """`swf` is here to prevent caching if it is a plain function, whose globals may change."""
    run = parts.assembled(trajectory).run(horizon)
    # Warm-up consults no learner, so its bad values need not have reached the regret.
    valid = check.has_no_nan((parts.allocator.learner, run.state)) & jnp.isfinite(run.regret[-1])
    return run._replace(regret=check.nan_unless(valid, run.regret))


def _checked_monitor(monitor: Any, budgets: Array, world: World, relaxed: bool) -> Any:
    if monitor is None:
        return None
    if not all(hasattr(monitor, member) for member in ("cs", "threshold", "policy")):
        raise ValueError(f"monitor must be an inference.Monitor(cs), got {monitor!r}")
    if relaxed:
        raise ValueError("monitor needs real observations, so it cannot be used with relaxed=True")
    if world.changes:
        raise ValueError(
            "monitor needs means that stay constant, as its bounds assume, so it cannot be used "
            "with a population that changes"
        )
    if budgets.ndim:
        return monitor
    return _if_it_spends_k("the monitored policy", monitor, "policy", budgets, world)


def _if_it_spends_k(name: str, part: Any, member: str, budgets: Array, world: World) -> Any:
    """A part whose policy is known beforehand is held to the budget beforehand."""
    if (policy := getattr(part, member, None)) is None:
        return part
    policy = check.shaped(name, policy, (world.n,))
    excess = policy.sum() - budgets
    fits = jnp.all((abs(excess) if world.baseline is None else excess) <= sum_tolerance(budgets))
    if not check.is_traced(fits) and not fits:
        raise ValueError(
            f"{name} must sum to k, got a sum of {policy.sum():g} "
            f"for k = {np.unique(budgets).squeeze()}"
        )
    return check.nan_unless(fits, part)
