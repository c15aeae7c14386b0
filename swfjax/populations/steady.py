"""Populations whose distributions stay the same in every round."""

import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from swfjax import _cpu
from swfjax._base import checks as check
from swfjax._base.explicit_mesh import automatic_inside
from swfjax._base.pytree import Pytree
from swfjax._base.safe_arithmetic import inverse
from swfjax._base.types import Key, Numbers, Scalar, Vector
from swfjax._numerics import beta_table
from swfjax._numerics.random import below, normal, uniform

# A table takes 513 floats an individual.
_TABLE_UP_TO = 2**16


class Beta(Pytree):
    """Utilities low + (high − low)·Beta(a, b).

    Up to n = 65,536 draws come from a table of quantiles, which has the exact mean and, for a
    and b from 0.05 up, a distribution function within 2e-4 of the exact one.

    Args:
        a, b: shape (n,), above 0; one of them may be a scalar.
        low, high: scalars with 0 ≤ low < high.
        exact: draw with `jax.random.beta` instead, which is far slower.

    >>> Beta([1, 3], [1, 1]).means.tolist()
    [0.5, 0.75]
    """

    a: Vector
    b: Vector
    low: Scalar
    high: Scalar
    _table: beta_table.Table | None

    def __init__(
        self,
        a: Numbers,
        b: Numbers,
        low: Numbers = 0.0,
        high: Numbers = 1.0,
        *,
        exact: bool = False,
    ) -> None:
        a, b = _pair(("a", a, check.POSITIVE), ("b", b, check.POSITIVE))
        floor = check.as_floats("low", low)
        low = check.scalar("low", low, check.NON_NEGATIVE)
        high = check.scalar("high", high, check.FINITE, ("be above low", lambda h: h > floor))
        table = None if exact or len(a) > _TABLE_UP_TO else beta_table.tabulate(a, b)
        self._set(a=a, b=b, low=low, high=high, _table=table)

    @property
    def means(self) -> Vector:
        """Shape (n,)."""
        return self.low + (self.high - self.low) * self.a / (self.a + self.b)

    @property
    def variances(self) -> Vector:
        """Shape (n,)."""
        return (self.high - self.low) ** 2 * _beta_moments(self.a, self.b)[1]

    @property
    def kurtosis(self) -> Vector:
        """Shape (n,)."""
        total = self.a + self.b
        lopsided = (self.a - self.b) ** 2 / (self.a * self.b)
        return 3 + 6 * (lopsided * (total + 1) / (total + 2) - 1) / (total + 3)

    @property
    def support(self) -> tuple[Scalar, Scalar]:
        """The range of the utilities, (low, high)."""
        return self.low, self.high

    @automatic_inside
    def sample(self, key: Key) -> Vector:
        """One utility for everyone, shape (n,)."""
        if self._table is None:
            draws = jax.random.beta(key, self.a, self.b)
        else:
            draws = beta_table.look_up(self._table, uniform(key, len(self.a)))
            draws = _following_moments(_beta_moments, draws, self.a, self.b)
        utilities = self.low + (self.high - self.low) * draws
        return jnp.where(utilities > self.high, self.high, utilities)


class Bernoulli(Pytree):
    """Utilities of 1 with the probabilities `probs`, of shape (n,), and otherwise 0."""

    means: Vector

    def __init__(self, probs: Numbers) -> None:
        self._set(means=check.vector("probs", probs, check.PROBABILITY))

    @property
    def variances(self) -> Vector:
        """Shape (n,)."""
        return self.means * (1 - self.means)

    @property
    def kurtosis(self) -> Vector:
        """Shape (n,)."""
        return jnp.where(self.variances > 0, inverse(self.variances) - 3, 3)

    @property
    def support(self) -> tuple[float, float]:
        """The range of the utilities, (0, 1)."""
        return 0.0, 1.0

    @_cpu.stage
    def sample(self, key: Key) -> Vector:
        """One utility for everyone, shape (n,)."""
        draws = (uniform(key, len(self.means)) < self.means).astype(self.means.dtype)
        draws = _following_moments(_bernoulli_moments, draws, self.means)
        return jnp.where(jnp.isnan(self.means), jnp.nan, draws)


class Gaussian(Pytree):
    """Normal utilities. A draw may be negative, though no mean may.

    Args:
        means: shape (n,), at least 0.
        scales: standard deviations, shape (n,) or a scalar, at least 0.
    """

    means: Vector
    scales: Vector

    def __init__(self, means: Numbers, scales: Numbers) -> None:
        rule = check.NON_NEGATIVE
        means, scales = _pair(("means", means, rule), ("scales", scales, rule))
        self._set(means=means, scales=scales)

    @property
    def variances(self) -> Vector:
        """Shape (n,)."""
        return self.scales**2

    @property
    def kurtosis(self) -> Vector:
        """Shape (n,)."""
        return jnp.full_like(self.means, 3)

    def sample(self, key: Key) -> Vector:
        """One utility for everyone, shape (n,)."""
        return self.means + self.scales * normal(key, len(self.means))


