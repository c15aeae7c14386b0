"""Individuals whose states follow Markov chains: a restless bandit."""

import copy
from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from swfjax._base import checks as check
from swfjax._base.pytree import Pytree
from swfjax._base.types import Key, Mask, Numbers, Vector
from swfjax._numerics.random import uniform
from swfjax.populations.steady import Bernoulli, Gaussian


class Markov(Pytree):
    """Each individual is in one of a few states, and moves between them by chance after each round.

    A learner sees outcomes, and not states. For the unserved to have utilities that depend on the
    same states, give `simulate` a `baseline` that differs from this only in `means` and `scales`.

    Args:
        means: shape (n, states), each individual's mean utility in each state.
        transitions: shape (states, states), or (n, states, states) for one matrix each. Row s has
            the probabilities of moving from state s to each state, and sums to 1.
        if_served: likewise, for those who were served in the round. By default it is `transitions`,
            and the population does not respond to service.
        scales: standard deviations of normal outcomes, shape (n,) or a scalar. By default outcomes
            are 0 or 1.
        start: the state in the first round, counted from 0: shape (n,) or a scalar.

    >>> import jax
    >>> relapse, recover = [[0, 1], [0, 1]], [[1, 0], [1, 0]]
    >>> people = Markov([[0.75, 0.25]] * 2, relapse, if_served=recover)
    >>> people.after([True, False]).evolve(jax.random.key(0)).means.tolist()
    [0.75, 0.25]
    """

    table: Float[Array, "n states"]
    transitions: Float[Array, "n states states"]
    if_served: Float[Array, "n states states"] | None
    scales: Vector | None
    states: Int[Array, " n"]
    _served: Mask  # from `after` until `evolve`

    def __init__(
        self,
        means: Numbers,
        transitions: Numbers,
        *,
        if_served: Numbers | None = None,
        scales: Numbers | None = None,
        start: Numbers = 0,
    ) -> None:
        table = check.as_floats("means", means)
        if table.ndim != 2 or table.size == 0:
            raise ValueError(f"means must have shape (n, states), got shape {table.shape}")
        n, states = table.shape
        is_chance = ("lie in [0, 1] unless `scales` is given", check.PROBABILITY[1])
        table = check.require("means", table, is_chance if scales is None else check.NON_NEGATIVE)
        transitions = _matrices("transitions", transitions, n, states)
        if_served = None if if_served is None else _matrices("if_served", if_served, n, states)
        scales = None if scales is None else Gaussian(table[:, 0], scales).scales
        is_state = (f"be a state from 0 to {states - 1}", lambda s: (s >= 0) & (s < states))
        start = _for_each("start", start, n, (), check.WHOLE, is_state)
        # A state has no NaN, so the means must show that a traced value is bad.
        table = check.nan_unless(check.has_no_nan((table, transitions, if_served, start)), table)
        self._set(table=table, transitions=transitions, if_served=if_served, scales=scales)
        self._set(states=start.astype(jnp.int32), _served=jnp.zeros(n, bool))

    @property
    def means(self) -> Vector:
        """Shape (n,), in the present states."""
        return self.table[jnp.arange(len(self.states)), self.states]

    @property
    def variances(self) -> Vector:
        """Shape (n,), in the present states."""
        return self._outcomes().variances

    def sample(self, key: Key) -> Vector:
        """One utility for everyone, shape (n,)."""
        return self._outcomes().sample(key)

    @property
    def support(self) -> tuple[float, float] | None:
        """The range of the utilities, (0, 1), unless they are normal."""
        return (0.0, 1.0) if self.scales is None else None

    @property
    def after(self) -> Callable[[Numbers], "Markov"] | None:
        """With `if_served`, the function that tells the next `evolve` who was served."""
        if self.if_served is None:
            return None
        return lambda served: copy.copy(self)._set(_served=jnp.asarray(served, bool))

    def evolve(self, key: Key) -> "Markov":
        """The population after everyone's next transition."""
        now = jnp.arange(len(self.states)), self.states
        chances = self.transitions[now]
        if self.if_served is not None:
            chances = jnp.where(self._served[:, None], self.if_served[now], chances)
        ends = chances.cumsum(1)
        # Scaled to the row's own sum, so that rounding cannot lead to a state of no chance.
        draws = uniform(key, len(ends)) * ends[:, -1]
        states = jnp.sum(ends[:, :-1] <= draws[:, None], axis=1, dtype=jnp.int32)
        return copy.copy(self)._set(states=states, _served=jnp.zeros_like(self._served))

    def _outcomes(self) -> Bernoulli | Gaussian:
        return Bernoulli(self.means) if self.scales is None else Gaussian(self.means, self.scales)


def _matrices(name: str, value: Numbers, n: int, states: int) -> Array:
    matrices = _for_each(name, value, n, (states, states), check.PROBABILITY)
    is_one = ("be 1", lambda total: abs(total - 1) < 1e-4)
    sums = check.require(
        f"the sum of each row of {name}", check.as_floats(name, value).sum(-1), is_one
    )
    return check.nan_unless(check.has_no_nan(sums), matrices)


def _for_each(
    name: str, value: Numbers, n: int, shape: tuple[int, ...], *rules: check.Rule
) -> Array:
    """An array of this shape for each individual, from one for all or one for each."""
    array = check.as_floats(name, value)
    if array.shape not in (shape, (n, *shape)):
        raise ValueError(f"{name} must have shape {shape} or {(n, *shape)}, got {array.shape}")
    return jnp.broadcast_to(check.require(name, array, *rules), (n, *shape))
