"""Central finite differences of a run's results, on common random numbers."""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array

Step: TypeAlias = float | Callable[[Array], Array]


def with_differences(
    run: Callable[[dict[str, Any]], dict[str, Array]],
    cell: dict[str, Any],
    steps: Mapping[str, Step],
) -> dict[str, Array]:
    """What `run(cell)` gives, and for each result x and each axis a in `steps`, x_by_a.

    The runs are a loop, so one copy of `run` is compiled.
    """
    points = {name: jnp.full(1 + 2 * len(steps), cell[name], float) for name in steps}
    for place, (name, step) in enumerate(steps.items()):
        size = step(cell[name]) if callable(step) else step
        points[name] = points[name].at[2 * place + 1].add(-size).at[2 * place + 2].add(size)
    runs = jax.lax.map(lambda point: run(cell | point), points)

    results = {name: each[0] for name, each in runs.items()}
    for place, axis in enumerate(steps):
        below, above = 2 * place + 1, 2 * place + 2
        width = points[axis][above] - points[axis][below]  # as it was rounded
        for name, each in _as_floats(runs).items():
            if f"{name}_by_{axis}" in results:
                raise ValueError(f"a result cannot be called {name}_by_{axis}, as a difference is")
            results[f"{name}_by_{axis}"] = (each[above] - each[below]) / width
    return results


def _as_floats(runs: dict[str, Array]) -> dict[str, Array]:
    """With NaN for all of a simulation that failed, and for a stopping time that never came."""
    floats = {name: each.astype(float) for name, each in runs.items()}
    if "round" not in runs:
        return floats
    for name in {"above_at", "below_at"} & set(runs):
        floats[name] = jnp.where(floats[name] < 0, jnp.nan, floats[name])
    failed = jnp.isnan(runs["regret"][:, -1])
    unless_failed = jax.vmap(lambda failed, values: jnp.where(failed, jnp.nan, values))
    return {name: unless_failed(failed, each) for name, each in floats.items()}
