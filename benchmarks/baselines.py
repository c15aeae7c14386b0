"""What one would write without swfjax: SWF-UCB for WPM in NumPy and plain JAX, and cvxpy."""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import jax
import jax.numpy as jnp
import numba
import numpy as np

from benchmarks.scalar_loop import HIGH, LOW, standard_problem

A, B, WEIGHTS = standard_problem()
MEANS = LOW + (HIGH - LOW) * A / (A + B)
N = len(MEANS)


def _policy(xp: Any, means: Any, q: Any, k: Any) -> Any:
    rates = (WEIGHTS * means**q) ** (1 / (1 - q))
    ascending = xp.sort(rates)
    levels = (k - xp.arange(N - 1, -1, -1)) / xp.cumsum(ascending)
    return xp.minimum(levels.max() * rates, 1)


def _welfare(xp: Any, policy: Any, q: Any) -> Any:
    return (WEIGHTS * xp.maximum(MEANS * policy, 1e-15) ** q).sum() ** (1 / q)


def _upper(xp: Any, sums: Any, counts: Any) -> Any:
    counts = xp.maximum(counts, 1)
    return sums / counts + 1.7 * xp.sqrt((np.log(52 * N) + xp.log(xp.log(2 * counts))) / counts)


def numpy_regret(rng: np.random.Generator, q: float, k: int, horizon: int) -> float:
    """Arrays for the oracle and the update, and a Python loop for the pairwise rounding."""
    best, regret = _welfare(np, _policy(np, MEANS, q, k), q), 0.0
    sums, counts = np.zeros(N), np.zeros(N)
    for t in range(horizon):
        if t * k < N:
            policy = 1.0 * ((np.arange(N) - t * k) % N < k)
        else:
            policy = _policy(np, _upper(np, sums, counts), q, k)
        served, holder, held = [], 0, 0.0
        for i, (p, coin) in enumerate(zip(policy.tolist(), rng.random(N).tolist(), strict=True)):
            held += p
            if held < 1:
                holder = i if coin * held < p else holder
            else:
                takes_over = coin * (2 - held) < 1 - p
                served.append(holder if takes_over else i)
                holder, held = i if takes_over else holder, held - 1
        served = [*served, holder][:k]
        sums[served] += LOW + (HIGH - LOW) * rng.beta(A[served], B[served])
        counts[served] += 1
        regret += best - _welfare(np, policy, q)
    return regret


def plain_jax_regret(
    key: jax.Array, q: jax.Array, k: jax.Array, draw: Callable, horizon: int
) -> jax.Array:
    """`jnp.sort` and the given way to `draw`, with systematic sampling as the cheapest rounding."""
    best = _welfare(jnp, _policy(jnp, MEANS, q, k), q)

    def one_round(state: Any, t: jax.Array) -> tuple[Any, None]:
        sums, counts, regret = state
        rounding, drawing = jax.random.split(jax.random.fold_in(key, t))
        warm_up = (jnp.arange(N) - t * k) % N < k
        policy = jnp.where(t * k < N, warm_up, _policy(jnp, _upper(jnp, sums, counts), q, k))
        marks = jnp.floor(jnp.cumsum(policy) + jax.random.uniform(rounding))
        served = jnp.diff(marks, prepend=0)
        utilities = draw(drawing)
        return (
            sums + served * utilities,
            counts + served,
            regret + best - _welfare(jnp, policy, q),
        ), None

    return jax.lax.scan(one_round, (jnp.zeros(N), jnp.zeros(N), 0.0), jnp.arange(horizon))[0][2]


def cvxpy_oracle(family: str, k: int) -> Callable[[np.ndarray], float]:
    """A Clarabel solve at q = −2, of a problem that is built once with the means as a parameter."""
    policy, utilities, means = cp.Variable(N), cp.Variable(N), cp.Parameter(N, nonneg=True)
    if family == "WPM":
        goal = -WEIGHTS @ cp.power(utilities, -2)
    elif family == "Kolm":
        goal = -cp.log_sum_exp(-2 * utilities + np.log(WEIGHTS))
    else:
        goal = -cp.dotsort(-utilities, WEIGHTS)
    feasible = [policy >= 0, policy <= 1, cp.sum(policy) == k]
    problem = cp.Problem(cp.Maximize(goal), [*feasible, utilities == cp.multiply(means, policy)])

    def solve(values: np.ndarray) -> float:
        means.value = values
        return problem.solve(cp.CLARABEL)

    return solve


@numba.experimental.jitclass
class TableSampler:
    """A generator for `scalar_loop.regret` whose `beta` is swfjax's table look-up."""

    rng: numba.typeof(np.random.default_rng(0))
    table: numba.float64[:, ::1]

    def __init__(self, rng: np.random.Generator, table: np.ndarray) -> None:
        self.rng, self.table = rng, table

    def random(self) -> float:
        return self.rng.random()

    def beta(self, a: float, b: float) -> float:
        """Callers pass `row_coded` parameters, whose whole part of a + b names the row."""
        row, u, cells = int(a + b) - 1, self.rng.random(), self.table.shape[1] - 1
        tail = cells * np.sqrt(min(u, 1 - u) / 2)
        position = tail if u < 0.5 else cells - tail
        cell = min(int(position), cells - 1)
        left, right = self.table[row, cell], self.table[row, cell + 1]
        return left + (position - cell) * (right - left)


def row_coded() -> tuple[np.ndarray, np.ndarray]:
    """Beta parameters with the standard means, and with a + b = row + 1.5."""
    scale = (np.arange(N) + 1.5) / (A + B)
    return A * scale, B * scale
