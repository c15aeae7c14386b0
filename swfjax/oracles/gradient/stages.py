"""The gradient oracle's two stages: relative ascent, and where that stalls, the ascent on kinks."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import optax
from jax import lax

from swfjax._base import checks as check
from swfjax._base import loops
from swfjax._base.jax_names import open_jaxpr
from swfjax._base.pytree import jit_if_possible
from swfjax._base.types import Flag
from swfjax.oracles.gradient import kink_ascent, relative_ascent
from swfjax.oracles.gradient.objective import Objective
from swfjax.oracles.gradient.relative_ascent import Handover
from swfjax.oracles.gradient.solution import Solution
from swfjax.oracles.gradient.tangent_planes import Certificate

MAX_STEPS = 20_000
NOT_DIFFERENTIABLE = (
    "the gradient oracle's policy cannot be differentiated, as its iterates do not follow the "
    "optimum; use allocate or optimal_welfare with a built-in family, or optimal_welfare with "
    "your own welfare function, which has first derivatives"
)

Tree = TypeVar("Tree")


def maximise(
    objective: Objective,
    *,
    max_steps: int = MAX_STEPS,
    optimizer: optax.GradientTransformation | None = None,
    history: bool = False,
) -> tuple[Solution, Certificate]:
    """Both stages, or only the first if `optimizer` is given or the second is too dear."""
    n = len(objective.means)
    stretch = kink_ascent.stretch_length(n)
    handover = Handover(patience=8 * n + 16, latest=max_steps - stretch)
    options = {"max_steps": max_steps, "optimizer": optimizer, "history": history}
    has_time = handover.patience < handover.latest
    if optimizer is not None or n > kink_ascent.MOST_INDIVIDUALS or not has_time:
        return first_stage(objective, **options)
    best, certificate = first_stage(objective, handover=handover, **options)
    if not check.is_traced(best) and (best.converged or not float(best.gap) < jnp.inf):
        return best, certificate  # with no need to compile the second stage
    return _second_stage(objective, best, certificate, max_steps=max_steps)


@jit_if_possible("max_steps", "optimizer", "history", "handover")
def first_stage(objective: Objective, **options: Any) -> tuple[Solution, Certificate]:
    objective = check.forbid_derivative(objective, NOT_DIFFERENTIABLE)
    found = relative_ascent.ascend(objective, **options)
    return check.forbid_derivative(found, NOT_DIFFERENTIABLE)


@jit_if_possible("max_steps")
def _second_stage(
    objective: Objective, best: Solution, certificate: Certificate, *, max_steps: int
) -> tuple[Solution, Certificate]:
    def carry_on() -> tuple[Solution, Certificate]:
        return kink_ascent.ascend_kinks(objective, best, certificate, max_steps=max_steps)

    is_needed = kink_ascent.has_more_to_do(best, max_steps)
    return _one_at_a_time(is_needed, carry_on, otherwise=(best, certificate))


def _one_at_a_time(is_needed: Flag, work: Callable[[], Tree], otherwise: Tree) -> Tree:
    """`work()` if it is needed. Under `vmap`, those members of the batch that need it take turns.

    A plain `cond` would be run for all of them at once, each with matrices of its own.
    """
    # Tracing turns whatever `work` closes over into arguments, which can then be batched.
    traced = jax.make_jaxpr(work)()
    program = open_jaxpr(traced)
    structure = jax.tree.structure(otherwise)

    @jax.custom_batching.custom_vmap
    def one(is_needed: Flag, otherwise: Tree, inputs: list[Any]) -> Tree:
        def run() -> Tree:
            return jax.tree.unflatten(structure, jax.core.eval_jaxpr(program, inputs))

        return loops.cond(is_needed, run, lambda: otherwise)

    @one.def_vmap
    def batch(size: int, is_batched: list[Any], *arguments: Any) -> tuple[Tree, Any]:
        def member(index: jax.Array) -> Any:
            return jax.tree.map(lambda b, x: x[index] if b else x, tuple(is_batched), arguments)

        def widened(is_batched: bool, x: jax.Array) -> jax.Array:
            return x if is_batched else jnp.broadcast_to(x, (size, *x.shape))

        results = loops.cond(
            jnp.any(arguments[0]),
            lambda: lax.map(lambda index: one(*member(index)), jnp.arange(size)),
            lambda: jax.tree.map(widened, is_batched[1], arguments[1]),
        )
        return results, jax.tree.map(lambda _: True, results)

    return one(is_needed, otherwise, list(traced.consts))
