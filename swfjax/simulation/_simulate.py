"""`simulate`: its arguments, their defaults and their checks."""

from collections.abc import Sequence
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from swfjax import _checks as check
from swfjax._random import as_threefry
from swfjax._types import Flag, Key, Numbers, Vector
from swfjax.confidence import Stitched
from swfjax.inference import Monitor
from swfjax.learners import UCB, Fixed, Greedy, Learner
from swfjax.oracles import allocate
from swfjax.oracles.exact import has_exact_oracle
from swfjax.oracles.problem import checked_problem
from swfjax.populations import Population
from swfjax.rounding import sum_tolerance
from swfjax.simulation._loop import Oracle, Run, gradient_oracle, run_rounds
from swfjax.simulation._recording import recorded_rounds
from swfjax.simulation._world import World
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
    oracle: Literal["exact", "gradient"] | Oracle | None = None,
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
        oracle: "exact", "gradient", or a function `(swf, means, k, baseline) -> policy`. By
            default it is exact wherever `swf` allows.
        monitor: record bounds on welfare and stopping times, as `.evidence`.
        rounds: increasing rounds at which to record; by default up to 64, log-spaced.
        trajectory: also return `.policies` and `.served`, each of shape (horizon, n).

    >>> import jax, swfjax as sj
    >>> population = sj.populations.Bernoulli([0.3, 0.6, 0.9])
    >>> run = simulate(jax.random.key(0), sj.WPM([1, 1, 1], q=-2), population, k=2, horizon=100)
    >>> int(run.rounds[-1]), int(run.counts.sum())
    (100, 200)
    """
    recorded = recorded_rounds(horizon, rounds)
    horizon, learner = int(recorded[-1]), UCB() if learner is None else learner
    _check_parts(population, baseline, learner, monitor)
    without = None if baseline is None else baseline.means
    n = len(checked_problem(swf, population.means, 0, without)[0])
    budgets = _checked_budgets(k, n, horizon)
    may_spend_less = baseline is not None
    if isinstance(learner, Fixed):
        fits = _spends_k("the Fixed policy", learner.probabilities, budgets, n, may_spend_less)
        learner = check.nan_unless(fits, learner)
    if monitor is not None and monitor.policy is not None and budgets.ndim == 0:
        fits = _spends_k("the monitored policy", monitor.policy, budgets, n, may_spend_less)
        monitor = check.nan_unless(fits, monitor)
    world = World(swf, population, baseline)
    if relaxed:
        _check_relaxable(world, learner, monitor)

    run = run_rounds(
        as_threefry(key),
        world,
        learner,
        monitor,
        budgets,
        jnp.asarray(recorded),
        oracle=_chosen_oracle(oracle, swf),
        horizon=horizon,
        relaxed=bool(relaxed),
        trajectory=bool(trajectory),
    )
    results = (run.regret, None if run.evidence is None else run.evidence.lower)
    if not check.is_traced(results) and not check.has_no_nan(results):
        raise ValueError(
            "the simulation gave NaN: a utility was not finite or fell outside the support of a "
            "confidence sequence, or a custom part misbehaved (welfare must be finite at 0)"
        )
    return run if relaxed else check.forbid_derivative(run, _SAMPLED)


def _check_parts(population: Any, baseline: Any, learner: Any, monitor: Any) -> None:
    check.fits("population", population, Population, "populations.Bernoulli(probs)")
    if baseline is not None:
        check.fits("baseline", baseline, Population, "populations.Bernoulli(probs)")
    check.fits("learner", learner, Learner, "learners.Thompson()")
    if monitor is not None and not isinstance(monitor, Monitor):
        raise ValueError(f"monitor must be an inference.Monitor(cs), got {monitor!r}")


def _checked_budgets(k: Numbers, n: int, horizon: int) -> Array:
    budgets = check.as_floats("k", k)
    if budgets.shape not in ((), (horizon,)):
        raise ValueError(
            f"k must be a scalar or a schedule of shape ({horizon},), got shape {budgets.shape}; "
            "batch with jax.vmap"
        )
    whole = ("be a whole number in a simulation", lambda k: k == k.round())
    return check.require("k", budgets, check.budget(n), whole)


def _spends_k(name: str, policy: Vector, budgets: Array, n: int, may_spend_less: bool) -> Flag:
    policy = check.as_floats(name, policy)
    if policy.shape != (n,):
        raise ValueError(f"{name} must have shape ({n},), got shape {policy.shape}")
    excess = policy.sum() - budgets
    fits = jnp.all((excess if may_spend_less else abs(excess)) <= sum_tolerance(budgets))
    if not check.is_traced(fits) and not fits:
        raise ValueError(
            f"{name} must sum to k, got a sum of {policy.sum():g} "
            f"for k = {np.unique(budgets).squeeze()}"
        )
    return fits


def _check_relaxable(world: World, learner: Any, monitor: Monitor | None) -> None:
    """The diffusion moves counts and sums alone, so it suits learners that keep nothing else."""
    is_stitched = type(learner) is UCB and type(learner.cs) is Stitched
    if not (is_stitched or type(learner) in (Greedy, Fixed)):
        raise ValueError("learner must be UCB(Stitched(...)), Greedy or Fixed when relaxed=True")
    if monitor is not None:
        raise ValueError("monitor needs real observations, so it cannot be used with relaxed=True")
    for part in (world.population, world.baseline):
        if part is not None and not hasattr(part, "variances"):
            raise ValueError(f"{type(part).__name__} must have .variances when relaxed=True")


def _chosen_oracle(oracle: Any, swf: Welfare) -> Oracle:
    if callable(oracle):
        return oracle
    if oracle not in (None, "exact", "gradient"):
        raise ValueError(f'oracle must be "exact", "gradient" or a function, got {oracle!r}')
    exact = has_exact_oracle(swf) if oracle is None else oracle == "exact"
    return allocate if exact else gradient_oracle
