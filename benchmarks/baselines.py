"""What one would write without swfjax: SWF-UCB for WPM in plain JAX, and cvxpy."""

from collections.abc import Callable

import cvxpy as cp
import jax
import jax.numpy as jnp
import numba
import numpy as np

from benchmarks.scalar_loop import HIGH, LOW, standard_problem

A, B, WEIGHTS = standard_problem()
MEANS = LOW + (HIGH - LOW) * A / (A + B)
N = len(MEANS)


def _policy(means: jax.Array, q: jax.Array, k: jax.Array) -> jax.Array:
    rates = (WEIGHTS * means**q) ** (1 / (1 - q))
    ascending = jnp.sort(rates)
    levels = (k - jnp.arange(N - 1, -1, -1)) / jnp.cumsum(ascending)
    return jnp.minimum(levels.max() * rates, 1)


def _welfare(policy: jax.Array, q: jax.Array) -> jax.Array:
    return (WEIGHTS * jnp.maximum(MEANS * policy, 1e-15) ** q).sum() ** (1 / q)


def _upper(sums: jax.Array, counts: jax.Array) -> jax.Array:
    counts = jnp.maximum(counts, 1)
    return sums / counts + 1.7 * jnp.sqrt((np.log(52 * N) + jnp.log(jnp.log(2 * counts))) / counts)


def plain_jax_regret(
    key: jax.Array, q: jax.Array, k: jax.Array, draw: Callable, horizon: int
) -> jax.Array:
    """`jnp.sort` and the given way to `draw`, with systematic sampling as the cheapest rounding."""
    best = _welfare(_policy(MEANS, q, k), q)

    def one_round(state: tuple, t: jax.Array) -> tuple[tuple, None]:
        sums, counts, regret = state
        rounding, drawing = jax.random.split(jax.random.fold_in(key, t))
        warm_up = (jnp.arange(N) - t * k) % N < k
        policy = jnp.where(t * k < N, warm_up, _policy(_upper(sums, counts), q, k))
        marks = jnp.floor(jnp.cumsum(policy) + jax.random.uniform(rounding))
        served = jnp.diff(marks, prepend=0)
        utilities = draw(drawing)
        return (
            sums + served * utilities,
            counts + served,
            regret + best - _welfare(policy, q),
        ), None

    return jax.lax.scan(one_round, (jnp.zeros(N), jnp.zeros(N), 0.0), jnp.arange(horizon))[0][2]


def cvxpy_oracle(family: str) -> Callable[[np.ndarray, int], float]:
    """A Clarabel solve at q = −2, of a problem that is built once for any means and k."""
    policy, utilities = cp.Variable(N), cp.Variable(N)
    means, k = cp.Parameter(N, nonneg=True), cp.Parameter(nonneg=True)
    if family == "WPM":
        goal = -WEIGHTS @ cp.power(utilities, -2)
    elif family == "Kolm":
        goal = -cp.log_sum_exp(-2 * utilities + np.log(WEIGHTS))
    else:
        goal = -cp.dotsort(-utilities, WEIGHTS)
    feasible = [policy >= 0, policy <= 1, cp.sum(policy) == k]
    problem = cp.Problem(cp.Maximize(goal), [*feasible, utilities == cp.multiply(means, policy)])

    def solve(values: np.ndarray, budget: int) -> float:
        means.value, k.value = values, budget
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
