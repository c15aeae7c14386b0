"""One figure for a whole run, where a population has another in each round: their average."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from swfjax._base import loops
from swfjax._base.pytree import with_code_unwrapped, with_code_wrapped
from swfjax._base.types import Count
from swfjax._numerics.running_sums import Sum
from swfjax.populations import Population
from swfjax.populations.protocol import changes, in_round


def over_rounds(
    figure: Callable[..., Array], populations: tuple[Population | None, ...], horizon: int
) -> Array:
    """The average of `figure(*populations)` over the rounds, in memory that ignores the horizon."""
    if not any(map(changes, populations)):
        return figure(*populations)

    def in_one_round(t: Count) -> Array:
        return jnp.asarray(figure(*(in_round(each, t) for each in populations)), float)

    nothing = Sum.zeros(*jax.eval_shape(in_one_round, jnp.int32(0)).shape)
    first, last = jnp.int32(0), jnp.int32(horizon)
    total = loops.fori_loop(first, last, lambda t, total: total.add(in_one_round(t)), nothing)
    return total.value / horizon


def mean_utilities(population: Population, horizon: int) -> np.ndarray:
    """Shape (n,): each individual's mean, averaged over the rounds."""
    if changes(population):  # a traced round cannot index the NumPy arrays that a design holds
        population = with_code_unwrapped(jax.device_put(with_code_wrapped(population)))
    return np.asarray(over_rounds(lambda each: each.means, (population,), horizon))
