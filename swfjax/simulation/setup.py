"""`simulate`: its arguments, their checks, and why a run failed."""

from collections.abc import Sequence
from typing import Any, Literal, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from swfjax._base import checks as check
from swfjax._base import loops
from swfjax._base.derivative_rules import scaled_tangent
from swfjax._base.types import Flag, Key, Numbers
from swfjax._numerics.random import as_threefry
from swfjax.allocator import Allocator
from swfjax.confidence.stitched import Stitched, if_scaled_enough
from swfjax.inference import Monitor
from swfjax.learners import UCB, Learner
from swfjax.learners.protocol import LearnerExtras
from swfjax.oracles.exact import has_exact_oracle
from swfjax.oracles.optimum import OracleChoice
from swfjax.oracles.problem import LimitsLike, checked_limits
from swfjax.populations import Population
from swfjax.populations.protocol import noise_scale
from swfjax.rounding import sum_tolerance
from swfjax.simulation.differentiation import relaxed_run, sampled_run
from swfjax.simulation.leaping import leaping_run
from swfjax.simulation.records import Run, recorded_rounds
from swfjax.simulation.relaxation import RelaxedAllocator, RelaxedWorld, require_relaxable
from swfjax.simulation.rounds import Carry, Inputs, Simulation
from swfjax.simulation.world import World
from swfjax.welfare import Welfare

