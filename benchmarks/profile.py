"""Where a round's time goes: each stage alone in a loop, for 128 runs at k = 10."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

import swfjax as sj
from benchmarks.common import (
    FAMILIES,
    compile_runs,
    keys,
    print_header,
    print_machine,
    print_row,
    seconds,
    welfare,
)
from swfjax._cpu.primitives import store
from swfjax._numerics.random import fold_in

RUNS, REPEATS = 128, 3000


def microseconds(stage: Callable[..., Any], *inputs: Any) -> float:
    """Inputs and outputs both pass through the loop's carry, so that nothing is hoisted or cut."""
    batched = jax.vmap(stage)

    def again(_: int, carry: Any) -> Any:
        inputs = store(carry[0])
        return inputs, batched(*inputs)

    loop = jax.jit(lambda *inputs: jax.lax.fori_loop(0, REPEATS, again, (inputs, batched(*inputs))))
    return 1e6 * seconds(loop, *inputs) / (RUNS * REPEATS)


def stages(family: str) -> dict[str, float]:
    population, cs, q = sj.populations.standard(), sj.confidence.Stitched(), jnp.full(RUNS, -2.0)
    swf = welfare(family, -2.0)
    state = jax.vmap(lambda key: sj.simulate(key, swf, population, 10, 3000).state)(keys(RUNS))
    upper = jax.vmap(cs.bounds)(state)[1]
    policy = jax.vmap(lambda means: sj.allocate(swf, means, 10))(upper)
    served = jax.vmap(sj.dependent_round)(keys(RUNS), policy)
    seeds = jax.random.key_data(keys(RUNS))
    whole, _ = compile_runs(family, RUNS, REPEATS)
    return {
        "Upper bounds": microseconds(lambda state: cs.bounds(state)[1], state),
        "Oracle": microseconds(lambda m, q: sj.allocate(welfare(family, q), m, 10), upper, q),
        "Rounding": microseconds(lambda s, p: sj.dependent_round(fold_in(s, 0), p), seeds, policy),
        "Drawing utilities": microseconds(lambda s: population.sample(fold_in(s, 0)), seeds),
        "Update": microseconds(cs.update, state, served, policy),
        "Welfare, for regret": microseconds(lambda v, q: welfare(family, q)(v), policy, q),
        "Whole round": 1e6 * seconds(whole, 10) / (RUNS * REPEATS),
    }


def main() -> None:
    print_machine()
    print_header("µs for a round of one run", *FAMILIES)
    columns = [stages(family) for family in FAMILIES]
    for stage in columns[0]:
        print_row(stage, *(f"{column[stage]:.2f}" for column in columns))


if __name__ == "__main__":
    main()