class Empirical(Pytree):
    """Utilities resampled, with replacement, from each individual's own outcomes.

    Args:
        outcomes: n arrays of any lengths from 1 up, each with a mean of at least 0; or a
            dict of them.

    >>> Empirical([[0.0, 1.0], [0.25]]).means.tolist()
    [0.5, 0.25]
    """

    means: Vector
    variances: Vector
    _values: Float[Array, " rows"]
    _starts: Int[Array, " n"]
    _sizes: Int[Array, " n"]

    def __init__(self, outcomes: Iterable[Numbers] | Mapping[Any, Numbers]) -> None:
        outcomes = outcomes.values() if isinstance(outcomes, Mapping) else outcomes
        rows = [check.as_floats(f"outcomes[{i}]", row) for i, row in enumerate(outcomes)]
        if not rows:
            raise ValueError("outcomes must hold one array an individual, got none")
        for i, row in enumerate(rows):
            if row.ndim != 1 or row.size == 0:
                raise ValueError(f"outcomes[{i}] must be a list of values, got shape {row.shape}")
            if check.is_traced(row) or not np.isfinite(row).all():
                check.require(f"outcomes[{i}]", row, check.FINITE)
        xp = jnp if check.is_traced(rows) else np
        sizes = np.array([row.size for row in rows], np.int32)
        means = [row.mean(dtype=float) for row in rows]
        self._set(
            means=check.vector("the means of outcomes", means, check.NON_NEGATIVE),
            variances=check.vector("variances", [row.var(dtype=float) for row in rows]),
            _values=jnp.asarray(xp.concatenate(rows)),
            _starts=jnp.asarray(np.cumsum(sizes, dtype=np.int32) - sizes),
            _sizes=jnp.asarray(sizes),
        )

    @property
    def kurtosis(self) -> Vector:
        """Shape (n,)."""
        rows = jnp.arange(len(self._values), dtype=jnp.int32)
        owner = jnp.searchsorted(self._starts, rows, side="right", method="sort") - 1
        squares = (self._values - self.means[owner]) ** 2 * inverse(self.variances)[owner]
        fourths = jax.ops.segment_sum(squares**2, owner, len(self.means))
        return jnp.where(self.variances > 0, fourths / self._sizes.astype(fourths.dtype), 3)

    @property
    def support(self) -> tuple[Scalar, Scalar]:
        """The least and the greatest outcome."""
        return self._values.min(), self._values.max()

    @automatic_inside
    @_cpu.stage
    def sample(self, key: Key) -> Vector:
        """One utility for everyone, shape (n,)."""
        return self._values[self._starts + below(key, self._sizes)]


def standard(n: int = 50, seed: int = 0) -> Beta:
    """The paper's population of n: 0.1 + 0.9·Beta(a, b), with a and b uniform on [0.5, 5]."""
    a, b = np.random.default_rng(seed).uniform(0.5, 5.0, (2, check.whole("n", n)))
    return Beta(a, b, low=0.1, high=1.0)


def _beta_moments(a: Vector, b: Vector) -> tuple[Vector, Vector]:
    total = a + b
    return a / total, (a / total) * (b / total) / (total + 1)


def _bernoulli_moments(probs: Vector) -> tuple[Vector, Vector]:
    return probs, probs * (1 - probs)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _following_moments(moments: Callable, draws: Vector, *parameters: Vector) -> Vector:
    """Draws that have no slope of their own, shifted and stretched as `moments(*parameters)` move.

    That is exact for the mean of any quadratic in the draws. For a Bernoulli draw it is the
    trapezoid rule between 0 and 1.
    """
    return draws


@_following_moments.defjvp
def _following_moments_jvp(moments: Callable, primals: Any, tangents: Any) -> tuple[Vector, Vector]:
    (mean, variance), (d_mean, d_variance) = jax.jvp(moments, primals[1:], tangents[1:])
    stretch = (primals[0] - mean) / jnp.where(variance > 0, 2 * variance, 1)
    return _following_moments(moments, *primals), d_mean + stretch * d_variance


def _pair(*parameters: tuple[str, Numbers, check.Rule]) -> list[Vector]:
    """Two vectors of one length, either of which may be given as a scalar."""
    arrays = [(name, check.as_floats(name, value), rule) for name, value, rule in parameters]
    n = max(array.size for _, array, _ in arrays)
    return [
        check.vector(name, array, rule, n=n)
        if array.ndim
        else jnp.full(n, check.scalar(name, array, rule))
        for name, array, rule in arrays
    ]