# The most rounds for which regret is right to 1%, by the bits of a float. That of a user's welfare
# is a plain difference from the gradient oracle's optimum, whose error adds up in every round.
_LONGEST_RUN = {32: 2**24, 64: 2**53}
_LONGEST_RUN_OF_OWN_WELFARE = {32: 20_000, 64: 10**7}
_ROUNDS_TO_EXPLAIN_A_LEAP = 10_000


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
    limits: LimitsLike | None = None,
    leap: Numbers | None = None,
) -> Run:
    """Let a learner allocate for `horizon` rounds, and record its regret and welfare.

    `UCB` and `Greedy` begin with a warm-up that serves everyone in turn.
    Regret sums, over all rounds, the optimal welfare less the true welfare of that round's policy.
    Batch it with `jax.vmap`; all but `horizon`, `rounds` and the switches may be traced.

    `.regret` and `.policies` can be differentiated, once. The mean of the derivative over seeds
    estimates that of their expectation, and allows for its effect on who is served.

    Args:
        key: a JAX random key.
        swf: the welfare function, built in or any monotone concave JAX function.
        population: the n individuals' utilities with the resource.
        k: the whole number of resources a round, from 0 to n, or a schedule of shape (horizon,).
        horizon: the number of rounds. Float32 allows 2**24, or 20,000 where there is no exact
            oracle.
        learner: by default the paper's, `UCB(Stitched(delta=0.1))`. If the population states a
            `support` wider than 2, or else `variances` above 1, its `scale` follows them.
        relaxed: replace sampling by a diffusion, in which nobody is drawn and regret is smooth.
        baseline: their utilities without the resource, which are then observed and learnt too.
        oracle: as in `Allocator`, and by default "exact". A monitor uses it too, and so does the
            optimum of a welfare function that has no exact oracle.
        serving: "lottery" or "even", as in `Allocator`.
        monitor: record bounds on welfare and stopping times, as `.evidence`.
        rounds: increasing rounds at which to record; by default up to 64, log-spaced.
        trajectory: also return `.policies` and `.served`, each of shape (horizon, n).
        limits: `(floor, cap)` or `Quotas`, as in `Allocator`. Regret is then against the best
            policy within them.
        leap: a share, such as 0.02. Approximate the run, at a cost that grows as log(horizon), by
            holding each policy until some count would have grown by that share of itself. Regret
            is then off by about half the share.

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
    if horizon >= 2**31 and leap is None:
        raise ValueError(f"horizon must be below 2**31, got {horizon}; `leap` can go further")
    if relaxed and leap is not None:
        raise ValueError("`leap` cannot go with relaxed=True: each leap begins with a real round")
    make_world, make_allocator = (RelaxedWorld, RelaxedAllocator) if relaxed else (World, Allocator)
    world, options = make_world(swf, population, baseline), {"has_baseline": baseline is not None}
    _require_enough_digits(swf, limits, horizon)
    given = check.as_floats("k", k)
    if given.shape not in ((), (horizon,)):
        raise ValueError(
            f"k must be a scalar or a schedule of shape ({horizon},), got shape {given.shape}; "
            "batch with jax.vmap"
        )
    budgets = check.require("k", given, check.budget(world.n), check.WHOLE)
    if limits is not None:
        # Limits must suit the least and the greatest k. Where attendance may change, each later
        # round checks its own.
        present = world.at(0).present
        for extreme in (given.min(), given.max()) if present is None else given.ravel()[:1]:
            checked_limits(limits, world.n, extreme, baseline is not None, present)
    scale = noise_scale(*world.parts.values())
    # With a response, a run has no derivative in its learner's scale, so it is held.
    is_held = learner is None and world.responds and check.is_traced(scale)
    if learner is None:
        used = jax.lax.stop_gradient(scale) if is_held else scale
        learner = UCB(Stitched(scale=used if check.is_traced(scale) or scale > 1 else None))
    fixed = LearnerExtras.get(learner, "fixed_policy")
    learner = _if_it_spends_k("the Fixed policy", learner, fixed, budgets, world)
    allocator = make_allocator(
        swf, learner, oracle=oracle, serving=serving, limits=limits, **options
    )
    monitor = None if monitor is None else _checked_monitor(monitor, budgets, world, relaxed)
    for part in (learner, monitor):
        budgets = if_scaled_enough(getattr(part, "cs", None), scale, budgets)
    inputs = Inputs(
        as_threefry(key), swf, allocator, world, monitor, budgets, jnp.asarray(recorded)
    )

    shape: dict[str, Any] = {"horizon": horizon, "trajectory": bool(trajectory)}
    if leap is not None:
        run = leaping_run(inputs, leap, bool(trajectory))
    elif relaxed:
        require_relaxable("relaxed=True", world, allocator.learner)
        run = relaxed_run(inputs, **shape)
    else:
        run = sampled_run(inputs, **shape)
    if is_held:  # a scale of 1 does not move
        unknown = scaled_tangent(scale, jnp.where(scale > 1, jnp.nan, jnp.zeros_like(scale)))
        moved = jax.tree.map(lambda x: x + unknown, (run.regret, run.policies, run.welfare))
        run = run._replace(regret=moved[0], policies=moved[1], welfare=moved[2])

    results = (run.regret, None if run.evidence is None else run.evidence.lower)
    if not check.is_traced(results) and not check.has_no_nan(results):
        _explain(Simulation.of(inputs), horizon, leaps=leap is not None)
    # Straight from the arguments, so that a study can learn them without running.
    return run._replace(rounds=inputs.recorded)


def _checked_monitor(monitor: Any, budgets: Array, world: World, relaxed: bool) -> Any:
    if not all(hasattr(monitor, member) for member in ("cs", "threshold", "policy")):
        raise ValueError(f"monitor must be an inference.Monitor(cs), got {monitor!r}")
    if relaxed:
        raise ValueError("monitor needs real observations, so it cannot be used with relaxed=True")
    if not world.is_steady:
        raise ValueError(
            "monitor needs means that stay constant, as its bounds assume, so it cannot be used "
            "with a population that changes, evolves or responds to service"
        )
    if world.present is not None:
        raise ValueError(
            "monitor bounds the welfare of everyone, so it cannot be used with a population that "
            "has `present`. Monitor a population of just those who take part."
        )
    policy = None if budgets.ndim else monitor.policy
    return _if_it_spends_k("the monitored policy", monitor, policy, budgets, world)


def _if_it_spends_k(name: str, part: Any, policy: Any, budgets: Array, world: World) -> Any:
    """A part whose policy is known beforehand is held to the budget beforehand."""
    if policy is None:
        return part
    policy = check.shaped(name, policy, (world.n,))
    excess = policy.sum() - budgets
    fits = jnp.all((abs(excess) if world.baseline is None else excess) <= sum_tolerance(budgets))
    if not check.is_traced(fits) and not fits:
        raise ValueError(
            f"{name} must sum to k, got a sum of {check.shown(policy).sum():g} "
            f"for k = {np.unique(check.shown(budgets)).squeeze()}"
        )
    return check.nan_unless(fits, part)


def _require_enough_digits(swf: Welfare, limits: LimitsLike | None, horizon: int) -> None:
    floats, is_exact = jnp.finfo(jnp.result_type(float)), has_exact_oracle(swf, limits)
    longest = (_LONGEST_RUN if is_exact else _LONGEST_RUN_OF_OWN_WELFARE)[floats.bits]
    if horizon <= longest:
        return
    remedy = (
        'Turn on float64 first, with jax.config.update("jax_enable_x64", True) or '
        "JAX_ENABLE_X64=1 in the environment"
    )
    raise ValueError(
        f"`horizon` is {horizon:,}, but in {floats.dtype} rounding error could spoil the regret "
        f"of {check.named('welfare function', swf)} after {longest:,} rounds. "
        f"{remedy if floats.bits < 64 else 'One with an exact oracle can go further'}."
    )


def _explain(simulation: Simulation, horizon: int, leaps: bool) -> NoReturn:
    """Say why a run gave NaN. Runs pay nothing for this: a failed one is run again.

    The first bad round is then played with concrete values, so that its checks raise.
    """
    horizon = min(horizon, _ROUNDS_TO_EXPLAIN_A_LEAP) if leaps else horizon

    def goes_on(rounds: tuple[Carry, Carry]) -> Flag:
        before, after = rounds
        return (after.clock.t < horizon) & ~_went_wrong(before, after)

    def advance(rounds: tuple[Carry, Carry]) -> tuple[Carry, Carry]:
        return rounds[1], simulation.one_round(rounds[1])[0]

    start = jax.tree.map(jnp.asarray, simulation.start())
    before, after = loops.while_loop(goes_on, advance, (start, start))
    if not _went_wrong(before, after):
        learner = check.named("learner", simulation.allocator.learner)
        or_else = ", or its update_relaxed or the population's variances give NaN" if leaps else ""
        raise ValueError(
            f"the simulation gave NaN: {learner} holds NaN from before round 1{or_else}"
        )
    failed = f"the simulation failed in round {int(after.clock.t)}"
    try:
        simulation.one_round(before)
    except ValueError as error:
        raise ValueError(f"{failed}: {error}") from None
    raise ValueError(f"{failed}: a value overflowed, or a part gave NaN only when compiled")


def _went_wrong(before: Carry, after: Carry) -> Flag:
    return jnp.asarray(check.count_nan(after) > check.count_nan(before))
